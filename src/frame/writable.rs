//! Frames whose tag can be changed where they lie, because their receiver lent the bytes exclusively.
#![allow(unsafe_code)]

use std::{ptr, slice};

use super::ids::{Nanos, PortId};
use super::record::Frame;

/// The bytes that a writable frame has before it: room for one more tag.
pub(crate) const HEADROOM: usize = TAG;
pub(crate) const TAG: usize = 4;
pub(crate) const ADDRESSES: usize = 12;

/// A frame that was made from a mutable borrow of its bytes and of the [`HEADROOM`] before them.
pub(crate) struct WritableFrame<'a>(pub(super) Frame<'a>);

impl<'a> WritableFrame<'a> {
    /// The frame is all of `buffer` but its headroom.
    #[inline(always)]
    pub(crate) fn new(buffer: &'a mut [u8], time: Nanos, ingress: PortId) -> WritableFrame<'a> {
        let start = buffer.as_mut_ptr();
        start.expose_provenance();
        let len = buffer.len().saturating_sub(HEADROOM);
        // SAFETY: these are the buffer's last `len` bytes, which are borrowed for as long.
        let data = unsafe { slice::from_raw_parts(start.add(buffer.len() - len), len) };
        WritableFrame(Frame::new(data, time, ingress))
    }

    /// Changes any field of the frame but its bytes.
    #[inline(always)]
    pub(crate) fn with(self, change: impl FnOnce(Frame<'a>) -> Frame<'a>) -> WritableFrame<'a> {
        WritableFrame(Frame {
            data: self.0.data,
            ..change(self.0)
        })
    }

    #[inline(always)]
    pub(crate) fn frame(&self) -> &Frame<'a> {
        &self.0
    }
}

/// Puts `tag` in place of the `removed` bytes behind the frame's addresses, by moving those. Both have the
/// length of a tag, or none. A frame that is too short for that is left alone.
///
/// # Safety
///
/// The frame must be from a [`WritableFrame`], must not have been retagged yet, and no copy of it may be used again.
#[inline(always)]
pub(crate) unsafe fn retag<const ADDED: usize>(
    frame: &mut Frame<'_>,
    removed: usize,
    tag: [u8; ADDED],
) {
    const { assert!(ADDED <= HEADROOM) };
    let Some(&addresses) = frame
        .data
        .get(..ADDRESSES + removed)
        .and_then(<[u8]>::first_chunk::<ADDRESSES>)
    else {
        return;
    };
    let len = frame.data.len() - removed + ADDED;
    let start =
        ptr::with_exposed_provenance_mut::<u8>(frame.data.as_ptr().addr() + removed - ADDED);
    // SAFETY: the new frame ends where the old one does and starts at most the headroom before it, so it lies in
    // the buffer whose provenance `WritableFrame::new` exposed. By the caller's promise nothing else reads that.
    // It has the addresses and the new tag, since the old had the addresses and what is removed.
    let data = unsafe {
        start.cast::<[u8; ADDRESSES]>().write(addresses);
        start.add(ADDRESSES).cast::<[u8; ADDED]>().write(tag);
        slice::from_raw_parts(start, len)
    };
    frame.set_retagged(data, ADDED as i16 - removed as i16);
}
