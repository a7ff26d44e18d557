//! `guira size`, which runs the experiments for choosing a mask, a queue, an eviction rule or a
//! sketch.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use clap::{Subcommand, ValueEnum, value_parser};
use serde_json::json;
use tracing::warn;

use super::export::Exports;
use super::options::{number_within, share_within};
use super::output::{Failure, Output, Progress, Result};
use crate::capture::Capture;
use crate::cuckoo::{Options, Policy};
use crate::lab::sizing::wear::Method;
use crate::lab::sizing::workload::{Arrivals, Lifetimes};
use crate::lab::sizing::{Setup, drain, sketch, steady, wear};
use crate::lab::trials::ProgressCounter;
use crate::mask;
use crate::report::pages;

/// A capture with fewer arrivals than this says little about its bursts.
const FEW_ARRIVALS: usize = 100;

#[derive(Subcommand)]
pub(super) enum Size {
    /// What a multicast mask rejects, or how large it must be
    Mask(Mask),
    /// How long the queue gets, and the size and steps that keep it from overflowing
    Queue(Queue),
    /// How often the table's slots are written
    Wear(Wear),
    /// How well two tables are compared from a message of a given size
    Sketch(Sketch),
}

#[derive(clap::Args)]
pub(super) struct Mask {
    /// How many groups the port wants
    #[arg(long, value_name = "K", value_parser = value_parser!(u64).range(0..=1 << 32))]
    groups: u64,
    /// The mask's size [default: the smallest that rejects enough]
    #[arg(long, value_name = "M", conflicts_with = "rejection", value_parser = value_parser!(u64).range(1..=1 << 48))]
    bits: Option<u64>,
    /// The share of other groups that it must reject
    #[arg(long, value_name = "SHARE", default_value = "0.95", value_parser = share_within(0.01, 0.999_999))]
    rejection: f64,
    #[command(flatten)]
    exports: Exports,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Experiment {
    /// Stations come and go at a fixed load
    Steady,
    /// Every key starts in the queue
    Drain,
}

#[derive(clap::Args)]
pub(super) struct Queue {
    #[arg(long, value_enum, default_value = "steady", help = "What to try")]
    experiment: Experiment,
    /// Slots that a key can sit in
    #[arg(long, value_name = "D", default_value_t = 4, value_parser = value_parser!(u8).range(2..=4))]
    ways: u8,
    /// The share of the slots in use [default: 0.85, or 0.75 with three ways and 0.4 with two]
    #[arg(long, value_name = "U", value_parser = share_within(0.001, 0.999))]
    load: Option<f64>,
    /// Steps for each new station or, with --capture, for each frame
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u32).range(1..=1024))]
    ops: u32,
    /// naive, naive-star, rotating:N or pq-age [default: rotating:0; for a drain, all]
    #[arg(long, value_name = "P")]
    policy: Option<Policy>,
    /// regular, poisson, or bursts:N with N stations on average
    #[arg(long, default_value = "regular")]
    arrivals: Arrivals,
    /// Take the arrivals of new stations from this capture
    #[arg(long, value_name = "FILE", conflicts_with = "arrivals")]
    capture: Option<PathBuf>,
    /// Give Ethernet headers to its packets, as `replay` does
    #[arg(long, requires = "capture")]
    as_ethernet: bool,
    /// exponential, or pareto:SHAPE for a heavy tail
    #[arg(long, default_value = "exponential")]
    lifetimes: Lifetimes,
    /// Search for the steps and queue size that refuse at most this share of new stations
    #[arg(long, value_name = "P", value_parser = share_within(1e-18, 0.5))]
    overflow: Option<f64>,
    /// The largest queue that the search should settle for
    #[arg(long, value_name = "N", default_value_t = 64, requires = "overflow", value_parser = value_parser!(u32).range(1..=1 << 16))]
    queue_size: u32,
    /// The table's size
    #[arg(long, value_name = "N", default_value_t = 32_768, value_parser = value_parser!(u32).range(16..=1 << 24))]
    slots: u32,
    /// Stations replaced in a trial, of which the last third is measured [default: 30000, or more in a larger table]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(3..=1 << 40))]
    alternations: Option<u64>,
    /// Runs, each with its own keys and hashes
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(1..=100_000))]
    trials: u32,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    exports: Exports,
}

#[derive(clap::Args)]
pub(super) struct Wear {
    /// The share of the slots in use, such as 0.5 or 2/3
    #[arg(long, value_name = "U", default_value = "2/3", value_parser = share_within(0.001, 0.97))]
    load: f64,
    /// Which slot a key takes [default: each in turn]
    #[arg(long, value_enum, value_name = "E")]
    eviction: Option<Method>,
    /// Slots that a key can sit in
    #[arg(long, value_name = "D", default_value_t = 3, value_parser = value_parser!(u8).range(2..=4))]
    ways: u8,
    /// Keys removed and replaced, for each slot; 0 only fills the table
    #[arg(long, value_name = "N", default_value = "33.3", value_parser = number_within(0.0, 10_000.0))]
    pairs: f64,
    /// The table's size
    #[arg(long, value_name = "N", default_value_t = 30_000, value_parser = value_parser!(u32).range(16..=1 << 26))]
    slots: u32,
    /// Runs, each with its own keys and hashes
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u32).range(1..=10_000))]
    trials: u32,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    exports: Exports,
}

