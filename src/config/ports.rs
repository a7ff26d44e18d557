//! Ports and their names. Names are unique, and safe in a file name and on a terminal.

use std::collections::{HashMap, HashSet};

use super::error::{Fault, Place};
use super::value::Value;
use super::{Config, suggest, vlans};
use crate::bridge::PortSettings;
use crate::frame::PortId;
use crate::port::live::{Attachment, Driver, InterfaceName, VxlanSettings};

const MAX_NAME_BYTES: usize = 64;

/// What a port needs beyond its switching settings.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct PortConfig {
    pub(crate) name: String,
    pub(super) interface: Option<InterfaceName>,
    pub(super) tap: Option<InterfaceName>,
    pub(super) driver: Option<Driver>,
    pub(super) vxlan: Option<(VxlanSettings, Place)>,
}

impl PortConfig {
    pub(crate) fn vxlan(&self) -> Option<&VxlanSettings> {
        self.vxlan.as_ref().map(|(settings, _)| settings)
    }

    /// With neither `interface` nor `tap`, the port's name is its interface's.
    pub(crate) fn attachment(&self) -> Result<Attachment, String> {
        if let Some(settings) = self.vxlan() {
            return Ok(Attachment::of_vxlan(settings.clone()));
        }
        let (interface, driver) = match (&self.tap, &self.interface) {
            (Some(tap), _) => (tap.clone(), Some(Driver::Tap)),
            (_, Some(interface)) => (interface.clone(), self.driver),
            _ => (
                self.name.parse().map_err(|error| {
                    format!("port {} has no `interface`, and {error}", self.name)
                })?,
                self.driver,
            ),
        };
        Ok(Attachment {
            interface,
            driver,
            vxlan: None,
        })
    }
}

/// Both halves of a port, for its keys to write to.
#[derive(Default)]
pub(super) struct Port {
    pub(super) config: PortConfig,
    pub(super) settings: PortSettings,
}

impl Port {
    fn check(&self, place: Place) -> Result<(), Fault> {
        let PortConfig {
            name,
            interface,
            tap,
            driver,
            vxlan,
        } = &self.config;
        if vxlan.is_some() && (tap.is_some() || interface.is_some() || driver.is_some()) {
            return Err(place.fault(format!("port {name} has `vxlan`, which sends by the machine's routes; remove `interface`, `tap` and `driver`")));
        }
        if tap.is_some() && (interface.is_some() || driver.is_some()) {
            return Err(place.fault(format!("port {name} has `tap`, which makes its own interface; remove `interface` and `driver`")));
        }
        match vlans::clash(&self.settings.vlans) {
            Some([one, other]) => Err(place.fault(format!("port {name} has both `{one}` and `{other}`; keep one. A port with tagged and untagged VLANs has `trunk` and `native`"))),
            None => Ok(()),
        }
    }
}

impl Config {
    /// Adds default ports until there are `count`, which must not exceed [`PortId::LIMIT`].
    /// Port 2 is named `p2` or, if that is taken, `p2-1`, `p2-2` and so on.
    pub(crate) fn ensure_ports(&mut self, count: usize) {
        let taken: HashSet<&str> = self.ports.iter().map(|port| port.name.as_str()).collect();
        let name = |index| free_name(&format!("p{index}"), |name| taken.contains(name));
        let names: Vec<String> = (self.ports.len()..count).map(name).collect();
        for name in names {
            let mut port = Port::default();
            port.config.name = name;
            self.push_port(port);
        }
    }

    pub(crate) fn port_names(&self) -> Vec<String> {
        self.ports.iter().map(|port| port.name.clone()).collect()
    }

    fn push_port(&mut self, port: Port) {
        self.ports.push(port.config);
        self.bridge.ports.push(port.settings);
    }
}

fn free_name(wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let (mut name, mut suffix) = (wanted.to_owned(), 0);
    while is_taken(&name) {
        suffix += 1;
        name = format!("{wanted}-{suffix}");
    }
    name
}

pub(super) fn name(value: Value<'_>) -> Result<String, Fault> {
    let name = value.text()?;
    check_port_name(name).map_err(|flaw| value.fault(flaw))?;
    Ok(name.to_owned())
}

pub(crate) fn check_port_name(name: &str) -> Result<(), String> {
    let flaw = match name {
        "" => "be empty".to_owned(),
        "." | ".." => format!("be {name:?}"),
        _ if name.len() > MAX_NAME_BYTES => format!("be over {MAX_NAME_BYTES} bytes"),
        _ => match name.chars().find(|c| c.is_control() || "/\\".contains(*c)) {
            Some(character) => format!("contain {character:?}"),
            None => return Ok(()),
        },
    };
    Err(format!(
        "a port's name cannot {flaw}, since it also names a file; use one like \"uplink\""
    ))
}

