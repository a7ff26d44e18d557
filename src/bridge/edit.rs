//! Listing and changing the table on an operator's behalf, without pausing any worker.

use std::time::Duration;

use super::counters::Counters;
use super::entry::{Entry, Epoch, key, station_of};
use super::fdb::{Fdb, Writer};
use super::overlay::Advertisement;
use super::settings::StaticEntry;
use crate::cuckoo::{InsertError, Sweep};
use crate::frame::{Mac, Nanos, PortId, Vlan, VtepId};

/// Cache lines in one slice of a flush: some 10 µs of work.
const FLUSH_LINES: usize = 128;
/// An entry that moves during a pass can escape it; to be missed it must escape them all.
const LISTING_PASSES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Station {
    pub(crate) vlan: Vlan,
    pub(crate) address: Mac,
    pub(crate) port: PortId,
    pub(crate) remote: VtepId,
    /// Since its last frame, in whole epochs; `None` for a static, sticky or advertised entry.
    pub(crate) age: Option<Nanos>,
    pub(crate) sticky: bool,
    pub(crate) advertised: bool,
}

impl Station {
    pub(crate) fn is_static(&self) -> bool {
        self.age.is_none() && !self.sticky && !self.advertised
    }
}

/// Some of the entries; by default, all that age.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Selector {
    pub(crate) port: Option<PortId>,
    pub(crate) vlan: Option<Vlan>,
    pub(crate) kinds: Kinds,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Kinds {
    #[default]
    Ageing,
    AllButStatic,
    All,
}

impl Selector {
    pub(crate) const ALL: Selector = Selector {
        port: None,
        vlan: None,
        kinds: Kinds::All,
    };

    pub(super) fn matches(&self, fdb: &Fdb, key: u64, entry: Entry) -> bool {
        self.port
            .is_none_or(|port| port == fdb.overlays.on_port(key, entry).port())
            && self.vlan.is_none_or(|vlan| vlan == station_of(key).0)
            && match self.kinds {
                Kinds::Ageing => entry.ages(),
                Kinds::AllButStatic => !entry.is_static(),
                Kinds::All => true,
            }
    }
}

/// Edits are made one after another, each to its end.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Edit {
    Add(StaticEntry),
    Remove(Vlan, Mac),
    Advertise(Advertisement),
    Flush(Selector),
    Ageing(Option<Duration>),
}

/// A flush in progress. Queue steps apply it too, so that no entry escapes by moving.
pub(super) struct Flush {
    pub(super) selector: Selector,
    pub(super) removed: u64,
    pub(super) started: Nanos,
    sweep: Sweep,
}

impl Fdb {
    /// The live entries that `selector` picks, by VLAN and address.
    pub(crate) fn stations(&self, selector: Selector) -> Vec<Station> {
        let mut entries = Vec::new();
        for _ in 0..LISTING_PASSES {
            let moves = self.table.moves();
            entries.reverse();
            self.table
                .scan(|key, value| entries.push((key, Entry(value))));
            // Of several sightings of a key, the last stands.
            entries.reverse();
            entries.sort_by_key(|(key, _)| *key);
            entries.dedup_by_key(|(key, _)| *key);
            if self.table.moves() == moves {
                break;
            }
        }
        let epoch = self.epoch();
        entries
            .retain(|(key, entry)| epoch.is_live(*entry) && selector.matches(self, *key, *entry));
        entries
            .into_iter()
            .map(|(key, entry)| self.describe(epoch, key, entry))
            .collect()
    }

    pub(crate) fn station(&self, vlan: Vlan, address: Mac) -> Option<Station> {
        let key = key(vlan, address);
        let (entry, epoch) = (Entry(self.table.get(key)?), self.epoch());
        epoch
            .is_live(entry)
            .then(|| self.describe(epoch, key, entry))
    }

    fn describe(&self, epoch: Epoch, key: u64, entry: Entry) -> Station {
        let (vlan, address) = station_of(key);
        Station {
            vlan,
            address,
            port: self.overlays.on_port(key, entry).port(),
            remote: entry.remote(),
            age: epoch
                .age_of(entry)
                .map(|epochs| self.epoch_length().saturating_mul(epochs)),
            sticky: entry.is_sticky(),
            advertised: entry.is_advertised(),
        }
    }
}

impl Writer<'_> {
    /// Does one bounded slice of `edit`. Once that was the last, gives the entries changed.
    pub(super) fn edit(
        &mut self,
        edit: Edit,
        now: Nanos,
        counters: &mut Counters,
    ) -> Option<Result<u64, InsertError>> {
        let epoch = self.fdb.epoch();
        match edit {
            Edit::Add(entry) => {
                let (key, new) = (key(entry.vlan, entry.address), Entry::fixed(entry.port));
                let old = self.table.insert(key, new.0);
                self.fdb.touch(key);
                Some(old.map(|old| {
                    self.fdb.guards.recount(
                        self.fdb
                            .overlays
                            .on_port(key, old.map_or(Entry::NONE, Entry)),
                        new,
                    );
                    1
                }))
            }
            Edit::Remove(vlan, address) => Some(Ok(self.remove(key(vlan, address), now, counters))),
            Edit::Advertise(news) => Some(self.advertise(news, now, counters)),
            Edit::Ageing(ageing) => {
                self.set_ageing(ageing, now);
                Some(Ok(0))
            }
            Edit::Flush(selector) => {
                if self.upkeep.flush.is_none() {
                    self.forget_handed_over(selector);
                }
                let flush = self.upkeep.flush.get_or_insert(Flush {
                    selector,
                    removed: 0,
                    started: now,
                    sweep: Sweep::default(),
                });
                let keep = |key, value| !selector.matches(self.fdb, key, Entry(value));
                let count = |key, value| {
                    flush.removed +=
                        u64::from(
                            self.fdb
                                .count_removal(epoch, (key, Entry(value)), now, counters),
                        )
                };
                let done = self.table.sweep(&mut flush.sweep, FLUSH_LINES, keep, count);
                self.upkeep
                    .flush
                    .take_if(|_| done)
                    .map(|flush| Ok(flush.removed))
            }
        }
    }

    /// Gives the live entries removed: one or none.
    pub(super) fn remove(&mut self, key: u64, now: Nanos, counters: &mut Counters) -> u64 {
        let count = |value| {
            self.fdb
                .count_removal(self.fdb.epoch(), (key, Entry(value)), now, counters)
        };
        self.table.remove(key).is_some_and(count).into()
    }

    fn forget_handed_over(&mut self, selector: Selector) {
        let (waiting, epoch) = (&self.fdb.handed_over, self.fdb.epoch());
        for arrival in (0..waiting.len()).map_while(|_| waiting.pop()) {
            if !selector.matches(self.fdb, arrival.key, arrival.entry(epoch)) {
                // If another took its place, the station's next frame tries again.
                let _ = waiting.push(arrival);
            }
        }
    }
}
