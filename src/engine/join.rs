//! Whole copies of frames that have a tail, for the senders and observers that need one slice.

use crate::frame::{BATCH, BATCH_BYTES, Batch, Frame, FrameSet, LONGEST_FROM_PEER};
use crate::port::{PortCounters, PortError, Transmit};

/// Room for a batch, with a tag added to each frame. Pages that are never reached cost nothing.
#[derive(Default)]
pub(super) struct Joiner(Box<[u8]>);

impl Joiner {
    pub(super) fn new() -> Joiner {
        Joiner(vec![0; BATCH_BYTES + LONGEST_FROM_PEER + 4 * BATCH].into())
    }

    #[inline(never)]
    pub(super) fn transmit(
        &mut self,
        sender: &mut dyn Transmit,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        sender.transmit(&self.join(frames, selection), selection, counters)
    }

    /// The same batch, in which no frame of `selection` has a tail.
    pub(super) fn join<'a>(&'a mut self, frames: &[Frame<'a>], selection: FrameSet) -> Batch<'a> {
        let mut room = &mut self.0[..];
        let join = |(position, frame): (usize, &Frame<'a>)| {
            if frame.tail.is_none() || !selection.contains(position) {
                return *frame;
            }
            let data = room.split_off_mut(..frame.len()).unwrap_or_default();
            frame.copy_to(data);
            Frame {
                data,
                tail: None,
                ..*frame
            }
        };
        frames.iter().take(BATCH).enumerate().map(join).collect()
    }
}
