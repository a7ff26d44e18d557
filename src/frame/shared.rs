//! Bytes that another process can change at any moment.
//!
//! They are never lent as `&[u8]`. Whatever is judged is first copied out, and the rest is only passed
//! on, so a racing write can garble the writer's own frame and nothing else.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

pub(crate) type SharedBytes = [AtomicU8];

/// The part of a frame behind its headers, still in its sender's buffers.
#[derive(Debug)]
pub(crate) struct Tail<'a> {
    pub(crate) bytes: &'a SharedBytes,
    pub(crate) next: Option<&'a Tail<'a>>,
}

/// An atomic integer, of which any bytes are a value.
pub(crate) trait Word: Sync + sealed::Sealed {}

mod sealed {
    pub trait Sealed {}
}

impl<W: Sync + sealed::Sealed> Word for W {}
impl sealed::Sealed for AtomicU16 {}
impl sealed::Sealed for AtomicU32 {}
impl sealed::Sealed for AtomicU64 {}

/// The same memory as words, unless it is misaligned or ends inside one.
#[inline(always)]
pub(crate) fn as_words<W: Word>(bytes: &SharedBytes) -> Option<&[W]> {
    // SAFETY: both types are atomic integers with no padding, and any bytes are valid for each.
    let (before, words, after) = unsafe { bytes.align_to() };
    (before.is_empty() && after.is_empty()).then_some(words)
}

/// # Safety
///
/// `from` must be readable and `to` writable for `len` bytes.
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // For the shortest frames, two moves of a fixed size cost far less than a call.
    if let Some(second @ 0..=32) = len.checked_sub(32) {
        // SAFETY: both moves lie within the first `len` bytes.
        unsafe {
            ptr::copy(from, to, 32);
            ptr::copy(from.add(second), to.add(second), 32);
        }
    } else {
        // SAFETY: by the caller's promise. The ranges may overlap.
        unsafe { ptr::copy(from, to, len) }
    }
}

/// Copies as many bytes as both sides have, and returns their number.
#[inline(always)]
pub(crate) fn read(from: &SharedBytes, to: &mut [u8]) -> usize {
    let len = from.len().min(to.len());
    // SAFETY: both slices are that long. The source is only ever read by value.
    unsafe { copy(from.as_ptr().cast(), to.as_mut_ptr(), len) };
    len
}

/// Like [`read`], the other way.
#[inline(always)]
pub(crate) fn write(from: &[u8], to: &SharedBytes) -> usize {
    let len = from.len().min(to.len());
    // SAFETY: both slices are that long, and atomics may be written through a shared reference.
    unsafe { copy(from.as_ptr(), to.as_ptr().cast_mut().cast(), len) };
    len
}

/// Like [`read`], from one peer's memory straight into another's.
#[inline(always)]
pub(crate) fn pass(from: &SharedBytes, to: &SharedBytes) -> usize {
    let len = from.len().min(to.len());
    // SAFETY: both slices are that long, and atomics may be written through a shared reference.
    unsafe { copy(from.as_ptr().cast(), to.as_ptr().cast_mut().cast(), len) };
    len
}

/// Like [`read`], between two private buffers.
#[inline(always)]
pub(crate) fn copy_private(from: &[u8], to: &mut [u8]) -> usize {
    let len = from.len().min(to.len());
    // SAFETY: both slices are that long.
    unsafe { copy(from.as_ptr(), to.as_mut_ptr(), len) };
    len
}

/// Starts to fetch the cache line of `items[index]`, which need not exist.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], index: usize) {
    prefetch_value(items.as_ptr().wrapping_add(index));
}

/// Starts to fetch the first cache line at an address.
#[inline(always)]
pub(crate) fn prefetch_value<T: ?Sized>(_address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// Like [`prefetch`], and takes the line from the core that has it.
#[inline(always)]
pub(crate) fn prefetch_to_write<T>(items: &[T], index: usize) {
    let _address = items.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it changes nothing and never faults. Processors that lack it take it for a no-op.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _address, options(nostack, preserves_flags, readonly));
    }
}
