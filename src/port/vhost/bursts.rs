//! Taking a DPDK driver's bursts whole from a packed ring.
//!
//! Such a ring shows each frame as soon as it is added, so a quick look catches half a burst. Bursts that are cut
//! shuffle the driver's pool of buffers, which defeats its processor's prefetching and slows it by a tenth.

use crate::frame::{BATCH, Nanos};

/// The burst of nearly all DPDK programs.
const BURST: usize = 32;
/// The longest that part of a burst waits for the rest.
const PATIENCE: Nanos = 20_000;
/// Frames wait only while the score is at least the first of these. Other drivers hardly ever reach it.
const SCORES: std::ops::RangeInclusive<u8> = 2..=8;

#[derive(Default)]
pub(super) struct Bursts {
    /// Rises when the frames in the ring end at a multiple of [`BURST`], and falls when they do not.
    score: u8,
    waiting_since: Option<Nanos>,
}

impl Bursts {
    /// How many of the `available` frames from the ring's `position` on to take now. The worker's own time
    /// stands still while a queue has more, so the wait needs a `clock`.
    #[inline(always)]
    pub(super) fn ready(
        &mut self,
        position: usize,
        available: usize,
        clock: impl FnOnce() -> Nanos,
    ) -> usize {
        let excess = (position + available) % BURST;
        let mut ready = available;
        if SCORES.contains(&self.score) {
            if excess < available {
                ready -= excess;
            } else {
                let now = clock();
                if now < *self.waiting_since.get_or_insert(now) + PATIENCE {
                    return 0;
                }
            }
        }
        self.waiting_since = None;
        // A full batch does not show where the frames end.
        self.score = match excess {
            _ if available == BATCH => self.score,
            0 => (self.score + 1).min(*SCORES.end()),
            _ => self.score.saturating_sub(1),
        };
        ready
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn part_of_a_burst_waits_briefly_and_only_behind_whole_ones() {
        let (mut bursts, mut position) = (Bursts::default(), 0);
        let mut take = |(available, now)| {
            let ready = bursts.ready(position, available, || now);
            position += ready;
            ready
        };
        let training = [(64, 0), (64, 0), (5, 0), (27, 0), (32, 0), (32, 0)];
        assert_eq!(training.map(&mut take), [64, 64, 5, 27, 32, 32]);
        let looks = [
            (7, 100),
            (40, 200),
            (8, 300),
            (8, 20_299),
            (8, 20_300),
            (1, 20_301),
        ];
        assert_eq!(looks.map(&mut take), [0, 32, 0, 0, 8, 1]);
    }
}
