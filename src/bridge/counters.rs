//! What one worker's forwarder has counted. These are plain numbers: no other thread touches them.

use hdrhistogram::Histogram;

use super::port_set::PortCounts;
use super::verdict::{DropReason, Learning};
use crate::counters::{Count, counters};
use crate::cuckoo::Options;
use crate::frame::membership::Flaw;
use crate::frame::{PortId, PortMask};

counters! {
    /// Changes to the forwarding table, and refusals of them.
    pub(crate) struct FdbCounters {
        pub(crate) learned: u64,
        pub(crate) moved: u64,
        pub(crate) aged: u64,
        /// Frames whose new source found the table or its queue full.
        pub(crate) refused: u64,
        /// Frames whose new source found its port at its limit.
        pub(crate) limited: u64,
        /// Stations that moved often enough to be taken for a loop.
        pub(crate) flaps: u64 => "flapped",
    }
}

counters! {
    /// A multicast frame counts once for each port whose mask is asked.
    pub(crate) struct MaskCounters {
        pub(crate) rejected: u64,
        pub(crate) false_accepts: u64,
    }
}

counters! {
    pub(crate) struct SnoopingCounters {
        /// New memberships.
        pub(crate) joins: u64,
        /// Leaves that were heeded.
        pub(crate) leaves: u64,
        /// Timers that ran out, those of router ports too.
        pub(crate) expired: u64,
        pub(crate) refused: u64,
        /// Times that a port's list of sources had no room, so that it gets more than it asked for.
        #[serde(default)]
        pub(crate) sources_ignored: u64,
        pub(crate) malformed: u64,
        /// Queries that the switch itself sent.
        pub(crate) queries: u64,
    }
}

counters! {
    /// The IGMP and MLD messages that were ignored as malformed, by [`Flaw`].
    pub(crate) struct FlawCounters {
        truncated: u64,
        checksum: u64,
        ip_checksum: u64,
        fragment: u64,
        query_source: u64,
    }
}

counters! {
    pub(crate) struct NeighbourCounters {
        pub(crate) learned: u64,
        /// Addresses that went to another station, or between this switch and another.
        pub(crate) moved: u64,
        pub(crate) aged: u64,
        /// Claims that found their port or the table at its limit.
        pub(crate) refused: u64,
        /// Addresses that moved often enough to be taken for duplicates.
        pub(crate) duplicates: u64,
        /// Requests that were neither answered nor flooded, but left to their target.
        pub(crate) directed: u64,
    }
}

impl FlawCounters {
    pub(super) fn count(&mut self, flaw: Flaw) {
        *match flaw {
            Flaw::Truncated => &mut self.truncated,
            Flaw::Checksum => &mut self.checksum,
            Flaw::IpChecksum => &mut self.ip_checksum,
            Flaw::Fragment => &mut self.fragment,
            Flaw::QuerySource => &mut self.query_source,
        } += 1;
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Counters {
    pub(crate) forwarded: u64,
    pub(crate) flooded: u64,
    pub(crate) dropped: [u64; DropReason::ALL.len()],
    pub(crate) fdb: FdbCounters,
    /// The part of `fdb.refused` that is due to the queue.
    pub(crate) overflows: u64,
    pub(crate) snooping: SnoopingCounters,
    pub(crate) malformed: FlawCounters,
    pub(crate) neighbours: NeighbourCounters,
    pub(crate) mask: MaskCounters,
    pub(crate) rejected_by: PortCounts,
    pub(crate) falsely_accepted_by: PortCounts,
    /// One sample a frame, after its source is learned and before its steps.
    pub(crate) queue_lengths: Histogram<u64>,
}

impl Default for Counters {
    fn default() -> Counters {
        Counters {
            forwarded: 0,
            flooded: 0,
            dropped: [0; DropReason::ALL.len()],
            fdb: FdbCounters::default(),
            overflows: 0,
            snooping: SnoopingCounters::default(),
            malformed: FlawCounters::default(),
            neighbours: NeighbourCounters::default(),
            mask: MaskCounters::default(),
            rejected_by: PortCounts::default(),
            falsely_accepted_by: PortCounts::default(),
            queue_lengths: Histogram::new_with_max(*Options::QUEUE_SIZE.end() as u64, 3)
                .expect("the bounds are constants"),
        }
    }
}

impl Counters {
    pub(crate) fn frames(&self) -> u64 {
        self.forwarded + self.flooded + self.dropped.iter().sum::<u64>()
    }

    pub(crate) fn add(&mut self, other: &Counters) {
        let Counters {
            forwarded,
            flooded,
            dropped,
            fdb,
            overflows,
            snooping,
            malformed,
            neighbours,
            mask,
            rejected_by,
            falsely_accepted_by,
            queue_lengths,
        } = other;
        self.forwarded += forwarded;
        self.flooded += flooded;
        for (sum, count) in self.dropped.iter_mut().zip(dropped) {
            *sum += count;
        }
        self.fdb.add(fdb);
        self.overflows += overflows;
        self.snooping.add(snooping);
        self.malformed.add(malformed);
        self.neighbours.add(neighbours);
        self.mask.add(mask);
        self.rejected_by.add(rejected_by);
        self.falsely_accepted_by.add(falsely_accepted_by);
        // Adding fails only between histograms of different bounds.
        let _ = self.queue_lengths.add(queue_lengths);
    }

    /// Counts, in one word of ports, those whose mask rejected a frame and those whose mask should have.
    #[inline(always)]
    pub(super) fn count_masked(
        &mut self,
        word: usize,
        rejected: PortMask,
        false_accepts: PortMask,
    ) {
        self.mask.rejected += rejected.len();
        self.mask.false_accepts += false_accepts.len();
        self.rejected_by.count(word, rejected);
        self.falsely_accepted_by.count(word, false_accepts);
    }

    pub(super) fn reset_port(&mut self, port: PortId) {
        self.rejected_by.reset(port);
        self.falsely_accepted_by.reset(port);
    }

    /// Counts `learning`, and returns it.
    pub(super) fn count(&mut self, learning: Learning) -> Learning {
        match learning {
            Learning::Unchanged | Learning::Waiting | Learning::Flushing => {}
            Learning::Learned => self.fdb.learned += 1,
            Learning::Moved => self.fdb.moved += 1,
            Learning::PortFull => self.fdb.limited += 1,
            Learning::TableFull => self.fdb.refused += 1,
            Learning::QueueFull => {
                self.fdb.refused += 1;
                self.overflows += 1;
            }
        }
        learning
    }
}
