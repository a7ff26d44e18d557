//! Frames that wait, in order, for room in a peer's queue.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use crate::frame::{BATCH, Batch, Frame, FrameSet, Offload, PortId};

const MOST_FRAMES: usize = 1024;
const MOST_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Stored {
    start: u32,
    len: u32,
    offload: Offload,
}

pub(super) struct Backlog {
    /// Used as a ring, in which no frame wraps. Pages that are never reached cost nothing.
    bytes: Box<[u8]>,
    frames: VecDeque<Stored>,
    stored_bytes: usize,
}

impl Backlog {
    pub(super) fn new() -> Backlog {
        Backlog {
            bytes: vec![0; MOST_BYTES].into(),
            frames: VecDeque::with_capacity(MOST_FRAMES),
            stored_bytes: 0,
        }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.frames.len()
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// The share that is in use, as a number of bytes. Short frames run out of entries first.
    pub(super) fn used_bytes(&self) -> usize {
        self.stored_bytes
            .max(self.len() * (MOST_BYTES / MOST_FRAMES))
    }

    /// Adds a frame if there is room, and returns its bytes to be filled in.
    #[inline]
    pub(super) fn push(&mut self, len: usize, offload: Offload) -> Option<&mut [u8]> {
        let first = self.frames.front().map_or(0, |first| first.start as usize);
        let end = self
            .frames
            .back()
            .map_or(0, |last| (last.start + last.len) as usize);
        // The end stays short of the first frame, so that a full ring never looks empty.
        let start = match end < first {
            _ if self.len() == MOST_FRAMES => return None,
            true if end + len < first => end,
            false if end + len <= MOST_BYTES => end,
            false if len < first => 0,
            _ => return None,
        };
        self.frames.push_back(Stored {
            start: start as u32,
            len: len as u32,
            offload,
        });
        self.stored_bytes += len;
        self.bytes.get_mut(start..start + len)
    }

    /// Shows `send` the oldest batch, and keeps of it the frames that `send` returns. Returns whether that was none.
    pub(super) fn send_oldest(&mut self, send: impl FnOnce(&[Frame<'_>]) -> FrameSet) -> bool {
        let oldest: ArrayVec<Stored, BATCH> = self.frames.drain(..self.len().min(BATCH)).collect();
        let lend = |stored: &Stored| {
            let data = &self.bytes[stored.start as usize..][..stored.len as usize];
            Frame {
                offload: stored.offload,
                ..Frame::new(data, 0, PortId(0))
            }
        };
        let kept = send(&oldest.iter().map(lend).collect::<Batch<'_>>());
        for (position, stored) in oldest.iter().enumerate().rev() {
            if kept.contains(position) {
                self.frames.push_front(*stored);
            } else {
                self.stored_bytes -= stored.len as usize;
            }
        }
        kept.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_what_a_plain_queue_would() {
        let (mut random, mut backlog, mut model) = (
            fastrand::Rng::with_seed(1),
            Backlog::new(),
            VecDeque::<Vec<u8>>::new(),
        );
        let mut refusals = 0;
        for round in 0..2000 {
            let longest = [1, 64, 9000, 65_000][round / 50 % 4];
            for _ in 0..random.usize(..80) {
                let frame = vec![random.u8(..); random.usize(..longest)];
                match backlog.push(frame.len(), Offload::default()) {
                    Some(room) => {
                        room.copy_from_slice(&frame);
                        model.push_back(frame);
                    }
                    None => refusals += 1,
                }
            }
            let keep = FrameSet(random.u64(..) & random.u64(..) & random.u64(..));
            backlog.send_oldest(|frames| {
                assert_eq!(frames.len(), model.len().min(BATCH));
                assert!(
                    frames
                        .iter()
                        .zip(&model)
                        .all(|(frame, wanted)| frame.data == wanted)
                );
                let mut positions = 0..;
                model.retain(|_| {
                    positions
                        .next()
                        .is_some_and(|position| position >= BATCH || keep.contains(position))
                });
                keep & FrameSet::first(frames.len())
            });
            assert_eq!(
                backlog.stored_bytes,
                model.iter().map(Vec::len).sum::<usize>()
            );
        }
        assert!(refusals > 0);
    }
}
