//! The configuration: defaults, then a TOML file, then `--set` arguments.
//!
//! A loaded [`Config`] is valid as a whole, and every refusal names its place and a fix. All the
//! keys are declared in [`keys`]; the file, `--set` and the suggestions are driven from there.

mod addresses;
mod bonds;
mod draft;
mod error;
mod file;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod key;
mod keys;
mod load;
mod mirrors;
mod model;
mod peers;
mod ports;
mod print;
mod set;
mod sflow;
mod state;
mod suggest;
mod syntax;
#[cfg(test)]
mod tests;
mod unknown;
mod value;
mod vlans;
mod vxlan;

pub use model::Config;
pub(crate) use model::GivenPorts;
pub(crate) use ports::check_port_name;
pub(crate) use print::Printout;
pub(crate) use sflow::{Collector, SflowSettings};
pub(crate) use state::StateSettings;
pub(crate) use value::duration_with_units;
