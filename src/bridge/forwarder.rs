//! One worker's path through the bridge.
//!
//! A batch's sources and destinations are all looked up first, so that their cache misses overlap.
//! The frames are then decided in order, and whenever one changes the table, the results held for
//! the later ones are corrected. Verdicts are therefore those of frames that came one at a time.

use std::sync::Arc;

use super::counters::Counters;
use super::edit::Edit;
use super::entry::{Entry, Epoch, key};
use super::fdb::{Fdb, Writer};
use super::rules::Rules;
use super::verdict::{DropReason, Flood, Learning, Outcome, Verdict};
use crate::cuckoo::InsertError;
use crate::frame::{BATCH, Frame, Header, Mac, Nanos, PortId};

/// Every value that an entry's port field can take, so that indexing by it needs no check.
const PORT_FIELD: usize = 1 << 12;
/// Rounds of a batch's worth of steps that an idle worker gives a queue before it calls it stuck.
const IDLE_ROUNDS: u32 = 4096;

pub(crate) struct Forwarder {
    fdb: Arc<Fdb>,
    rules: Arc<Rules>,
    /// The latest time seen, and the end of its epoch.
    now: Nanos,
    epoch_end: Nanos,
    ageing_due: bool,
    idle_rounds: u32,
    work: Box<Work>,
}

/// The batch in hand, and the running counts.
#[repr(C, align(64))]
struct Work {
    sources: Lookups,
    destinations: Lookups,
    ingress: [PortId; BATCH],
    outcomes: [Outcome; BATCH],
    /// For each port, the frames it gets, exclusive-or `flooded`.
    egress: [u64; PORT_FIELD],
    flooded: u64,
    counters: Counters,
}

#[repr(C)]
struct Lookups {
    keys: [u64; BATCH],
    entries: [u16; BATCH],
}

impl Lookups {
    const EMPTY: Lookups = Lookups {
        keys: [0; BATCH],
        entries: [0; BATCH],
    };

    #[inline(always)]
    fn correct(&mut self, key: u64, entry: Entry) {
        for (known, value) in self.keys.iter().zip(&mut self.entries) {
            *value = if *known == key { entry.0 } else { *value };
        }
    }
}

impl Forwarder {
    pub(crate) fn new(fdb: Arc<Fdb>, rules: Arc<Rules>) -> Forwarder {
        let work = Box::new(Work {
            sources: Lookups::EMPTY,
            destinations: Lookups::EMPTY,
            ingress: [PortId::default(); BATCH],
            outcomes: [Outcome::default(); BATCH],
            egress: [0; PORT_FIELD],
            flooded: 0,
            counters: Counters::default(),
        });
        Forwarder {
            fdb,
            rules,
            now: 0,
            epoch_end: 0,
            ageing_due: false,
            idle_rounds: 0,
            work,
        }
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.work.counters
    }

    pub(crate) fn swap_rules(&mut self, rules: &mut Arc<Rules>) {
        std::mem::swap(&mut self.rules, rules);
    }

    /// Does one bounded slice of `edit`, if the table's writer is free. Once that was the last,
    /// gives the number of entries changed.
    pub(crate) fn edit(&mut self, edit: Edit) -> Option<Result<u64, InsertError>> {
        self.idle_rounds = 0;
        self.fdb.try_writer()?.edit(edit, &mut self.work.counters)
    }

    /// When [`Forwarder::advance`] will next have something to do.
    pub(crate) fn next_upkeep(&self) -> Nanos {
        if self.ageing_due {
            self.now
        } else {
            self.epoch_end
        }
    }

