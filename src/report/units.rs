//! Formats counts, times, rates and shares for people to read.

/// Formats a count with a comma between thousands.
pub(crate) fn count(value: u64) -> String {
    indicatif::HumanCount(value).to_string()
}

/// Formats a count and its noun, which gets an `s` unless the count is 1.
pub(crate) fn counted(value: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        count(value),
        if value == 1 { "" } else { "s" }
    )
}

/// Formats three significant digits in the largest of `units`, each 1,000 times the last, that
/// leaves a value of at least 1.
pub(crate) fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        value /= 1000.0;
        unit += 1;
    }
    let decimals = if unit == 0 || value >= 99.95 {
        0
    } else {
        1 + usize::from(value < 9.995)
    };
    format!("{value:.decimals$} {}", units[unit])
}

pub(crate) fn time(nanoseconds: u64) -> String {
    scaled(nanoseconds as f64, &["ns", "µs", "ms", "s"])
}

pub(crate) fn frame_rate(per_second: f64) -> String {
    scaled(per_second, &["pps", "kpps", "Mpps"])
}

pub(crate) fn bytes(bytes: u64) -> String {
    scaled(bytes as f64, &["B", "kB", "MB", "GB", "TB"])
}

pub(crate) fn share(part: u64, whole: u64) -> String {
    percent(part as f64 / whole.max(1) as f64)
}

/// Formats a share as a percentage that is 0% only for none and 100% only for all.
pub(crate) fn percent(share: f64) -> String {
    match 100.0 * share {
        percent if share > 0.0 && percent < 0.05 => "<0.1%".to_owned(),
        percent if share < 1.0 && percent >= 99.95 => ">99.9%".to_owned(),
        percent => format!("{percent:.1}%"),
    }
}

/// Lists the names whose count is not zero, with their counts, largest first.
pub(crate) fn reasons<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> String {
    let mut counts: Vec<_> = counts
        .into_iter()
        .filter(|(_, frames)| *frames > 0)
        .collect();
    counts.sort_by_key(|(_, frames)| std::cmp::Reverse(*frames));
    counts
        .iter()
        .map(|(name, frames)| format!("{name} {}", count(*frames)))
        .collect::<Vec<_>>()
        .join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_never_misleads() {
        assert_eq!(
            [999, 1000, 9_996, 999_600, 75_000_000_000].map(time),
            ["999 ns", "1.00 µs", "10.0 µs", "1.00 ms", "75.0 s"]
        );
        assert_eq!(
            [0, 1, 99_999, 100_000].map(|part| share(part, 100_000)),
            ["0.0%", "<0.1%", ">99.9%", "100.0%"]
        );
        assert_eq!(
            crate::report::text::escape_control("a\x1b[2J\n"),
            "a\\u{1b}[2J\n"
        );
    }
}
