//! Frames kept in memory, in room that is set aside once.

use crate::frame::{BATCH, Batch, Frame, Nanos, PortId};

#[derive(Clone, Copy)]
struct Stored {
    time: Nanos,
    start: usize,
    len: u32,
    wire_len: u32,
    ingress: PortId,
}

pub(crate) struct Block {
    bytes: Vec<u8>,
    frames: Vec<Stored>,
}

impl Block {
    /// Makes room for `bytes` bytes in at most `frames` frames. Unused room costs no memory.
    pub(crate) fn with_room(bytes: usize, frames: usize) -> Block {
        Block {
            bytes: Vec::with_capacity(bytes),
            frames: Vec::with_capacity(frames),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.frames.len()
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.frames.clear();
    }

    /// Makes room for `frame` too, if there is memory.
    pub(crate) fn grow_for(&mut self, frame: &Frame<'_>) -> bool {
        self.bytes.try_reserve(frame.data.len()).is_ok() && self.frames.try_reserve(1).is_ok()
    }

    /// Copies `frame` in, if there is room.
    #[inline]
    pub(crate) fn push(&mut self, frame: &Frame<'_>) -> bool {
        let start = self.bytes.len();
        let fits = self.frames.len() < self.frames.capacity()
            && frame.data.len() <= self.bytes.capacity() - start;
        if fits {
            self.bytes.extend_from_slice(frame.data);
            let Frame {
                time,
                wire_len,
                ingress,
                ..
            } = *frame;
            self.frames.push(Stored {
                time,
                start,
                len: frame.data.len() as u32,
                wire_len,
                ingress,
            });
        }
        fits
    }

    /// Lends frames from number `first` on to the empty `batch`, with `delay` added to their times.
    #[inline]
    pub(crate) fn lend<'a>(&'a self, first: usize, delay: Nanos, batch: &mut Batch<'a>) {
        let stored = self.frames.get(first..).unwrap_or_default();
        batch.extend(stored.iter().take(BATCH - batch.len()).map(|stored| {
            let start = stored.start;
            let data = self
                .bytes
                .get(start..start + stored.len as usize)
                .unwrap_or_default();
            Frame {
                wire_len: stored.wire_len,
                ..Frame::new(data, stored.time.saturating_add(delay), stored.ingress)
            }
        }));
    }
}
