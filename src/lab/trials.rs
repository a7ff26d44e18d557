//! Runs seeded trials on all cores, and sums their counts. The results do not depend on the number
//! of cores.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread;

use fastrand::Rng;

use super::LabError;

/// Counts an experiment's work, in units of its own, for a progress bar on another thread.
#[derive(Default)]
pub(crate) struct ProgressCounter {
    pub(crate) done: AtomicU64,
    pub(crate) total: AtomicU64,
}

impl ProgressCounter {
    pub(super) fn add_total(&self, units: u64) {
        self.total.fetch_add(units, Relaxed);
    }

    pub(super) fn advance(&self, units: u64) {
        self.done.fetch_add(units, Relaxed);
    }
}

/// Runs `trial` for each number below `count`. Returns the results in order, or else the first
/// failure.
pub(super) fn run<T: Send>(
    count: usize,
    seed: u64,
    trial: impl Fn(usize, Rng) -> Result<T, LabError> + Sync,
) -> Result<Vec<T>, LabError> {
    let mut seeds = Rng::with_seed(seed);
    let seeds: Vec<u64> = (0..count).map(|_| seeds.u64(..)).collect();
    let next = AtomicUsize::new(0);
    let work = || {
        let mut results = Vec::new();
        loop {
            let number = next.fetch_add(1, Relaxed);
            if number >= count {
                return results;
            }
            let result = trial(number, Rng::with_seed(seeds[number]));
            if result.is_err() {
                // One failure ends the run, so no thread starts another trial.
                next.store(count, Relaxed);
            }
            results.push((number, result));
        }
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

/// Adds each of `counts` to the same position of `sum`.
pub(super) fn add_counts(sum: &mut Vec<u64>, counts: &[u64]) {
    for (position, count) in counts.iter().enumerate().rev() {
        tally(sum, position, *count);
    }
}

/// Returns the non-zero counts as pairs of a value and its count.
pub(super) fn bins(counts: &[u64]) -> crate::telemetry::Bins {
    (0..)
        .zip(counts.iter().copied())
        .filter(|(_, count)| *count > 0)
        .collect()
}

/// Returns the mean of a histogram in which each position is a value.
pub(super) fn mean(counts: &[u64]) -> f64 {
    let sum: f64 = counts
        .iter()
        .enumerate()
        .map(|(value, count)| value as f64 * *count as f64)
        .sum();
    sum / counts.iter().sum::<u64>().max(1) as f64
}
