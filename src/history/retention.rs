//! Drops the oldest events when they are too old or too many.

use super::Result;
use super::store::Store;
use crate::frame::Nanos;

/// A history that is too large is cut to this share of its limit, so that cuts are seldom needed.
const SIZE_AFTER_CUT: f64 = 0.8;
const SAMPLES: usize = 1024;
const TABLES_PER_PURGE: usize = 8;

impl Store {
    /// Returns the time before which events should now be dropped, if any should. Age counts back
    /// from the latest event, or from `now` if that is earlier.
    pub(super) fn cutoff(
        &self,
        max_bytes: u64,
        max_age: Option<Nanos>,
        now: Nanos,
    ) -> Option<Nanos> {
        let meta = || self.tables.values().map(|table| table.meta);
        let (Some(oldest), Some(newest)) = (
            meta().map(|meta| meta.oldest).min(),
            meta().map(|meta| meta.newest).max(),
        ) else {
            return None;
        };
        if self.bytes() > max_bytes {
            let share = 1.0 - SIZE_AFTER_CUT * max_bytes as f64 / self.bytes() as f64;
            return Some(self.time_at(share).max(oldest.saturating_add(1)));
        }
        // Waiting until the oldest event is a tenth over age keeps rewrites rare.
        let age = max_age?;
        let cutoff = newest.min(now).saturating_sub(age);
        (oldest < cutoff.saturating_sub(age / 10)).then_some(cutoff)
    }

    /// Estimates from a sample the time before which this share of the events lie.
    fn time_at(&self, share: f64) -> Nanos {
        let blocks: u64 = self.tables.values().map(|table| table.meta.blocks).sum();
        let all = self
            .tables
            .values()
            .flat_map(|table| (0..table.meta.blocks as usize).map(move |block| (table, block)));
        // A damaged block is skipped here, and reported when its table is rewritten.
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

    /// Rewrites a few tables without their events from before `cutoff`. Returns whether any table
    /// had such events.
    pub(super) fn purge(&mut self, cutoff: Nanos) -> Result<bool> {
        let stale: Vec<u64> = self
            .tables
            .values()
            .filter(|table| table.meta.oldest < cutoff)
            .map(|table| table.number)
            .take(TABLES_PER_PURGE)
            .collect();
        let mut manifest = self.manifest.clone();
        let mut new = Vec::new();
        for number in &stale {
            let Some(mut kept) = self.write_tables(
                |store| store.runs(&[*number], &[]),
                |event| event.time >= cutoff,
                false,
            )?
            else {
                return Ok(true);
            };
            // The new table takes the old one's position, which in level 0 gives its age.
            manifest.tables.retain_mut(|(_, listed)| {
                if listed != number {
                    return true;
                }
                let Some(table) = kept.first() else {
                    return false;
                };
                *listed = table.number;
                true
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
