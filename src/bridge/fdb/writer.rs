//! The forwarding table's one writer: new stations, queue steps, and the sweeps that free slots.

use super::entry::Entry;
use super::flush::Generation;
use super::table::{Fdb, Sighting, Sweeper};
use crate::bridge::counters::Counters;
use crate::bridge::verdict::Learning;
use crate::cuckoo::{self, InsertError};
use crate::frame::Nanos;
use crate::sync::MutexGuard;
use crate::sync::Ordering::Relaxed;

/// The cache lines in one slice of a sweep: two slots for each frame of a full batch.
const SWEEP_LINES: usize = 16;
/// A flush holds up learning, so its slices are longer: some 10 µs of work.
const FLUSH_LINES: usize = 128;

/// The right to add and remove stations, held for at most one batch.
pub(in crate::bridge) struct FdbWriter<'a> {
    pub(super) fdb: &'a Fdb,
    pub(super) table: cuckoo::Writer<'a>,
    pub(super) sweeper: MutexGuard<'a, Sweeper>,
    /// The waiting stations that it has entered.
    pub(super) entered: usize,
}

impl Fdb {
    pub(in crate::bridge) fn try_writer(&self) -> Option<FdbWriter<'_>> {
        let sweeper = self.sweeper.try_lock().ok()?;
        Some(FdbWriter {
            fdb: self,
            table: self.table.try_writer()?,
            sweeper,
            entered: 0,
        })
    }
}

/// Records the removal of an entry that had aged or been flushed.
fn record_freed(fdb: &Fdb, sweeper: &mut Sweeper, key: u64, old: Entry, counters: &mut Counters) {
    if fdb.record_removal(key, old, sweeper.flush_time, counters)
        && let Some(flush) = &mut sweeper.counted
        && flush.selector.matches(key, fdb.overlays.resolve(key, old))
    {
        flush.removed += 1;
    }
}

/// Frees dead entries as they pass through the queue, so that none escapes a sweep by moving.
#[inline]
fn keep_live(
    fdb: &Fdb,
    sweeper: &mut Sweeper,
    counters: &mut Counters,
) -> impl FnMut(u64, u16) -> bool {
    let (epoch, generation) = (fdb.epoch(), fdb.generation());
    move |key, value| {
        let entry = Entry(value);
        let is_live = epoch.is_live(entry) && !fdb.is_flushed(key, entry, generation);
        if !is_live {
            record_freed(fdb, sweeper, key, entry, counters);
        }
        is_live
    }
}

impl FdbWriter<'_> {
    pub(in crate::bridge) fn queue_len(&self) -> usize {
        self.table.queue_len()
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.queue_len() < self.fdb.queue_size
    }

    /// Enters a sighting. Returns the station's entry now.
    pub(super) fn learn(
        &mut self,
        sighting: Sighting,
        counters: &mut Counters,
    ) -> (Entry, Learning) {
        self.free_if_flushed(sighting.key, counters);
        let epoch = self.fdb.epoch();
        let new = sighting.entry(epoch);
        let mut old = Entry::NONE;
        let written = self.table.try_upsert(sighting.key, |value| {
            old = value.map_or(Entry::NONE, Entry);
            if old.is_pinned() { old.0 } else { new.0 }
        });
        match written {
            Ok(true) if !old.is_pinned() => (
                new,
                self.fdb
                    .record_change(epoch, sighting.key, [old, new], sighting.time, counters),
            ),
            // The entry is pinned, or another worker has just seen the station too.
            Ok(_) => (old, Learning::Unchanged),
            Err(InsertError::QueueFull) => (Entry::NONE, counters.count(Learning::QueueFull)),
            Err(_) => (Entry::NONE, counters.count(Learning::TableFull)),
        }
    }

    /// Removes the key's entry ahead of the sweep, so that what comes next finds it gone.
    #[inline]
    pub(super) fn free_if_flushed(&mut self, key: u64, counters: &mut Counters) {
        let fdb = self.fdb;
        if fdb.is_flushing()
            && fdb
                .table
                .get(key)
                .is_some_and(|old| fdb.is_flushed(key, Entry(old), fdb.generation()))
            && let Some(old) = self.table.remove(key)
        {
            record_freed(fdb, &mut self.sweeper, key, Entry(old), counters);
        }
    }

    /// Serves the queue at most `steps` times.
    pub(in crate::bridge) fn step(&mut self, steps: u32, counters: &mut Counters) {
        let mut keep = keep_live(self.fdb, &mut self.sweeper, counters);
        for _ in 0..steps {
            if !self.table.step_keeping(&mut keep) {
                break;
            }
        }
    }

    /// Does the share of any growth that falls to so many frames, and to the waiting stations that were
    /// entered with them. Returns whether that got anywhere.
    pub(in crate::bridge) fn grow(&mut self, frames: usize, counters: &mut Counters) -> bool {
        let insertions = frames.max(self.entered);
        self.table
            .grow(insertions, keep_live(self.fdb, &mut self.sweeper, counters))
    }

    /// Starts the next epoch if it is due, or else does one slice of a sweep that is due. Returns
    /// whether it did either.
    pub(in crate::bridge) fn maintain(&mut self, now: Nanos, counters: &mut Counters) -> bool {
        let fdb = self.fdb;
        let epoch = fdb.epoch();
        // An epoch waits for the last one's sweep, so that stamps cannot wrap onto a dead entry.
        let aged_are_gone = fdb.generation() >= self.sweeper.aged_until;
        if aged_are_gone && let Some(next) = epoch.advanced_to(now / fdb.epoch_length()) {
            fdb.set_epoch(epoch, next);
            self.sweeper.aged_until = self.after_next_whole_sweep();
        } else if !aged_are_gone || fdb.is_flushing() {
            self.sweep(counters);
        } else {
            return false;
        }
        true
    }

    /// A sweep that is under way has passed some slots already, so it does not count.
    pub(super) fn after_next_whole_sweep(&self) -> Generation {
        Generation(self.fdb.generation().0 + 1 + u64::from(self.sweeper.position.is_some()))
    }

    /// Does one slice of a sweep, which it starts if need be.
    pub(super) fn sweep(&mut self, counters: &mut Counters) {
        let fdb = self.fdb;
        let (epoch, generation) = (fdb.epoch(), fdb.generation());
        let lines = if fdb.is_flushing() {
            FLUSH_LINES
        } else {
            SWEEP_LINES
        };
        let mut position = self.sweeper.position.take().unwrap_or_default();
        let complete = self.table.sweep(
            &mut position,
            lines,
            |key, value| {
                epoch.is_live(Entry(value)) && !fdb.is_flushed(key, Entry(value), generation)
            },
            |key, value| record_freed(fdb, &mut self.sweeper, key, Entry(value), counters),
        );
        if complete {
            fdb.flushes.complete_sweep();
        } else {
            self.sweeper.position = Some(position);
        }
    }

    /// Makes the present epoch that of `now`, with no ageing on the way.
    pub(super) fn renumber_epoch(&mut self, now: Nanos) {
        let epoch = self.fdb.epoch().renumbered(now / self.fdb.epoch_length());
        self.fdb.set_epoch(epoch, epoch);
    }
}

impl Drop for FdbWriter<'_> {
    fn drop(&mut self) {
        // Every worker reads this for every batch, so an unchanged value is not written again.
        if self.fdb.queue_len() != self.queue_len() {
            self.fdb.queue_len.store(self.queue_len(), Relaxed);
        }
    }
}
