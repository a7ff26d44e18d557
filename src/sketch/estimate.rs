//! Correcting a wrapped filter's residue for the differences that cancel in a cell.
//!
//! A cell gets a Poisson number of the keys that each set has alone. What is left on one side is
//! the positive part of their difference, whose mean grows with those numbers and so tells them.

/// Counts further from the mean than this many standard deviations are ignored.
const MAX_DEVIATIONS: f64 = 8.0;

/// Returns the first count of a Poisson distribution that matters, and the probabilities from there
/// on.
fn poisson(mean: f64) -> (usize, Vec<f64>) {
    let radius = MAX_DEVIATIONS * (mean.sqrt() + 1.0);
    let first = (mean - radius).max(0.0) as usize;
    let mut weight = 1.0;
    let next = |count: usize| {
        let here = weight;
        weight *= mean / (count + 1) as f64;
        here
    };
    let weights: Vec<f64> = (first..=(mean + radius) as usize).map(next).collect();
    let total: f64 = weights.iter().sum();
    (
        first,
        weights.into_iter().map(|weight| weight / total).collect(),
    )
}

/// Returns the mean of max(X − Y, 0) for Poisson X and Y with these means, which is the sum of P(Y
/// ≤ k) · P(X > k).
fn mean_excess(own: f64, other: f64) -> f64 {
    let (own_first, own) = poisson(own);
    let (other_first, other) = poisson(other);
    let (mut own_above, mut other_within, mut sum) = (1.0, 0.0, 0.0);
    for (count, mass) in (own_first..).zip(own) {
        own_above -= mass;
        other_within += count
            .checked_sub(other_first)
            .and_then(|at| other.get(at))
            .unwrap_or(&0.0);
        sum += own_above * other_within;
    }
    sum
}

/// Finds by bisection how many keys, up to `most`, only the smaller set must have to leave this
/// `residue`.
pub(super) fn before_cancelling(residue: u64, surplus: u64, most: u64, cells: usize) -> f64 {
    let cells = cells as f64;
    let (mut low, mut high) = (residue as f64, most as f64);
    while residue > 0 && high - low > 0.05 {
        let middle = (low + high) / 2.0;
        if cells * mean_excess(middle / cells, (middle + surplus as f64) / cells) < residue as f64 {
            low = middle;
        } else {
            high = middle;
        }
    }
    low
}
