//! Measures the queue's length while stations come and go: section V of Kirsch and Mitzenmacher.

use fastrand::Rng;
use serde::Serialize;

use super::overflow::{Excursions, OverflowTail};
use super::workload::{Arrivals, Lifetimes, Population};
use super::{Setup, new_key};
use crate::lab::LabError;
use crate::lab::trials::{self, ProgressCounter, add_counts, tally};
use crate::telemetry::Bins;

/// The paper calls a mean queue length practical up to this value.
const PRACTICAL_MEAN: f64 = 50.0;
/// The values of `ops` that a search tries.
const CANDIDATES: [u32; 16] = [
    1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024,
];
/// In one long gap of a capture, entries still queued after this many steps are taken to stay
/// there.
const MAX_STEPS_PER_GAP: u64 = 100_000;

#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) setup: Setup,
    pub(crate) ops: u32,
    /// The pairs of a removal and an insertion in each trial. The last third is measured.
    pub(crate) alternations: u64,
    pub(crate) arrivals: Arrivals,
    pub(crate) lifetimes: Lifetimes,
    /// The share of arrivals that may find the queue full.
    pub(crate) overflow: f64,
    /// If this is given, a search also finds the fewest `ops` for which a queue of this size
    /// suffices.
    pub(crate) largest_queue: Option<usize>,
}

/// The queue's behaviour with one value of `ops`.
#[derive(Clone, Serialize)]
pub(crate) struct Outcome {
    pub(crate) ops: u32,
    /// The mean queue length, sampled after every step, idle ones too.
    pub(crate) mean: f64,
    pub(crate) max: u64,
    pub(crate) histogram: Bins,
    pub(crate) keeps_up: bool,
    pub(crate) overflow: OverflowTail,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) slots: usize,
    pub(crate) ways: usize,
    pub(crate) load: f64,
    pub(crate) policy: String,
    pub(crate) arrivals: String,
    pub(crate) lifetimes: String,
    pub(crate) trials: usize,
    #[serde(flatten)]
    pub(crate) outcome: Outcome,
    pub(crate) search: Vec<Outcome>,
    pub(crate) recommended: Option<QueueSettings>,
}

/// The settings that keep overflows within the wanted share.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct QueueSettings {
    pub(crate) ops_per_packet: u32,
    pub(crate) queue_size: usize,
    /// Whether the run showed that the size suffices, as opposed to extrapolating it.
    pub(crate) shown: bool,
}

impl Outcome {
    pub(crate) fn choice(&self) -> Option<QueueSettings> {
        let OverflowTail {
            queue_size,
            extrapolated_size,
            ..
        } = self.overflow;
        let size = queue_size.or(extrapolated_size).filter(|_| self.keeps_up)?;
        let shown = queue_size.is_some();
        Some(QueueSettings {
            ops_per_packet: self.ops,
            queue_size: size,
            shown,
        })
    }
}

fn trial(plan: &Plan, mut random: Rng) -> Result<(Vec<u64>, Excursions), LabError> {
    let table = plan.setup.new_table(&mut random)?;
    let entries = plan.setup.entries() as u64;
    let mut writer = table.try_writer().expect("the table is new");
    let mut population = Population::new(plan.lifetimes);
    let mut gap = plan.arrivals.gaps(plan.ops, random.fork());
    let mut lengths = Vec::new();
    let mut excursions = Excursions::default();
    for arrival in 0..entries + plan.alternations {
        let measured = arrival >= entries + plan.alternations * 2 / 3;
        if table.len() as u64 == entries
            && let Some(key) = population.take(&mut random)
        {
            writer.remove(key);
        }
        if measured {
            excursions.record_arrival(writer.queue_len());
        }
        let key = new_key(&mut random);
        if writer.insert(key, 0).is_ok() {
            population.add(key, &mut random);
        }
        let mut steps = gap();
        for _ in 0..steps.min(MAX_STEPS_PER_GAP) {
            if !writer.step() {
                break;
            }
            steps -= 1;
            if measured {
                tally(&mut lengths, writer.queue_len(), 1);
            }
        }
        if measured && steps > 0 {
            tally(&mut lengths, writer.queue_len(), steps);
        }
    }
    excursions.end();
    Ok((lengths, excursions))
}

fn outcome(plan: &Plan, progress: &ProgressCounter) -> Result<Outcome, LabError> {
    progress.add_total(plan.setup.trials as u64);
    let results = trials::run(plan.setup.trials, plan.setup.seed, |_, random| {
        trial(plan, random).inspect(|_| progress.advance(1))
    })?;
    let mut lengths = Vec::new();
    let mut excursions = Excursions::default();
    for (trial_lengths, trial_excursions) in &results {
        add_counts(&mut lengths, trial_lengths);
        excursions.add(trial_excursions);
    }
    let mean = trials::mean(&lengths);
    let histogram = trials::bins(&lengths);
    // Bursts raise the mean, so a queue that is empty over 5% of the time also keeps up.
    let keeps_up = mean <= PRACTICAL_MEAN || lengths[0] * 20 > lengths.iter().sum();
    Ok(Outcome {
        ops: plan.ops,
        mean,
        max: histogram.last().map_or(0, |bin| bin.0),
        histogram,
        keeps_up,
        overflow: excursions.tail(plan.overflow, keeps_up),
    })
}

/// Tries ever more steps until the queue fits, or more steps no longer shorten it.
fn search(
    plan: &Plan,
    asked: &Outcome,
    largest: usize,
    progress: &ProgressCounter,
) -> Result<Vec<Outcome>, LabError> {
    let mut tried: Vec<Outcome> = Vec::new();
    for ops in CANDIDATES {
        let pilot = Plan {
            ops,
            setup: Setup {
                trials: 2,
                ..plan.setup.clone()
            },
            ..plan.clone()
        };
        let falls_behind = tried.is_empty() && !outcome(&pilot, progress)?.keeps_up;
        if falls_behind && ops >= 64 {
            break;
        } else if falls_behind {
            continue;
        }
        let next = if ops == plan.ops {
            asked.clone()
        } else {
            outcome(
                &Plan {
                    ops,
                    ..plan.clone()
                },
                progress,
            )?
        };
        let fits = next
            .choice()
            .is_some_and(|choice| choice.queue_size <= largest);
        let stalls = tried.len() >= 3 && next.max >= tried[tried.len() - 3].max;
        tried.push(next);
        if fits || stalls {
            break;
        }
    }
    Ok(tried)
}

pub(crate) fn measure(plan: &Plan, progress: &ProgressCounter) -> Result<Measured, LabError> {
    let setup = &plan.setup;
    let outcome = outcome(plan, progress)?;
    let search = match plan.largest_queue {
        Some(largest) => search(plan, &outcome, largest, progress)?,
        None => Vec::new(),
    };
    Ok(Measured {
        slots: setup.slots(),
        ways: setup.table.ways,
        load: setup.load,
        policy: setup.table.policy.to_string(),
        arrivals: plan.arrivals.to_string(),
        lifetimes: plan.lifetimes.to_string(),
        trials: setup.trials,
        recommended: if search.is_empty() {
            outcome.choice()
        } else {
            search
                .iter()
                .filter_map(Outcome::choice)
                .min_by_key(|choice| choice.queue_size)
        },
        outcome,
        search,
    })
}
