//! Seeded trials on all cores. The results do not depend on how many those are.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread;

use fastrand::Rng;

use super::LabError;

/// How far an experiment has come, in units of its own.
#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) done: AtomicU64,
    pub(crate) total: AtomicU64,
}

impl Meter {
    pub(super) fn expect(&self, units: u64) {
        self.total.fetch_add(units, Relaxed);
    }

    pub(super) fn advance(&self, units: u64) {
        self.done.fetch_add(units, Relaxed);
    }
}

/// The result of `trial` for each number below `count`, in order, or else the first failure.
pub(super) fn run<T: Send>(
    count: usize,
    seed: u64,
    trial: impl Fn(usize, Rng) -> Result<T, LabError> + Sync,
) -> Result<Vec<T>, LabError> {
    let mut seeds = Rng::with_seed(seed);
    let (seeds, next): (Vec<u64>, _) = (
        (0..count).map(|_| seeds.u64(..)).collect(),
        AtomicUsize::new(0),
    );
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|number| *number < count);
        let run_one = |number| {
            (
                number,
                trial(number, Rng::with_seed(seeds[number]))
                    .inspect_err(|_| next.store(count, Relaxed)),
            )
        };
        numbers.map(run_one).collect::<Vec<_>>()
    };
    let mut results: Vec<_> = thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..cores.min(count)).map(|_| scope.spawn(work)).collect();
        threads
            .into_iter()
            .flat_map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
            .collect()
    });
    results.sort_by_key(|(number, _)| *number);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Adds `count` at `position`, lengthening `counts` as needed.
pub(super) fn tally(counts: &mut Vec<u64>, position: usize, count: u64) {
    if position >= counts.len() {
        counts.resize(position + 1, 0);
    }
    counts[position] += count;
}

pub(super) fn add_up(sum: &mut Vec<u64>, counts: &[u64]) {
    counts
        .iter()
        .enumerate()
        .rev()
        .for_each(|(position, count)| tally(sum, position, *count));
}

/// The positions that have a count, with it.
pub(super) fn bins(counts: &[u64]) -> crate::telemetry::Bins {
    (0..)
        .zip(counts.iter().copied())
        .filter(|(_, count)| *count > 0)
        .collect()
}

pub(super) fn mean(counts: &[u64]) -> f64 {
    let sum: f64 = counts
        .iter()
        .enumerate()
        .map(|(value, count)| value as f64 * *count as f64)
        .sum();
    sum / counts.iter().sum::<u64>().max(1) as f64
}
