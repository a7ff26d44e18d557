//! How often an arrival would find a queue of each size full, and how sure a run can be of that.
//!
//! Overflows come in clusters, so arrivals are not independent samples. The queue's excursions, from
//! empty to empty, nearly are. The bound is a Poisson bound on the excursions that reach a size,
//! times the overflows that such an excursion brings.

use serde::Serialize;

use crate::lab::trials::{add_up, tally};

/// Excursions that make a level's cluster size, or its probability, trustworthy.
const ENOUGH: u64 = 20;

#[derive(Default)]
pub(super) struct Excursions {
    /// Arrivals by the length that they found, and excursions by the longest that any of theirs did.
    found: Vec<u64>,
    peaks: Vec<u64>,
    peak: usize,
}

#[derive(Clone, Serialize)]
pub(crate) struct Level {
    pub(crate) queue_size: usize,
    pub(crate) probability: f64,
    /// At 95% confidence.
    pub(crate) bound: f64,
    #[serde(skip)]
    excursions: u64,
}

#[derive(Clone, Serialize)]
pub(crate) struct Tail {
    pub(crate) wanted: f64,
    pub(crate) arrivals: u64,
    /// The smallest whose bound is within what is wanted. `None` if the run was too short for any.
    pub(crate) queue_size: Option<usize>,
    /// For such a run: where the tail's slope leads, and the arrivals that could show it.
    pub(crate) extrapolated_size: Option<usize>,
    pub(crate) arrivals_needed: Option<f64>,
    /// From size 1 to one that never overflowed; empty if the queue does not keep up.
    pub(crate) levels: Vec<Level>,
}

/// The 95% upper limit on a Poisson mean, by Wilson and Hilferty's approximation.
fn poisson_limit(seen: u64) -> f64 {
    let next = seen as f64 + 1.0;
    (next * (1.0 - 1.0 / (9.0 * next) + 1.645 / (3.0 * next.sqrt())).powi(3)).max(3.0)
}

/// The same with room for the clusters' sizes, whose mean is only as sure as their number. The
/// factor is checked on a random walk, whose answer is known.
fn excursion_limit(seen: u64) -> f64 {
    const WIDENING: f64 = 1.8;
    let margin = poisson_limit(seen) - seen as f64;
    seen as f64 + margin * if seen == 0 { 1.0 } else { WIDENING }
}

impl Excursions {
    pub(super) fn arrival_finds(&mut self, length: usize) {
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
        add_up(&mut self.found, &other.found);
        add_up(&mut self.peaks, &other.peaks);
    }

    fn levels(&self, arrivals: u64) -> Vec<Level> {
        let (mut overflows, mut excursions, mut usual_cluster) =
            (arrivals, self.peaks.iter().sum::<u64>(), 1.0f64);
        let level = |queue_size: usize| {
            overflows -= self.found[queue_size - 1];
            excursions -= self.peaks[queue_size - 1];
            let cluster = overflows as f64 / excursions.max(1) as f64;
            // A few excursions say little of a cluster's size, so it is not taken to shrink with them.
            usual_cluster = if excursions >= ENOUGH {
                cluster
            } else {
                usual_cluster.max(cluster)
            };
            let bound = (excursion_limit(excursions) * usual_cluster / arrivals as f64).min(1.0);
            Level {
                queue_size,
                probability: overflows as f64 / arrivals as f64,
                bound,
                excursions,
            }
        };
        (1..=self.found.len()).map(level).collect()
    }

    pub(super) fn tail(&self, wanted: f64, keeps_up: bool) -> Tail {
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
        Tail {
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
fn extrapolate(levels: &[Level], wanted: f64) -> Option<usize> {
    let sound = &levels[..levels
        .iter()
        .rposition(|level| level.excursions >= ENOUGH)?
        + 1];
    let (middle, last) = (&sound[(sound.len() - 1) / 2], sound.last()?);
    let slope =
        (middle.probability / last.probability).ln() / (last.queue_size - middle.queue_size) as f64;
    (slope > 0.0).then(|| last.queue_size + ((last.bound / wanted).ln() / slope).ceil() as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A walk that rises with a chance of 0.4 is at `q` or above for (2/3)^q of the time.
    fn walk(seed: u64, arrivals: usize) -> Excursions {
        let (mut random, mut excursions, mut length) = (
            fastrand::Rng::with_seed(seed),
            Excursions::default(),
            0usize,
        );
        for _ in 0..arrivals {
            excursions.arrival_finds(length);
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
