//! Maps the rings that a socket shares with the kernel.

use std::io;
use std::os::fd::AsFd;
use std::ptr;
use std::sync::atomic::AtomicU32;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// A shared mapping of one of a socket's rings, unmapped when dropped.
pub(super) struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: the mapping belongs to this value alone and is not tied to a thread.
unsafe impl Send for Mapping {}

impl Mapping {
    pub(super) fn new(socket: impl AsFd, offset: u64, len: usize) -> io::Result<Mapping> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let kind = MapFlags::SHARED | MapFlags::POPULATE;
        // SAFETY: with no address given, the kernel picks a range that overlaps nothing of ours.
        let start = unsafe { mmap(ptr::null_mut(), len, access, kind, socket, offset) }?.cast();
        Ok(Mapping { start, len })
    }

    #[inline(always)]
    pub(super) fn at(&self, offset: usize) -> *mut u8 {
        self.start.wrapping_add(offset)
    }

    /// # Safety
    ///
    /// `offset` must be that of an aligned word within the mapping that is only used atomically.
    #[inline(always)]
    pub(super) unsafe fn atomic(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: by the caller's promise; the memory stays mapped while `self` is borrowed.
        unsafe { AtomicU32::from_ptr(self.at(offset).cast()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` returned, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}
