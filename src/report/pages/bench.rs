//! The exported pages of `guira bench`.

use super::{add_times, run};
use crate::lab::{history, pipeline, table, wire, worst};
use crate::report::bench::limit;
use crate::report::page::{Cell, Drawing, Page, Scale, Series, Table};
use crate::report::units::{bytes, count, counted};

pub(crate) fn pipeline(measured: &pipeline::Measured) -> Page {
    let mut page = Page::new("The pipeline");
    let summary = &measured.summary;
    let rate = &measured.line_rate;
    page.text(format!(
        "{} and {} ({}), between ports in memory and not on a wire. {} of {} were misdelivered.",
        counted(measured.hosts.into(), "host"),
        counted(summary.workers as u64, "worker"),
        summary.simd,
        count(measured.misdelivered),
        counted(summary.frames, "frame")
    ));
    let row = [
        Cell::Number(summary.mpps),
        Cell::Number(measured.gbps),
        Cell::Share(rate.ten),
        Cell::Share(rate.forty),
        Cell::Share(rate.hundred),
    ];
    page.table(Table::new(
        "rate",
        "Rate",
        &["Mpps", "Gbit/s", "of 10 GbE", "of 40 GbE", "of 100 GbE"],
        [row],
    ));
    run::add_switch(&mut page, summary);
    page
}

pub(crate) fn table(measured: &table::Measured) -> Page {
    let mut page = Page::new("The table");
    page.text(format!(
        "{} entries in {} slots, looked up 64 at a time ({}).",
        count(measured.entries as u64),
        count(measured.slots as u64),
        measured.simd
    ));
    let row = [
        measured.hit_mops,
        measured.miss_mops,
        measured.bytes_per_entry,
    ]
    .map(Cell::Number);
    page.table(Table::new(
        "lookups",
        "Lookups, in millions a second",
        &["hits", "misses", "bytes an entry"],
        [row],
    ));
    let steps = counted(measured.ops_per_packet.into(), "step");
    let times = [
        (
            format!("insert and {steps}"),
            "insert_ns".to_owned(),
            &measured.insert_ns,
        ),
        (
            format!("another {steps}"),
            "follow_up_ns".to_owned(),
            &measured.follow_up_ns,
        ),
        (
            "run to completion".to_owned(),
            "run_to_completion_ns".to_owned(),
            &measured.run_to_completion_ns,
        ),
    ];
    add_times(&mut page, "Time of a call", &times);
    page
}

pub(crate) fn wire(measured: &wire::Measured) -> Page {
    let mut page = Page::new("A switch on the wire");
    let sizes = &measured.sizes;
    page.text(format!(
        "{} links of {} Gbit/s, and trials of {} s. Rates are over all links.",
        measured.ports, measured.line_gbps, measured.trial_seconds
    ));
    let mut rows = Vec::new();
    for size in sizes {
        rows.push((
            format!("Frames a second under overload, {} bytes", size.size),
            size.overload.delivered_pps,
            size.limited_by,
        ));
        if let Some(best) = &size.throughput {
            rows.push((
                format!("Throughput, {} bytes", size.size),
                best.pps,
                best.limited_by,
            ));
        }
    }
    if let Some(rate) = &measured.learning_rate {
        rows.push((
            "Addresses learned a second".to_owned(),
            rate.addresses_per_second,
            rate.limited_by,
        ));
    }
    if let Some(kept) = &measured.capacity {
        rows.push((
            "Addresses kept".to_owned(),
            kept.addresses as f64,
            kept.limited_by,
        ));
    }
    let rows = rows.into_iter().map(|(test, figure, why)| {
        [
            Cell::Text(test),
            Cell::Count(figure as u64),
            Cell::text(limit(why)),
        ]
    });
    page.table(Table::new(
        "results",
        "Results",
        &["test", "figure", "limit"],
        rows,
    ));
    page.took(measured.trial_seconds);
    let mut times = Vec::new();
    for size in sizes {
        if let Some(latency) = &size.latency_ns {
            let name = format!("{} bytes", size.size);
            let tag = format!("latency_ns_{}", size.size);
            times.push((name, tag, latency));
        }
    }
    if !times.is_empty() {
        add_times(&mut page, "Latency", &times);
    }
    let loss = |size: &wire::SizeResult| {
        Series::new(
            format!("{} bytes", size.size),
            size.loss
                .iter()
                .map(|trial| (trial.offered_pps, 100.0 * trial.loss)),
        )
    };
    page.figure(
        "loss",
        "Frame loss",
        Drawing::Lines {
            x: Scale::Linear.of("frames offered a second"),
            y: Scale::Linear.of("% lost"),
            series: sizes.iter().map(loss).collect(),
        },
    );
    page
}

