//! The buffers that AF_XDP ports share, so that a frame passes between them without a copy.
//!
//! A chunk is free, or has a count of its holders: a fill or receive ring, a batch, and each
//! transmit ring that it is in. It is written only while it has one holder, and is free again only
//! after the last completion.
#![allow(unsafe_code)]

use std::io;
use std::slice;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use crossbeam_queue::ArrayQueue;

use crate::pages::Pages;
use crate::sys::xsk::XdpSocket;

pub(super) struct Area {
    memory: Pages,
    /// A chunk has two to this power of bytes.
    chunk_shift: u32,
    holders: Box<[AtomicU32]>,
    free: ArrayQueue<u32>,
    /// The number of chunks put into use. Those of a closed port are never counted back, since a
    /// device may write to them for a moment after its socket has closed.
    issued: AtomicUsize,
}

/// One hold on some bytes of a chunk, by their offset in the area. It must be released.
#[must_use]
pub(super) struct Hold(u64);

impl Hold {
    /// Leaves the hold with the kernel, which gives this address back in a ring.
    pub(super) fn into_address(self) -> u64 {
        self.0
    }

    /// # Safety
    ///
    /// `address` must just have been popped from a receive or completion ring of the area.
    pub(super) unsafe fn returned(address: u64) -> Hold {
        Hold(address)
    }
}

impl Area {
    pub(super) fn new(chunks: usize, chunk_len: usize) -> io::Result<Area> {
        Ok(Area {
            memory: Pages::zeroed(chunks * chunk_len / size_of::<u64>())?,
            chunk_shift: chunk_len.ilog2(),
            holders: (0..chunks).map(|_| AtomicU32::new(0)).collect(),
            free: ArrayQueue::new(chunks),
            issued: AtomicUsize::new(0),
        })
    }

    #[inline(always)]
    pub(super) fn chunk_len(&self) -> usize {
        1 << self.chunk_shift
    }

    /// Puts `chunks` more into use, if there are so many left.
    pub(super) fn issue(&self, chunks: usize) -> bool {
        let grow = |issued| Some(issued + chunks).filter(|total| *total <= self.holders.len());
        let first = self.issued.fetch_update(Relaxed, Relaxed, grow);
        first.is_ok_and(|first| {
            (first..first + chunks).all(|chunk| self.free.push(chunk as u32).is_ok())
        })
    }

    pub(super) fn register(&self, socket: &XdpSocket) -> io::Result<()> {
        // SAFETY: an address reaches a fill ring only as the one hold on a chunk that was free.
        unsafe {
            socket.register(
                self.start(),
                self.holders.len() * self.chunk_len(),
                self.chunk_len() as u32,
            )
        }
    }

    #[inline(always)]
    fn start(&self) -> *mut u8 {
        self.memory.as_ptr().cast_mut().cast()
    }

    /// Takes a free chunk, and has `fill` write to it.
    #[inline]
    pub(super) fn take(&self, fill: impl FnOnce(&mut [u8])) -> Option<Hold> {
        let chunk = self.free.pop()? as usize;
        self.holders.get(chunk)?.store(1, Relaxed);
        // SAFETY: the chunk lies in the area, and nothing else refers to one that was free.
        fill(unsafe {
            slice::from_raw_parts_mut(self.start().add(chunk * self.chunk_len()), self.chunk_len())
        });
        Some(Hold((chunk * self.chunk_len()) as u64))
    }

    /// Takes another hold on `frame`, if that is in this area. The borrow shows that it has one already.
    #[inline]
    pub(super) fn share(&self, frame: &[u8]) -> Option<Hold> {
        let address = frame.as_ptr().addr().wrapping_sub(self.start().addr());
        self.holders
            .get(address >> self.chunk_shift)?
            .fetch_add(1, Relaxed);
        Some(Hold(address as u64))
    }

    #[inline]
    pub(super) fn release(&self, hold: Hold) {
        let chunk = (hold.0 as usize) >> self.chunk_shift;
        if self
            .holders
            .get(chunk)
            .is_some_and(|holders| holders.fetch_sub(1, AcqRel) == 1)
        {
            // The queue has room for every chunk there is.
            let _ = self.free.push(chunk as u32);
        }
    }

    #[inline]
    pub(super) fn bytes<'a>(&'a self, hold: &'a Hold, len: u32) -> &'a [u8] {
        let address = hold.0 as usize;
        if address >> self.chunk_shift >= self.holders.len() {
            return &[];
        }
        // SAFETY: the range is cut to one chunk of the area, and nobody writes to that while it is held.
        unsafe {
            slice::from_raw_parts(
                self.start().add(address),
                (len as usize).min(self.chunk_len() - address % self.chunk_len()),
            )
        }
    }
}
