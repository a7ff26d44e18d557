//! The comparisons that vector instructions speed up, and the choice between their versions.
//!
//! Shared words are read by inline assembly, not by intrinsics: to the compiler an intrinsic is a
//! plain read, which would race with the writer, while the processor reads each aligned word whole.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;

use std::sync::atomic::AtomicU64;

use super::geometry::{Mixed, VALUE_BITS};
use super::table::Table;
use super::{hints, store};
use crate::frame::BATCH;
use crate::simd::{Level, Simd};

pub(super) trait Kernel: Copy {
    /// Whether it multiplies whole vectors of words, so that hashing pays in a loop of its own.
    const MULTIPLIES: bool = false;

    /// Looks for the `wanted` keys in the first way alone. Returns the bits of those that are there
    /// and stores their values, which must have been zero.
    #[inline(always)]
    fn in_first_way(
        self,
        table: &Table,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
    ) -> u64 {
        table.in_first_way(self, keys, wanted, values)
    }

    /// Replaces each key's home word by a guess at its way. Returns the bits of the keys that may
    /// be present.
    #[inline(always)]
    fn guess(self, words: &mut [u64; BATCH], keys: &[Mixed; BATCH]) -> u64 {
        (0..BATCH).fold(0, |all, i| {
            let likely;
            (likely, words[i]) = hints::guess(words[i], keys[i]);
            all | u64::from(likely) << i
        })
    }

    /// Each of `rests` is a slot's word exclusive-or a key's tag. Returns the bits of those where
    /// only a value is left, and stores these in `values`, where they must have been zero.
    #[inline(always)]
    fn extract(self, rests: &[u64; BATCH], values: &mut [u16; BATCH]) -> u64 {
        (0..BATCH).fold(0, |all, i| {
            let hit = rests[i] <= VALUE_BITS;
            values[i] |= std::hint::select_unpredictable(hit, rests[i] as u16, 0);
            all | u64::from(hit) << i
        })
    }
}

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

pub(super) fn find(
    table: &Table,
    keys: &[u64; BATCH],
    wanted: u64,
    values: &mut [u16; BATCH],
) -> u64 {
    match table.simd.level() {
        Level::Portable => table.find_with(Portable, keys, wanted, values),
        // SAFETY: a `Simd` of this level exists only where its instructions were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::find(table, keys, wanted, values) },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::find(table, keys, wanted, values) },
    }
}

#[inline]
pub(super) fn position(simd: Simd, cells: &[AtomicU64], word: u64) -> Option<usize> {
    match simd.level() {
        Level::Portable => store::position(cells, word),
        // SAFETY: a `Simd` of this level exists only where its instructions were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::position(cells, word) },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::position(cells, word) },
    }
}
