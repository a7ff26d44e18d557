//! Values as TOML.

use std::fmt::Display;
use std::time::Duration;

use crate::frame::Vlan;

/// Keys with their values as TOML. A key whose value is `None` is not written.
pub(super) type Keys = Vec<(&'static str, Option<String>)>;

pub(super) fn plain(value: impl Display) -> Option<String> {
    Some(value.to_string())
}

/// All but printable ASCII and letters is escaped, so the text is inert and on one line.
pub(super) fn text(value: impl Display) -> Option<String> {
    let escaped = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        ' '..='~' => c.into(),
        _ if c.is_alphanumeric() => c.into(),
        _ => format!("\\U{:08X}", u32::from(c)),
    };
    Some(format!(
        "\"{}\"",
        value.to_string().chars().map(escaped).collect::<String>()
    ))
}

pub(super) fn time(time: Duration) -> Option<String> {
    match (time.as_secs(), time.subsec_nanos()) {
        (seconds, 0) => text(format!("{seconds}s")),
        (0, nanos) if nanos % 1_000_000 == 0 => text(format!("{}ms", nanos / 1_000_000)),
        _ => plain(time.as_secs_f64()),
    }
}

pub(super) fn list(items: impl IntoIterator<Item = Option<String>>) -> Option<String> {
    Some(format!(
        "[{}]",
        items.into_iter().flatten().collect::<Vec<_>>().join(", ")
    ))
}

pub(super) fn inline(
    keys: impl IntoIterator<Item = (impl Display, Option<String>)>,
) -> Option<String> {
    let fields: Vec<_> = keys
        .into_iter()
        .filter_map(|(key, value)| Some(format!("{key} = {}", value?)))
        .collect();
    (!fields.is_empty()).then(|| format!("{{ {} }}", fields.join(", ")))
}

fn range(first: Vlan, last: Vlan) -> Option<String> {
    if first == last {
        plain(first)
    } else {
        text(format!("{first}-{last}"))
    }
}

pub(super) fn vlan_list(vlans: &[Vlan]) -> Option<String> {
    list(Vlan::ranges(vlans).map(|[first, last]| range(first, last)))
}

pub(super) fn numbered(pairs: &[(Vlan, u32)]) -> Option<String> {
    let ranges = Vlan::numbered_ranges(pairs);
    inline(ranges.filter_map(|[first, last]| Some((range(first.0, last.0)?, plain(first.1)))))
}
