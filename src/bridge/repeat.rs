//! Passing frames on unjudged, as `replay --verbatim` does.

use super::batch::BatchState;
use super::verdict::{DropReason, Flood, Learning, Outcome, Verdict};
use crate::frame::{BATCH, Frame, FrameSet, Header, PortId};

impl BatchState {
    /// Gives all of `outputs` every frame but the runts, which no link takes. Returns the number of frames.
    #[inline(never)]
    pub(super) fn repeat(&mut self, frames: &[Frame<'_>], outputs: &[PortId]) -> usize {
        let count = frames.len().min(BATCH);
        self.clear(false);
        (
            self.received,
            self.admitted,
            self.came_tagged,
            self.lack_tag,
        ) = (
            FrameSet::first(count),
            FrameSet::EMPTY,
            FrameSet::EMPTY,
            FrameSet::EMPTY,
        );
        let mut whole = FrameSet::EMPTY;
        for (i, frame) in (0..BATCH).zip(frames) {
            let is_whole = Header::source_of(frame.data).is_some();
            let verdict = if is_whole {
                Verdict::Flood(Flood::Broadcast)
            } else {
                Verdict::Drop(DropReason::Runt)
            };
            (self.ingress[i], self.outcomes[i]) = (
                frame.ingress,
                Outcome {
                    verdict,
                    learning: Learning::Unchanged,
                },
            );
            whole |= FrameSet::only(i).provided(is_whole);
        }
        for port in outputs.iter().filter(|_| !whole.is_empty()) {
            self.egress.add(*port, whole);
        }
        self.counters.flooded += whole.len();
        self.counters.dropped[DropReason::Runt as usize] += count as u64 - whole.len();
        self.sample_queue(0, count);
        self.record_samples();
        count
    }
}
