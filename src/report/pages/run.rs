//! What a switch did.

use std::fmt::Display;

use super::{add_times, tail};
use crate::report::page::{Cell, Drawing, Page, Scale, Series, Table};
use crate::report::units::{count, counted, frame_rate, share, time};
use crate::telemetry::Summary;
use crate::telemetry::traffic::{Period, Traffic};

/// The traffic matrix shows at most this many ports, since more would leave no room for their names.
const MOST_PORTS: usize = 20;

pub(crate) fn replay(input: impl Display, summary: &Summary, traffic: &Traffic) -> Page {
    let mut page = Page::new(format!("Replay of {input}"));
    let Summary {
        frames,
        forwarded,
        flooded,
        ..
    } = *summary;
    page.text(format!(
        "{} in {}, at {} with {}: {} forwarded, {} flooded and {} dropped.",
        counted(frames, "frame"),
        time((summary.seconds * 1e9) as u64),
        frame_rate(summary.mpps * 1e6),
        counted(summary.workers as u64, "worker"),
        share(forwarded, frames),
        share(flooded, frames),
        share(frames - forwarded - flooded, frames)
    ));
    page.heading("Traffic");
    add_load(&mut page, traffic);
    add_matrix(&mut page, summary, traffic);
    let mut bars: Vec<_> = summary
        .dropped
        .iter()
        .filter(|(_, frames)| **frames > 0)
        .map(|(reason, frames)| (reason.clone(), *frames))
        .collect();
    bars.sort_by_key(|(_, frames)| std::cmp::Reverse(*frames));
    page.figure(
        "drops",
        "Drops by reason",
        Drawing::Bars {
            unit: "frames",
            bars,
        },
    );
    add_switch(&mut page, summary);
    page
}

fn add_load(page: &mut Page, traffic: &Traffic) {
    let periods = traffic.timeline.periods();
    let seconds = traffic.timeline.period_length() as f64 / 1e9;
    // The capture covers only part of the first and last periods, which is no dip in its load.
    let is_cut =
        |end: usize, next: usize| periods.len() > 8 && periods[end].frames < periods[next].frames;
    let last = periods.len().saturating_sub(1);
    let whole = usize::from(is_cut(0, 1))
        ..periods.len() - usize::from(is_cut(last, last.saturating_sub(1)));
    let mut plot = |name, title, label, value: &dyn Fn(&Period) -> Option<f64>| {
        let points = whole
            .clone()
            .filter_map(|number| Some((number as f64 * seconds, value(&periods[number])?)));
        page.figure(
            name,
            title,
            Drawing::Lines {
                x: Scale::Linear.of("seconds from the first frame"),
                y: Scale::Linear.of(label),
                series: vec![Series::new(name, points)],
            },
        );
    };
    plot(
        "frame-rate",
        "Load over time, in frames",
        "frames a second",
        &|period| Some(period.frames as f64 / seconds),
    );
    plot(
        "bit-rate",
        "Load over time, in bits",
        "bits a second",
        &|period| Some(period.bytes as f64 * 8.0 / seconds),
    );
    plot("entries", "Stations in the table", "entries", &|period| {
        (period.frames > 0).then_some(period.entries as f64)
    });
}

fn add_matrix(page: &mut Page, summary: &Summary, traffic: &Traffic) {
    let ports = &summary.ports;
    let mut shown: Vec<usize> = (0..ports.len()).collect();
    shown
        .sort_by_key(|port| std::cmp::Reverse(ports[*port].counters.rx + ports[*port].counters.tx));
    shown.truncate(MOST_PORTS);
    shown.sort();
    let title = if shown.len() < ports.len() {
        format!("Frames between the {MOST_PORTS} busiest ports")
    } else {
        "Frames from port to port".to_owned()
    };
    let cells = shown
        .iter()
        .map(|from| {
            shown
                .iter()
                .map(|to| Some(traffic.between(*from, *to) as f64))
                .collect()
        })
        .collect();
    page.figure(
        "matrix",
        title,
        Drawing::Heat {
            down: "from",
            across: "to",
            unit: "frames",
            labels: shown.iter().map(|port| ports[*port].name.clone()).collect(),
            cells,
        },
    );
}

/// Adds the sections that the page of every run of a switch has.
pub(super) fn add_switch(page: &mut Page, summary: &Summary) {
    let Summary {
        fdb, queue, mask, ..
    } = summary;
    page.heading("Latency and queue");
    page.text(format!(
        "The table ended with {} of {} slots in use, having learned {} stations and refused {}. The queue's mean length was {:.2}, and its greatest {} of {}. Masks rejected {} frames and falsely accepted {}.",
        count(fdb.entries as u64), count(fdb.slots as u64), count(fdb.counters.learned), count(fdb.counters.refused), queue.mean, queue.max, queue.size, count(mask.counters.rejected), count(mask.counters.false_accepts)
    ));
    page.took(summary.seconds);
    add_times(
        page,
        "Latency",
        &[(
            "a frame's batch".to_owned(),
            "latency_ns".to_owned(),
            &summary.latency_ns,
        )],
    );
    let series = vec![tail("queue", &queue.histogram)];
    page.figure(
        "queue-tail",
        "Queue length",
        Drawing::Lines {
            x: Scale::Linear.of("length"),
            y: Scale::Log.of("share of frames at or above"),
            series,
        },
    );
    page.histogram("queue_length", &queue.histogram);

    page.heading("Ports");
    let rows = summary.ports.iter().map(|port| {
        let counts = port.counters;
        [Cell::text(&port.name)].into_iter().chain(
            [
                counts.rx,
                counts.rx_bytes,
                counts.tx,
                counts.tx_bytes,
                counts.rx_dropped + counts.tx_dropped,
            ]
            .map(Cell::Count),
        )
    });
    page.table(Table::new(
        "ports",
        "Each port's counters",
        &[
            "port",
            "frames in",
            "bytes in",
            "frames out",
            "bytes out",
            "lost",
        ],
        rows,
    ));
}
