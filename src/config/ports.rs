//! Ports and their names. Names are unique, and safe in a file name and on a terminal.

use std::collections::HashMap;

use super::error::{Fault, Place};
use super::model::{Config, PortConfig, free_name};
use super::value::Value;
use super::{suggest, vlans};
use crate::bridge::{BondSettings, PortSettings};
use crate::frame::PortId;
use crate::port::PortSpec;

const MAX_NAME_BYTES: usize = 64;

/// A port's configuration and its bridge settings together, since its keys write to both.
#[derive(Default)]
pub(super) struct Port {
    pub(super) config: PortConfig,
    pub(super) settings: PortSettings,
}

impl Port {
    /// The settings that `value`, one of a bond's keys, goes into.
    pub(super) fn bond(&mut self, value: Value<'_>) -> &mut BondSettings {
        &mut self.config.bond_keys(value.place).settings
    }

    fn check(&self, place: Place) -> Result<(), Fault> {
        let PortConfig {
            name,
            interface,
            driver,
            specs,
            bond,
        } = &self.config;
        let of_interface = [
            ("interface", interface.is_some()),
            ("driver", driver.is_some()),
        ];
        let of_interface = of_interface
            .into_iter()
            .filter_map(|(key, given)| given.then_some(key));
        let members = bond
            .iter()
            .filter(|bond| !bond.members.is_empty())
            .map(|_| "members");
        let mut kinds = members.chain(specs.iter().map(|(spec, _)| spec.key()));
        if let (Some(one), Some(other)) = (kinds.next(), kinds.chain(of_interface).next()) {
            return Err(place.fault(format!(
                "port {name} has `{one}`, which says all that it is attached to; remove `{other}`"
            )));
        }
        vlans::check(&self.settings.vlans)
            .map_err(|flaw| place.fault(format!("port {name} {flaw}")))
    }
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

    pub(super) fn named(&self, name: &str) -> Option<PortId> {
        self.indices.get(name).map(|index| PortId(*index as u16))
    }

    /// Adds a port from the command line or a bond's list, unless the file has it already. A new one is named after
    /// what it occupies, with a suffix if another has that name.
    pub(super) fn add_given(&mut self, config: &mut Config, given: &PortSpec) -> PortId {
        let identity = given.identity();
        let is_it = |index: &usize| {
            let port = &config.ports[*index];
            port.bond.is_none() && port.spec().is_ok_and(|own| own.identity() == identity)
        };
        let index = (self.leading..config.ports.len())
            .find(is_it)
            .unwrap_or_else(|| {
                let mut port = Port::default();
                port.config.name = free_name(&given.default_name(), |name| {
                    self.indices.contains_key(name)
                });
                self.indices
                    .insert(port.config.name.clone(), config.ports.len());
                config.push_port(port.config, port.settings);
                config.ports.len() - 1
            });
        let port = &mut config.ports[index];
        match given {
            PortSpec::Interface(..) if !port.specs.is_empty() => {}
            PortSpec::Interface(name, driver) => {
                port.interface = Some(name.clone());
                port.driver = driver.or(port.driver);
            }
            other => port.set_spec(other.clone(), Place::File(0)),
        }
        PortId(index as u16)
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
        config.push_port(port.config, port.settings);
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
        if let Some(port) = self.named(name) {
            return Ok(port);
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
