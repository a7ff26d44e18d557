//! Measures the emptying of a queue that starts with every key in it: section IV of Kirsch and
//! Mitzenmacher.

use fastrand::Rng;
use serde::Serialize;

use super::{Setup, new_key};
use crate::cuckoo::{Options, Policy};
use crate::lab::LabError;
use crate::lab::trials::{self, ProgressCounter, add_counts, tally};

/// A trial ends after this many steps for each entry.
const MAX_STEPS_PER_ENTRY: usize = 20;
/// The queue's length is sampled this many times in as many steps as there are entries.
const SAMPLES_PER_FILL: usize = 200;
/// Moves of a greater age are counted under this one.
const MAX_AGE: usize = 1000;

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) slots: usize,
    pub(crate) ways: usize,
    pub(crate) load: f64,
    pub(crate) entries: usize,
    pub(crate) trials: usize,
    pub(crate) policies: Vec<PolicyResult>,
}

#[derive(Serialize)]
pub(crate) struct PolicyResult {
    pub(crate) policy: String,
    pub(crate) mean_steps: f64,
    /// The number of trials that ended with keys still queued.
    pub(crate) unfinished: usize,
    /// Pairs of a step and the queue's mean length after it.
    pub(crate) lengths: Vec<(usize, f64)>,
    /// The moves made, by age.
    pub(crate) moves: Vec<u64>,
    /// The moves that evicted nothing, by age.
    pub(crate) placed: Vec<u64>,
}

#[derive(Default)]
struct Counts {
    steps: usize,
    unfinished: usize,
    lengths: Vec<u64>,
    moves: Vec<u64>,
    placed: Vec<u64>,
}

fn trial(setup: &Setup, sample_every: usize, mut random: Rng) -> Result<Counts, LabError> {
    let table = setup.new_table(&mut random)?;
    let mut writer = table.try_writer().expect("the table is new");
    let mut counts = Counts::default();
    for _ in 0..setup.entries() {
        writer
            .insert(new_key(&mut random), 0)
            .map_err(LabError::new)?;
    }
    while counts.steps < MAX_STEPS_PER_ENTRY * setup.entries() {
        if counts.steps % sample_every == 0 {
            counts.lengths.push(writer.queue_len() as u64);
        }
        let Some(made) = writer.make_move() else {
            break;
        };
        let age = MAX_AGE.min(made.age as usize);
        tally(&mut counts.moves, age, 1);
        tally(&mut counts.placed, age, (!made.evicted).into());
        counts.steps += 1;
    }
    counts.unfinished = writer.queue_len().min(1);
    Ok(counts)
}

/// Drains the queue under each policy. All get the same keys and hashes.
pub(crate) fn measure(
    setup: &Setup,
    policies: &[Policy],
    progress: &ProgressCounter,
) -> Result<Measured, LabError> {
    let entries = setup.entries();
    let longest = *Options::QUEUE_SIZE.end();
    if entries > longest {
        return Err(LabError::new(format!(
            "{entries} keys do not fit the longest queue, of {longest}; lower --slots"
        )));
    }
    progress.add_total((setup.trials * policies.len()) as u64);
    let sample_every = entries.div_ceil(SAMPLES_PER_FILL);
    let drained = |policy: &Policy| {
        let mut setup = setup.clone();
        let mut sum = Counts::default();
        setup.table.policy = *policy;
        for counts in trials::run(setup.trials, setup.seed, |_, random| {
            trial(&setup, sample_every, random).inspect(|_| progress.advance(1))
        })? {
            sum.steps += counts.steps;
            sum.unfinished += counts.unfinished;
            add_counts(&mut sum.lengths, &counts.lengths);
            add_counts(&mut sum.moves, &counts.moves);
            add_counts(&mut sum.placed, &counts.placed);
        }
        let mean = |total: u64| total as f64 / setup.trials as f64;
        Ok(PolicyResult {
            policy: policy.to_string(),
            mean_steps: mean(sum.steps as u64),
            unfinished: sum.unfinished,
            lengths: (0..)
                .step_by(sample_every)
                .zip(sum.lengths.into_iter().map(mean))
                .collect(),
            moves: sum.moves,
            placed: sum.placed,
        })
    };
    Ok(Measured {
        slots: setup.slots(),
        ways: setup.table.ways,
        load: setup.load,
        entries,
        trials: setup.trials,
        policies: policies.iter().map(drained).collect::<Result<_, _>>()?,
    })
}
