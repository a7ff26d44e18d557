//! The forwarding table's shared state, and the accounting for each change to an entry.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::entry::{EPOCHS_A_LIFE, Entry, Epoch, key, location, station_of};
use super::flush::{Flushes, Generation, Selector};
use super::overlay::Overlays;
use crate::bridge::counters::Counters;
use crate::bridge::events::{Change, ChangeKind, Event, Events};
use crate::bridge::settings::Settings;
use crate::bridge::verdict::Learning;
use crate::cuckoo::{self, InsertError, Sweep, Table};
use crate::frame::{Mac, Nanos, PortId, VtepId};
use crate::simd::Simd;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicI64, AtomicU64, AtomicUsize, Mutex};

/// After this many steps an entry is taken to have no slot. At 95% load the mean is about 20.
pub(super) const HOPELESS_STEPS: usize = 100_000;

pub(crate) struct Fdb {
    pub(super) table: Table,
    pub(crate) overlays: Overlays,
    pub(super) flushes: Flushes,
    events: Arc<Events>,
    /// A quarter of the ageing time.
    epoch_length: AtomicU64,
    epoch: AtomicU64,
    /// Every entry that has aged, and is still there, was live in this epoch.
    last_epoch: AtomicU64,
    /// Each port's entries other than static ones, a cache line each. A worker counts a move just
    /// after making it, so a count can be off by one for each other worker, and dip below zero.
    station_counts: Box<[CachePadded<AtomicI64>]>,
    pub(super) queue_size: usize,
    /// The length of the table's queue, as the last writer left it.
    pub(super) queue_len: CachePadded<AtomicUsize>,
    pub(super) refuses_on_full_queue: bool,
    /// Only ever tried, and always before the cuckoo table's own writer.
    pub(super) sweeper: CachePadded<Mutex<Sweeper>>,
}

/// A frame's source, and what its port allows.
#[derive(Clone, Copy)]
pub(in crate::bridge) struct Sighting {
    pub(in crate::bridge) key: u64,
    pub(in crate::bridge) port: PortId,
    pub(in crate::bridge) remote: VtepId,
    pub(in crate::bridge) time: Nanos,
    /// The table's generation then, so that a later flush also covers a sighting that had to wait.
    pub(in crate::bridge) generation: Generation,
    pub(in crate::bridge) sticky: bool,
    pub(in crate::bridge) max_stations: u32,
}

impl Sighting {
    #[inline]
    pub(super) fn entry(self, epoch: Epoch) -> Entry {
        let location = location(self.port, self.remote);
        if self.sticky {
            Entry::sticky(location)
        } else {
            epoch.seen_on(location)
        }
    }
}

/// The progress of the sweeps that free aged and flushed slots. It passes from writer to writer.
#[derive(Default)]
pub(super) struct Sweeper {
    /// `None` between two sweeps.
    pub(super) position: Option<Sweep>,
    /// The generation by which the entries that aged at the start of this epoch are gone.
    pub(super) aged_until: Generation,
    /// The time of the latest flush, which the events of flushed entries carry.
    pub(super) flush_time: Nanos,
    pub(super) counted: Option<CountedFlush>,
}

/// A flush whose caller waits for the number of entries removed.
pub(super) struct CountedFlush {
    pub(super) selector: Selector,
    pub(super) until: Generation,
    pub(super) removed: u64,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FdbError {
    #[error(transparent)]
    Table(#[from] cuckoo::BuildError),
    #[error("the static entry {0} does not fit: {1}; raise {2}")]
    Static(Mac, InsertError, &'static str),
}

fn epoch_length(ageing: Option<Duration>) -> Nanos {
    let quarter = ageing.and_then(|ageing| Nanos::try_from(ageing.as_nanos().div_ceil(4)).ok());
    quarter.unwrap_or(Nanos::MAX).max(1)
}

impl Fdb {
    pub(in crate::bridge) fn new(
        settings: &Settings,
        simd: Simd,
        events: Arc<Events>,
    ) -> Result<Fdb, FdbError> {
        let table = Table::with_simd(&settings.table_options(), simd)?;
        if let Some(mut writer) = table.try_writer() {
            for entry in &settings.statics {
                writer
                    .insert(key(entry.vlan, entry.address), Entry::fixed(entry.port).0)
                    .map_err(|error| {
                        FdbError::Static(entry.address, error, settings.slots_key())
                    })?;
                writer.drain_and_grow(HOPELESS_STEPS);
            }
        }
        Ok(Fdb {
            table,
            overlays: Overlays::new(settings),
            flushes: Flushes::new(),
            events,
            epoch_length: AtomicU64::new(epoch_length(settings.ageing)),
            epoch: AtomicU64::new(Epoch::first().0),
            last_epoch: AtomicU64::new(Epoch::first().0),
            station_counts: (0..PortId::LIMIT).map(|_| CachePadded::default()).collect(),
            queue_size: settings.table.queue_size,
            queue_len: CachePadded::default(),
            refuses_on_full_queue: settings.refuses_on_full_queue,
            sweeper: CachePadded::default(),
        })
    }

    #[inline(always)]
    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    pub(crate) fn queue_size(&self) -> usize {
        self.queue_size
    }

    #[inline]
    pub(in crate::bridge) fn queue_len(&self) -> usize {
        self.queue_len.load(Relaxed)
    }

    /// Whether entries wait for a slot, or for a larger array.
    #[inline]
    pub(in crate::bridge) fn has_backlog(&self) -> bool {
        self.table.has_queued() || self.table.is_growing()
    }

    /// The port's entries other than static ones.
    pub(crate) fn stations_on(&self, port: PortId) -> u64 {
        self.station_count(port).load(Relaxed).max(0) as u64
    }

    #[inline(always)]
    fn station_count(&self, port: PortId) -> &AtomicI64 {
        &self.station_counts[port.index() % PortId::LIMIT]
    }

    /// Whether the sighting would add a station, whose entry is `old`, to a port at its limit.
    #[inline]
    pub(super) fn is_over_limit(&self, sighting: Sighting, old: Entry) -> bool {
        self.overlays.resolve(sighting.key, old).learned_on() != Some(sighting.port)
            && self.stations_on(sighting.port) >= sighting.max_stations.into()
    }
}

/// Ageing epochs and flushes.
impl Fdb {
    #[inline]
    pub(in crate::bridge) fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Acquire))
    }

