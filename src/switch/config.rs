//! The ways in which a program makes a configuration.

use std::path::Path;

use super::error::Error;
use crate::config::{Config, GivenPorts};

impl Config {
    /// Reads a TOML file. An error names the line and column, the cause and a fix.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Config, Error> {
        Config::load(Some(path.as_ref()), &[], &GivenPorts::default()).map_err(Error::new)
    }

    /// Reads the text of such a file.
    pub fn from_toml(text: &str) -> Result<Config, Error> {
        Config::parse(text).map_err(Error::new)
    }
}
