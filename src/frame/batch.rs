//! The batches in which frames are handled.

use std::ops::{Deref, DerefMut};

use arrayvec::ArrayVec;

use super::record::Frame;
use super::writable::WritableFrame;

/// The most frames handled at once, so that a set of them is one word.
pub(crate) const BATCH: usize = 64;
/// A batch ends after this many bytes, so that they are still in cache when they are sent.
pub(crate) const BATCH_BYTES: usize = 192 << 10;
/// The longest frame that another program may send: all that IPv6's length allows, under two tags.
pub(crate) const LONGEST_FROM_PEER: usize = 22 + 40 + 65_535;

/// The frames of one call to [`Receive::receive`](crate::switch::device::Receive::receive): at most 64.
#[derive(Debug)]
pub struct Batch<'a> {
    frames: ArrayVec<Frame<'a>, BATCH>,
    /// Set by a receiver that adds a frame with a tail.
    pub(crate) has_tails: bool,
    /// The number of frames that were added as writable, and cannot have been replaced since.
    writable: usize,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    pub(crate) fn new() -> Batch<'a> {
        Batch {
            frames: ArrayVec::new(),
            has_tails: false,
            writable: 0,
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

    /// Like [`Batch::push`].
    #[inline(always)]
    pub(crate) fn push_writable(&mut self, frame: WritableFrame<'a>) {
        self.frames.push(frame.0);
        self.writable += 1;
    }

    /// Like [`Batch::extend`].
    #[inline(always)]
    pub(crate) fn extend_writable(&mut self, frames: impl Iterator<Item = WritableFrame<'a>>) {
        let before = self.frames.len();
        self.frames.extend(frames.map(|frame| frame.0));
        self.writable += self.frames.len() - before;
    }

    /// Whether every frame was made from a [`WritableFrame`]. Borrowing the frames mutably ends that.
    #[inline(always)]
    pub(crate) fn is_writable(&self) -> bool {
        self.writable == self.frames.len()
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.writable = 0;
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
        self.writable = 0;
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
