//! Four keys an instruction.

use std::arch::asm;
use std::arch::x86_64::*;
use std::sync::atomic::AtomicU64;

use super::{Kernel, Probes};
use crate::cuckoo::Table;
use crate::frame::BATCH;

/// Made only inside functions that already require AVX2.
#[derive(Clone, Copy)]
struct Avx2;

impl Kernel for Avx2 {
    #[inline(always)]
    fn compare(self, probes: &Probes<'_>, pending: u64, values: &mut [u16; BATCH]) -> u64 {
        // SAFETY: `self` proves that the instructions exist.
        unsafe { compare(probes, pending, values) }
    }

    #[inline(always)]
    fn position(self, cells: &[AtomicU64], word: u64) -> Option<usize> {
        // SAFETY: `self` proves that the instructions exist.
        unsafe { position(cells, word) }
    }
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
pub(super) fn find(
    table: &Table,
    keys: &[u64; BATCH],
    wanted: u64,
    values: &mut [u16; BATCH],
) -> u64 {
    table.find_with(Avx2, keys, wanted, values)
}

#[inline]
#[target_feature(enable = "avx2")]
fn compare(probes: &Probes<'_>, pending: u64, values: &mut [u16; BATCH]) -> u64 {
    let (indexes, tags) = (
        probes.indexes.as_chunks::<4>().0,
        probes.tags.as_chunks::<4>().0,
    );
    let mut found = 0;
    for (group, values) in values.as_chunks_mut::<4>().0.iter_mut().enumerate() {
        let lanes = pending >> (group * 4) & 0xf;
        if lanes == 0 {
            continue;
        }
        // A gather reads the lanes whose sign bit is set. The others stay zero, which no tag matches.
        let signs = _mm256_sllv_epi64(
            _mm256_set1_epi64x(lanes as i64),
            _mm256_setr_epi64x(63, 62, 61, 60),
        );
        let mut words = _mm256_setzero_si256();
        // SAFETY: `Probes` keeps every index within `slots`, whose words are aligned atomics.
        unsafe {
            asm!(
                "vpgatherqq {words}, [{slots} + {indexes} * 8], {signs}",
                words = inout(ymm_reg) words,
                signs = inout(ymm_reg) signs => _,
                slots = in(reg) probes.slots.as_ptr(),
                indexes = in(ymm_reg) bytemuck::must_cast::<_, __m256i>(indexes[group]),
                options(nostack, preserves_flags),
            );
        }
        let rest = _mm256_xor_si256(words, bytemuck::must_cast(tags[group]));
        let hits = _mm256_cmpeq_epi64(_mm256_srli_epi64::<16>(rest), _mm256_setzero_si256());
        let halves = _mm256_permutevar8x32_epi32(
            _mm256_and_si256(rest, hits),
            _mm256_setr_epi32(0, 2, 4, 6, 0, 0, 0, 0),
        );
        let halves = _mm256_castsi256_si128(halves);
        let packed = _mm_cvtsi128_si64(_mm_packus_epi32(halves, halves));
        *values = bytemuck::must_cast(bytemuck::must_cast::<_, i64>(*values) | packed);
        found |= (_mm256_movemask_pd(_mm256_castsi256_pd(hits)) as u64) << (group * 4);
    }
    found
}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn position(cells: &[AtomicU64], word: u64) -> Option<usize> {
    for (group, cells) in cells.as_chunks::<4>().0.iter().enumerate() {
        let words: __m256i;
        // SAFETY: `cells` is four aligned atomics.
        unsafe {
            asm!("vmovdqu {}, [{}]", out(ymm_reg) words, in(reg) cells, options(nostack, preserves_flags));
        }
        let hits = _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpeq_epi64(
            words,
            _mm256_set1_epi64x(word as i64),
        )));
        if hits != 0 {
            return Some(group * 4 + hits.trailing_zeros() as usize);
        }
    }
    None
}
