//! Zeroed arrays of atomic words, on huge pages where the system grants them.
//!
//! These are the only system calls below the I/O layer: a table must be usable alone, and a lookup
//! that also misses the TLB takes about twice as long.
#![allow(unsafe_code)]

use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{io, ptr, slice};

const HUGE_PAGE: usize = 2 << 20;
const SMALL_PAGE: usize = 4 << 10;

/// A private anonymous mapping.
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
    /// Makes all of the array resident, so that no later access faults.
    pub(crate) fn zeroed(words: usize) -> io::Result<Pages> {
        let pages = Pages::reserved(words)?;
        pages.populate(0..words);
        Ok(pages)
    }

    /// Takes only addresses. The words read as zero, and need memory once they are written.
    pub(crate) fn reserved(words: usize) -> io::Result<Pages> {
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
        let pages = Pages {
            mapping,
            mapped,
            first: first.cast(),
            words,
        };
        // The first huge page is left out, so that using only a few words takes only a small one.
        let rest = pages.get(HUGE_PAGE / size_of::<u64>()..);
        advise(rest.unwrap_or(&pages[..0]), libc::MADV_HUGEPAGE);
        Ok(pages)
    }

    /// Makes these words resident. Other threads may be using them.
    pub(crate) fn populate(&self, words: Range<usize>) {
        let words = &self[words];
        // A refusal only means small pages.
        advise(words, libc::MADV_HUGEPAGE);
        for word in words.iter().step_by(SMALL_PAGE / size_of::<u64>()) {
            let _ = word.compare_exchange(0, 0, Ordering::Relaxed, Ordering::Relaxed);
        }
    }

    /// Gives the memory of these words back. They must be zero and start a page, and stay readable.
    pub(crate) fn release(&self, words: Range<usize>) {
        advise(&self[words], libc::MADV_DONTNEED);
    }
}

fn advise(words: &[AtomicU64], advice: libc::c_int) {
    // SAFETY: the range is of a private anonymous mapping, which is reached only as atomics. At most,
    // either advice makes them zero.
    unsafe { libc::madvise(words.as_ptr().cast_mut().cast(), size_of_val(words), advice) };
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

/// An empty vector with room for `len` items, which will be on huge pages where the system grants them.
pub(crate) fn huge_vec<T>(len: usize) -> Vec<T> {
    let mut items = Vec::<T>::with_capacity(len);
    let start = items.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(SMALL_PAGE);
    let bytes = (len * size_of::<T>()).saturating_sub(skipped) / SMALL_PAGE * SMALL_PAGE;
    // SAFETY: the range lies within the vector's buffer, and this advice changes no contents.
    unsafe {
        libc::madvise(
            start.wrapping_add(skipped).cast(),
            bytes,
            libc::MADV_HUGEPAGE,
        )
    };
    items
}
