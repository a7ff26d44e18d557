//! Estimates how often an arrival would find a queue of each size full, with a confidence bound.
//!
//! Overflows come in clusters, so arrivals are not independent samples. The queue's excursions, from
//! empty to empty, nearly are. The bound is a Poisson bound on the excursions that reach a size,
//! times the overflows that such an excursion brings.

use serde::Serialize;

use crate::lab::trials::{add_counts, tally};

/// This many excursions make a queue size's cluster size and probability trustworthy.
const MIN_EXCURSIONS: u64 = 20;

#[derive(Default)]
pub(super) struct Excursions {
    /// The arrivals, by the queue length that they found.
    found: Vec<u64>,
    /// The finished excursions, by the longest queue that any of their arrivals found.
    peaks: Vec<u64>,
    /// The longest queue found in the current excursion.
    peak: usize,
}

/// The chance that an arrival finds a queue of one size full.
#[derive(Clone, Serialize)]
pub(crate) struct OverflowEstimate {
    pub(crate) queue_size: usize,
    pub(crate) probability: f64,
    /// An upper bound on the probability, at 95% confidence.
    pub(crate) bound: f64,
    #[serde(skip)]
    excursions: u64,
}

/// The overflow estimates of a run, and the queue size that they call for.
#[derive(Clone, Serialize)]
pub(crate) struct OverflowTail {
    pub(crate) wanted: f64,
    pub(crate) arrivals: u64,
    /// The smallest size whose bound is within `wanted`, or `None` if the run was too short to show
    /// one.
    pub(crate) queue_size: Option<usize>,
    /// For a run that was too short, the size that the tail's slope leads to.
    pub(crate) extrapolated_size: Option<usize>,
    /// For a run that was too short, the arrivals that could show `wanted`.
    pub(crate) arrivals_needed: Option<f64>,
    /// The estimates from size 1 to a size that never overflowed. There are none if the queue does
    /// not keep up.
    pub(crate) levels: Vec<OverflowEstimate>,
}

/// Returns the 95% upper limit on a Poisson mean, by Wilson and Hilferty's approximation.
fn poisson_limit(seen: u64) -> f64 {
    let next = seen as f64 + 1.0;
    (next * (1.0 - 1.0 / (9.0 * next) + 1.645 / (3.0 * next.sqrt())).powi(3)).max(3.0)
}

/// Widens [`poisson_limit`] for the clusters' mean size, which is only as certain as their number.
/// A test checks the factor on a random walk, whose answer is known.
fn excursion_limit(seen: u64) -> f64 {
    const WIDENING: f64 = 1.8;
    let margin = poisson_limit(seen) - seen as f64;
    seen as f64 + margin * if seen == 0 { 1.0 } else { WIDENING }
}

impl Excursions {
    pub(super) fn record_arrival(&mut self, length: usize) {
        tally(&mut self.found, length, 1);
        self.peak = self.peak.max(length);
        if length == 0 {
            self.end();
        }
    }

    pub(super) fn end(&mut self) {
        tally(&mut self.peaks, std::mem::take(&mut self.peak), 1);
    }

    pub(super) fn add(&mut self, other: &Excursions) {
        add_counts(&mut self.found, &other.found);
        add_counts(&mut self.peaks, &other.peaks);
    }

    fn levels(&self, arrivals: u64) -> Vec<OverflowEstimate> {
        let mut overflows = arrivals;
        let mut excursions: u64 = self.peaks.iter().sum();
        let mut usual_cluster = 1.0f64;
        let level = |queue_size: usize| {
            overflows -= self.found[queue_size - 1];
            excursions -= self.peaks[queue_size - 1];
            let cluster = overflows as f64 / excursions.max(1) as f64;
            // A few excursions say little of a cluster's size, so it is not taken to shrink with them.
            usual_cluster = if excursions >= MIN_EXCURSIONS {
                cluster
            } else {
                usual_cluster.max(cluster)
            };
            let bound = (excursion_limit(excursions) * usual_cluster / arrivals as f64).min(1.0);
            OverflowEstimate {
                queue_size,
                probability: overflows as f64 / arrivals as f64,
                bound,
                excursions,
            }
        };
        (1..=self.found.len()).map(level).collect()
    }

    pub(super) fn tail(&self, wanted: f64, keeps_up: bool) -> OverflowTail {
        let arrivals = self.found.iter().sum();
        let levels = if keeps_up {
            self.levels(arrivals)
        } else {
            Vec::new()
        };
        let queue_size = levels
            .iter()
            .find(|level| level.bound <= wanted)
            .map(|level| level.queue_size);
        let floor = levels.last().filter(|_| queue_size.is_none());
        OverflowTail {
            wanted,
            arrivals,
            queue_size,
            extrapolated_size: floor
                .and_then(|floor| Some(extrapolate(&levels, wanted)?.max(floor.queue_size))),
            arrivals_needed: floor.map(|floor| (arrivals as f64 * floor.bound / wanted).ceil()),
            levels,
        }
    }
}

/// Follows the slope of the upper half of the trustworthy levels, as if the tail were geometric.
fn extrapolate(levels: &[OverflowEstimate], wanted: f64) -> Option<usize> {
    let last_trusted = levels
        .iter()
        .rposition(|level| level.excursions >= MIN_EXCURSIONS)?;
    let middle = &levels[last_trusted / 2];
    let last = &levels[last_trusted];
    let slope =
        (middle.probability / last.probability).ln() / (last.queue_size - middle.queue_size) as f64;
    (slope > 0.0).then(|| last.queue_size + ((last.bound / wanted).ln() / slope).ceil() as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A walk that rises with a chance of 0.4 is at `q` or above for (2/3)^q of the time.
    fn walk(seed: u64, arrivals: usize) -> Excursions {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut excursions = Excursions::default();
        let mut length = 0usize;
        for _ in 0..arrivals {
            excursions.record_arrival(length);
            length = if random.f64() < 0.4 {
                length + 1
            } else {
                length.saturating_sub(1)
            };
        }
        excursions.end();
        excursions
    }

    #[test]
    fn the_size_given_is_large_enough_nineteen_times_in_twenty_and_not_far_more() {
        let sizes: Vec<_> = (0..400)
            .filter_map(|seed| walk(seed, 100_000).tail(1e-3, true).queue_size)
            .collect();
        // These runs are barely long enough, and one with a very long excursion admits to being too short.
        assert!(sizes.len() >= 300, "{}", sizes.len());
        // The true answer is 18.
        assert!(
            sizes.iter().filter(|size| **size < 18).count() <= sizes.len() / 20
                && sizes.iter().all(|size| *size < 32),
            "{sizes:?}"
        );
    }

    #[test]
    fn a_short_run_admits_it_and_extrapolates() {
        let tail = walk(1, 100_000).tail(1e-9, true);
        assert!(tail.queue_size.is_none() && tail.arrivals_needed > Some(3e9));
        // The true answer is 52.
        assert!(
            (44..64).contains(&tail.extrapolated_size.unwrap()),
            "{:?}",
            tail.extrapolated_size
        );
    }
}
