//! Doing in software the work that a frame's sender left to a device, for ports that cannot.

use super::buffer::LONGEST_FRAME;
use super::counters::{Loss, PortCounters};
use super::queues::{PortError, Transmit};
use crate::frame::finish::Segments;
use crate::frame::{Frame, FrameSet};

/// Gives a sender only finished frames. Each segment of a large frame counts as one sent.
pub(crate) struct FinishOffloads {
    sender: Box<dyn Transmit>,
    /// Pages that are never reached cost nothing.
    scratch: Box<[u8]>,
}

impl FinishOffloads {
    pub(crate) fn new(sender: Box<dyn Transmit>) -> FinishOffloads {
        FinishOffloads {
            sender,
            scratch: vec![0; LONGEST_FRAME].into(),
        }
    }

    fn finish(&mut self, frame: &Frame<'_>, counters: &mut PortCounters) -> Result<(), PortError> {
        let segments = Segments::new(frame.data, frame.offload);
        let Some(segments) = segments.filter(|segments| segments.len_of(0) <= self.scratch.len())
        else {
            counters.count_lost(Loss::Error, 1);
            return Ok(());
        };
        for segment in 0..segments.count() {
            let data = &mut self.scratch[..segments.len_of(segment)];
            segments.write(segment, data);
            self.sender.transmit(
                &[Frame::new(data, frame.time, frame.ingress)],
                FrameSet::only(0),
                counters,
            )?;
        }
        Ok(())
    }
}

impl Transmit for FinishOffloads {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        let unfinished = selection.filter(|i| {
            frames
                .get(i)
                .is_some_and(|frame| !frame.offload.is_finished())
        });
        let mut left = selection & !unfinished;
        for position in unfinished.positions() {
            let earlier = left & FrameSet::first(position);
            if !earlier.is_empty() {
                self.sender.transmit(frames, earlier, counters)?;
            }
            left = left & !earlier;
            self.finish(&frames[position], counters)?;
        }
        if left.is_empty() {
            Ok(())
        } else {
            self.sender.transmit(frames, left, counters)
        }
    }

    fn flush(&mut self, counters: &mut PortCounters) -> Result<bool, PortError> {
        self.sender.flush(counters)
    }

    fn has_backlog(&self) -> bool {
        self.sender.has_backlog()
    }

    fn discard_backlog(&mut self, counters: &mut PortCounters) {
        self.sender.discard_backlog(counters);
    }

    fn unsent_bytes(&self) -> usize {
        self.sender.unsent_bytes()
    }
}
