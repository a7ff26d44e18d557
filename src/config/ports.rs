//! Ports and their names. Names are unique, and safe in a file name and on a terminal.

use std::collections::{HashMap, HashSet};

use super::error::{Fault, Place};
use super::value::Value;
use super::{Config, suggest};
use crate::bridge::PortSettings;
use crate::frame::PortId;

const MAX_NAME_BYTES: usize = 64;

/// What a port needs beyond its switching settings.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct PortConfig {
    pub(crate) name: String,
}

/// Both halves of a port, for its keys to write to.
#[derive(Default)]
pub(super) struct Port {
    pub(super) config: PortConfig,
    pub(super) settings: PortSettings,
}

impl Config {
    /// Adds default ports until there are `count`, which must not exceed [`PortId::LIMIT`].
    /// Port 2 is named `p2` or, if that is taken, `p2-1`, `p2-2` and so on.
    pub(crate) fn ensure_ports(&mut self, count: usize) {
        let taken: HashSet<&str> = self.ports.iter().map(|port| port.name.as_str()).collect();
        let free_name = |index| {
            let (mut name, mut suffix) = (format!("p{index}"), 0);
            while taken.contains(name.as_str()) {
                suffix += 1;
                name = format!("p{index}-{suffix}");
            }
            name
        };
        let names: Vec<String> = (self.ports.len()..count).map(free_name).collect();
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

pub(super) fn name(value: Value<'_>) -> Result<String, Fault> {
    let name = value.text()?;
    let flaw = match name {
        "" => "be empty".to_owned(),
        "." | ".." => format!("be {name:?}"),
        _ if name.len() > MAX_NAME_BYTES => format!("be over {MAX_NAME_BYTES} bytes"),
        _ => match name.chars().find(|c| c.is_control() || "/\\".contains(*c)) {
            Some(character) => format!("contain {character:?}"),
            None => return Ok(name.to_owned()),
        },
    };
    Err(value.fault(format!(
        "a port's name cannot {flaw}, since it also names a file; use one like \"uplink\""
    )))
}

/// The index of every port of a configuration, by name. Ports are changed through it.
#[derive(Default)]
pub(super) struct Directory(HashMap<String, usize>);

impl Directory {
    /// `place` is where the port's name was written.
    pub(super) fn add(
        &mut self,
        config: &mut Config,
        port: Port,
        place: Place,
    ) -> Result<(), Fault> {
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
        self.0.remove(name);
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
        if let Some(&index) = self.0.get(name) {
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
                self.0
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
        match self.0.insert(name.to_owned(), index) {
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
