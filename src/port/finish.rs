//! Doing in software the work that a frame's sender left to a device, for ports that cannot.

use super::buffer::LONGEST_FRAME;
use super::counters::{Loss, PortCounters};
use super::queues::{PortError, Transmit};
use crate::frame::finish::Segments;
use crate::frame::{Batch, Frame, FrameSet, OffloadSet};
use crate::sys::packet::kernel_offloads;

/// Gives a sender only the offloads that it takes. Each frame that is cut from a larger one counts as one sent.
pub(crate) struct FinishOffloads {
    sender: Box<dyn Transmit>,
    takes: OffloadSet,
    /// Pages that are never reached cost nothing.
    scratch: Box<[u8]>,
}

/// Wraps a sender that gives its frames to the kernel behind an offload header.
pub(super) fn for_kernel(sender: Box<dyn Transmit>) -> Box<dyn Transmit> {
    Box::new(FinishOffloads::new(sender, kernel_offloads()))
}

impl FinishOffloads {
    pub(crate) fn new(sender: Box<dyn Transmit>, takes: OffloadSet) -> FinishOffloads {
        FinishOffloads {
            sender,
            takes,
            scratch: vec![0; LONGEST_FRAME].into(),
        }
    }

    fn finish(&mut self, frame: &Frame<'_>, counters: &mut PortCounters) -> Result<(), PortError> {
        let segments = Segments::for_device(frame.data, frame.offload, self.takes);
        let Some(segments) = segments.filter(|segments| segments.len_of(0) <= self.scratch.len())
        else {
            counters.count_lost(Loss::Error, 1);
            return Ok(());
        };
        let mut next = 0;
        while next < segments.count() {
            let (mut batch, mut room) = (Batch::new(), &mut self.scratch[..]);
            while next < segments.count()
                && !batch.is_full()
                && let Some(data) = room.split_off_mut(..segments.len_of(next))
            {
                segments.write(next, data);
                batch.push(Frame {
                    remote: frame.remote,
                    offload: segments.offload_of(next),
                    ..Frame::new(data, frame.time, frame.ingress)
                });
                next += 1;
            }
            self.sender
                .transmit(&batch, FrameSet::first(batch.len()), counters)?;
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
        let is_taken =
            |frame: &Frame<'_>| frame.offload.is_finished() || self.takes.covers(frame.offload);
        let others = selection.filter(|i| !frames.get(i).is_none_or(is_taken));
        for part in selection.split_at_each(others) {
            match (part & others).of(frames).next() {
                Some(frame) => self.finish(frame, counters)?,
                None => self.sender.transmit(frames, part, counters)?,
            }
        }
        Ok(())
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
