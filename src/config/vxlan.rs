//! A port's `vxlan` table, and the rules between VXLAN ports.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use super::error::{Fault, Place};
use super::key::{Key, put, read_table};
use super::model::Config;
use super::value::Value;
use super::vlans;
use crate::bridge::VlanSettings;
use crate::frame::{Vlan, VtepId, vxlan};
use crate::port::vxlan::VxlanSettings;
use crate::port::{InterfaceName, PortSpec};

pub(super) const IANA_PORT: u16 = 4789;
/// Each takes four kernel devices, which are slow to make and to remove.
const MOST_EVPN_VNIS: usize = 256;
const VNIS_EXAMPLE: &str = r#"{ 10 = 10010, "100-199" = 10100 }"#;
const EXAMPLE: &str = r#"{ vni = 10, local = "192.0.2.1", remotes = ["192.0.2.2"] }"#;

#[derive(Default)]
struct Written {
    vni: Option<u32>,
    vnis: Vec<(Vlan, u32)>,
    local: Option<Endpoint>,
    remotes: Option<Vec<Endpoint>>,
    port: Option<u16>,
    evpn: bool,
    offload: Option<bool>,
}

/// An address, with the interface that follows it behind a `%`.
struct Endpoint {
    ip: IpAddr,
    zone: Option<InterfaceName>,
    place: Place,
}

#[rustfmt::skip]
const KEYS: &[Key<Written>] = &[
    ("vni", |w, v| put(&mut w.vni, v.integer(0..=vxlan::LAST_VNI).map(Some))),
    ("vnis", |w, v| put(&mut w.vnis, vlans::numbered(v, 0..=vxlan::LAST_VNI, VNIS_EXAMPLE))),
    ("local", |w, v| put(&mut w.local, endpoint(v).map(Some))),
    ("remotes", |w, v| put(&mut w.remotes, v.list(endpoint).map(Some))),
    ("port", |w, v| put(&mut w.port, v.integer(1..=u16::MAX).map(Some))),
    ("evpn", |w, v| put(&mut w.evpn, v.boolean())),
    ("offload", |w, v| put(&mut w.offload, v.boolean().map(Some))),
];

fn endpoint(value: Value<'_>) -> Result<Endpoint, Fault> {
    let parse = |text: &str| {
        let (address, zone) = text
            .split_once('%')
            .map_or((text, None), |(address, zone)| (address, Some(zone)));
        let ip = address.parse::<IpAddr>().ok()?.to_canonical();
        let zone = zone.map(str::parse).transpose().ok()?;
        let is_one_machine =
            ip != Ipv4Addr::BROADCAST && !ip.is_unspecified() && !ip.is_multicast();
        (is_one_machine && (ip.is_ipv6() || zone.is_none())).then_some(Endpoint {
            ip,
            zone,
            place: value.place,
        })
    };
    value.as_text().and_then(|text| parse(text.trim())).ok_or_else(|| {
        value.expected(r#"one machine's routable or link-local address, such as "192.0.2.1" or "fe80::1%eth0""#)
    })
}

/// The one interface that any of the endpoints name.
fn zone_of<'a>(
    endpoints: impl Iterator<Item = &'a Endpoint>,
) -> Result<Option<InterfaceName>, Fault> {
    let mut zones =
        endpoints.filter_map(|endpoint| Some((endpoint.zone.as_ref()?, endpoint.place)));
    let first = zones.next().map(|(zone, _)| zone);
    match (first, zones.find(|(zone, _)| Some(*zone) != first)) {
        (Some(first), Some((other, place))) => Err(place.fault(format!(
            "a port's endpoints are on one interface, but these name {first} and {other}; use one"
        ))),
        _ => Ok(first.cloned()),
    }
}

