//! A bond's keys, and making ports of its members.

use super::error::{Fault, Place};
use super::model::{BondKeys, Config};
use super::ports::Directory;
use super::value::Value;
use crate::bridge::{BondSettings, Lacp, MemberOf, MirrorTarget, PortSettings};
use crate::frame::PortId;
use crate::port::PortSpec;

pub(super) const LACP: &[(&str, Lacp)] = &[
    ("active", Lacp::Active),
    ("passive", Lacp::Passive),
    ("off", Lacp::Off),
];
pub(super) const IS_FAST: &[(&str, bool)] = &[("fast", true), ("slow", false)];
pub(super) const IS_ACTIVE_BACKUP: &[(&str, bool)] = &[("balance", false), ("active-backup", true)];

pub(super) fn members(value: Value<'_>) -> Result<Vec<(String, Place)>, Fault> {
    let members = value.list(|member| Ok((member.text()?.trim().to_owned(), member.place)))?;
    if !(1..=BondSettings::MOST_MEMBERS).contains(&members.len()) {
        return Err(value.fault(format!(
            r#"a bond has from 1 to {} members; write them like ["eth0", "eth1"]"#,
            BondSettings::MOST_MEMBERS
        )));
    }
    Ok(members)
}

/// Gives each bond its settings and its members. A member that no `[[port]]` describes comes after all that do.
pub(super) fn finish(config: &mut Config, directory: &mut Directory) -> Result<(), Fault> {
    let described = config.ports.len();
    for index in 0..described {
        let port = &mut config.ports[index];
        let (Some(keys), name) = (port.bond.clone(), port.name.clone()) else {
            continue;
        };
        config.bridge.ports[index].bond = Some(settings(&keys, &name)?);
        port.set_spec(PortSpec::Bond(name), keys.place);
        for (position, (text, place)) in keys.members.iter().enumerate() {
            let member = find_member(config, directory, text, *place)?;
            check_member(config, member, *place)?;
            let bond = PortId(index as u16);
            config.bridge.ports[member.index()].member_of = Some(MemberOf { bond, position });
        }
    }
    config.implied_members = config.ports.len() - described;
    Ok(())
}

fn settings(keys: &BondKeys, name: &str) -> Result<BondSettings, Fault> {
    let usual = if keys.settings.is_active_backup {
        Lacp::Off
    } else {
        Lacp::Active
    };
    let settings = BondSettings {
        lacp: keys.lacp.unwrap_or(usual),
        ..keys.settings
    };
    let flaw = if keys.members.is_empty() {
        r#"has a bond's keys but no `members`; add a line like members = ["eth0", "eth1"]"#
    } else if settings.min_members > keys.members.len() {
        "has fewer `members` than `min_members`, so it could never come up; lower that"
    } else if settings.fallback && settings.lacp == Lacp::Off {
        r#"has `lacp_fallback` but no LACP; remove it, or set lacp = "active""#
    } else {
        return Ok(settings);
    };
    Err(keys.place.fault(format!("port {name} {flaw}")))
}

/// The port of this name or, with none, the port that it spells.
fn find_member(
    config: &mut Config,
    directory: &mut Directory,
    text: &str,
    place: Place,
) -> Result<PortId, Fault> {
    if let Some(port) = directory.named(text) {
        return Ok(port);
    }
    let port = directory.add_given(config, &text.parse().map_err(|error| place.fault(error))?);
    if config.ports.len() > PortId::LIMIT {
        return Err(place.fault(format!(
            "a switch has at most {} ports, and a bond and each of its members are one; remove some",
            PortId::LIMIT
        )));
    }
    Ok(port)
}

fn check_member(config: &Config, member: PortId, place: Place) -> Result<(), Fault> {
    let (bridge, port) = (&config.bridge, &config.ports[member.index()]);
    let is_mirrored = bridge.mirrors.iter().any(|mirror| {
        mirror.target == MirrorTarget::Port(member)
            || mirror.ports.iter().flatten().any(|port| *port == member)
    });
    let flaw = if port.bond.is_some() {
        "is a bond, and so cannot be a member; list its members instead".to_owned()
    } else if let Some(other) = bridge.bond_of(member) {
        format!(
            "is a member of {} already; list it once",
            config.ports[other.index()].name
        )
    } else if bridge.ports[member.index()] != PortSettings::default() {
        "is a member, and has keys for switching; move them to the bond".to_owned()
    } else if is_mirrored || bridge.statics.iter().any(|entry| entry.port == member) {
        "is a member, and a [[static]] or [[mirror]] names it; name the bond there".to_owned()
    } else if port.vxlan().is_some_and(|vxlan| vxlan.evpn) {
        "has `evpn`, but a member is one link; give it `remotes` instead".to_owned()
    } else {
        return Ok(());
    };
    Err(place.fault(format!("port {} {flaw}", port.name)))
}

impl Config {
    /// Makes each bond a plain port, for a run in which ports are files or memory. Members that only their
    /// bond names are gone then. No port may have been added since the configuration was loaded.
    pub(crate) fn dissolve_bonds(&mut self) {
        let kept = self.ports.len() - std::mem::take(&mut self.implied_members);
        self.ports.truncate(kept);
        self.bridge.ports.truncate(kept);
        for port in &mut self.bridge.ports {
            (port.bond, port.member_of) = (None, None);
        }
    }
}
