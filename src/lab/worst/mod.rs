//! Gives a live switch each of the costliest inputs, and measures what that does to a bystander.

pub(super) mod frames;
mod inputs;
mod probe;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;

pub(crate) use self::inputs::Bound;
use self::inputs::{Command, GROUPS, Input, ONE_RECORD, STATIONS};
use self::probe::{Probe, ProbeDevice, Sample, Watch};
use super::LabError;
use crate::bridge::DropReason;
use crate::frame::Nanos;
use crate::switch::{Config, Switch};
use crate::sys::namespace;

/// An input is tried at least this often, and at most this often, however long or short the time.
const LEAST_SAMPLES: usize = 3;
const MOST_SAMPLES: usize = 2000;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) inputs: Vec<Effect>,
    /// The inputs that could not be tried, each with the reason.
    pub(crate) skipped: Vec<String>,
}

/// The medians for one input.
#[derive(Serialize)]
pub(crate) struct Effect {
    pub(crate) name: &'static str,
    pub(crate) bound: Bound,
    pub(crate) samples: usize,
    /// The worker's whole pass with the frame alone. A command has none.
    pub(crate) cost_ns: Option<Nanos>,
    /// That cost over the one of an IGMPv3 report with one record.
    pub(crate) times_report: Option<f64>,
    /// The longest time between two frames of a bystander that always has one ready.
    pub(crate) bystander_ns: Nanos,
}

fn median(values: impl Iterator<Item = Nanos>) -> Nanos {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or(0)
}

fn wait_for(what: &str, holds: impl Fn() -> bool) -> Result<(), LabError> {
    let start = Instant::now();
    while !holds() {
        if start.elapsed() > PATIENCE {
            return Err(LabError::new(format!(
                "the switch never had {what}; this is a fault in Guira, please report it"
            )));
        }
        thread::sleep(Duration::from_micros(200));
    }
    Ok(())
}

fn run_command(switch: &Switch, command: Command, watch: &Watch) -> Result<Sample, LabError> {
    if command.needs_stations {
        watch.is_filling.store(true, Relaxed);
        wait_for("its stations", || switch.summary().fdb.entries >= STATIONS)?;
        watch.is_filling.store(false, Relaxed);
    }
    // The worker's pass with the last statistics must be over.
    thread::sleep(Duration::from_millis(1));
    watch.longest_wait.store(0, Relaxed);
    (command.run)(switch).map_err(LabError::new)?;
    thread::sleep(Duration::from_micros(50));
    Ok(Sample {
        cost: 0,
        longest_wait: watch.longest_wait.load(Relaxed),
    })
}

fn try_input(input: Input, duration: Duration) -> Result<Effect, LabError> {
    let config = Config::from_toml(&input.configuration()).map_err(LabError::new)?;
    let Input {
        name,
        bound,
        ports,
        is_answered,
        offers,
        command,
        ..
    } = input;
    let (watch, (sender, from_probe)) = (Arc::<Watch>::default(), mpsc::sync_channel(MOST_SAMPLES));
    let joins_first = command.is_some() && !offers.frames.is_empty();
    let mut probe = Some(Probe::new(offers, command.is_none(), watch.clone(), sender));
    let add_port = |builder: crate::switch::Builder, port| {
        builder.device(&format!("p{port}"), ProbeDevice(probe.take()))
    };
    let builder = (0..ports).fold(Switch::builder(config).busy_poll(true), add_port);
    let switch = builder.start().map_err(LabError::new)?;
    if joins_first {
        wait_for("its groups", || {
            switch.summary().snooping.counters.joins >= GROUPS.into()
        })?;
    }

    let (start, mut samples) = (Instant::now(), Vec::new());
    while samples.len() < LEAST_SAMPLES
        || start.elapsed() < duration && samples.len() < MOST_SAMPLES
    {
        if let Some(command) = command {
            samples.push(run_command(&switch, command, &watch)?);
        } else if start.elapsed() > duration + PATIENCE {
            return Err(LabError::new(format!("{name}: the worker has stopped")));
        } else {
            // Waiting on the channel would make the worker wake this thread.
            thread::sleep(Duration::from_millis(5));
            samples.extend(from_probe.try_iter());
        }
    }
    let summary = switch.stop().map_err(LabError::new)?;
    let snooping = summary.snooping.counters;
    let lost: u64 = summary
        .ports
        .iter()
        .map(|port| port.counters.tx_dropped)
        .sum();
    let answered = summary.dropped[DropReason::Suppressed.name()];
    let dropped = summary.dropped.values().sum::<u64>() - answered;
    if snooping.refused + snooping.malformed + lost + dropped > 0 || is_answered && answered == 0 {
        return Err(LabError::new(format!(
            "{name}: the switch refused or lost some frames, so their cost is unknown"
        )));
    }
    Ok(Effect {
        name,
        bound,
        samples: samples.len(),
        cost_ns: command
            .is_none()
            .then(|| median(samples.iter().map(|sample| sample.cost))),
        times_report: None,
        bystander_ns: median(samples.iter().map(|sample| sample.longest_wait)),
    })
}

/// Tries each input for about `duration`, unless `stop` is set first.
pub(crate) fn measure(duration: Duration, stop: &AtomicBool) -> Result<Measured, LabError> {
    let (mut effects, mut skipped) = (Vec::new(), Vec::new());
    for input in inputs::all()
        .into_iter()
        .take_while(|_| !stop.load(Relaxed))
    {
        let name = input.name;
        if input.endpoints == 0 {
            effects.push(try_input(input, duration)?);
            continue;
        }
        match namespace::with_only_loopback(move || try_input(input, duration)) {
            Ok(effect) => effects.push(effect?),
            Err(error) => skipped.push(format!(
                "{name}: it needs a network namespace, and so root: {error}"
            )),
        }
    }
    let report = effects
        .iter()
        .find(|effect| effect.name == ONE_RECORD)
        .and_then(|effect| effect.cost_ns);
    for effect in &mut effects {
        effect.times_report = effect
            .cost_ns
            .zip(report)
            .map(|(own, report)| own as f64 / report.max(1) as f64);
    }
    Ok(Measured {
        inputs: effects,
        skipped,
    })
}
