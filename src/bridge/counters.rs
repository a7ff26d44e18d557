//! What one worker's bridge has counted. Plain numbers: no other thread touches them.

use hdrhistogram::Histogram;

use super::verdict::{DropReason, Learning};
use crate::cuckoo::Options;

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
    /// Counted for each port that has a list, as is `false_accepts`.
    pub(crate) mask_rejected: u64,
    pub(crate) false_accepts: u64,
    /// One sample a frame, after its source is learned and before its steps.
    pub(crate) queue_lengths: Histogram<u64>,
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
        // Adding fails only between histograms of different bounds.
        let _ = self.queue_lengths.add(&other.queue_lengths);
    }

    pub(super) fn count(&mut self, learning: Learning) -> Learning {
        match learning {
            Learning::Unchanged | Learning::HandedOver => {}
            Learning::Learned => self.learned += 1,
            Learning::Moved => self.moved += 1,
            Learning::TableFull => self.refused += 1,
            Learning::QueueFull => {
                self.refused += 1;
                self.overflows += 1;
            }
        }
        learning
    }
}
