//! The `[state]` section, which counts only with `--state`.

use std::time::Duration;

use super::error::Fault;
use super::value::Value;

/// The history's index takes up to this share of its size, and must leave room for filters.
pub(super) const SIZE_A_MEMORY: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StateSettings {
    pub(crate) save_interval: Duration,
    /// `None` keeps events whatever their age.
    pub(crate) history_age: Option<Duration>,
    pub(crate) history_size: u64,
    pub(crate) memory: u64,
}

impl Default for StateSettings {
    fn default() -> StateSettings {
        StateSettings {
            save_interval: Duration::from_secs(30),
            history_age: None,
            history_size: 1_000_000_000,
            memory: 16_000_000,
        }
    }
}

pub(super) fn bytes(value: Value<'_>) -> Result<u64, Fault> {
    let spelled = || {
        Some(
            value
                .as_text()?
                .trim()
                .parse::<bytesize::ByteSize>()
                .ok()?
                .as_u64(),
        )
    };
    let bytes = value
        .as_integer()
        .or_else(spelled)
        .filter(|bytes| (10_000..=100_000_000_000).contains(bytes));
    bytes.ok_or_else(|| value.expected(r#"a size from 10 kB to 100 GB, such as "500MB""#))
}

pub(super) fn age(value: Value<'_>) -> Result<Option<Duration>, Fault> {
    if value.as_text().is_some_and(|text| {
        ["forever", "never"].contains(&text.trim().to_ascii_lowercase().as_str())
    }) {
        return Ok(None);
    }
    let age = value
        .as_duration()
        .filter(|age| (1..=36_525 * 86_400).contains(&age.as_secs()));
    age.map(Some).ok_or_else(|| {
        value.expected(r#"a time from 1 s to 100 years, such as "90d", or "forever""#)
    })
}
