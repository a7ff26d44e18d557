//! Changes to the forwarding table that no frame causes. A worker makes them, a slice at a time.

use std::time::Duration;

use super::entry::{Entry, key};
use super::flush::{Kinds, Selector};
use super::table::CountedFlush;
use super::writer::FdbWriter;
use crate::bridge::counters::Counters;
use crate::bridge::settings::StaticEntry;
use crate::cuckoo::InsertError;
use crate::frame::{Mac, Nanos, PortId, Vlan, VtepId};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Edit {
    Add(StaticEntry),
    Remove(Vlan, Mac),
    Advertise(Advertisement),
    /// Finishes at once. The workers free the slots afterwards.
    FlushPort(PortId, Kinds),
    /// Takes effect at once too, but finishes only when it has counted the entries. Only one may be
    /// under way.
    Flush(Selector),
    /// Finishes when every flush has freed its slots.
    AwaitFlushes,
    /// Entries keep their age in epochs, so what is left of their lives is scaled.
    SetAgeing(Option<Duration>),
}

/// What a control plane says of a station.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Advertisement {
    pub(crate) vlan: Vlan,
    pub(crate) address: Mac,
    /// [`VtepId::NONE`] withdraws the station.
    pub(crate) remote: VtepId,
    /// Whether this is newer than what the switch has learned.
    pub(crate) moved: bool,
}

/// The number of entries changed, or `None` if the edit must be given again.
type Progress = Option<Result<u64, InsertError>>;

impl FdbWriter<'_> {
    /// Does one bounded slice of `edit`.
    pub(in crate::bridge) fn edit(
        &mut self,
        edit: Edit,
        now: Nanos,
        counters: &mut Counters,
    ) -> Progress {
        match edit {
            Edit::Add(entry) => self.add_static(entry, counters),
            Edit::Remove(vlan, address) => Some(Ok(self.remove(key(vlan, address), now, counters))),
            Edit::Advertise(advertisement) => self.advertise(advertisement, now, counters),
            Edit::FlushPort(port, kinds) => {
                self.fdb
                    .flushes
                    .start_for_port(port, kinds, self.after_next_whole_sweep());
                self.sweeper.flush_time = now;
                Some(Ok(0))
            }
            Edit::Flush(selector) => self.flush_and_count(selector, now, counters).map(Ok),
            Edit::AwaitFlushes if self.fdb.is_flushing() => {
                self.sweep(counters);
                None
            }
            Edit::AwaitFlushes => Some(Ok(0)),
            Edit::SetAgeing(ageing) => {
                self.fdb.set_ageing(ageing);
                self.renumber_epoch(now);
                Some(Ok(0))
            }
        }
    }

    /// Frees any flushed entry of `key`. Returns `None` while a flush would remove `new` too.
    fn make_way(&mut self, key: u64, new: Entry, counters: &mut Counters) -> Option<()> {
        self.free_if_flushed(key, counters);
        if self.fdb.is_flushed(key, new, self.fdb.generation()) {
            self.sweep(counters);
            return None;
        }
        Some(())
    }

    fn add_static(&mut self, entry: StaticEntry, counters: &mut Counters) -> Progress {
        let fdb = self.fdb;
        let (key, new) = (key(entry.vlan, entry.address), Entry::fixed(entry.port));
        self.make_way(key, new, counters)?;
        Some(self.table.insert(key, new.0).map(|old| {
            fdb.recount(
                fdb.overlays.resolve(key, old.map_or(Entry::NONE, Entry)),
                new,
            );
            fdb.report_static(key);
            1
        }))
    }

    /// Returns the number of live entries removed: one or none.
    fn remove(&mut self, key: u64, now: Nanos, counters: &mut Counters) -> u64 {
        self.free_if_flushed(key, counters);
        let old = self.table.remove(key);
        old.is_some_and(|old| self.fdb.record_removal(key, Entry(old), now, counters))
            .into()
    }

    fn advertise(
        &mut self,
        advertisement: Advertisement,
        now: Nanos,
        counters: &mut Counters,
    ) -> Progress {
        let fdb = self.fdb;
        let Advertisement {
            vlan,
            address,
            remote,
            moved,
        } = advertisement;
        let key = key(vlan, address);
        if remote == VtepId::NONE {
            let is_advertised = fdb
                .table
                .get(key)
                .is_some_and(|old| Entry(old).is_advertised());
            return Some(Ok(if is_advertised {
                self.remove(key, now, counters)
            } else {
                0
            }));
        }
        let (epoch, new) = (fdb.epoch(), Entry::advertised(remote));
        self.make_way(key, new, counters)?;
        let gives_way =
            |old: Entry| old.is_advertised() || !epoch.is_live(old) || moved && old.ages();
        let mut old = Entry::NONE;
        let written = self.table.try_upsert(key, |value| {
            old = value.map_or(Entry::NONE, Entry);
            if gives_way(old) { new.0 } else { old.0 }
        });
        match written {
            Err(error) => Some(Err(error)),
            Ok(_) if !gives_way(old) => Some(Ok(0)),
            Ok(false) => None,
            Ok(true) => {
                fdb.record_change(epoch, key, [old, new], now, counters);
                Some(Ok(1))
            }
        }
    }

    fn flush_and_count(
        &mut self,
        selector: Selector,
        now: Nanos,
        counters: &mut Counters,
    ) -> Option<u64> {
        let fdb = self.fdb;
        if self.sweeper.counted.is_none() {
            let until = self.after_next_whole_sweep();
            fdb.flushes.start_for_selector(selector, until);
            self.sweeper.flush_time = now;
            self.sweeper.counted = Some(CountedFlush {
                selector,
                until,
                removed: 0,
            });
        }
        if fdb.is_flushing() {
            self.sweep(counters);
        }
        let complete = self
            .sweeper
            .counted
            .take_if(|flush| fdb.generation() >= flush.until);
        complete.map(|flush| flush.removed)
    }
}
