//! Draws histograms as text, in lines of a fixed width.

use super::units;
use crate::telemetry::Bins;

const BAR_WIDTH: usize = 18;
/// The width of every line of a chart.
pub(crate) const WIDTH: usize = BAR_WIDTH + 19;

/// Folds `bins` into at most `max_rows` rows that end at `edge(0)`, `edge(1)` and so on, leaving out
/// the empty rows at both ends and, if there are still too many, joining neighbours.
fn fold(bins: &Bins, max_rows: usize, edge: impl Fn(u32) -> u64) -> Vec<(u64, u64, u64)> {
    let row_of = |value: u64| (0..64).find(|row| value <= edge(*row)).unwrap_or(63);
    let Some(((least, _), (greatest, _))) = bins.first().zip(bins.last()) else {
        return Vec::new();
    };
    let (first, last) = (row_of(*least), row_of(*greatest));
    let step = (last - first + 1).div_ceil(max_rows as u32);
    let row = |start: u32| {
        let low = start.checked_sub(1).map_or(0, |before| edge(before) + 1);
        let high = edge((start + step - 1).min(last));
        (
            low,
            high,
            bins.iter()
                .filter(|(value, _)| (low..=high).contains(value))
                .map(|(_, count)| count)
                .sum(),
        )
    };
    (first..=last).step_by(step as usize).map(row).collect()
}

/// Draws a bar for each row, which is its lowest value, its highest value and its count.
fn draw(rows: Vec<(u64, u64, u64)>, label: impl Fn(u64, u64) -> String) -> Vec<String> {
    let total = rows.iter().map(|row| row.2).sum();
    let tallest = rows.iter().map(|row| row.2).fold(1, u64::max);
    let line = |(low, high, count): (u64, u64, u64)| {
        let eighths = (count as f64 / tallest as f64 * (BAR_WIDTH * 8) as f64).ceil() as usize;
        let bar = "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8];
        format!(
            "{:>11} {bar:<BAR_WIDTH$} {:>6}",
            label(low, high),
            units::share(count, total)
        )
    };
    rows.into_iter().map(line).collect()
}

pub(crate) fn queue_lengths(bins: &Bins, max_rows: usize) -> Vec<String> {
    let rows = fold(bins, max_rows, |row| (1 << row) / 2);
    draw(rows, |low, high| {
        if low == high {
            low.to_string()
        } else {
            format!("{low}–{high}")
        }
    })
}

pub(crate) fn latencies(bins: &Bins, max_rows: usize) -> Vec<String> {
    let rows = fold(bins, max_rows, |row| {
        10u64
            .saturating_pow(row / 3)
            .saturating_mul([1, 2, 5][row as usize % 3])
    });
    draw(rows, |_, high| format!("≤ {}", units::time(high)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_sample_lands_in_exactly_one_row() {
        let bins: Bins = vec![(0, 5), (1, 1), (2, 1), (3, 1), (4, 1), (64, 1)];
        assert_eq!(
            fold(&bins, 4, |row| (1 << row) / 2),
            [(0, 1, 6), (2, 4, 3), (5, 16, 0), (17, 64, 1)]
        );
        let lines = queue_lengths(&bins, 8);
        assert_eq!(lines[0], "          0 ██████████████████  50.0%");
        assert!(lines.iter().all(|line| line.chars().count() == WIDTH));
        assert!(latencies(&Vec::new(), 8).is_empty());
    }
}
