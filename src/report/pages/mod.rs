//! The page of each command that has one.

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

/// The share of the samples at each value or above.
fn tail(name: impl Display, bins: &Bins) -> Series {
    let (all, mut left) = (total(bins), total(bins));
    let point = |(value, count): &(u64, u64)| {
        left -= *count as f64;
        (*value as f64, (left + *count as f64) / all)
    };
    Series::new(name, bins.iter().map(point))
}

fn percentiles(name: impl Display, bins: &Bins) -> Series {
    let (all, mut below) = (total(bins), 0.0);
    let point = |(value, count): &(u64, u64)| {
        below += *count as f64;
        (100.0 * (below - *count as f64) / all, *value as f64)
    };
    Series::new(name, bins.iter().map(point))
}

/// Each of `times` has a name to show, and a tag for the histogram log.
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
    times
        .iter()
        .for_each(|(_, tag, time)| page.histogram(tag, &time.histogram));
}
