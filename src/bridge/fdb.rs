//! The forwarding table that all workers share, with its clock and its upkeep.
//!
//! Any worker refreshes or moves a station in place. New stations, queue steps and sweeps need the
//! table's one writer, which is whichever worker wins a try-lock; a loser hands its station over.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;

use super::counters::Counters;
use super::edit::Flush;
use super::entry::{Entry, Epoch, key};
use super::settings::Settings;
use super::verdict::Learning;
use crate::cuckoo::{self, InsertError, Sweep, Table};
use crate::frame::{Mac, Nanos, PortId};
use crate::simd::Simd;

/// Stations that can wait for the writer: some 60 batches of nothing but new ones.
const HANDOVER_SIZE: usize = 4096;
/// Cache lines that one slice of a sweep looks at: two slots for each frame of a full batch.
const SWEEP_LINES: usize = 16;
/// Steps after which an entry is taken to have no place: at 95% load the mean is about 20.
const HOPELESS_STEPS: usize = 100_000;

pub(crate) struct Fdb {
    pub(super) table: Table,
    /// A quarter of the ageing time.
    pub(super) epoch_length: Nanos,
    epoch: AtomicU64,
    queue_size: usize,
    /// As the last writer left it.
    queue_len: CachePadded<AtomicUsize>,
    pub(super) handed_over: ArrayQueue<(u64, PortId)>,
    /// Only ever tried, and always before the table's writer.
    upkeep: CachePadded<Mutex<Upkeep>>,
}

/// The passes over the table that are in progress.
#[derive(Default)]
pub(super) struct Upkeep {
    ageing: Option<Sweep>,
    pub(super) flush: Option<Flush>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FdbError {
    #[error(transparent)]
    Table(#[from] cuckoo::BuildError),
    #[error("the static entry {0} does not fit: {1}; raise table.slots")]
    Static(Mac, InsertError),
}

impl Fdb {
    pub(crate) fn new(settings: &Settings, simd: Simd) -> Result<Fdb, FdbError> {
        let table = Table::with_simd(&settings.table, simd)?;
        if let Some(mut writer) = table.try_writer() {
            for entry in &settings.statics {
                writer
                    .insert(key(entry.vlan, entry.address), Entry::fixed(entry.port).0)
                    .map_err(|error| FdbError::Static(entry.address, error))?;
                (0..HOPELESS_STEPS).find(|_| !writer.step());
            }
        }
        let epoch_length = settings
            .ageing
            .and_then(|ageing| Nanos::try_from(ageing.as_nanos().div_ceil(4)).ok());
        Ok(Fdb {
            table,
            epoch_length: epoch_length.unwrap_or(Nanos::MAX).max(1),
            epoch: AtomicU64::new(Epoch::first().0),
            queue_size: settings.table.queue_size,
            queue_len: CachePadded::default(),
            handed_over: ArrayQueue::new(HANDOVER_SIZE),
            upkeep: CachePadded::default(),
        })
    }

    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    pub(crate) fn queue_size(&self) -> usize {
        self.queue_size
    }

    #[inline]
    pub(super) fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Ordering::Acquire))
    }

    /// When the epoch that contains `time` ends.
    pub(super) fn epoch_end(&self, time: Nanos) -> Nanos {
        (time - time % self.epoch_length).saturating_add(self.epoch_length)
    }

    #[inline]
    pub(super) fn queue_len(&self) -> usize {
        self.queue_len.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn has_backlog(&self) -> bool {
        self.table.any_waiting() || !self.handed_over.is_empty()
    }

    pub(super) fn try_writer(&self) -> Option<Writer<'_>> {
        let upkeep = self.upkeep.try_lock().ok()?;
        Some(Writer {
            fdb: self,
            table: self.table.try_writer()?,
            upkeep,
        })
    }

    /// Records that the station `key`, whose entry was `old`, has sent a frame on `port`. Returns
    /// its entry now. `writer` is filled in if it is needed and free.
    pub(super) fn learn<'a>(
        &'a self,
        key: u64,
        old: Entry,
        port: PortId,
        writer: &mut Option<Writer<'a>>,
        counters: &mut Counters,
    ) -> (Entry, Learning) {
        let epoch = self.epoch();
        let new = epoch.seen_on(port);
        if old == new || old.is_static() {
            return (old, Learning::Unchanged);
        }
        if old != Entry::NONE && self.table.replace(key, old.0, new.0) {
            return (new, count_change(epoch, old, new, counters));
        }
        if writer.is_none() {
            *writer = self.try_writer();
        }
        match writer {
            Some(writer) => writer.learn(key, port, counters),
            None if self.handed_over.push((key, port)).is_ok() => (new, Learning::HandedOver),
            // A known station keeps its entry, and its next frame tries again.
            None if epoch.is_live(old) => (old, Learning::Unchanged),
            None => (old, counters.count(Learning::QueueFull)),
        }
    }
}

