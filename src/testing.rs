//! What the unit tests of several modules share.

use proptest::test_runner::{Config, RngSeed};

use crate::cuckoo::Policy;

pub(crate) const POLICIES: [Policy; 5] = [
    Policy::Naive,
    Policy::NaiveStar,
    Policy::Rotating(0),
    Policy::Rotating(2),
    Policy::PqAge,
];

/// The same `cases` cases on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    }
}
