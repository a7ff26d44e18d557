//! What the commands that build a switch share.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::consts::{SIGINT, SIGTERM};

use super::output::{Failure, Result};
use crate::config::Config;

#[derive(clap::Args)]
pub(super) struct Configuration {
    /// A TOML configuration file
    #[arg(long, short, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// Override one configuration key, such as table.slots=4096; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    pub(super) set: Vec<String>,
}

impl Configuration {
    pub(super) fn load(&self) -> Result<Config> {
        load(self.config.as_deref(), &self.set)
    }
}

pub(super) fn load(file: Option<&Path>, sets: &[String]) -> Result<Config> {
    Config::load(file, sets).map_err(|error| {
        if error.is_usage() {
            Failure::usage(error)
        } else {
            Failure::new(error)
        }
    })
}

/// A flag that SIGINT or SIGTERM sets. A second signal ends the process at once.
pub(super) fn stop_on_signal() -> Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, stop.clone())?;
        signal_hook::flag::register(signal, stop.clone())?;
    }
    Ok(stop)
}
