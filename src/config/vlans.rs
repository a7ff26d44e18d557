//! Values that are VLANs, and the rules between a port's VLAN keys.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::error::Fault;
use super::value::Value;
use crate::bridge::{Translation, VlanSettings};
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

/// VLAN 0 has no tag anyway.
pub(super) fn untagged(value: Value<'_>) -> Result<Vec<Vlan>, Fault> {
    let listed = list(value)?.unwrap_or_default();
    match listed.first().map(|vlan| vlan.id()) {
        Some(0) => {
            Err(value
                .fault("`untagged` cannot have VLAN 0, which never has a tag; list it in `trunk`"))
        }
        _ => Ok(listed),
    }
}

fn spelled_range(text: &str) -> Option<RangeInclusive<usize>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
}

fn is_of_vlans(range: &RangeInclusive<usize>) -> bool {
    !range.is_empty() && *range.end() <= HIGHEST.into()
}

fn range(value: Value<'_>) -> Result<RangeInclusive<usize>, Fault> {
    let range = value
        .as_integer()
        .map(|id: usize| id..=id)
        .or_else(|| spelled_range(value.as_text()?));
    range.filter(is_of_vlans).ok_or_else(|| {
        value.expected(format!(
            "VLANs from 0 to {HIGHEST}, or ranges of them such as \"100-199\""
        ))
    })
}

/// Reads a table that gives VLANs a number each, all different. A range's numbers count up from the one given.
/// The result is ascending by VLAN.
pub(super) fn numbered(
    value: Value<'_>,
    numbers: RangeInclusive<u32>,
    example: &str,
) -> Result<Vec<(Vlan, u32)>, Fault> {
    let fields = value
        .fields()
        .ok_or_else(|| value.expected(format!("a table like {example}")))?;
    let (key, mut by_vlan, mut by_number) = (value.key, BTreeMap::new(), BTreeMap::new());
    for (place, mut field) in fields {
        let ids = spelled_range(field.key).filter(|ids| is_of_vlans(ids) && *ids.start() > 0).ok_or_else(|| {
            place.fault(format!(
                "`{key}` has {:?} where a VLAN from 1 to {HIGHEST} or a range belongs; write it like {example}",
                field.key
            ))
        })?;
        field.key = key;
        let span = (ids.end() - ids.start()) as u32;
        let first = field.integer(*numbers.start()..=numbers.end() - span)?;
        for (id, number) in ids.zip(first..) {
            if by_vlan.insert(Vlan::from_tci(id as u16), number).is_some() {
                return Err(place.fault(format!("`{key}` has VLAN {id} twice; keep one")));
            }
            if let Some(other) = by_number.insert(number, id) {
                return Err(place.fault(format!(
                    "`{key}` maps both {other} and {id} to {number}; give each its own"
                )));
            }
        }
    }
    Ok(by_vlan.into_iter().collect())
}

pub(super) fn translation(value: Value<'_>) -> Result<Translation, Fault> {
    let pairs = numbered(value, 1..=HIGHEST.into(), r#"{ 100 = 10, "200-209" = 20 }"#)?;
    let pairs = pairs
        .into_iter()
        .map(|(wire, own)| (wire, Vlan::from_tci(own as u16)));
    Ok(Translation::new(pairs.collect()))
}

/// Checks a port's VLAN keys against each other. The error is what follows the port's name.
pub(super) fn check(vlans: &VlanSettings) -> Result<(), String> {
    let keys = [
        ("access", vlans.access.is_some()),
        ("tunnel", vlans.tunnel.is_some()),
        ("trunk", vlans.trunk.is_some()),
        ("native", vlans.native.is_some()),
        ("translate", !vlans.translate.is_empty()),
        ("untagged", !vlans.untagged.is_empty()),
    ];
    let mut given = keys
        .into_iter()
        .filter(|(_, given)| *given)
        .map(|(key, _)| key);
    if let (Some(one @ ("access" | "tunnel")), Some(other)) = (given.next(), given.next())
        && (one, other) != ("access", "untagged")
    {
        return Err(format!(
            "has both `{one}` and `{other}`; keep one. A port with tagged and untagged VLANs has `trunk` and `native`"
        ));
    }
    match vlans.native {
        None if vlans.native_tagged => {
            return Err("has `native_tagged` and no `native`; give it a native VLAN".to_owned());
        }
        Some(native) if vlans.native_tagged && vlans.untagged.contains(&native) => {
            return Err(format!(
                "has `native_tagged`, and VLAN {native} in `untagged` too; keep one"
            ));
        }
        _ => {}
    }
    let mut translated = vlans
        .translate
        .pairs()
        .iter()
        .flat_map(|(wire, own)| [*wire, *own]);
    match translated
        .find(|vlan| vlans.native == Some(*vlan) || vlans.untagged.binary_search(vlan).is_ok())
    {
        Some(vlan) => Err(format!(
            "has VLAN {vlan} in `translate`, which is for tags, and also as native or untagged; keep one"
        )),
        None => Ok(()),
    }
}
