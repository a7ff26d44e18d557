//! Making a [`Config`] from a file or text, and from `--set` arguments.

use std::path::Path;

use super::draft::Draft;
use super::error::{ConfigError, Fault};
use super::file::{self, Text};
use super::model::{Config, GivenPorts};
use super::print::Printout;
use super::{set, syntax};

impl Config {
    /// The defaults, overridden by `file` and then by each `KEY=VALUE` of `sets` in turn.
    pub(crate) fn load(
        file: Option<&Path>,
        sets: &[String],
        given: &GivenPorts,
    ) -> Result<Config, ConfigError> {
        Config::build(
            &file.map(file::read).transpose()?.unwrap_or_default(),
            sets,
            given,
        )
    }

    /// Reads text that is in no file.
    pub(crate) fn parse(toml: &str) -> Result<Config, ConfigError> {
        Config::build(
            &Text::decode("configuration".to_owned(), toml.as_bytes()),
            &[],
            &GivenPorts::default(),
        )
    }

    /// The configuration in `printout`, with each `KEY=VALUE` of `keys` given to its port called `name`.
    pub(crate) fn with_port_keys(
        printout: &Printout<'_>,
        name: &str,
        keys: &[String],
    ) -> Result<Config, String> {
        let file = Text::decode(String::new(), printout.to_string().as_bytes());
        let build = || -> Result<Config, Fault> {
            let mut draft = Draft::default();
            draft.read_document(&syntax::parse(&file)?, &GivenPorts::default())?;
            for (position, argument) in keys.iter().enumerate() {
                set::apply_to_port(&mut draft, name, position, argument)?;
            }
            draft.finish()
        };
        build().map_err(
            |fault| match ConfigError::locate(fault, "", &file.content, keys) {
                ConfigError::InSet { argument, message } => format!("{argument}: {message}"),
                ConfigError::InFile { message, .. } | ConfigError::Unreadable { message, .. } => {
                    message
                }
            },
        )
    }

    pub(super) fn build(
        file: &Text,
        sets: &[String],
        given: &GivenPorts,
    ) -> Result<Config, ConfigError> {
        let build = || -> Result<Config, Fault> {
            let mut draft = Draft::default();
            draft.read_document(&syntax::parse(file)?, given)?;
            for (position, argument) in sets.iter().enumerate() {
                set::apply(&mut draft, position, argument)?;
            }
            draft.finish()
        };
        build().map_err(|fault| ConfigError::locate(fault, &file.name, &file.content, sets))
    }
}
