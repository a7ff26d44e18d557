//! The forwarding table that all workers share, with its clock and its upkeep.
//!
//! Any worker refreshes or moves a station in place. New stations, queue steps and sweeps need the
//! table's one writer, which is whichever worker wins a try-lock; a loser hands its station over.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;

use super::counters::Counters;
use super::edit::Flush;
use super::entry::{EPOCHS_A_LIFE, Entry, Epoch, key, place};
use super::feed::Feed;
use super::guards::Guards;
use super::journal::{ChangeKind, Journal};
use super::notice::Notice;
use super::overlay::Overlays;
use super::settings::Settings;
use super::snooping::Mdb;
use super::verdict::Learning;
use crate::cuckoo::{self, InsertError, Sweep, Table};
use crate::frame::{Mac, Nanos, PortId, VtepId};
use crate::simd::Simd;

/// Stations that can wait for the writer: some 60 batches of nothing but new ones.
const HANDOVER_SIZE: usize = 4096;
/// Cache lines that one slice of a sweep looks at: two slots for each frame of a full batch.
const SWEEP_LINES: usize = 16;
/// Steps after which an entry is taken to have no place: at 95% load the mean is about 20.
pub(super) const HOPELESS_STEPS: usize = 100_000;
const NOTICES: usize = 256;

pub(crate) struct Fdb {
    pub(super) table: Table,
    pub(crate) groups: Mdb,
    pub(crate) guards: Guards,
    pub(crate) overlays: Overlays,
    pub(super) feeds: [OnceLock<Feed>; 2],
    /// For whoever keeps the log.
    pub(crate) notices: ArrayQueue<Notice>,
    /// A quarter of the ageing time.
    epoch_length: AtomicU64,
    epoch: AtomicU64,
    /// Every entry that has aged, and is still there, was live in this one.
    last_epoch: AtomicU64,
    /// Set before the workers start, if changes are to be recorded.
    pub(crate) journal: OnceLock<Arc<Journal>>,
    queue_size: usize,
    /// As the last writer left it.
    queue_len: CachePadded<AtomicUsize>,
    pub(super) handed_over: ArrayQueue<Arrival>,
    /// Only ever tried, and always before the table's writer.
    upkeep: CachePadded<Mutex<Upkeep>>,
}

/// A frame's source, and what its port allows.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) key: u64,
    pub(super) port: PortId,
    pub(super) remote: VtepId,
    pub(super) time: Nanos,
    pub(super) sticky: bool,
    pub(super) max_stations: u32,
}

impl Arrival {
    pub(super) fn entry(self, epoch: Epoch) -> Entry {
        let place = place(self.port, self.remote);
        if self.sticky {
            Entry::sticky(place)
        } else {
            epoch.seen_on(place)
        }
    }
}

fn epoch_length(ageing: Option<Duration>) -> Nanos {
    let quarter = ageing.and_then(|ageing| Nanos::try_from(ageing.as_nanos().div_ceil(4)).ok());
    quarter.unwrap_or(Nanos::MAX).max(1)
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
    #[error("no room for the multicast groups: {0}; lower multicast.max_groups")]
    Groups(String),
}