    /// Moves the clock on to `now`, never back, and does one bounded slice of the ageing that is
    /// due. Returns whether another call would do more.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) -> bool {
        if now >= self.epoch_end {
            (self.now, self.epoch_end, self.ageing_due) = (now, self.fdb.epoch_end(now), true);
        }
        if self.ageing_due
            && let Some(mut writer) = self.fdb.try_writer()
        {
            self.ageing_due = writer.age(self.now, &mut self.work.counters);
            return self.ageing_due;
        }
        false
    }

    /// Serves the queue as one batch of frames would. Returns whether another call would help.
    pub(crate) fn idle(&mut self) -> bool {
        if !self.fdb.has_backlog() || self.idle_rounds >= IDLE_ROUNDS {
            return false;
        }
        let Some(mut writer) = self.fdb.try_writer() else {
            return false;
        };
        self.idle_rounds += 1;
        for _ in 0..BATCH {
            writer.take_handed_over(&mut self.work.counters);
            writer.step(self.rules.ops_per_packet, &mut self.work.counters);
        }
        drop(writer);
        self.fdb.has_backlog()
    }

    /// Decides the first of `frames`, after [`Forwarder::advance`] to its time, and those behind it
    /// up to the end of the batch or of the ageing epoch. Returns how many that was.
    pub(crate) fn switch(&mut self, frames: &[Frame<'_>]) -> usize {
        let (fdb, rules, work) = (&*self.fdb, &*self.rules, &mut *self.work);
        self.idle_rounds = 0;
        work.egress[..rules.ports].fill(0);
        work.flooded = 0;
        work.outcomes = [Outcome::default(); BATCH];
        let count = work.look_up(fdb, frames, self.epoch_end);

        // Read after the entries, so that none of them is from a later epoch.
        let epoch = fdb.epoch();
        let mut writer = if fdb.has_backlog() {
            fdb.try_writer()
        } else {
            None
        };
        let mut next = 0;
        while next < count {
            if writer.is_none() || !fdb.has_backlog() {
                let run = work.forward_known(epoch, next, count);
                let queue_len = if writer.is_none() { fdb.queue_len() } else { 0 };
                work.sample_queue(queue_len, run);
                next += run;
            }
            let Some(frame) = frames[..count].get(next) else {
                break;
            };
            work.decide(fdb, rules, &mut writer, frame, next);
            if let Some(writer) = &mut writer {
                writer.take_handed_over(&mut work.counters);
                work.sample_queue(writer.queue_len(), 1);
                writer.step(rules.ops_per_packet, &mut work.counters);
            } else {
                work.sample_queue(fdb.queue_len(), 1);
            }
            next += 1;
        }
        count
    }

    /// Each port that gets some of the frames just switched, with one bit for each of those.
    #[inline]
    pub(crate) fn egress(&self) -> impl Iterator<Item = (PortId, u64)> {
        let selections = self.work.egress[..self.rules.ports]
            .iter()
            .map(|frames| frames ^ self.work.flooded);
        (0..)
            .map(PortId)
            .zip(selections)
            .filter(|(_, frames)| *frames != 0)
    }

    /// What became of each of the frames just switched.
    pub(crate) fn outcomes(&self) -> &[Outcome; BATCH] {
        &self.work.outcomes
    }
}

