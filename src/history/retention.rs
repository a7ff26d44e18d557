//! Dropping the oldest events, when they are too old or too many.

use super::Result;
use super::store::Store;
use crate::frame::Nanos;

/// A history that is too large is cut to this share of its limit, so that this is seldom needed.
const AFTER_A_CUT: f64 = 0.8;
const SAMPLES: usize = 1024;
const TABLES_AT_ONCE: usize = 8;

impl Store {
    /// The time before which events should now go, if any should. Age counts back from the latest
    /// event, but not from later than `now`.
    pub(super) fn cutoff(
        &self,
        most_bytes: u64,
        most_age: Option<Nanos>,
        now: Nanos,
    ) -> Option<Nanos> {
        let facts = || self.tables.values().map(|table| table.facts);
        let (Some(oldest), Some(newest)) = (
            facts().map(|facts| facts.oldest).min(),
            facts().map(|facts| facts.newest).max(),
        ) else {
            return None;
        };
        if self.bytes() > most_bytes {
            let share = 1.0 - AFTER_A_CUT * most_bytes as f64 / self.bytes() as f64;
            return Some(self.time_at(share).max(oldest.saturating_add(1)));
        }
        let cutoff = |age: Nanos| {
            Some(newest.min(now).saturating_sub(age))
                .filter(|cutoff| oldest < cutoff.saturating_sub(age / 10))
        };
        most_age.and_then(cutoff)
    }

    /// The time that about this share of the events are before, from a sample of them.
    fn time_at(&self, share: f64) -> Nanos {
        let blocks: u64 = self.tables.values().map(|table| table.facts.blocks).sum();
        let all = self
            .tables
            .values()
            .flat_map(|table| (0..table.facts.blocks as usize).map(move |block| (table, block)));
        // A damaged block is found out when its table is rewritten.
        let sample = all
            .step_by((blocks as usize).div_ceil(SAMPLES))
            .filter_map(|(table, block)| table.block(block).ok());
        let mut times: Vec<Nanos> = sample.flatten().map(|event| event.time).collect();
        times.sort();
        times
            .get((times.len() as f64 * share) as usize)
            .copied()
            .unwrap_or(0)
    }

    /// Rewrites some tables without their events from before `cutoff`. Says whether there were any.
    pub(super) fn purge(&mut self, cutoff: Nanos) -> Result<bool> {
        let stale: Vec<u64> = self
            .tables
            .values()
            .filter(|table| table.facts.oldest < cutoff)
            .map(|table| table.number)
            .take(TABLES_AT_ONCE)
            .collect();
        let (mut manifest, mut new) = (self.manifest.clone(), Vec::new());
        for number in &stale {
            let Some(mut kept) = self.write_tables(
                |store| store.runs(&[*number], &[]),
                |event| event.time >= cutoff,
                false,
            )?
            else {
                return Ok(true);
            };
            // It keeps its place, which in level 0 is its age.
            manifest.tables.retain_mut(|(_, listed)| {
                listed != number || kept.first().map(|table| *listed = table.number).is_some()
            });
            new.append(&mut kept);
        }
        if stale.is_empty() {
            Ok(false)
        } else {
            self.commit(manifest, new).map(|()| true)
        }
    }
}
