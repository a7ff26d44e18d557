//! A configuration that has been read and found valid.

use std::collections::HashSet;

use super::error::Place;
use super::sflow::SflowSettings;
use super::state::StateSettings;
use crate::bridge::{self, BondSettings, Lacp, PortSettings};
use crate::port::vxlan::VxlanSettings;
use crate::port::{Driver, InterfaceName, PortSpec};

/// A switch's configuration: the keys that `guira run --config` reads. The default has no ports.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    /// `bridge.ports` is parallel to `ports`.
    pub(crate) bridge: bridge::Settings,
    pub(crate) ports: Vec<PortConfig>,
    pub(crate) state: StateSettings,
    pub(crate) sflow: SflowSettings,
    /// How many of the ports have a `[[port]]` section.
    pub(crate) declared_ports: usize,
    /// How many of the last ports are there only as members of bonds.
    pub(super) implied_members: usize,
}

/// What a port needs beyond its switching settings.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct PortConfig {
    pub(crate) name: String,
    pub(super) interface: Option<InterfaceName>,
    pub(super) driver: Option<Driver>,
    /// What keys such as `tap` and `vxlan` have given, and where. A valid port has at most one.
    pub(super) specs: Vec<(PortSpec, Place)>,
    pub(super) bond: Option<BondKeys>,
}

/// A bond as written, before its members are looked up.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct BondKeys {
    /// Where the first of them stands.
    pub(super) place: Place,
    pub(super) members: Vec<(String, Place)>,
    /// Its default depends on the mode, so it is kept apart from `settings`.
    pub(super) lacp: Option<Lacp>,
    pub(super) settings: BondSettings,
}

/// Ports that come from the command line. The file and `--set` can configure them by name.
#[derive(Clone, Default)]
pub(crate) struct GivenPorts {
    /// This many default ports come before the file's.
    pub(crate) leading: usize,
    /// These come after the file's, except where one of those is the same port already.
    pub(crate) specs: Vec<PortSpec>,
}

impl PortConfig {
    /// If no key says what the port is, its name is its interface's.
    pub(crate) fn spec(&self) -> Result<PortSpec, String> {
        let named = || {
            self.name
                .parse()
                .map_err(|error| format!("port {} has no `interface`, and {error}", self.name))
        };
        match (self.specs.first(), &self.interface) {
            (Some((spec, _)), _) => Ok(spec.clone()),
            (None, Some(interface)) => Ok(PortSpec::Interface(interface.clone(), self.driver)),
            (None, None) => Ok(PortSpec::Interface(named()?, self.driver)),
        }
    }

    pub(crate) fn vxlan(&self) -> Option<&VxlanSettings> {
        self.specs.first()?.0.vxlan()
    }

    /// The port's keys as a bond, of which one is being written at `place`.
    pub(super) fn bond_keys(&mut self, place: Place) -> &mut BondKeys {
        self.bond.get_or_insert_with(|| BondKeys {
            place,
            members: Vec::new(),
            lacp: None,
            settings: BondSettings::default(),
        })
    }

    /// Replaces any earlier spec of the same kind.
    pub(super) fn set_spec(&mut self, spec: PortSpec, place: Place) {
        self.specs.retain(|(other, _)| other.key() != spec.key());
        self.specs.push((spec, place));
    }
}

impl Config {
    /// Adds default ports until there are `count`, which must not exceed the most that a switch has.
    /// Port 2 is named `p2` or, if that is taken, `p2-1`, `p2-2` and so on.
    pub(crate) fn ensure_ports(&mut self, count: usize) {
        let taken: HashSet<&str> = self.ports.iter().map(|port| port.name.as_str()).collect();
        let name = |index| free_name(&format!("p{index}"), |name| taken.contains(name));
        let names: Vec<String> = (self.ports.len()..count).map(name).collect();
        for name in names {
            self.push_port(
                PortConfig {
                    name,
                    ..PortConfig::default()
                },
                PortSettings::default(),
            );
        }
    }

    pub(crate) fn port_names(&self) -> Vec<String> {
        self.ports.iter().map(|port| port.name.clone()).collect()
    }

    pub(super) fn push_port(&mut self, config: PortConfig, settings: PortSettings) {
        self.ports.push(config);
        self.bridge.ports.push(settings);
    }
}

/// `wanted`, with a numeric suffix if that is taken.
pub(super) fn free_name(wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let (mut name, mut suffix) = (wanted.to_owned(), 0);
    while is_taken(&name) {
        suffix += 1;
        name = format!("{wanted}-{suffix}");
    }
    name
}
