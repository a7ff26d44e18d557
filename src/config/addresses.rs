//! Values that are addresses: stations, multicast groups and the reserved range.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use super::error::Fault;
use super::value::Value;
use crate::frame::Mac;

pub(super) fn station(value: Value<'_>) -> Result<Mac, Fault> {
    let address: Mac = value.choice()?;
    if !address.is_station() {
        return Err(value.fault(format!(
            "{address} is not a station's address; use one that is not all zeros and has an even \
             first octet (multicast goes in a port's `groups`)"
        )));
    }
    Ok(address)
}

pub(super) fn querier(value: Value<'_>) -> Result<Ipv4Addr, Fault> {
    let address = value.as_text().and_then(|text| text.trim().parse().ok());
    address
        .filter(|address: &Ipv4Addr| !address.is_multicast() && !address.is_broadcast() && !address.is_loopback())
        .ok_or_else(|| value.expected(r#"an unused IPv4 address of the hosts' subnet, such as "192.0.2.254", or "0.0.0.0""#))
}

/// Reads groups and drops repeats, which are no mistake: 32 IPv4 groups share each Ethernet address.
pub(super) fn groups(value: Value<'_>) -> Result<Vec<Mac>, Fault> {
    let mut groups = value.list(group)?;
    let mut seen = HashSet::new();
    groups.retain(|group| seen.insert(*group));
    Ok(groups)
}

fn group(value: Value<'_>) -> Result<Mac, Fault> {
    const ALLOWED: &str =
        "a multicast address such as \"01:00:5e:01:02:03\", \"239.1.2.3\" or \"ff05::2\"";
    let text = value.as_text().ok_or_else(|| value.expected(ALLOWED))?;
    let address = match text.trim().parse() {
        Ok(ip) => Mac::of_group(ip),
        Err(_) => text.parse().ok(),
    };
    match address {
        Some(Mac::BROADCAST) => Err(value.fault("broadcast reaches every port; leave it out")),
        Some(address) if address.is_group() => Ok(address),
        _ => Err(value.fault(format!("{text:?} is not a group; use {ALLOWED}"))),
    }
}

/// Bit `x` stands for `01:80:c2:00:00:0x`.
pub(super) fn reserved_bits(value: Value<'_>) -> Result<u16, Fault> {
    let items = value.list(reserved_item)?;
    Ok(items.into_iter().fold(0, |all, bits| all | bits))
}

fn reserved_item(value: Value<'_>) -> Result<u16, Fault> {
    let text = value.as_text().unwrap_or_default();
    let last_octet = match text.trim().to_ascii_lowercase().as_str() {
        "all" => return Ok(!0b11),
        "bpdu" | "stp" => Some(0x0),
        "pause" => Some(0x1),
        "lacp" => Some(0x2),
        "802.1x" => Some(0x3),
        "lldp" => Some(0xe),
        other => other.parse().ok().and_then(Mac::reserved),
    };
    match last_octet {
        Some(0) => Err(value.fault("BPDUs always pass unless stp.enabled is set; leave this out")),
        Some(1) => Err(value.fault("PAUSE concerns one link and cannot pass; leave this out")),
        Some(octet) => Ok(1 << octet),
        None => Err(value.expected(
            "\"lldp\", \"lacp\", \"802.1x\", \"all\" or an address from 01:80:c2:00:00:02 to \
             01:80:c2:00:00:0f",
        )),
    }
}