impl Work {
    #[inline(always)]
    fn look_up(&mut self, fdb: &Fdb, frames: &[Frame<'_>], epoch_end: Nanos) -> usize {
        let (mut count, mut valid, mut unicast) = (0, 0, 0);
        for (i, frame) in frames.iter().enumerate().take(BATCH) {
            if frame.time >= epoch_end && i > 0 {
                break;
            }
            count += 1;
            self.ingress[i] = frame.ingress;
            // No station has the key zero, so nothing is ever found or corrected for it.
            (self.sources.keys[i], self.destinations.keys[i]) = (0, 0);
            if let Some(header) =
                Header::parse(frame.data).filter(|header| header.source.is_station())
            {
                self.sources.keys[i] = key(header.vlan, header.source);
                self.destinations.keys[i] = key(header.vlan, header.destination);
                valid |= 1 << i;
                unicast |= u64::from(!header.destination.is_group()) << i;
            }
        }
        fdb.table
            .find(&self.sources.keys, valid, &mut self.sources.entries);
        fdb.table.find(
            &self.destinations.keys,
            unicast,
            &mut self.destinations.entries,
        );
        count
    }

    /// Forwards the run of frames from `first` on that go from a current station to a known one on
    /// another port. Returns its length.
    #[inline(always)]
    fn forward_known(&mut self, epoch: Epoch, first: usize, end: usize) -> usize {
        let mut next = first;
        while next < end.min(BATCH) {
            let (ingress, destination) =
                (self.ingress[next], Entry(self.destinations.entries[next]));
            if Entry(self.sources.entries[next]) != epoch.seen_on(ingress)
                || !epoch.is_live(destination)
                || destination.port() == ingress
            {
                break;
            }
            self.egress[destination.port().index()] |= 1 << next;
            next += 1;
        }
        self.counters.forwarded += (next - first) as u64;
        next - first
    }

    #[inline(always)]
    fn sample_queue(&mut self, length: usize, frames: usize) {
        if frames > 0 {
            self.counters
                .queue_lengths
                .saturating_record_n(length as u64, frames as u64);
        }
    }

    /// The forwarding rules in full, for the frame at position `i`.
    fn decide<'a>(
        &mut self,
        fdb: &'a Fdb,
        rules: &Rules,
        writer: &mut Option<Writer<'a>>,
        frame: &Frame<'_>,
        i: usize,
    ) {
        let mut learning = Learning::Unchanged;
        let verdict = match Header::parse(frame.data) {
            None => Verdict::Drop(DropReason::Runt),
            Some(header) if !header.source.is_station() => Verdict::Drop(DropReason::InvalidSource),
            Some(header) => {
                if header.destination != Mac::PAUSE
                    && rules.learning.get(frame.ingress.index()) == Some(&true)
                {
                    learning = self.learn(fdb, writer, i);
                }
                self.route(fdb.epoch(), rules, header.destination, i)
            }
        };
        match verdict {
            Verdict::Forward => self.counters.forwarded += 1,
            Verdict::Flood(_) => self.counters.flooded += 1,
            Verdict::Drop(reason) => self.counters.dropped[reason as usize] += 1,
        }
        self.outcomes[i] = Outcome { verdict, learning };
    }

    fn learn<'a>(&mut self, fdb: &'a Fdb, writer: &mut Option<Writer<'a>>, i: usize) -> Learning {
        let (key, old) = (self.sources.keys[i], Entry(self.sources.entries[i]));
        let (new, learning) = fdb.learn(key, old, self.ingress[i], writer, &mut self.counters);
        if new != old {
            self.sources.correct(key, new);
            self.destinations.correct(key, new);
        }
        learning
    }

    fn route(&mut self, epoch: Epoch, rules: &Rules, destination: Mac, i: usize) -> Verdict {
        let (ingress, entry) = (self.ingress[i], Entry(self.destinations.entries[i]));
        if !destination.is_group() {
            if !epoch.is_live(entry) {
                return self.flood(rules, Flood::UnknownUnicast, i);
            }
            if entry.port() == ingress {
                return Verdict::Drop(DropReason::SamePort);
            }
            self.egress[entry.port().index()] |= 1 << i;
            return Verdict::Forward;
        }
        if destination == Mac::BROADCAST {
            return self.flood(rules, Flood::Broadcast, i);
        }
        match (destination.reserved(), &rules.groups) {
            (Some(octet), _) if rules.pass_reserved >> octet & 1 == 0 => {
                Verdict::Drop(DropReason::Reserved)
            }
            (None, Some(groups)) if !destination.is_link_control() => {
                if groups.select(destination, ingress, &mut self.counters, |port| {
                    self.egress[port] |= 1 << i
                }) {
                    Verdict::Flood(Flood::Multicast)
                } else {
                    Verdict::Drop(DropReason::NoListener)
                }
            }
            _ => self.flood(rules, Flood::Multicast, i),
        }
    }

    fn flood(&mut self, rules: &Rules, kind: Flood, i: usize) -> Verdict {
        if rules.present_ports < 2 {
            return Verdict::Drop(if kind == Flood::Multicast {
                DropReason::NoListener
            } else {
                DropReason::NoEgress
            });
        }
        self.flooded |= 1 << i;
        self.egress[self.ingress[i].index() % PORT_FIELD] |= 1 << i;
        Verdict::Flood(kind)
    }
}
