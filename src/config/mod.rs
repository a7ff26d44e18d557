//! The configuration: defaults, then a TOML file, then `--set` arguments.
//!
//! A loaded [`Config`] is valid as a whole, and every refusal names its place and a fix. All the
//! keys are declared in [`keys`]; the file, `--set` and the suggestions are driven from there.

mod addresses;
mod draft;
mod error;
mod file;
mod keys;
mod mirrors;
mod ports;
mod set;
mod state;
mod suggest;
mod syntax;
#[cfg(test)]
mod tests;
mod value;
mod vlans;
mod vxlan;

use std::path::Path;

use crate::bridge;
use crate::port::live::Attachment;
use draft::Draft;
pub(crate) use error::ConfigError;
use error::Fault;
pub(crate) use ports::{PortConfig, check_port_name};
pub(crate) use state::StateSettings;
pub(crate) use value::duration_with_units;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Config {
    /// `bridge.ports` is parallel to `ports`.
    pub(crate) bridge: bridge::Settings,
    pub(crate) ports: Vec<PortConfig>,
    pub(crate) state: StateSettings,
    /// How many of the ports have a `[[port]]` section.
    pub(crate) declared_ports: usize,
}

/// Ports that come from the command line. The file and `--set` can configure them by name.
#[derive(Clone, Default)]
pub(crate) struct GivenPorts {
    /// This many default ports come before the file's.
    pub(crate) leading: usize,
    /// These come after the file's, except where one of those has the interface already.
    pub(crate) interfaces: Vec<Attachment>,
}

impl Config {
    /// The defaults, overridden by `file` and then by each `KEY=VALUE` of `sets` in turn.
    pub(crate) fn load(
        file: Option<&Path>,
        sets: &[String],
        given: &GivenPorts,
    ) -> Result<Config, ConfigError> {
        let file = file.map(file::read).transpose()?.unwrap_or_default();
        Config::build(&file, sets, given).map_err(|fault| ConfigError::locate(fault, &file, sets))
    }

    fn build(file: &file::Text, sets: &[String], given: &GivenPorts) -> Result<Config, Fault> {
        let mut draft = Draft::default();
        draft.read_document(&syntax::parse(file)?, given)?;
        for (position, argument) in sets.iter().enumerate() {
            set::apply(&mut draft, position, argument)?;
        }
        draft.finish()
    }
}