/// The index of every port of a configuration, by name. Ports are changed through it.
#[derive(Default)]
pub(super) struct Directory {
    indices: HashMap<String, usize>,
    leading: usize,
}

impl Directory {
    pub(super) fn lead_with(&mut self, config: &mut Config, count: usize) {
        config.ensure_ports(count);
        self.indices
            .extend(config.port_names().into_iter().zip(0..));
        self.leading = count;
    }

    /// The port is named after its interface, with a suffix if another has that name.
    pub(super) fn add_interface(&mut self, config: &mut Config, given: &Attachment) {
        let has_it = |port: &PortConfig| {
            port.attachment()
                .is_ok_and(|own| own.interface == given.interface)
        };
        let known = (self.leading..config.ports.len()).find(|index| has_it(&config.ports[*index]));
        let index = known.unwrap_or_else(|| {
            let mut port = Port::default();
            port.config.name = free_name(&given.interface, |name| self.indices.contains_key(name));
            self.indices
                .insert(port.config.name.clone(), config.ports.len());
            config.push_port(port);
            config.ports.len() - 1
        });
        let port = &mut config.ports[index];
        if given.driver == Some(Driver::Tap) {
            port.tap = Some(given.interface.clone());
        } else if port.tap.is_none() {
            (port.interface, port.driver) =
                (Some(given.interface.clone()), given.driver.or(port.driver));
        }
    }

    /// `place` is where the port's name was written.
    pub(super) fn add(
        &mut self,
        config: &mut Config,
        port: Port,
        place: Place,
    ) -> Result<(), Fault> {
        port.check(place)?;
        if let Some(&index) = self
            .indices
            .get(&port.config.name)
            .filter(|index| **index < self.leading)
        {
            config.bridge.ports[index] = port.settings;
            return Ok(());
        }
        self.claim(&port.config.name, config.ports.len(), place)?;
        config.push_port(port);
        config.declared_ports += 1;
        Ok(())
    }

    pub(super) fn edit(
        &mut self,
        config: &mut Config,
        name: &str,
        place: Place,
        change: impl FnOnce(&mut Port) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let index = self.find(config, name, place)?.index();
        let mut port = Port {
            config: config.ports[index].clone(),
            settings: config.bridge.ports[index].clone(),
        };
        change(&mut port)?;
        port.check(place)?;
        self.indices.remove(name);
        self.claim(&port.config.name, index, place)?;
        config.ports[index] = port.config;
        config.bridge.ports[index] = port.settings;
        Ok(())
    }

    /// The port called `name`. A default port, `pN`, comes into being when it is first named.
    pub(super) fn find(
        &mut self,
        config: &mut Config,
        name: &str,
        place: Place,
    ) -> Result<PortId, Fault> {
        if let Some(&index) = self.indices.get(name) {
            return Ok(PortId(index as u16));
        }
        let known = config.ports.len();
        let fix = match default_index(name) {
            Some(index) if index < known => {
                let actual = &config.ports[index].name;
                format!("port {index} is named {actual:?}, so use that")
            }
            Some(index) if index < PortId::LIMIT => {
                config.ensure_ports(index + 1);
                let added = config.ports.iter().enumerate().skip(known);
                self.indices
                    .extend(added.map(|(index, port)| (port.name.clone(), index)));
                return Ok(PortId(index as u16));
            }
            _ => match suggest::nearest(name, config.ports.iter().map(|port| port.name.as_str())) {
                Some(meant) => format!("did you mean {meant:?}?"),
                None => format!(
                    "use the name of a [[port]], or a default port from p0 to p{}",
                    PortId::LIMIT - 1
                ),
            },
        };
        Err(place.fault(format!("no port is named {name:?}; {fix}")))
    }

    fn claim(&mut self, name: &str, index: usize, place: Place) -> Result<(), Fault> {
        match self.indices.insert(name.to_owned(), index) {
            None => Ok(()),
            Some(_) => Err(place.fault(format!(
                "two ports are named {name:?}; give each its own name"
            ))),
        }
    }
}

/// The N of `pN`, spelled as [`Config::ensure_ports`] spells it.
fn default_index(name: &str) -> Option<usize> {
    let index = name.strip_prefix('p')?.parse().ok()?;
    (name == format!("p{index}")).then_some(index)
}