#[derive(clap::Args)]
pub(super) struct Sketch {
    /// In each table
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(2..=1 << 26))]
    entries: u32,
    /// The entries that only one of them has
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    differences: u32,
    /// Runs, each with its own keys and hashes
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000))]
    trials: u32,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    exports: Exports,
}

pub(super) fn run(size: Size, output: Output) -> Result {
    match size {
        Size::Mask(arguments) => arguments.run(output),
        Size::Queue(arguments) => arguments.run(output),
        Size::Wear(arguments) => arguments.run(output),
        Size::Sketch(arguments) => arguments.run(output),
    }
}

/// Runs an experiment behind a progress bar.
pub(super) fn metered<T: Send>(experiment: impl FnOnce(&ProgressCounter) -> T + Send) -> T {
    let progress = ProgressCounter::default();
    Progress::count(0).during(
        || experiment(&progress),
        || {
            (
                progress.done.load(Relaxed),
                Some(progress.total.load(Relaxed)),
            )
        },
    )
}

impl Mask {
    fn run(self, output: Output) -> Result {
        self.exports.check()?;
        let groups = self.groups;
        let least = self
            .bits
            .is_none()
            .then(|| mask::least_bits(groups, self.rejection));
        let bits = self
            .bits
            .or(least.map(|least| least.next_power_of_two().max(2)))
            .unwrap_or(2);
        let page = pages::sizing::mask(groups, bits, least);
        output.result(&json!({"groups": groups, "bits": bits, "rejection": mask::rejection(groups, bits), "least_bits": least}), &page)?;
        self.exports.write(&page)
    }
}

impl Queue {
    fn run(self, output: Output) -> Result {
        self.exports.check()?;
        let policy = self.policy.unwrap_or(Options::default().policy);
        let setup = Setup {
            table: Options {
                slots: self.slots as usize,
                ways: self.ways.into(),
                policy,
                ..Options::default()
            },
            load: self
                .load
                .unwrap_or([0.4, 0.75, 0.85][usize::from(self.ways) - 2]),
            trials: self.trials as usize,
            seed: self.seed,
        };
        if self.experiment == Experiment::Drain {
            return self.drain(&setup, output);
        }
        let arrivals = match &self.capture {
            Some(path) => Arrivals::of_capture(
                &Capture::new(std::slice::from_ref(path), self.as_ethernet)?,
                &Arc::default(),
            )?,
            None => self.arrivals,
        };
        if let Arrivals::Captured(gaps) = &arrivals
            && gaps.len() < FEW_ARRIVALS
        {
            warn!(
                "the capture has only {} arrivals, which are repeated; rarer bursts are not in it",
                gaps.len()
            );
        }
        let plan = steady::Plan {
            alternations: self
                .alternations
                .unwrap_or((30_000 * u64::from(self.slots) / 32_768).max(30_000)),
            setup,
            ops: self.ops,
            arrivals,
            lifetimes: self.lifetimes,
            overflow: self.overflow.unwrap_or(1e-4),
            largest_queue: self.overflow.map(|_| self.queue_size as usize),
        };
        let measured = metered(|progress| steady::measure(&plan, progress))?;
        let page = pages::queue::steady(&measured);
        output.result(&measured, &page)?;
        self.exports.write(&page)
    }

    fn drain(&self, setup: &Setup, output: Output) -> Result {
        if self.capture.is_some()
            || self.overflow.is_some()
            || !matches!(
                (&self.arrivals, self.lifetimes),
                (Arrivals::Regular, Lifetimes::Exponential)
            )
        {
            return Err(Failure::usage(
                "in a drain nothing arrives or leaves; leave out --arrivals, --capture, --lifetimes and --overflow",
            ));
        }
        // Naive-star is left out, since it equals naive when nothing arrives.
        let policies = self.policy.map_or(
            vec![
                Policy::Naive,
                Policy::Rotating(0),
                Policy::Rotating(1),
                Policy::PqAge,
            ],
            |policy| vec![policy],
        );
        let measured = metered(|progress| drain::measure(setup, &policies, progress))?;
        let page = pages::queue::drain(&measured);
        output.result(&measured, &page)?;
        self.exports.write(&page)
    }
}

impl Wear {
    fn run(self, output: Output) -> Result {
        self.exports.check()?;
        let table = Options {
            slots: self.slots as usize,
            ways: self.ways.into(),
            ..Options::default()
        };
        let setup = Setup {
            table,
            load: self.load,
            trials: self.trials as usize,
            seed: self.seed,
        };
        let methods = self
            .eviction
            .map_or(Method::value_variants().to_vec(), |method| vec![method]);
        let measured = metered(|progress| wear::measure(&setup, &methods, self.pairs, progress))?;
        let page = pages::sizing::wear(&measured);
        output.result(&measured, &page)?;
        self.exports.write(&page)
    }
}

impl Sketch {
    fn run(self, output: Output) -> Result {
        if self.differences > 2 * self.entries {
            return Err(Failure::usage(format!(
                "two tables of {} differ by at most {}; lower --differences",
                self.entries,
                2 * self.entries
            )));
        }
        self.exports.check()?;
        let plan = sketch::Plan {
            entries: self.entries as usize,
            differences: self.differences as usize,
            trials: self.trials as usize,
            seed: self.seed,
        };
        let measured = metered(|progress| sketch::measure(plan, progress))?;
        let page = pages::sizing::sketch(&measured);
        output.result(&measured, &page)?;
        self.exports.write(&page)
    }
}
