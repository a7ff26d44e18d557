//! Polling a busy peer less often, as a network card moderates its interrupts.
//!
//! Each look at a ring takes a cache line from the peer's core, and each batch has a fixed cost on both
//! sides. So under a fast stream of short batches, the receiver pauses while frames gather.

use crate::frame::{BATCH, Nanos};

/// The frames that a pause is meant to gather.
const GATHERED: u64 = 100;
/// A stream that would need a longer pause gets none.
const LONGEST_PAUSE: Nanos = 50_000;
/// After a pause that gathered too little, as when the peer was waiting for answers, this many are left out.
const BACKOFF: u32 = 1024;

#[derive(Default)]
pub(super) struct Moderation {
    /// When the queues were last found drained, and the frames since then.
    drained: Nanos,
    frames: u64,
    short_batches: u32,
    /// The end of the pause that began then, or zero.
    pause_end: Nanos,
    backoff: u32,
}

impl Moderation {
    #[inline(always)]
    pub(super) fn is_paused(&self, now: Nanos) -> bool {
        now < self.pause_end
    }

    /// Notes a batch from one of `queues` queues.
    #[inline]
    pub(super) fn record(&mut self, now: Nanos, frames: usize, queues: u32) {
        self.frames += frames as u64;
        self.short_batches = if frames < BATCH {
            self.short_batches + 1
        } else {
            0
        };
        // One short batch may only have reached the ring's end.
        if self.short_batches < 2 * queues {
            return;
        }
        if self.pause_end != 0 && self.frames < GATHERED * 3 / 4 {
            self.backoff = BACKOFF;
        }
        let pause = now.saturating_sub(self.drained).saturating_mul(GATHERED) / self.frames.max(1);
        let pauses = self.backoff == 0 && pause <= LONGEST_PAUSE && self.frames >= BATCH as u64 / 2;
        *self = Moderation {
            drained: now,
            pause_end: if pauses { now + pause } else { 0 },
            backoff: self.backoff.saturating_sub(1),
            ..Moderation::default()
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 100 ms spent in pauses, and the longest, when a burst comes every `period` while fewer
    /// than `window` frames wait.
    fn pauses(period: Nanos, burst: usize, window: usize) -> (f64, Nanos) {
        let (mut moderation, mut waiting) = (Moderation::default(), 0);
        let (mut paused, mut longest) = (0, 0);
        for now in (1000..100_000_000).step_by(1000) {
            if now % period == 0 && waiting < window {
                waiting += burst;
            }
            if moderation.is_paused(now) {
                paused += 1000;
                longest = longest.max(moderation.pause_end - now);
            } else if waiting > 0 {
                let frames = waiting.min(BATCH);
                moderation.record(now, frames, 1);
                waiting -= frames;
            }
        }
        (f64::from(paused) / 1e8, longest)
    }

    #[test]
    fn only_a_fast_stream_that_does_not_wait_for_answers_is_paused_for() {
        let (share, longest) = pauses(8000, 32, 1024);
        assert!(
            share > 0.5 && longest <= LONGEST_PAUSE,
            "{share}, {longest}"
        );
        assert_eq!(pauses(32_000, 32, 1024).0, 0.0);
        assert_eq!(pauses(1000, 1, 1).0, 0.0);
        assert!(pauses(4000, 32, 32).0 < 0.01);
    }
}