fn count_change(epoch: Epoch, old: Entry, new: Entry, counters: &mut Counters) -> Learning {
    if !epoch.is_live(old) {
        counters.aged += u64::from(old != Entry::NONE);
        counters.count(Learning::Learned)
    } else if old.port() != new.port() {
        counters.count(Learning::Moved)
    } else {
        Learning::Unchanged
    }
}

/// The right to add and remove stations, held for at most one batch.
pub(super) struct Writer<'a> {
    pub(super) fdb: &'a Fdb,
    pub(super) table: cuckoo::Writer<'a>,
    pub(super) upkeep: MutexGuard<'a, Upkeep>,
}

impl Writer<'_> {
    fn learn(&mut self, key: u64, port: PortId, counters: &mut Counters) -> (Entry, Learning) {
        let epoch = self.fdb.epoch();
        let new = epoch.seen_on(port);
        let mut old = Entry::NONE;
        let result = self.table.upsert(key, |value| {
            old = value.map_or(Entry::NONE, Entry);
            if old.is_static() { old.0 } else { new.0 }
        });
        match result {
            Ok(_) if old.is_static() => (old, Learning::Unchanged),
            Ok(_) => (new, count_change(epoch, old, new, counters)),
            Err(InsertError::QueueFull) => (Entry::NONE, counters.count(Learning::QueueFull)),
            Err(_) => (Entry::NONE, counters.count(Learning::TableFull)),
        }
    }

    /// Takes in one station that another worker handed over, if the queue has room for it.
    pub(super) fn take_handed_over(&mut self, counters: &mut Counters) {
        if self.queue_len() < self.fdb.queue_size
            && !self.fdb.handed_over.is_empty()
            && let Some((key, port)) = self.fdb.handed_over.pop()
        {
            self.learn(key, port, counters);
        }
    }

    pub(super) fn queue_len(&self) -> usize {
        self.table.queue_len()
    }

    /// Serves the queue at most `steps` times.
    pub(super) fn step(&mut self, steps: u32, counters: &mut Counters) {
        let epoch = self.fdb.epoch();
        let mut keep = |key, value| {
            if !epoch.is_live(Entry(value)) {
                counters.aged += 1;
                return false;
            }
            let flush = self
                .upkeep
                .flush
                .as_mut()
                .filter(|flush| flush.selector.matches(key, Entry(value)));
            flush.map(|flush| flush.removed += 1).is_none()
        };
        (0..steps).find(|_| !self.table.step_keeping(&mut keep));
    }

    /// Does one slice of what the passing of time calls for. Returns whether more is left.
    pub(super) fn age(&mut self, now: Nanos, counters: &mut Counters) -> bool {
        let epoch = self.fdb.epoch();
        if let Some(sweep) = &mut self.upkeep.ageing {
            if self.table.sweep(
                sweep,
                SWEEP_LINES,
                |_, value| epoch.is_live(Entry(value)),
                |_, _| counters.aged += 1,
            ) {
                self.upkeep.ageing = None;
            }
        } else if let Some(next) = epoch.advanced_to(now / self.fdb.epoch_length) {
            self.fdb.epoch.store(next.0, Ordering::Release);
            self.upkeep.ageing = Some(Sweep::default());
        } else {
            return false;
        }
        true
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        // Every worker reads this for every batch, so an unchanged value is not written again.
        if self.fdb.queue_len() != self.queue_len() {
            self.fdb
                .queue_len
                .store(self.queue_len(), Ordering::Relaxed);
        }
    }
}