    pub(super) fn epoch_length(&self) -> Nanos {
        self.epoch_length.load(Relaxed)
    }

    /// When the epoch that contains `time` ends.
    pub(in crate::bridge) fn epoch_end(&self, time: Nanos) -> Nanos {
        let length = self.epoch_length();
        (time - time % length).saturating_add(length)
    }

    /// When a station that was last seen in the epoch with this number ages.
    pub(super) fn end_of_life(&self, epoch: u64) -> Nanos {
        epoch
            .saturating_add(EPOCHS_A_LIFE)
            .saturating_mul(self.epoch_length())
    }

    /// Only the writer may call this, or [`Fdb::set_ageing`].
    pub(super) fn set_epoch(&self, last: Epoch, current: Epoch) {
        self.last_epoch.store(last.0, Relaxed);
        self.epoch.store(current.0, Release);
    }

    pub(super) fn set_ageing(&self, ageing: Option<Duration>) {
        self.epoch_length.store(epoch_length(ageing), Relaxed);
    }

    /// A reader takes this before it looks entries up, and tests them against it.
    #[inline(always)]
    pub(in crate::bridge) fn generation(&self) -> Generation {
        self.flushes.generation()
    }

    #[inline(always)]
    pub(in crate::bridge) fn has_flush_after(&self, generation: Generation) -> bool {
        self.flushes.any_after(generation)
    }

    /// Whether some flush has slots left to free.
    #[inline(always)]
    pub(in crate::bridge) fn is_flushing(&self) -> bool {
        self.has_flush_after(self.generation())
    }

    /// Whether a flush that was not complete at `generation` covers the entry.
    #[inline(always)]
    pub(in crate::bridge) fn is_flushed(
        &self,
        key: u64,
        entry: Entry,
        generation: Generation,
    ) -> bool {
        self.has_flush_after(generation)
            && self
                .flushes
                .cover(key, self.overlays.resolve(key, entry), generation)
    }
}

/// Whichever thread changes an entry then records that, with the very value that it replaced.
impl Fdb {
    /// Records that the entry of `key` has gone from `old`, which may be none, to `new`.
    pub(super) fn record_change(
        &self,
        epoch: Epoch,
        key: u64,
        [old, new]: [Entry; 2],
        time: Nanos,
        counters: &mut Counters,
    ) -> Learning {
        let has_moved = old.port() != new.port();
        self.recount(
            self.overlays.resolve(key, old),
            self.overlays.resolve(key, new),
        );
        if old != Entry::NONE && !epoch.is_live(old) {
            self.record_aged(key, old, counters);
        }
        let (learning, kind) = match epoch.is_live(old) {
            false => (Learning::Learned, ChangeKind::Learned),
            true if has_moved => (Learning::Moved, ChangeKind::Moved),
            true => return Learning::Unchanged,
        };
        self.report(kind, key, new, time);
        counters.count(learning)
    }

    /// Records that an entry has been taken out. Returns whether it had not yet aged.
    pub(super) fn record_removal(
        &self,
        key: u64,
        old: Entry,
        time: Nanos,
        counters: &mut Counters,
    ) -> bool {
        let was_live = self.epoch().is_live(old);
        self.recount(self.overlays.resolve(key, old), Entry::NONE);
        if !was_live {
            self.record_aged(key, old, counters);
        } else if old.is_static() {
            self.report_static(key);
        } else {
            self.report(ChangeKind::Flushed, key, old, time);
        }
        was_live
    }

    /// The event's time is when the entry's life ended, however much later it was found.
    fn record_aged(&self, key: u64, old: Entry, counters: &mut Counters) {
        counters.fdb.aged += 1;
        let last = Epoch(self.last_epoch.load(Relaxed));
        let seen = last.number().saturating_sub(last.age_of(old).unwrap_or(0));
        self.report(ChangeKind::Aged, key, old, self.end_of_life(seen));
    }

    /// Moves a station between the ports' counts. Both entries must name ports, or be none.
    #[inline]
    pub(super) fn recount(&self, old: Entry, new: Entry) {
        if old.learned_on() == new.learned_on() {
            return;
        }
        if let Some(port) = old.learned_on() {
            self.station_count(port).fetch_sub(1, Relaxed);
        }
        if let Some(port) = new.learned_on() {
            self.station_count(port).fetch_add(1, Relaxed);
        }
    }

    #[inline]
    pub(super) fn report(&self, kind: ChangeKind, key: u64, entry: Entry, time: Nanos) {
        let (vlan, address) = station_of(key);
        self.events.table_changed(|| {
            Event::Station(Change {
                time,
                address,
                vlan,
                port: self.overlays.resolve(key, entry).port(),
                remote: entry.remote(),
                kind,
            })
        });
    }

    pub(super) fn report_static(&self, key: u64) {
        let (vlan, address) = station_of(key);
        self.events
            .table_changed(|| Event::StaticEntry(vlan, address));
    }
}
