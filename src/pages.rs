//! Zeroed arrays of atomic words, on huge pages where the system grants them.
//!
//! This is the one system call below the I/O layer: a table must be usable alone, and a lookup
//! that also misses the TLB takes about twice as long.
#![allow(unsafe_code)]

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{io, ptr, slice};

const HUGE_PAGE: usize = 2 << 20;
const SMALL_PAGE: usize = 4 << 10;

/// A private anonymous mapping that is all resident, so that no later access faults.
pub(crate) struct Pages {
    mapping: *mut libc::c_void,
    mapped: usize,
    first: *const AtomicU64,
    words: usize,
}

// SAFETY: the mapping belongs to this value alone and is not tied to a thread.
unsafe impl Send for Pages {}
// SAFETY: a shared reference reaches the memory only as atomics.
unsafe impl Sync for Pages {}

impl Pages {
    pub(crate) fn zeroed(words: usize) -> io::Result<Pages> {
        let bytes = words * size_of::<u64>();
        let alignment = if bytes >= HUGE_PAGE {
            HUGE_PAGE
        } else {
            SMALL_PAGE
        };
        let mapped = bytes + alignment;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: with no address given, the kernel picks a range that overlaps nothing of ours.
        let mapping = unsafe { libc::mmap(ptr::null_mut(), mapped, access, kind, -1, 0) };
        if mapping == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let first = mapping.map_addr(|address| address.next_multiple_of(alignment));
        // SAFETY: the range lies within the mapping, and this advice changes no contents.
        // A refusal only means small pages.
        unsafe { libc::madvise(first, bytes, libc::MADV_HUGEPAGE) };
        let pages = Pages {
            mapping,
            mapped,
            first: first.cast(),
            words,
        };
        // Writing to each page makes it resident now, and not during a lookup.
        for word in pages.iter().step_by(SMALL_PAGE / size_of::<u64>()) {
            word.store(0, Ordering::Relaxed);
        }
        Ok(pages)
    }
}

impl Deref for Pages {
    type Target = [AtomicU64];

    #[inline(always)]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: `first` is page-aligned with `words` zero-initialised words mapped behind it,
        // and they stay mapped until `self` is dropped.
        unsafe { slice::from_raw_parts(self.first, self.words) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` returned, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.mapping, self.mapped) };
    }
}
