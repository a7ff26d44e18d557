//! Options and value parsers that several commands share.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::consts::{SIGINT, SIGTERM};

use super::output::{Failure, Result};
use crate::capture::Capture;
use crate::config::{Config, GivenPorts};
use crate::frame::PortId;
use crate::port::PortSpec;

#[derive(Clone, clap::Args)]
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
        load(self.config.as_deref(), &self.set, &GivenPorts::default())
    }

    /// Loads the configuration with `leading` default ports first, and a port for each of `interfaces`.
    pub(super) fn load_live(&self, leading: usize, interfaces: &[PortSpec]) -> Result<Config> {
        refuse_repeats(interfaces)?;
        let config = load(
            self.config.as_deref(),
            &self.set,
            &GivenPorts {
                leading,
                specs: interfaces.to_vec(),
            },
        )?;
        if config.ports.len() > PortId::LIMIT {
            return Err(Failure::usage(format!(
                "that makes {} ports, and a switch has at most {}",
                config.ports.len(),
                PortId::LIMIT
            )));
        }
        Ok(config)
    }
}

/// How files are read as captures.
#[derive(Clone, Copy, Default, clap::Args)]
pub(super) struct Reading {
    /// Read the files one after another, as parts of one capture
    #[arg(long)]
    pub(super) concat: bool,
    /// Give Ethernet headers to the packets of `tcpdump -i any`, raw IP and loopback captures
    #[arg(long)]
    pub(super) as_ethernet: bool,
}

impl Reading {
    pub(super) fn captures(self, paths: &[PathBuf]) -> Result<Vec<Capture>> {
        let each = if self.concat { paths.len().max(1) } else { 1 };
        paths
            .chunks(each)
            .map(|parts| Ok(Capture::new(parts, self.as_ethernet)?))
            .collect()
    }
}

pub(super) fn refuse_repeats(interfaces: &[PortSpec]) -> Result {
    let mut seen = std::collections::HashSet::new();
    match interfaces
        .iter()
        .find(|given| !seen.insert(given.identity()))
    {
        Some(twice) => Err(Failure::usage(format!(
            "{} is given twice; an interface can be only one port",
            twice.identity()
        ))),
        None => Ok(()),
    }
}

pub(super) fn load(file: Option<&Path>, sets: &[String], given: &GivenPorts) -> Result<Config> {
    Config::load(file, sets, given).map_err(|error| {
        if error.is_usage() {
            Failure::usage(error)
        } else {
            Failure::new(error)
        }
    })
}

/// A flag that SIGINT or SIGTERM sets. A second signal ends the process at once.
pub(super) fn stop_on_signal() -> Result<Arc<AtomicBool>> {
    let stop = Arc::default();
    set_on_signal(&stop).map(|()| stop)
}

pub(super) fn set_on_signal(stop: &Arc<AtomicBool>) -> Result {
    // Handlers are never removed, and a fuzz target runs commands without end.
    for signal in [SIGINT, SIGTERM].into_iter().filter(|_| !cfg!(fuzzing)) {
        signal_hook::flag::register_conditional_default(signal, stop.clone())?;
        signal_hook::flag::register(signal, stop.clone())?;
    }
    Ok(())
}

/// A parser for an argument that may have a fraction.
pub(super) fn number_within(
    least: f64,
    most: f64,
) -> impl Fn(&str) -> std::result::Result<f64, String> + Clone {
    move |text| {
        text.parse()
            .ok()
            .filter(|number| (least..=most).contains(number))
            .ok_or_else(|| format!("use a number from {least} to {most}"))
    }
}

/// A parser for a share, written as 0.5, 50% or 1/2.
pub(super) fn share_within(
    least: f64,
    most: f64,
) -> impl Fn(&str) -> std::result::Result<f64, String> + Clone {
    move |text| {
        let (part, whole) = text
            .strip_suffix('%')
            .map(|part| (part, "100"))
            .or(text.split_once('/'))
            .unwrap_or((text, "1"));
        let share = || Some(part.trim().parse::<f64>().ok()? / whole.trim().parse::<f64>().ok()?);
        share()
            .filter(|share| (least..=most).contains(share))
            .ok_or_else(|| {
                format!("use a share from {least:?} to {most}, written like 0.5, 50% or 1/2")
            })
    }
}
