//! Counts the writes to each slot under churn, after Eppstein, Goodrich, Mitzenmacher and Pszona.

use fastrand::Rng;
use serde::Serialize;

use super::workload::{Lifetimes, Population};
use super::{Setup, new_key};
use crate::cuckoo::{Eviction, Writer};
use crate::lab::LabError;
use crate::lab::trials::{self, ProgressCounter, add_counts, tally};
use crate::telemetry::Bins;

/// After this many steps an insertion is taken to have failed.
const MAX_INSERT_STEPS: usize = 1_000_000;
/// The units of progress in a trial.
const ROUNDS: u64 = 100;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Method {
    LeastWorn,
    Random,
    /// Linear probing with eager deletion, for comparison
    #[value(alias = "linear-probing")]
    Linear,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) slots: usize,
    pub(crate) ways: usize,
    pub(crate) load: f64,
    pub(crate) pairs: f64,
    pub(crate) trials: usize,
    /// The mean writes to a slot for the first method, under churn. `max` is of the same.
    pub(crate) mean: f64,
    pub(crate) max: u64,
    pub(crate) methods: Vec<MethodResult>,
}

#[derive(Serialize)]
pub(crate) struct MethodResult {
    pub(crate) eviction: Method,
    pub(crate) insert_only: Wear,
    pub(crate) churn: Wear,
}

#[derive(Serialize)]
pub(crate) struct Wear {
    pub(crate) mean: f64,
    pub(crate) max: u64,
    /// Pairs of a number of writes and the slots that had it.
    pub(crate) histogram: Bins,
}

/// A hash table that adds each write of a slot to `wear`.
trait WearCounting {
    /// Returns whether the key found a slot.
    fn insert(&mut self, key: u64, wear: &mut [u32]) -> bool;
    fn remove(&mut self, key: u64, wear: &mut [u32]);
}

impl WearCounting for Writer<'_> {
    fn insert(&mut self, key: u64, wear: &mut [u32]) -> bool {
        let accepted = Writer::insert(self, key, 0).is_ok();
        for made in std::iter::from_fn(|| self.make_move()).take(MAX_INSERT_STEPS) {
            wear[made.slot] += 1;
        }
        accepted && self.queue_len() == 0
    }

    fn remove(&mut self, key: u64, _: &mut [u32]) {
        Writer::remove(self, key);
    }
}

/// The baseline table, which is never full. Keys are random, so each is its own hash.
struct LinearProbing(Vec<Option<u64>>);

impl LinearProbing {
    /// Returns the slot that has the key, or else the first free one from its home on.
    fn probe(&self, key: u64) -> usize {
        let home = (key % self.0.len() as u64) as usize;
        (home..self.0.len())
            .chain(0..home)
            .find(|slot| self.0[*slot].is_none_or(|held| held == key))
            .unwrap_or(home)
    }
}

impl WearCounting for LinearProbing {
    fn insert(&mut self, key: u64, wear: &mut [u32]) -> bool {
        let slot = self.probe(key);
        wear[slot] += 1;
        self.0[slot].replace(key).is_none()
    }

    /// Reinserts each key that follows in the same cluster, which is a write only if the key moves.
    fn remove(&mut self, key: u64, wear: &mut [u32]) {
        let gap = self.probe(key);
        self.0[gap] = None;
        for old in (gap + 1..self.0.len()).chain(0..gap) {
            let Some(key) = self.0[old].take() else { break };
            let new = self.probe(key);
            self.0[new] = Some(key);
            wear[new] += u32::from(new != old);
        }
    }
}

/// Fills and churns a table. Returns the histograms of writes to a slot after each phase.
fn wear_out(
    subject: &mut impl WearCounting,
    setup: &Setup,
    pairs: f64,
    mut random: Rng,
    progress: &ProgressCounter,
) -> Result<[Vec<u64>; 2], LabError> {
    let mut wear = vec![0; setup.slots()];
    let mut population = Population::new(Lifetimes::Exponential);
    let mut arrive = |replacing: bool, wear: &mut [u32]| {
        if replacing && let Some(key) = population.take(&mut random) {
            subject.remove(key, wear);
        }
        let key = new_key(&mut random);
        population.add(key, &mut random);
        subject.insert(key, wear).then_some(()).ok_or_else(|| {
            LabError::new(format!("a key found no place at a load of {:.3}: two ways hold under 0.5, three about 0.91 and four 0.97; lower --load", setup.load))
        })
    };
    let by_writes = |wear: &[u32]| {
        let mut slots = Vec::new();
        for writes in wear {
            tally(&mut slots, *writes as usize, 1);
        }
        slots
    };
    for _ in 0..setup.entries() {
        arrive(false, &mut wear)?;
    }
    let filled = by_writes(&wear);
    let pairs = (pairs * setup.slots() as f64) as u64;
    for round in 0..ROUNDS {
        for _ in pairs * round / ROUNDS..pairs * (round + 1) / ROUNDS {
            arrive(true, &mut wear)?;
        }
        progress.advance(1);
    }
    Ok([filled, by_writes(&wear)])
}

fn trial(
    setup: &Setup,
    method: Method,
    pairs: f64,
    mut random: Rng,
    progress: &ProgressCounter,
) -> Result<[Vec<u64>; 2], LabError> {
    let mut setup = setup.clone();
    setup.table.eviction = match method {
        Method::LeastWorn => Eviction::LeastWorn,
        Method::Random => Eviction::Random,
        Method::Linear => {
            return wear_out(
                &mut LinearProbing(vec![None; setup.slots()]),
                &setup,
                pairs,
                random,
                progress,
            );
        }
    };
    let table = setup.new_table(&mut random)?;
    wear_out(
        &mut table.try_writer().expect("the table is new"),
        &setup,
        pairs,
        random,
        progress,
    )
}

/// Measures each of `methods`, which must not be empty, with `pairs` of a removal and an insertion
/// for each slot.
pub(crate) fn measure(
    setup: &Setup,
    methods: &[Method],
    pairs: f64,
    progress: &ProgressCounter,
) -> Result<Measured, LabError> {
    progress.add_total((methods.len() * setup.trials) as u64 * ROUNDS);
    let worn = |method: &Method| {
        let results = trials::run(setup.trials, setup.seed, |_, random| {
            trial(setup, *method, pairs, random, progress)
        })?;
        let [insert_only, churn] = [0, 1].map(|phase| {
            let mut slots = Vec::new();
            for result in &results {
                add_counts(&mut slots, &result[phase]);
            }
            Wear {
                mean: trials::mean(&slots),
                max: slots.len() as u64 - 1,
                histogram: trials::bins(&slots),
            }
        });
        Ok(MethodResult {
            eviction: *method,
            insert_only,
            churn,
        })
    };
    let methods: Vec<MethodResult> = methods.iter().map(worn).collect::<Result<_, _>>()?;
    let Wear { mean, max, .. } = methods[0].churn;
    Ok(Measured {
        slots: setup.slots(),
        ways: setup.table.ways,
        load: setup.load,
        pairs,
        trials: setup.trials,
        mean,
        max,
        methods,
    })
}
