//! `guira run`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::{info, warn};

use super::output::{Failure, Output, Result};
use super::switch::{Configuration, stop_on_signal};
use crate::control::{ControlSocket, MetricsListener, Options, Running, Share, default_path};
use crate::port::live::{Attachment, Driver};
use crate::report::advice;
use crate::report::summary::Screen;
use crate::report::units::counted;
use crate::simd::Simd;
use crate::sys::process;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The ports' interfaces. tap:NAME makes a TAP device; packet:, xdp: and socket: choose one
    /// port's driver
    #[arg(value_name = "IFACE")]
    interfaces: Vec<Attachment>,
    /// auto, packet, xdp or socket, for the ports that name none
    #[arg(long, default_value = "auto")]
    driver: Driver,
    /// Run a pinned worker on each of these cores, such as 2,4-6 [default: one worker]
    #[arg(long, value_name = "LIST", value_parser = parse_cores)]
    cores: Option<BTreeSet<usize>>,
    /// Never sleep, for the lowest latency
    #[arg(long)]
    busy_poll: bool,
    /// Where to make the control socket [default for root: /run/guira/control.sock]
    #[arg(
        long,
        value_name = "PATH",
        env = "GUIRA_CONTROL",
        hide_env_values = true
    )]
    control: Option<PathBuf>,
    /// Serve Prometheus metrics on this address, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    /// Let whoever reaches the metrics compare tables with this switch
    #[arg(long, value_enum, value_name = "WHAT", requires = "metrics")]
    share: Option<Share>,
    /// Keep the table and a history of its stations in this folder
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    #[command(flatten)]
    configuration: Configuration,
}

fn parse_cores(list: &str) -> std::result::Result<BTreeSet<usize>, String> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let [first, last] =
            [first, last].map(|core| core.trim().parse::<u16>().ok().map(usize::from));
        Some(first?..=last?).filter(|range| !range.is_empty())
    };
    let ranges: Option<Vec<_>> = list.split(',').map(range).collect();
    Ok(ranges
        .ok_or("write core numbers and ranges, such as 2,4-6")?
        .into_iter()
        .flatten()
        .collect())
}

impl Arguments {
    fn cores(&self) -> Result<Vec<usize>> {
        let (allowed, Some(cores)) = (process::allowed_cores(), &self.cores) else {
            return Ok(process::spread_over_cores(1));
        };
        match cores.iter().find(|core| !allowed.contains(core)) {
            None => Ok(cores.iter().copied().collect()),
            Some(core) => Err(Failure::new(format!(
                "core {core} does not exist, or this process may not use it; give --cores some of {}",
                allowed
                    .iter()
                    .map(usize::to_string)
                    .collect::<Vec<_>>()
                    .join(",")
            ))),
        }
    }
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result {
    let config = arguments
        .configuration
        .load_live(0, &arguments.interfaces)?;
    if config.ports.is_empty() {
        return Err(Failure::usage(
            "no ports; name interfaces, as in `guira run eth0 eth1`, or give --config a file with [[port]] sections",
        ));
    }
    let (simd, cores) = (Simd::select().map_err(Failure::usage)?, arguments.cores()?);
    process::allow_many_files();
    let (stop, hung_up) = (stop_on_signal()?, Arc::<AtomicBool>::default());
    signal_hook::flag::register(signal_hook::consts::SIGHUP, hung_up.clone())?;
    let path = arguments.control.clone().unwrap_or_else(default_path);
    let control = ControlSocket::claim(&path)?;
    let metrics = arguments
        .metrics
        .as_deref()
        .map(MetricsListener::bind)
        .transpose()?;

    let mut ready = format!(
        "{}, {}; control socket {}",
        counted(config.ports.len() as u64, "port"),
        counted(cores.len() as u64, "worker"),
        path.display()
    );
    let (configuration, interfaces) = (
        arguments.configuration.clone(),
        arguments.interfaces.clone(),
    );
    let load = move || {
        configuration
            .load_live(0, &interfaces)
            .map_err(|failure| failure.message().to_owned())
    };
    let options = Options {
        cores,
        driver: arguments.driver,
        busy_poll: arguments.busy_poll,
        simd,
        file_sinks: Vec::new(),
        loader: Some(Box::new(load)),
        state: arguments.state.clone(),
    };
    let running = Running::start(config, options, stop)?;
    let mut services = vec![control.serve(running.switch.clone())?];
    if let Some(metrics) = metrics {
        ready += &format!("; metrics at {}", metrics.url()?);
        services.push(metrics.serve(running.switch.clone(), arguments.share)?);
    }
    info!(label = "ready", "{ready}");

    let (summary, notes) = running.finish(|switch| {
        if hung_up.swap(false, Ordering::Relaxed) {
            // It logs its own outcome.
            let _ = switch.reload();
        }
    })?;
    drop((services, control));
    output.result(&summary, Screen(&summary))?;
    notes.warnings.iter().for_each(|warning| warn!("{warning}"));
    [advice::on_refusals(&summary), advice::on_losses(&summary)]
        .into_iter()
        .flatten()
        .try_for_each(|advice| output.advise(advice))?;
    notes.fault.map_or(Ok(()), |fault| Err(Failure::new(fault)))
}