impl Fdb {
    pub(crate) fn new(settings: &Settings, simd: Simd) -> Result<Fdb, FdbError> {
        let table = Table::with_simd(&settings.table, simd)?;
        if let Some(mut writer) = table.try_writer() {
            for entry in &settings.statics {
                writer
                    .insert(key(entry.vlan, entry.address), Entry::fixed(entry.port).0)
                    .map_err(|error| FdbError::Static(entry.address, error))?;
                writer.drain(HOPELESS_STEPS);
            }
        }
        Ok(Fdb {
            table,
            groups: Mdb::new(settings, simd).map_err(FdbError::Groups)?,
            guards: Guards::new(),
            overlays: Overlays::new(settings),
            feeds: Default::default(),
            notices: ArrayQueue::new(NOTICES),
            epoch_length: AtomicU64::new(epoch_length(settings.ageing)),
            epoch: AtomicU64::new(Epoch::first().0),
            last_epoch: AtomicU64::new(Epoch::first().0),
            journal: OnceLock::new(),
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

    pub(super) fn epoch_length(&self) -> Nanos {
        self.epoch_length.load(Ordering::Relaxed)
    }

    /// When the epoch that contains `time` ends.
    pub(super) fn epoch_end(&self, time: Nanos) -> Nanos {
        let length = self.epoch_length();
        (time - time % length).saturating_add(length)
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

    /// Records that a station, whose entry was `old`, has sent a frame. Returns its entry now.
    /// `writer` is filled in if it is needed and free.
    pub(super) fn learn<'a>(
        &'a self,
        arrival: Arrival,
        old: Entry,
        writer: &mut Option<Writer<'a>>,
        counters: &mut Counters,
    ) -> (Entry, Learning) {
        let epoch = self.epoch();
        let new = arrival.entry(epoch);
        if old == new || old.is_pinned() {
            return (old, Learning::Unchanged);
        }
        if self.is_over_limit(arrival, old) {
            return (old, counters.count(Learning::PortFull));
        }
        if old != Entry::NONE && self.table.replace(arrival.key, old.0, new.0) {
            return (
                new,
                self.count_change(epoch, arrival.key, [old, new], arrival.time, counters),
            );
        }
        if writer.is_none() {
            *writer = self.try_writer();
        }
        match writer {
            Some(writer) => writer.learn(arrival, counters),
            None if self.handed_over.push(arrival).is_ok() => (new, Learning::HandedOver),
            // A known station keeps its entry, and its next frame tries again.
            None if epoch.is_live(old) => (old, Learning::Unchanged),
            None => (old, counters.count(Learning::QueueFull)),
        }
    }

    fn is_over_limit(&self, arrival: Arrival, old: Entry) -> bool {
        self.overlays.on_port(arrival.key, old).learned_on() != Some(arrival.port)
            && self.guards.stations(arrival.port) >= arrival.max_stations.into()
    }

    pub(super) fn count_change(
        &self,
        epoch: Epoch,
        key: u64,
        entries: [Entry; 2],
        time: Nanos,
        counters: &mut Counters,
    ) -> Learning {
        let [old, new] = entries.map(|entry| self.overlays.on_port(key, entry));
        self.guards.recount(old, new);
        if old != Entry::NONE && !epoch.is_live(old) {
            self.count_aged(key, old, counters);
        }
        let (learning, kind) = match epoch.is_live(old) {
            false => (Learning::Learned, ChangeKind::Learned),
            true if entries[0].port() != entries[1].port() => (Learning::Moved, ChangeKind::Moved),
            true => return Learning::Unchanged,
        };
        self.touch(key);
        self.note(kind, key, new.port(), time);
        counters.count(learning)
    }

    /// For an entry that is being taken out. Says whether it was still live.
    pub(super) fn count_removal(
        &self,
        epoch: Epoch,
        (key, old): (u64, Entry),
        now: Nanos,
        counters: &mut Counters,
    ) -> bool {
        let old = self.overlays.on_port(key, old);
        self.touch(key);
        self.guards.recount(old, Entry::NONE);
        if !epoch.is_live(old) {
            self.count_aged(key, old, counters);
        } else if !old.is_static() {
            self.note(ChangeKind::Flushed, key, old.port(), now);
        }
        epoch.is_live(old)
    }

    /// Its time is when its life ended, however much later it was found.
    fn count_aged(&self, key: u64, old: Entry, counters: &mut Counters) {
        counters.aged += 1;
        let last = Epoch(self.last_epoch.load(Ordering::Relaxed));
        let seen = last.number().saturating_sub(last.age_of(old).unwrap_or(0));
        self.note(ChangeKind::Aged, key, old.port(), self.end_of_life(seen));
    }

    /// Of a station last seen in the epoch with this number.
    pub(super) fn end_of_life(&self, epoch: u64) -> Nanos {
        epoch
            .saturating_add(EPOCHS_A_LIFE)
            .saturating_mul(self.epoch_length())
    }

    #[inline]
    pub(super) fn note(&self, kind: ChangeKind, key: u64, port: PortId, time: Nanos) {
        if let Some(journal) = self.journal.get() {
            journal.note(kind, key, port, time);
        }
    }
}

/// The right to add and remove stations, held for at most one batch.
pub(super) struct Writer<'a> {
    pub(super) fdb: &'a Fdb,
    pub(super) table: cuckoo::Writer<'a>,
    pub(super) upkeep: MutexGuard<'a, Upkeep>,
}

impl Writer<'_> {
    fn learn(&mut self, arrival: Arrival, counters: &mut Counters) -> (Entry, Learning) {
        let epoch = self.fdb.epoch();
        let new = arrival.entry(epoch);
        let mut old = Entry::NONE;
        let result = self.table.try_upsert(arrival.key, |value| {
            old = value.map_or(Entry::NONE, Entry);
            if old.is_pinned() { old.0 } else { new.0 }
        });
        match result {
            // Another worker has just refreshed or moved the station.
            Ok(false) => (old, Learning::Unchanged),
            Ok(_) if old.is_pinned() => (old, Learning::Unchanged),
            Ok(_) => (
                new,
                self.fdb
                    .count_change(epoch, arrival.key, [old, new], arrival.time, counters),
            ),
            Err(InsertError::QueueFull) => (Entry::NONE, counters.count(Learning::QueueFull)),
            Err(_) => (Entry::NONE, counters.count(Learning::TableFull)),
        }
    }

    /// Takes in one station that another worker handed over, if the queue has room for it.
    pub(super) fn take_handed_over(&mut self, counters: &mut Counters) {
        if self.queue_len() < self.fdb.queue_size
            && !self.fdb.handed_over.is_empty()
            && let Some(arrival) = self.fdb.handed_over.pop()
        {
            // Others of its port may have been taken in since it was checked.
            if self.fdb.is_over_limit(
                arrival,
                self.fdb.table.get(arrival.key).map_or(Entry::NONE, Entry),
            ) {
                counters.count(Learning::PortFull);
            } else {
                self.learn(arrival, counters);
            }
        }
    }

    /// Entries keep their age in epochs, so what is left of their lives is scaled.
    pub(super) fn set_ageing(&mut self, ageing: Option<Duration>, now: Nanos) {
        self.fdb
            .epoch_length
            .store(epoch_length(ageing), Ordering::Relaxed);
        self.start_at(now);
    }

    /// Makes the present epoch that of `now`, with no ageing on the way.
    pub(super) fn start_at(&mut self, now: Nanos) {
        let epoch = self.fdb.epoch().renumbered(now / self.fdb.epoch_length());
        self.fdb.last_epoch.store(epoch.0, Ordering::Relaxed);
        self.fdb.epoch.store(epoch.0, Ordering::Release);
    }

    pub(super) fn queue_len(&self) -> usize {
        self.table.queue_len()
    }

    /// Serves the queue at most `steps` times.
    pub(super) fn step(&mut self, steps: u32, counters: &mut Counters) {
        let epoch = self.fdb.epoch();
        let mut keep = |key, value| {
            let entry = Entry(value);
            let flush = self
                .upkeep
                .flush
                .as_mut()
                .filter(|flush| flush.selector.matches(self.fdb, key, entry));
            if epoch.is_live(entry) && flush.is_none() {
                return true;
            }
            let was_live = self.fdb.count_removal(
                epoch,
                (key, entry),
                flush.as_ref().map_or(0, |flush| flush.started),
                counters,
            );
            flush
                .into_iter()
                .for_each(|flush| flush.removed += u64::from(was_live));
            false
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
                |key, value| {
                    _ = self
                        .fdb
                        .count_removal(epoch, (key, Entry(value)), now, counters)
                },
            ) {
                self.upkeep.ageing = None;
            }
        } else if let Some(next) = epoch.advanced_to(now / self.fdb.epoch_length()) {
            self.fdb.last_epoch.store(epoch.0, Ordering::Relaxed);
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