pub(super) fn spec(value: Value<'_>) -> Result<PortSpec, Fault> {
    let written = read_table(value, KEYS, EXAMPLE)?;
    let lacks = |key| value.fault(format!("`vxlan` has no {key}; write it like {EXAMPLE}"));
    let vni = match (written.vni, written.vnis.first()) {
        (Some(vni), None) | (None, Some(&(_, vni))) => vni,
        (None, None) => return Err(lacks("`vni`")),
        (Some(_), Some(_)) => {
            return Err(value.fault("`vxlan` has both `vni` and `vnis`; keep one"));
        }
    };
    if written.evpn && written.vnis.len() > MOST_EVPN_VNIS {
        return Err(value.fault(format!(
            "with `evpn` a port has at most {MOST_EVPN_VNIS} `vnis`; spread them over several ports"
        )));
    }
    let local = written.local.ok_or_else(|| lacks("`local`"))?;
    let listed = match (written.remotes, written.evpn) {
        (None, false) => return Err(lacks("`remotes`, nor `evpn = true`")),
        (Some(listed), true) if !listed.is_empty() => {
            return Err(value.fault("with `evpn` the endpoints come from BGP; remove `remotes`"));
        }
        (listed, _) => listed.unwrap_or_default(),
    };
    let (zone, local) = (zone_of([&local].into_iter().chain(&listed))?, local.ip);
    if let Some(Endpoint {
        ip: other, place, ..
    }) = listed
        .iter()
        .find(|remote| remote.ip.is_ipv4() != local.is_ipv4())
    {
        return Err(place.fault(format!(
            "{other} and the local {local} are of different IP versions; use one"
        )));
    }
    // All nodes can have the same list.
    let mut remotes: Vec<IpAddr> = listed
        .into_iter()
        .map(|remote| remote.ip)
        .filter(|remote| *remote != local)
        .collect();
    remotes.sort();
    remotes.dedup();
    if remotes.len() > VtepId::LIMIT {
        return Err(value.fault(format!(
            "a port has at most {} `remotes`; spread them over several VNIs",
            VtepId::LIMIT
        )));
    }
    Ok(PortSpec::Vxlan(VxlanSettings {
        vni,
        vnis: written.vnis,
        local: (local, written.port.unwrap_or(IANA_PORT)).into(),
        remotes,
        evpn: written.evpn,
        zone,
        offload: written.offload.unwrap_or(true),
    }))
}

/// Gives the VXLAN ports their switching settings, and sees that they share no VLAN or VNI.
pub(super) fn finish(config: &mut Config) -> Result<(), Fault> {
    let (mut by_vlan, mut by_vni) = (HashMap::new(), HashMap::new());
    for (port, settings) in config.ports.iter().zip(&mut config.bridge.ports) {
        let (name, Some((PortSpec::Vxlan(vxlan), place))) = (&port.name, port.specs.first()) else {
            continue;
        };
        if settings.hairpin {
            return Err(place.fault(format!(
                "port {name} has `hairpin`, which would make a loop of its endpoints; remove that"
            )));
        }
        if !vxlan.vnis.is_empty() {
            if settings.vlans != VlanSettings::default() || settings.member_of.is_some() {
                return Err(place.fault(format!("port {name} has `vnis`, which says which VLANs it carries; give it no other VLAN key, and keep it out of bonds")));
            }
            if settings.stp.enabled == Some(true) {
                return Err(place.fault(format!("port {name} has `vnis`, so BPDUs have no VNI; remove `stp`, or give it one `vni` and a `trunk`")));
            }
            settings.vlans.trunk = Some(vxlan.vnis.iter().map(|(vlan, _)| *vlan).collect());
        } else if settings.vlans == VlanSettings::default() {
            // The RFC allows tags inside the tunnel only where they are asked for.
            settings.vlans.trunk = Some(vec![Vlan::default()]);
        }
        (settings.overlay, settings.learning) = (true, settings.learning && !vxlan.evpn);
        for (_, vni) in vxlan.networks() {
            if let Some(other) = by_vni.insert(vni, name) {
                return Err(place.fault(format!("ports {other} and {name} both have VNI {vni}; make them one port with all the `remotes`")));
            }
        }
        for vlan in (0..4096)
            .map(Vlan::from_tci)
            .filter(|vlan| settings.member_of.is_none() && settings.vlans.carries(*vlan))
        {
            if vxlan.evpn && vxlan.vnis.is_empty() && vlan != settings.vlans.pvid() {
                return Err(place.fault(format!("port {name} has `evpn`, which takes one VLAN a VNI; give it `access` in place of `trunk` and `native`, or `vnis` in place of `vni`")));
            }
            if let Some(other) = by_vlan.insert(vlan, name) {
                return Err(place.fault(format!("ports {other} and {name} both give VLAN {vlan} a VNI; give each its own `access` VLAN")));
            }
        }
    }
    Ok(())
}
