//! Frames, borrowed from where they arrived, and the batches in which they are handled.

use std::ops::{Deref, DerefMut};

use arrayvec::ArrayVec;

use super::ids::{Nanos, PortId, VtepId};
use super::offload::Offload;

/// The most frames handled at once, so that a set of them is one word.
pub(crate) const BATCH: usize = 64;

/// An Ethernet frame that a port has received.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub(crate) data: &'a [u8],
    pub(crate) time: Nanos,
    /// The length on the wire, which exceeds `data.len()` when a capture cut the frame short.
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
}

/// The frames of one call to [`Receive::receive`](crate::switch::device::Receive::receive): at most 64.
#[derive(Debug)]
pub struct Batch<'a>(ArrayVec<Frame<'a>, BATCH>);

impl<'a> Batch<'a> {
    #[inline(always)]
    pub(crate) fn new() -> Batch<'a> {
        Batch(ArrayVec::new())
    }

    /// Whether the batch takes no more frames.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.0.is_full()
    }

    /// Adds a frame.
    ///
    /// # Panics
    ///
    /// If the batch [is full](Batch::is_full).
    #[inline(always)]
    pub fn push(&mut self, frame: Frame<'a>) {
        self.0.push(frame);
    }

    /// Adds frames, which must fit.
    #[inline(always)]
    pub(crate) fn extend(&mut self, frames: impl Iterator<Item = Frame<'a>>) {
        self.0.extend(frames);
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

impl<'a> Deref for Batch<'a> {
    type Target = [Frame<'a>];

    #[inline(always)]
    fn deref(&self) -> &[Frame<'a>] {
        &self.0
    }
}

impl DerefMut for Batch<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// Panics on more than 64 frames.
impl<'a> FromIterator<Frame<'a>> for Batch<'a> {
    #[inline(always)]
    fn from_iter<I: IntoIterator<Item = Frame<'a>>>(frames: I) -> Batch<'a> {
        Batch(frames.into_iter().collect())
    }
}
