//! The two comparisons that vector instructions speed up, and the choice between their versions.
//!
//! Shared words are read by inline assembly, not by intrinsics: to the compiler an intrinsic is a
//! plain read, which would race with the writer, while the processor reads each aligned word whole.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;

use std::sync::atomic::{AtomicU64, Ordering};

use super::geometry::{Geometry, Mixed, Place};
use super::store;
use super::table::Table;
use crate::frame::{BATCH, ones};
use crate::simd::{Level, Simd};

/// Keys are hashed in groups of this many.
pub(super) const LANES: usize = 8;

pub(super) trait Kernel: Copy {
    /// Reads the words of the probes selected by `pending`. Returns the bits of those that hold
    /// their key and stores their values, which must have been zero.
    fn compare(self, probes: &Probes<'_>, pending: u64, values: &mut [u16; BATCH]) -> u64;

    /// The first of `cells`, a whole number of groups, that holds `word`.
    fn position(self, cells: &[AtomicU64], word: u64) -> Option<usize>;
}

/// One way's places for a batch of keys. Every index is within `slots`, which gathers rely on.
#[repr(C, align(64))]
pub(super) struct Probes<'a> {
    indexes: [u64; BATCH],
    tags: [u64; BATCH],
    slots: &'a [AtomicU64],
    geometry: &'a Geometry,
}

impl<'a> Probes<'a> {
    #[inline(always)]
    pub(super) fn new(slots: &'a [AtomicU64], geometry: &'a Geometry) -> Probes<'a> {
        assert_eq!(slots.len(), geometry.words());
        Probes {
            indexes: [0; BATCH],
            tags: [0; BATCH],
            slots,
            geometry,
        }
    }

    #[inline(always)]
    pub(super) fn aim(&mut self, keys: &[[Mixed; LANES]], way: usize) {
        let (geometry, way) = (*self.geometry, way.min(self.geometry.ways - 1));
        let groups = self
            .indexes
            .as_chunks_mut::<LANES>()
            .0
            .iter_mut()
            .zip(self.tags.as_chunks_mut::<LANES>().0);
        for ((indexes, tags), keys) in groups.zip(keys) {
            for lane in 0..LANES {
                let place = geometry.place(keys[lane], way);
                (indexes[lane], tags[lane]) = (place.index as u64, place.tag);
            }
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, pending: u64) {
        for i in ones(pending) {
            prefetch(self.slots, self.indexes[i] as usize);
        }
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

impl Kernel for Portable {
    #[inline(always)]
    fn compare(self, probes: &Probes<'_>, pending: u64, values: &mut [u16; BATCH]) -> u64 {
        ones(pending).fold(0, |found, i| {
            let place = Place {
                index: probes.indexes[i] as usize,
                tag: probes.tags[i],
            };
            let word = probes.slots[place.index].load(Ordering::Acquire);
            let hit = place.holds(word);
            values[i] = std::hint::select_unpredictable(hit, word as u16, 0);
            found | u64::from(hit) << i
        })
    }

    #[inline(always)]
    fn position(self, cells: &[AtomicU64], word: u64) -> Option<usize> {
        store::position(cells, word)
    }
}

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
        Level::Portable => Portable.position(cells, word),
        // SAFETY: a `Simd` of this level exists only where its instructions were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::position(cells, word) },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::position(cells, word) },
    }
}
