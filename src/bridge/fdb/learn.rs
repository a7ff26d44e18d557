//! Learning from a frame's source, which any worker may do without waiting for another.

use super::entry::Entry;
use super::table::{Fdb, Sighting};
use super::waiting::WaitingList;
use super::writer::FdbWriter;
use crate::bridge::counters::Counters;
use crate::bridge::verdict::Learning;

/// The repeats in a waiting list that are allowed for however little room the table has left.
const REPEATS: usize = 4096;

impl Fdb {
    /// Records that a station, whose entry was `old`, has sent a frame. Returns its entry now.
    /// `writer` is filled in if it is needed and free.
    pub(in crate::bridge) fn learn<'a>(
        &'a self,
        sighting: Sighting,
        old: Entry,
        writer: &mut Option<FdbWriter<'a>>,
        waiting: &mut WaitingList,
        counters: &mut Counters,
    ) -> (Entry, Learning) {
        let epoch = self.epoch();
        let new = sighting.entry(epoch);
        if old == new || old.is_pinned() {
            return (old, Learning::Unchanged);
        }
        let is_over_limit = self.is_over_limit(sighting, old);
        if self.is_flushed(sighting.key, new, sighting.generation) {
            // A known station still leaves its old port. The flush then hides it, so its frames flood.
            if !is_over_limit
                && epoch.is_live(old)
                && self.table.replace(sighting.key, old.0, new.0)
            {
                let learning =
                    self.record_change(epoch, sighting.key, [old, new], sighting.time, counters);
                return (Entry::NONE, learning);
            }
            return (old, Learning::Flushing);
        }
        if is_over_limit {
            return (old, counters.count(Learning::PortFull));
        }
        if old != Entry::NONE && self.table.replace(sighting.key, old.0, new.0) {
            return (
                new,
                self.record_change(epoch, sighting.key, [old, new], sighting.time, counters),
            );
        }
        if writer.is_none() {
            *writer = self.try_writer();
        }
        // A new station does not overtake those that wait, since one of them may be itself on another port.
        let may_write = |writer: &&mut FdbWriter<'_>| {
            old != Entry::NONE
                || waiting.is_empty() && (writer.has_room() || self.refuses_on_full_queue)
        };
        match writer.as_mut().filter(may_write) {
            Some(writer) => writer.learn(sighting, counters),
            None if old == Entry::NONE && !self.has_room_behind(waiting) => {
                (old, counters.count(Learning::TableFull))
            }
            None if waiting.push(sighting) => (new, Learning::Waiting),
            // A known station keeps its entry, and its next frame tries again.
            None if epoch.is_live(old) => (old, Learning::Unchanged),
            None => (old, counters.count(Learning::QueueFull)),
        }
    }

    /// Whether a station at the end of the list might still find a slot. The list can name a station many times.
    fn has_room_behind(&self, waiting: &WaitingList) -> bool {
        let room = self.table.capacity().saturating_sub(self.table.len());
        room > 0 && waiting.len() < 2 * room + REPEATS
    }
}
