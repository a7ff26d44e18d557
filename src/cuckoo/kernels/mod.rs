//! The comparisons that vector instructions speed up, and the choice between their versions.
//!
//! Shared words are read by inline assembly, not by intrinsics: to the compiler an intrinsic is a
//! plain read, which would race with the writer, while the processor reads each aligned word whole.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod kernel;

use crate::sync::AtomicU64;

pub(super) use self::kernel::Kernel;
use super::batch_state::Lookups;
use super::store;
use super::table::Table;
use crate::simd::{Level, Simd};

/// Starts loading a word into the second-level cache, which keeps about twice as many misses in
/// flight as the first.
#[inline(always)]
pub(super) fn prefetch(slots: &[AtomicU64], index: usize) {
    let address = slots.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it faults on no address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[derive(Clone, Copy)]
struct Portable;

impl Kernel for Portable {}

/// Runs a batched lookup with the table's kernel.
pub(super) fn find<const N: usize>(table: &Table, batches: &mut [Lookups; N], count: usize) {
    match table.simd.level() {
        Level::Portable => table.find_with(Portable, batches, count),
        // SAFETY: a `Simd` of this level exists only where its instructions were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::find(table, batches, count) },
        // SAFETY: a `Simd` of this level exists only where its instructions were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::find(table, batches, count) },
    }
}

/// Searches the queue's cells for `word` with the chosen instructions.
#[inline]
pub(super) fn position(simd: Simd, cells: &[AtomicU64], word: u64) -> Option<usize> {
    match simd.level() {
        Level::Portable => store::position(cells, word),
        // SAFETY: a `Simd` of this level exists only where its instructions were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::position(cells, word) },
        // SAFETY: a `Simd` of this level exists only where its instructions were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::position(cells, word) },
    }
}
