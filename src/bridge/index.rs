//! A cuckoo table that finds the entries of another table, whose keys are too long to be its own.

// Loom needs every run of a model to make the same accesses, so its build has no secrets.
#[cfg(loom)]
pub(super) use foldhash::quality::FixedState as KeyHasher;
#[cfg(not(loom))]
pub(super) use foldhash::quality::RandomState as KeyHasher;

use crate::cuckoo::{Options, Table};
use crate::simd::Simd;

const STEPS_A_KEY: usize = 16;

pub(super) struct Index(Table);

impl Index {
    /// It stays under half full, where a key needs little more than one step and the queue never fills.
    pub(super) fn new(keys: usize, simd: Simd) -> Result<Index, String> {
        let options = Options {
            slots: (keys * 7 / 3).max(*Options::SLOTS.start()),
            seed: cfg!(loom).then_some(0),
            ..Options::default()
        };
        let table = Table::with_simd(&options, simd).map_err(|error| error.to_string())?;
        Ok(Index(table))
    }

    #[inline(always)]
    pub(super) fn get(&self, key: u64) -> Option<u16> {
        if self.0.is_empty() {
            None
        } else {
            self.0.get(key)
        }
    }

    /// Only one thread at a time may call this.
    pub(super) fn set(&self, key: u64, value: Option<u16>) {
        let Some(mut writer) = self.0.try_writer() else {
            return;
        };
        match value {
            Some(value) => _ = writer.insert(key, value),
            None => _ = writer.remove(key),
        }
        writer.drain(STEPS_A_KEY);
    }
}
