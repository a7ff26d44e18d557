//! Experiments on the real table, for choosing its queue, its steps and its eviction rule.

pub(crate) mod drain;
pub(crate) mod overflow;
pub(crate) mod sketch;
pub(crate) mod steady;
pub(crate) mod wear;
pub(crate) mod workload;

use fastrand::Rng;

use super::LabError;
use crate::cuckoo::{Options, Table};

/// The table, load and trials that the table's experiments share.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) table: Options,
    pub(crate) load: f64,
    pub(crate) trials: usize,
    pub(crate) seed: u64,
}

impl Setup {
    pub(crate) fn slots(&self) -> usize {
        self.table.slots - self.table.slots % self.table.ways
    }

    pub(crate) fn entries(&self) -> usize {
        ((self.slots() as f64 * self.load) as usize).max(1)
    }

    /// Builds a trial's table, with hashes of its own, no limit on its load, and a queue as long as
    /// it could need.
    fn new_table(&self, random: &mut Rng) -> Result<Table, LabError> {
        let queue_size = self.entries().min(*Options::QUEUE_SIZE.end());
        let seed = Some(random.u64(..));
        Table::new(&Options {
            max_load: 1.0,
            queue_size,
            seed,
            ..self.table.clone()
        })
        .map_err(LabError::new)
    }
}

/// Draws a 60-bit key. The chance that two in a trial are equal is too small to matter.
fn new_key(random: &mut Rng) -> u64 {
    random.u64(..) >> 4
}