pub(crate) fn history(measured: &history::Measured) -> Page {
    let mut page = Page::new("Lookups in the history");
    let workloads = &measured.workloads;
    page.text(format!(
        "{} addresses take {} in {} tables, and their index {}. Filters get {} bits for each, or {}. Half of each {} lookups are of absent addresses, and no block is cached.",
        count(measured.addresses.into()), bytes(measured.bytes), measured.tables_by_level.iter().sum::<usize>(), bytes(measured.index_bytes as u64), measured.bits, bytes(measured.filter_budget as u64), count(measured.lookups)
    ));
    let runs = || {
        workloads.iter().flat_map(|workload| {
            [
                (workload.keys, "uniform", workload.uniform),
                (workload.keys, "elastic", workload.elastic),
            ]
        })
    };
    let rows = runs().map(|(keys, filters, reads)| {
        [keys, filters].map(Cell::text).into_iter().chain(
            [
                reads.present,
                reads.false_positive,
                reads.filter_loads,
                reads.peak_filter_bytes as u64,
            ]
            .map(Cell::Count),
        )
    });
    page.table(Table::new(
        "reads",
        "Reads",
        &[
            "keys",
            "filters",
            "present",
            "false positive",
            "filter loads",
            "filter bytes",
        ],
        rows,
    ));
    let rows = workloads.iter().map(|workload| {
        [
            Cell::text(workload.keys),
            Cell::Number(workload.ratio),
            Cell::Number(workload.paper_ratio),
        ]
    });
    page.table(Table::new(
        "ratios",
        "Times fewer data reads with elastic filters",
        &["keys", "here", "in the paper"],
        rows,
    ));
    let bars = runs()
        .map(|(keys, filters, reads)| {
            (
                format!("{keys}, {filters}"),
                reads.present + reads.false_positive,
            )
        })
        .collect();
    page.figure(
        "data-reads",
        "Data reads, by keys and filters",
        Drawing::Bars {
            unit: "reads",
            bars,
        },
    );
    page
}

pub(crate) fn worst(measured: &worst::Measured) -> Page {
    let mut page = Page::new("The costliest inputs");
    page.text("One worker, between ports in memory. A frame's cost is the worker's whole pass with that frame alone. The bystander always has a frame ready, and its wait is the longest between two. Each figure is a median.");
    let rows = measured.inputs.iter().map(|effect| {
        let bound = match effect.bound {
            worst::Bound::Fixed => "a fixed amount",
            worst::Bound::Length => "its length",
            worst::Bound::Copies => "its copies",
            worst::Bound::Slice => "one slice",
        };
        [
            Cell::text(effect.name),
            Cell::text(bound),
            effect.cost_ns.map_or(Cell::Missing, Cell::Time),
            effect.times_report.map_or(Cell::Missing, Cell::Number),
            Cell::Time(effect.bystander_ns),
        ]
    });
    let headings = [
        "input",
        "bounded by",
        "cost",
        "times 1 record",
        "bystander's wait",
    ];
    page.table(Table::new("inputs", "Inputs", &headings, rows));
    for reason in &measured.skipped {
        page.text(format!("Skipped: {reason}."));
    }
    page
}
