//! The queue's length while stations come and go: section V of Kirsch and Mitzenmacher.

use fastrand::Rng;
use serde::Serialize;

use super::overflow::{Excursions, Tail};
use super::workload::{Arrivals, Lifetimes, Population};
use super::{Setup, new_key};
use crate::lab::LabError;
use crate::lab::trials::{self, Meter, add_up, tally};
use crate::telemetry::Bins;

/// The paper's bound on a practical mean.
const PRACTICAL_MEAN: f64 = 50.0;
/// The values of `ops` that a search tries.
const CANDIDATES: [u32; 16] = [
    1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024,
];
/// In one long gap of a capture, what still waits after this many steps is taken to stay.
const MOST_STEPS: u64 = 100_000;

#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) setup: Setup,
    pub(crate) ops: u32,
    /// Of a removal and an insertion. The last third is measured.
    pub(crate) alternations: u64,
    pub(crate) arrivals: Arrivals,
    pub(crate) lifetimes: Lifetimes,
    /// The share of arrivals that may find the queue full.
    pub(crate) overflow: f64,
    /// With this, `ops` is searched for too: the fewest that a queue of this size can do with.
    pub(crate) largest_queue: Option<usize>,
}

#[derive(Clone, Serialize)]
pub(crate) struct Outcome {
    pub(crate) ops: u32,
    /// Sampled after every step, idle ones too.
    pub(crate) mean: f64,
    pub(crate) max: u64,
    pub(crate) histogram: Bins,
    pub(crate) keeps_up: bool,
    pub(crate) overflow: Tail,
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
    pub(crate) recommended: Option<Choice>,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Choice {
    pub(crate) ops_per_packet: u32,
    pub(crate) queue_size: usize,
    /// False if the size is only extrapolated.
    pub(crate) shown: bool,
}

impl Outcome {
    pub(crate) fn choice(&self) -> Option<Choice> {
        let Tail {
            queue_size,
            extrapolated_size,
            ..
        } = self.overflow;
        let (size, shown) = (
            queue_size.or(extrapolated_size).filter(|_| self.keeps_up)?,
            queue_size.is_some(),
        );
        Some(Choice {
            ops_per_packet: self.ops,
            queue_size: size,
            shown,
        })
    }
}

fn trial(plan: &Plan, mut random: Rng) -> Result<(Vec<u64>, Excursions), LabError> {
    let (table, entries) = (
        plan.setup.new_table(&mut random)?,
        plan.setup.entries() as u64,
    );
    let mut writer = table.try_writer().expect("the table is new");
    let (mut population, mut gap) = (
        Population::new(plan.lifetimes),
        plan.arrivals.gaps(plan.ops, random.fork()),
    );
    let (mut lengths, mut excursions) = (Vec::new(), Excursions::default());
    for arrival in 0..entries + plan.alternations {
        let measured = arrival >= entries + plan.alternations * 2 / 3;
        if table.len() as u64 == entries {
            population
                .take(&mut random)
                .and_then(|key| writer.remove(key));
        }
        if measured {
            excursions.arrival_finds(writer.queue_len());
        }
        let key = new_key(&mut random);
        if writer.insert(key, 0).is_ok() {
            population.add(key, &mut random);
        }
        let mut steps = gap();
        for _ in 0..steps.min(MOST_STEPS) {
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

fn outcome(plan: &Plan, meter: &Meter) -> Result<Outcome, LabError> {
    meter.expect(plan.setup.trials as u64);
    let results = trials::run(plan.setup.trials, plan.setup.seed, |_, random| {
        trial(plan, random).inspect(|_| meter.advance(1))
    })?;
    let (mut lengths, mut excursions) = (Vec::new(), Excursions::default());
    for result in &results {
        add_up(&mut lengths, &result.0);
        excursions.add(&result.1);
    }
    let (mean, histogram) = (trials::mean(&lengths), trials::bins(&lengths));
    // Bursts make a long queue of their own, but it still empties.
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
    meter: &Meter,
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
        let hopeless = tried.is_empty() && !outcome(&pilot, meter)?.keeps_up;
        if hopeless && ops >= 64 {
            break;
        } else if hopeless {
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
                meter,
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

pub(crate) fn measure(plan: &Plan, meter: &Meter) -> Result<Measured, LabError> {
    let (setup, outcome) = (&plan.setup, outcome(plan, meter)?);
    let search = plan
        .largest_queue
        .map(|largest| search(plan, &outcome, largest, meter))
        .transpose()?
        .unwrap_or_default();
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
