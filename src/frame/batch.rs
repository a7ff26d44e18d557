//! Frames, borrowed from where they arrived, and the batches in which they are handled.

use std::ops::{Deref, DerefMut};

use arrayvec::ArrayVec;

use super::ids::{Nanos, PortId, VtepId};
use super::offload::Offload;
use super::shared::{self, SharedBytes, Tail};

/// The most frames handled at once, so that a set of them is one word.
pub(crate) const BATCH: usize = 64;
/// A batch ends after this many bytes, so that they are still in cache when they are sent.
pub(crate) const BATCH_BYTES: usize = 192 << 10;
/// The longest frame that another program may send: all that IPv6's length allows, under two tags.
pub(crate) const LONGEST_FROM_PEER: usize = 22 + 40 + 65_535;

/// An Ethernet frame that a port has received.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub(crate) data: &'a [u8],
    /// The bytes behind `data`, for a frame that is partly in shared memory. Only the bridge, and senders
    /// that take tails, are given such a frame.
    pub(crate) tail: Option<&'a Tail<'a>>,
    pub(crate) time: Nanos,
    /// The length on the wire, which exceeds `data.len()` when a capture cut the frame short, and includes any tail.
    pub(crate) wire_len: u32,
    pub(crate) ingress: PortId,
    /// The VXLAN endpoint that sent the frame or, on transmission, that is to get it.
    pub(crate) remote: VtepId,
    pub(crate) offload: Offload,
}

impl<'a> Frame<'a> {
    /// A frame that arrived on `ingress` at `time`, whole and with its checksums finished.
    #[inline(always)]
    pub fn new(data: &'a [u8], time: Nanos, ingress: PortId) -> Frame<'a> {
        Frame {
            data,
            tail: None,
            time,
            wire_len: data.len() as u32,
            ingress,
            remote: VtepId::NONE,
            offload: Offload::default(),
        }
    }

    /// The bytes from the destination address on, without a check sequence.
    #[inline(always)]
    pub fn data(&self) -> &'a [u8] {
        self.data
    }

    /// The number of bytes at hand, with the tail's.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        if self.tail.is_some() {
            self.wire_len as usize
        } else {
            self.data.len()
        }
    }

    #[inline(always)]
    pub(crate) fn tails(&self) -> impl Iterator<Item = &'a SharedBytes> {
        std::iter::successors(self.tail, |tail| tail.next).map(|tail| tail.bytes)
    }

    /// Copies the whole frame, or as much of it as fits.
    #[inline]
    pub(crate) fn copy_to(&self, room: &mut [u8]) {
        let mut filled = self.data.len().min(room.len());
        room[..filled].copy_from_slice(&self.data[..filled]);
        for bytes in self.tails() {
            filled += shared::read(bytes, &mut room[filled..]);
        }
    }
}

/// The frames of one call to [`Receive::receive`](crate::switch::device::Receive::receive): at most 64.
#[derive(Debug)]
pub struct Batch<'a> {
    frames: ArrayVec<Frame<'a>, BATCH>,
    /// Set by a receiver that adds a frame with a tail.
    pub(crate) has_tails: bool,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    pub(crate) fn new() -> Batch<'a> {
        Batch {
            frames: ArrayVec::new(),
            has_tails: false,
        }
    }

    /// Whether the batch takes no more frames.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.frames.is_full()
    }

    /// Adds a frame.
    ///
    /// # Panics
    ///
    /// If the batch [is full](Batch::is_full).
    #[inline(always)]
    pub fn push(&mut self, frame: Frame<'a>) {
        self.frames.push(frame);
    }

    /// Adds frames, which must fit.
    #[inline(always)]
    pub(crate) fn extend(&mut self, frames: impl Iterator<Item = Frame<'a>>) {
        self.frames.extend(frames);
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.frames.truncate(len);
    }
}

impl<'a> Deref for Batch<'a> {
    type Target = [Frame<'a>];

    #[inline(always)]
    fn deref(&self) -> &[Frame<'a>] {
        &self.frames
    }
}

impl DerefMut for Batch<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.frames
    }
}

/// Panics on more than 64 frames.
impl<'a> FromIterator<Frame<'a>> for Batch<'a> {
    #[inline(always)]
    fn from_iter<I: IntoIterator<Item = Frame<'a>>>(frames: I) -> Batch<'a> {
        let mut batch = Batch::new();
        batch.frames.extend(frames);
        batch
    }
}
