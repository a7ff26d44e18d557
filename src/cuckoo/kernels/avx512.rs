//! The AVX-512 kernel, which hashes and gathers eight keys in each instruction.

use crate::sync::AtomicU64;
use std::arch::asm;
use std::arch::x86_64::*;

use super::avx2;
use super::kernel::Kernel;
use crate::cuckoo::Table;
use crate::cuckoo::geometry::{MixedKey, VALUE_BITS};
use crate::frame::BATCH;

/// Proof that AVX-512 is available: it is made only inside functions that require AVX-512.
#[derive(Clone, Copy)]
struct Avx512;

impl Kernel for Avx512 {
    const VECTOR_MULTIPLY: bool = true;

    #[inline(always)]
    fn in_first_way(
        self,
        table: &Table,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
    ) -> u64 {
        // SAFETY: `self` proves that the instructions exist.
        unsafe { in_first_way(table, keys, wanted, values) }
    }

    #[inline(always)]
    fn guess(self, words: &mut [u64; BATCH], keys: &[MixedKey; BATCH]) -> u64 {
        // SAFETY: `self` proves that AVX-512 exists, and with it AVX2.
        unsafe { avx2::guess(words, keys) }
    }

    #[inline(always)]
    fn extract(self, diffs: &[u64; BATCH], values: &mut [u16; BATCH]) -> u64 {
        // SAFETY: `self` proves that AVX-512 exists, and with it AVX2.
        unsafe { avx2::extract(diffs, values) }
    }
}

#[target_feature(enable = "avx512f,avx512dq,avx512bw,avx512vl,bmi1,bmi2,popcnt")]
pub(super) fn find(
    table: &Table,
    keys: &[u64; BATCH],
    wanted: u64,
    values: &mut [u16; BATCH],
) -> u64 {
    table.find_with(Avx512, keys, wanted, values)
}

#[inline]
#[target_feature(enable = "avx512f,avx512dq,avx512bw,avx512vl")]
fn in_first_way(table: &Table, keys: &[u64; BATCH], wanted: u64, values: &mut [u16; BATCH]) -> u64 {
    let (geometry, slots) = (table.geometry, &*table.store.slots);
    let (mut indexes, mut tags) = ([0; BATCH], [0; BATCH]);
    let used = (BATCH - wanted.leading_zeros() as usize).next_multiple_of(8);
    for ((index, tag), key) in indexes.iter_mut().zip(&mut tags).zip(keys).take(used) {
        let candidate = geometry.candidate(geometry.mix(*key), 0);
        (*index, *tag) = (candidate.index as u64, candidate.tag);
    }
    let (indexes, tags) = (indexes.as_chunks::<8>().0, tags.as_chunks::<8>().0);
    let mut found = 0;
    for (group, values) in values.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        let lanes = (wanted >> (group * 8)) as u8;
        if lanes == 0 {
            continue;
        }
        let mut words = _mm512_setzero_si512();
        // SAFETY: a table's geometry keeps every index within its slots, which are aligned atomics.
        unsafe {
            asm!(
                "vpgatherqq {words}{{{lanes}}}, [{slots} + {indexes} * 8]",
                words = inout(zmm_reg) words,
                lanes = inout(kreg) u16::from(lanes) => _,
                slots = in(reg) slots.as_ptr(),
                indexes = in(zmm_reg) bytemuck::must_cast::<_, __m512i>(indexes[group]),
                options(nostack, preserves_flags),
            );
        }
        let diff = _mm512_xor_si512(words, bytemuck::must_cast(tags[group]));
        let hits = _mm512_mask_cmple_epu64_mask(lanes, diff, _mm512_set1_epi64(VALUE_BITS as i64));
        *values = bytemuck::must_cast(_mm512_mask_cvtepi64_epi16(
            bytemuck::must_cast(*values),
            hits,
            diff,
        ));
        found |= u64::from(hits) << (group * 8);
    }
    found
}

#[inline]
#[target_feature(enable = "avx512f,avx512dq,avx512bw,avx512vl")]
pub(super) fn position(cells: &[AtomicU64], word: u64) -> Option<usize> {
    for (group, cells) in cells.as_chunks::<8>().0.iter().enumerate() {
        let words: __m512i;
        // SAFETY: `cells` is eight aligned atomics.
        unsafe {
            asm!("vmovdqu64 {}, [{}]", out(zmm_reg) words, in(reg) cells, options(nostack, preserves_flags));
        }
        let hits = _mm512_cmpeq_epi64_mask(words, _mm512_set1_epi64(word as i64));
        if hits != 0 {
            return Some(group * 8 + hits.trailing_zeros() as usize);
        }
    }
    None
}
