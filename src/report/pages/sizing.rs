//! The results of `guira size mask`, `wear` and `sketch`.

use clap::ValueEnum;

use super::tail;
use crate::lab::sizing::sketch;
use crate::lab::sizing::wear::{Measured, MethodResult, Wear};
use crate::mask::rejection;
use crate::report::page::{Cell, Drawing, Page, Scale, Series, Table};
use crate::report::units::{count, counted, percent};

/// Makes the page for a mask of `bits`. If that size was searched for, `least` is the smallest that
/// would do without rounding to a power of two.
pub(crate) fn mask(groups: u64, bits: u64, least: Option<u64>) -> Page {
    let mut page = Page::new(format!("A mask for {}", counted(groups, "group")));
    page.text(format!(
        "A mask of {} is expected to reject {} of the other groups.",
        counted(bits, "bit"),
        percent(rejection(groups, bits))
    ));
    if let Some(least) = least.filter(|least| *least < bits) {
        page.text(format!("That is the smallest power of two that rejects enough. In a design that takes any size, {} would do.", count(least)));
    }
    if bits.is_power_of_two() && (2..=1 << 16).contains(&bits) {
        page.code(format!("[multicast]\nmask_bits = {bits}\n"));
    } else {
        page.text("Guira's own masks have a power of two from 2 to 65,536 bits.");
    }
    let sizes = || (1..=16.max(bits.ilog2())).map(|width| 1u64 << width);
    let curve = |groups: u64| {
        Series::new(
            counted(groups, "group"),
            sizes().map(|bits| (bits as f64, 100.0 * rejection(groups, bits))),
        )
    };
    let series = [1, 2, 4].map(|factor| curve(groups.max(1) * factor)).into();
    page.figure(
        "rejection",
        "Other groups rejected",
        Drawing::Lines {
            x: Scale::Binary.of("bits in the mask"),
            y: Scale::Linear.of("% rejected"),
            series,
        },
    );
    page.long_table(Table::new(
        "sizes",
        "Each size",
        &["bits", "rejection"],
        sizes().map(|bits| [Cell::Count(bits), Cell::Share(rejection(groups, bits))]),
    ));
    page
}

pub(crate) fn wear(measured: &Measured) -> Page {
    let Measured {
        slots,
        ways,
        load,
        pairs,
        trials,
        methods,
        ..
    } = measured;
    let mut page = Page::new("Writes to each slot");
    page.text(format!(
        "{} slots in {ways} ways are filled to {}. Then {pairs} keys a slot are removed and replaced. The figures are over {}.",
        count(*slots as u64),
        percent(*load),
        counted(*trials as u64, "trial")
    ));
    let name = |worn: &MethodResult| {
        worn.eviction
            .to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    };
    let row = |worn: &MethodResult| {
        let figures = [&worn.insert_only, &worn.churn]
            .map(|wear| [Cell::Number(wear.mean), Cell::Count(wear.max)]);
        [Cell::Text(name(worn))]
            .into_iter()
            .chain(figures.into_iter().flatten())
    };
    page.table(Table::new(
        "wear",
        "Writes",
        &[
            "eviction",
            "mean, filled",
            "max, filled",
            "mean, churned",
            "max, churned",
        ],
        methods.iter().map(row),
    ));
    let mut plot = |phase: &str, title: &str, wear: fn(&MethodResult) -> &Wear| {
        let series = methods
            .iter()
            .map(|worn| tail(name(worn), &wear(worn).histogram))
            .collect();
        page.figure(
            phase,
            title,
            Drawing::Lines {
                x: Scale::Linear.of("writes"),
                y: Scale::Log.of("share of slots at or above"),
                series,
            },
        );
        for worn in methods {
            page.histogram(format!("{phase}_{}", name(worn)), &wear(worn).histogram);
        }
    };
    plot("filled", "Wear after filling", |worn| &worn.insert_only);
    plot("churned", "Wear after churn", |worn| &worn.churn);
    page
}

pub(crate) fn sketch(measured: &sketch::Measured) -> Page {
    /// Smaller errors are drawn at this value, since a logarithmic axis has no zero.
    const LEAST_DRAWN: f64 = 1e-4;
    let sketch::Plan {
        entries,
        differences,
        trials,
        ..
    } = measured.plan;
    let methods = &measured.methods;
    let mut page = Page::new("Estimating the difference of two tables");
    page.text(format!(
        "Tables of {} entries differ by {}, half on each side. Errors are means over {}, as a share of that. The keys alone would take {}.",
        count(entries as u64),
        count(differences as u64),
        counted(trials as u64, "trial"),
        crate::report::units::bytes(8 * entries as u64)
    ));
    let row = |curve: &sketch::Curve, point: &sketch::Point| {
        [
            Cell::text(curve.name),
            Cell::Count(point.cells.into()),
            Cell::Count(point.bytes.round() as u64),
            Cell::Share(point.error),
        ]
    };
    let rows = methods
        .iter()
        .flat_map(|curve| curve.points.iter().map(move |point| row(curve, point)));
    page.table(Table::new(
        "errors",
        "Error by size",
        &["method", "cells", "bytes", "error"],
        rows,
    ));
    page.text("`guira diff` offers wrapped and tug-of-war, with --cells. Uncorrected is the wrapped filter's bare residue. The last three have no cells, and get half a byte for each.");
    let series = |curve: &sketch::Curve| {
        Series::new(
            curve.name,
            curve
                .points
                .iter()
                .map(|point| (point.bytes, point.error.max(LEAST_DRAWN))),
        )
    };
    page.figure(
        "sketches",
        "Error against the size of the message",
        Drawing::Lines {
            x: Scale::Log.of("bytes"),
            y: Scale::Log.of("mean relative error"),
            series: methods.iter().map(series).collect(),
        },
    );
    page
}
