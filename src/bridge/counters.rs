//! What one worker's bridge has counted. Plain numbers: no other thread touches them.

use hdrhistogram::Histogram;

use super::ports::PortCounts;
use super::verdict::{DropReason, Learning};
use crate::cuckoo::Options;
use crate::frame::PortId;

#[derive(Clone, Debug)]
pub(crate) struct Counters {
    pub(crate) forwarded: u64,
    pub(crate) flooded: u64,
    pub(crate) dropped: [u64; DropReason::ALL.len()],
    pub(crate) learned: u64,
    pub(crate) moved: u64,
    pub(crate) aged: u64,
    /// Frames whose new source found the table or its queue full.
    pub(crate) refused: u64,
    /// The part of `refused` that is due to the queue.
    pub(crate) overflows: u64,
    /// Frames whose new source found its port at its limit.
    pub(crate) limited: u64,
    pub(crate) flaps: u64,
    pub(crate) snooping: SnoopingCounters,
    /// Counted for each port whose mask is asked, as is `false_accepts`.
    pub(crate) mask_rejected: u64,
    pub(crate) false_accepts: u64,
    pub(crate) rejected_by: PortCounts,
    pub(crate) falsely_accepted_by: PortCounts,
    /// One sample a frame, after its source is learned and before its steps.
    pub(crate) queue_lengths: Histogram<u64>,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct SnoopingCounters {
    /// New memberships, and leaves that were heeded.
    pub(crate) joins: u64,
    pub(crate) leaves: u64,
    /// Timers that ran out, those of router ports too.
    pub(crate) expired: u64,
    pub(crate) refused: u64,
    pub(crate) malformed: u64,
    /// The switch's own.
    pub(crate) queries: u64,
}

impl SnoopingCounters {
    pub(crate) fn each(&mut self) -> [(&'static str, &mut u64); 6] {
        [
            ("joins", &mut self.joins),
            ("leaves", &mut self.leaves),
            ("expired", &mut self.expired),
            ("refused", &mut self.refused),
            ("malformed", &mut self.malformed),
            ("queries", &mut self.queries),
        ]
    }
}

impl Default for Counters {
    fn default() -> Counters {
        Counters {
            forwarded: 0,
            flooded: 0,
            dropped: [0; DropReason::ALL.len()],
            learned: 0,
            moved: 0,
            aged: 0,
            refused: 0,
            overflows: 0,
            mask_rejected: 0,
            false_accepts: 0,
            limited: 0,
            flaps: 0,
            snooping: SnoopingCounters::default(),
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
        self.forwarded += other.forwarded;
        self.flooded += other.flooded;
        self.dropped
            .iter_mut()
            .zip(other.dropped)
            .for_each(|(sum, count)| *sum += count);
        self.learned += other.learned;
        self.moved += other.moved;
        self.aged += other.aged;
        self.refused += other.refused;
        self.overflows += other.overflows;
        self.mask_rejected += other.mask_rejected;
        self.false_accepts += other.false_accepts;
        self.limited += other.limited;
        self.flaps += other.flaps;
        self.rejected_by.add(&other.rejected_by);
        self.falsely_accepted_by.add(&other.falsely_accepted_by);
        for ((_, sum), (_, count)) in self
            .snooping
            .each()
            .into_iter()
            .zip({ other.snooping }.each())
        {
            *sum += *count;
        }
        // Adding fails only between histograms of different bounds.
        let _ = self.queue_lengths.add(&other.queue_lengths);
    }

    /// For one word of ports, those whose mask rejected a frame and those whose mask should have.
    #[inline]
    pub(super) fn count_sifted(&mut self, word: usize, rejected: u64, false_accepts: u64) {
        self.mask_rejected += u64::from(rejected.count_ones());
        self.false_accepts += u64::from(false_accepts.count_ones());
        self.rejected_by.count(word, rejected);
        self.falsely_accepted_by.count(word, false_accepts);
    }

    pub(super) fn reset_port(&mut self, port: PortId) {
        self.rejected_by.reset(port);
        self.falsely_accepted_by.reset(port);
    }

    pub(super) fn count(&mut self, learning: Learning) -> Learning {
        match learning {
            Learning::Unchanged | Learning::HandedOver => {}
            Learning::Learned => self.learned += 1,
            Learning::Moved => self.moved += 1,
            Learning::PortFull => self.limited += 1,
            Learning::TableFull => self.refused += 1,
            Learning::QueueFull => {
                self.refused += 1;
                self.overflows += 1;
            }
        }
        learning
    }
}
