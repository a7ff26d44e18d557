//! A batch's buffers in a peer's memory, each frame's as one chain.
//!
//! A ring is walked for the whole batch before any buffer is touched. So each descriptor is read once,
//! and the buffers' cache lines come from the peer's core side by side. Frames of one buffer each, which
//! most are, make a [`Run`], whose loops are much shorter.

use arrayvec::ArrayVec;

use super::fault::Fault;
use crate::frame::shared::{self, SharedBytes};
use crate::frame::{BATCH, BATCH_BYTES, Frame, FrameSet};
use crate::port::counters::PortCounters;

/// The most buffers of one frame.
pub(in crate::port) const LONGEST_CHAIN: usize = 256;
/// A batch takes no further frame once it has this many buffers.
pub(super) const MOST_BUFFERS: usize = 256;

/// The longest buffer that a received run takes, so that a run keeps within [`BATCH_BYTES`].
pub(in crate::port) const LONGEST_IN_RUN: usize = BATCH_BYTES / BATCH;

/// One buffer for each of a ring's next frames.
pub(in crate::port) type Run<'a> = ArrayVec<&'a SharedBytes, BATCH>;

pub(in crate::port) struct Chains<'a> {
    buffers: ArrayVec<&'a SharedBytes, { MOST_BUFFERS + LONGEST_CHAIN }>,
    /// For each whole chain, the end of its buffers.
    ends: ArrayVec<u16, BATCH>,
    /// Where the chain in hand starts.
    start: usize,
    /// The length of the whole chains.
    bytes: usize,
}

impl<'a> Chains<'a> {
    #[inline(always)]
    pub(in crate::port) fn new() -> Chains<'a> {
        Chains {
            buffers: ArrayVec::new(),
            ends: ArrayVec::new(),
            start: 0,
            bytes: 0,
        }
    }

    /// Whether no further chain may be started.
    #[inline(always)]
    pub(in crate::port) fn is_full(&self) -> bool {
        self.ends.is_full() || self.start > MOST_BUFFERS || self.bytes > BATCH_BYTES
    }

    /// Adds a buffer to the chain in hand.
    #[inline(always)]
    pub(in crate::port) fn push(&mut self, buffer: &'a SharedBytes) -> Result<(), Fault> {
        if self.buffers.len() - self.start >= LONGEST_CHAIN {
            return Err(Fault::Chain);
        }
        self.buffers.try_push(buffer).map_err(|_| Fault::Chain)
    }

    /// The buffers of the chain in hand.
    #[inline(always)]
    pub(in crate::port) fn in_hand(&self) -> &[&'a SharedBytes] {
        self.buffers.get(self.start..).unwrap_or_default()
    }

    /// Makes the chain in hand whole. `len` is its length in bytes.
    #[inline(always)]
    pub(in crate::port) fn end(&mut self, len: usize) {
        self.start = self.buffers.len();
        self.bytes += len;
        let _ = self.ends.try_push(self.start as u16);
    }

    /// Forgets the chain in hand.
    pub(in crate::port) fn abandon(&mut self) {
        self.buffers.truncate(self.start);
    }

    #[inline(always)]
    pub(in crate::port) fn iter(&self) -> impl Iterator<Item = &[&'a SharedBytes]> {
        let mut start = 0;
        self.ends.iter().map(move |end| {
            let range = std::mem::replace(&mut start, usize::from(*end))..usize::from(*end);
            self.buffers.get(range).unwrap_or_default()
        })
    }
}

/// Copies the first of the `pending` frames into the run's buffers, from `offset` on, and counts them as sent.
#[inline(always)]
pub(in crate::port) fn write_run(
    run: &Run<'_>,
    offset: usize,
    frames: &[Frame<'_>],
    pending: &mut FrameSet,
    counters: &mut PortCounters,
) {
    let (mut bytes, mut left) = (0, pending.0);
    for (buffer, frame) in run.iter().zip(pending.of(frames)) {
        let room = buffer.get(offset..).unwrap_or_default();
        if frame.tail.is_none() {
            shared::write(frame.data, room);
        } else {
            Scatter::new(&[room]).write_frame(frame);
        }
        bytes += u64::from(frame.wire_len);
        left &= left.wrapping_sub(1);
    }
    counters.count_all_sent(run.len() as u64, bytes);
    *pending = FrameSet(left);
}

/// A position in a chain, from which its buffers are read or written as one run of bytes.
pub(in crate::port) struct Scatter<'a, 'chain> {
    pub(super) current: &'a SharedBytes,
    pub(super) rest: &'chain [&'a SharedBytes],
}

impl<'a, 'chain> Scatter<'a, 'chain> {
    #[inline(always)]
    pub(in crate::port) fn new(chain: &'chain [&'a SharedBytes]) -> Scatter<'a, 'chain> {
        Scatter {
            current: &[],
            rest: chain,
        }
    }

    /// Has `copy` move `len` bytes, or as many as the chain has left. It is given the number moved so far
    /// and a buffer, and returns how many more it moved.
    fn advance(&mut self, len: usize, mut copy: impl FnMut(usize, &SharedBytes) -> usize) {
        let mut done = 0;
        while done < len {
            if self.current.is_empty() {
                let Some(next) = self.rest.split_off_first() else {
                    return;
                };
                self.current = next;
            }
            let moved = copy(done, self.current);
            self.current = &self.current[moved..];
            done += moved;
        }
    }

    pub(super) fn read(&mut self, to: &mut [u8]) {
        self.advance(to.len(), |done, buffer| {
            shared::read(buffer, &mut to[done..])
        });
    }

    pub(in crate::port) fn write(&mut self, from: &[u8]) {
        self.advance(from.len(), |done, buffer| {
            shared::write(&from[done..], buffer)
        });
    }

    #[inline(never)]
    pub(in crate::port) fn write_frame(&mut self, frame: &Frame<'_>) {
        self.write(frame.data);
        for from in frame.tails() {
            self.advance(from.len(), |done, buffer| {
                shared::pass(&from[done..], buffer)
            });
        }
    }
}
