//! The page of each command that has one, and the plots that several share.

pub(crate) mod analysis;
pub(crate) mod bench;
pub(crate) mod queue;
pub(crate) mod run;
pub(crate) mod sizing;

use std::fmt::Display;

use super::page::{Cell, Drawing, Page, Scale, Series, Table};
use crate::telemetry::{Bins, Latency};

fn total(bins: &Bins) -> f64 {
    bins.iter().map(|bin| bin.1 as f64).sum()
}

/// Plots the share of the samples at each value or above.
fn tail(name: impl Display, bins: &Bins) -> Series {
    let all = total(bins);
    let mut remaining = all;
    let mut points = Vec::new();
    for (value, count) in bins {
        points.push((*value as f64, remaining / all));
        remaining -= *count as f64;
    }
    Series::new(name, points)
}

/// Plots each value against the percentage of the samples below it.
fn percentiles(name: impl Display, bins: &Bins) -> Series {
    let all = total(bins);
    let mut below = 0.0;
    let mut points = Vec::new();
    for (value, count) in bins {
        points.push((100.0 * below / all, *value as f64));
        below += *count as f64;
    }
    Series::new(name, points)
}

/// Adds a table, a percentile plot and histograms of latencies. Each of `times` has a name to show,
/// and a tag for the histogram log.
fn add_times(page: &mut Page, title: &str, times: &[(String, String, &Latency)]) {
    let row = |(name, _, time): &(String, String, &Latency)| {
        [Cell::text(name)]
            .into_iter()
            .chain([time.p50, time.p99, time.p999, time.max].map(Cell::Time))
    };
    page.table(Table::new(
        "times",
        title,
        &["of", "median", "p99", "p99.9", "max"],
        times.iter().map(row),
    ));
    let series = times
        .iter()
        .map(|(name, _, time)| percentiles(name, &time.histogram))
        .collect();
    page.figure(
        "percentiles",
        format!("{title} by percentile"),
        Drawing::Lines {
            x: Scale::Percentile.of("percentile"),
            y: Scale::Time.of("time"),
            series,
        },
    );
    for (_, tag, time) in times {
        page.histogram(tag, &time.histogram);
    }
}
