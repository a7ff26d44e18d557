//! One worker's new stations that wait for the table's writer, or for room in its queue.
//!
//! Lookups do not search the list, so frames to a station are flooded until it has been entered.

use std::collections::VecDeque;

use super::entry::Entry;
use super::table::{Fdb, Sighting};
use super::writer::FdbWriter;
use crate::bridge::counters::Counters;
use crate::bridge::verdict::Learning;

/// A list holds as many stations as the table, within these limits. Pages that are never reached cost nothing.
const LEAST: usize = 1 << 12;
const MOST: usize = 1 << 20;
/// The most stations entered for one frame, so that a worker which is seldom the writer still catches up.
const ENTERED_A_FRAME: usize = 4;
/// A station's slots are prefetched when this many are ahead of it.
const PREFETCHED: usize = 8;

pub(in crate::bridge) struct WaitingList(VecDeque<Sighting>);

impl Fdb {
    pub(in crate::bridge) fn waiting_list(&self) -> WaitingList {
        WaitingList(VecDeque::with_capacity(
            self.table.capacity().clamp(LEAST, MOST),
        ))
    }
}

impl WaitingList {
    #[inline(always)]
    pub(in crate::bridge) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(in crate::bridge) fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns false if the list is full.
    pub(super) fn push(&mut self, sighting: Sighting) -> bool {
        if self.0.is_empty() {
            // This returns to the start of the buffer, so only the longest backlog so far takes memory.
            self.0.clear();
        }
        let has_room = self.0.len() < self.0.capacity();
        if has_room {
            self.0.push_back(sighting);
        }
        has_room
    }

    pub(in crate::bridge) fn refuse_all(&mut self, counters: &mut Counters) {
        for _ in self.0.drain(..) {
            counters.count(Learning::QueueFull);
        }
    }
}

impl FdbWriter<'_> {
    /// Enters one frame's share of the waiting stations, as far as the queue has room.
    #[inline]
    pub(in crate::bridge) fn take_waiting(
        &mut self,
        list: &mut WaitingList,
        counters: &mut Counters,
    ) {
        for _ in 0..ENTERED_A_FRAME {
            let Some(sighting) = self.has_room().then(|| list.0.pop_front()).flatten() else {
                return;
            };
            if let Some(later) = list.0.get(PREFETCHED) {
                self.fdb.table.prepare_insertion(later.key);
            }
            self.enter(sighting, counters);
        }
    }

    fn enter(&mut self, sighting: Sighting, counters: &mut Counters) {
        let fdb = self.fdb;
        if fdb.is_flushed(
            sighting.key,
            sighting.entry(fdb.epoch()),
            sighting.generation,
        ) {
            return;
        }
        // Others of its port may have been entered since it was checked.
        let entry = || fdb.table.get(sighting.key).map_or(Entry::NONE, Entry);
        if fdb.is_over_limit(sighting, Entry::NONE) && fdb.is_over_limit(sighting, entry()) {
            counters.count(Learning::PortFull);
        } else {
            self.entered += 1;
            self.learn(sighting, counters);
        }
    }
}
