//! Values that are VLANs, and the rules between a port's VLAN keys.

use std::ops::RangeInclusive;

use super::error::Fault;
use super::value::Value;
use crate::bridge::VlanSettings;
use crate::frame::Vlan;

const HIGHEST: u16 = 4094;

pub(super) fn one(value: Value<'_>) -> Result<Option<Vlan>, Fault> {
    value
        .integer(1..=HIGHEST)
        .map(|id| Some(Vlan::from_tci(id)))
}

/// Reads a list of VLANs and ranges. The result is ascending, without repeats.
pub(super) fn list(value: Value<'_>) -> Result<Option<Vec<Vlan>>, Fault> {
    let mut listed = [false; HIGHEST as usize + 1];
    for ids in value.list(range)? {
        listed[ids].fill(true);
    }
    Ok(Some(
        (0..=HIGHEST)
            .filter(|id| listed[usize::from(*id)])
            .map(Vlan::from_tci)
            .collect(),
    ))
}

fn range(value: Value<'_>) -> Result<RangeInclusive<usize>, Fault> {
    let spelled = || {
        let text = value.as_text()?;
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
    };
    let range = value.as_integer().map(|id: usize| id..=id).or_else(spelled);
    range
        .filter(|range| !range.is_empty() && *range.end() <= HIGHEST.into())
        .ok_or_else(|| {
            value.expected(format!(
                "VLANs from 0 to {HIGHEST}, or ranges of them such as \"100-199\""
            ))
        })
}

/// Finds two of a port's VLAN keys that exclude each other.
pub(super) fn clash(vlans: &VlanSettings) -> Option<[&'static str; 2]> {
    let keys = [
        ("access", vlans.access.is_some()),
        ("tunnel", vlans.tunnel.is_some()),
        ("trunk", vlans.trunk.is_some()),
        ("native", vlans.native.is_some()),
    ];
    let mut given = keys
        .into_iter()
        .filter(|(_, given)| *given)
        .map(|(key, _)| key);
    Some([given.next()?, given.next()?]).filter(|keys| *keys != ["trunk", "native"])
}
