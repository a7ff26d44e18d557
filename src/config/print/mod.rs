//! Writing settings out as a file that gives the same settings again. Keys at their defaults are left out.
//!
//! Every settings struct is destructured whole, so a new key does not compile until it is printed.

mod ports;
mod sections;
mod values;

use std::fmt::{self, Display, Formatter};

use self::ports::{identity_keys, switching_keys};
use self::sections::single_sections;
use self::values::{Keys, list, plain, text, vlan_list};
use super::sflow::SflowSettings;
use super::state::StateSettings;
use crate::bridge::{
    BondSettings, Mirror, MirrorTarget, PortSettings, Settings, StaticEntry, VlanSettings,
};
use crate::frame::PortId;
use crate::port::PortSpec;

/// A switch's settings, which display as TOML.
pub(crate) struct Printout<'a> {
    pub(crate) bridge: &'a Settings,
    pub(crate) state: StateSettings,
    pub(crate) sflow: &'a SflowSettings,
    /// Each port's name and what it is attached to, by index. A removed port is `None`.
    pub(crate) ports: Vec<Option<(&'a str, Option<&'a PortSpec>)>>,
}

fn changed(mut keys: Keys, defaults: &Keys) -> Keys {
    keys.retain(|key| !defaults.contains(key));
    keys
}

fn section(out: &mut String, heading: &str, keys: Keys) {
    let lines: String = keys
        .into_iter()
        .filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)))
        .collect();
    if !lines.is_empty() {
        *out += &format!("\n{heading}\n{lines}");
    }
}

impl Printout<'_> {
    /// `None` too for a bond whose members have all been removed, which no file can describe.
    fn name(&self, port: PortId) -> Option<String> {
        let is_empty_bond = self.bridge.ports.get(port.index())?.bond.is_some()
            && self.bridge.members_of(port).is_empty();
        text((*self.ports.get(port.index())?)?.0).filter(|_| !is_empty_bond)
    }

    fn bond_keys(&self, bond: PortId, settings: BondSettings) -> Keys {
        let BondSettings {
            lacp,
            is_fast,
            is_active_backup,
            min_members,
            fallback,
        } = settings;
        let members = self.bridge.members_of(bond);
        vec![
            (
                "members",
                list(members.iter().map(|member| self.name(*member))),
            ),
            ("lacp", text(lacp)),
            ("lacp_rate", text("slow").filter(|_| !is_fast)),
            ("lacp_fallback", plain(fallback).filter(|_| fallback)),
            (
                "bond_mode",
                text("active-backup").filter(|_| is_active_backup),
            ),
            (
                "min_members",
                plain(min_members.min(members.len())).filter(|_| min_members > 1),
            ),
        ]
    }

    fn port_keys(&self, id: PortId) -> Option<Keys> {
        self.name(id)?;
        let ((name, spec), mut settings) = (
            self.ports[id.index()]?,
            self.bridge.ports[id.index()].clone(),
        );
        // The loader derives these from `vxlan`.
        if let Some(vxlan) = spec.and_then(PortSpec::vxlan) {
            settings.learning |= vxlan.evpn;
            if !vxlan.vnis.is_empty() || settings.member_of.is_some() {
                settings.vlans = VlanSettings::default();
            }
        }
        let bond = settings
            .bond
            .map(|bond| self.bond_keys(id, bond))
            .unwrap_or_default();
        let switching = changed(
            switching_keys(&settings),
            &switching_keys(&PortSettings::default()),
        );
        Some([identity_keys(name, spec), bond, switching].concat())
    }

    fn static_keys(
        &self,
        StaticEntry {
            address,
            vlan,
            port,
        }: StaticEntry,
    ) -> Option<Keys> {
        // An entry that was added by hand can outlast its VLAN on the port.
        self.bridge
            .ports
            .get(port.index())
            .filter(|own| own.vlans.carries(vlan) && own.member_of.is_none())?;
        Some(vec![
            ("address", text(address)),
            ("port", Some(self.name(port)?)),
            ("vlan", plain(vlan)),
        ])
    }

    fn mirror_keys(
        &self,
        Mirror {
            ports,
            vlans,
            inbound,
            outbound,
            target,
        }: &Mirror,
    ) -> Option<Keys> {
        let target = match target {
            MirrorTarget::Port(port) => ("to", Some(self.name(*port)?)),
            MirrorTarget::File(path) => ("file", text(path.display())),
            MirrorTarget::Nowhere => return None,
        };
        Some(vec![
            (
                "ports",
                ports
                    .as_ref()
                    .and_then(|ports| list(ports.iter().map(|port| self.name(*port)))),
            ),
            ("vlans", vlans.as_deref().and_then(vlan_list)),
            (
                "direction",
                text(if *inbound { "in" } else { "out" }).filter(|_| inbound != outbound),
            ),
            target,
        ])
    }
}

impl Display for Printout<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut file = String::from("# Every other key has its default.\n");
        let defaults = single_sections(
            &Settings::default(),
            StateSettings::default(),
            &SflowSettings::default(),
        );
        for ((heading, keys), (_, defaults)) in single_sections(self.bridge, self.state, self.sflow)
            .into_iter()
            .zip(&defaults)
        {
            section(&mut file, heading, changed(keys, defaults));
        }
        for keys in (0..self.ports.len() as u16).filter_map(|id| self.port_keys(PortId(id))) {
            section(&mut file, "[[port]]", keys);
        }
        for keys in self
            .bridge
            .mirrors
            .iter()
            .filter_map(|mirror| self.mirror_keys(mirror))
        {
            section(&mut file, "[[mirror]]", keys);
        }
        for keys in self
            .bridge
            .statics
            .iter()
            .filter_map(|entry| self.static_keys(*entry))
        {
            section(&mut file, "[[static]]", keys);
        }
        out.write_str(&file)
    }
}

#[cfg(any(test, fuzzing))]
impl super::Config {
    /// Prints the configuration, and panics unless that loads as the same. `None` if only a replay can have its ports.
    pub(crate) fn round_trip(&self) -> Option<String> {
        let specs = |config: &Self| {
            config
                .ports
                .iter()
                .map(|port| port.spec().ok())
                .collect::<Option<Vec<_>>>()
        };
        let own = specs(self)?;
        let ports = self
            .ports
            .iter()
            .zip(&own)
            .map(|(port, spec)| Some((port.name.as_str(), Some(spec))));
        let printed = Printout {
            bridge: &self.bridge,
            state: self.state,
            sflow: &self.sflow,
            ports: ports.collect(),
        }
        .to_string();
        let again = Self::parse(&printed).unwrap_or_else(|error| panic!("{error}\n{printed}"));
        assert_eq!(
            (&again.bridge, again.state, &again.sflow),
            (&self.bridge, self.state, &self.sflow),
            "{printed}"
        );
        assert_eq!(
            (again.port_names(), specs(&again)),
            (self.port_names(), Some(own)),
            "{printed}"
        );
        Some(printed)
    }
}
