//! Eight keys an instruction.

use std::arch::asm;
use std::arch::x86_64::*;
use std::sync::atomic::AtomicU64;

use super::{Kernel, Probes};
use crate::cuckoo::Table;
use crate::cuckoo::geometry::VALUE_BITS;
use crate::frame::BATCH;

/// Made only inside functions that already require AVX-512.
#[derive(Clone, Copy)]
struct Avx512;

impl Kernel for Avx512 {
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
fn compare(probes: &Probes<'_>, pending: u64, values: &mut [u16; BATCH]) -> u64 {
    let (indexes, tags) = (
        probes.indexes.as_chunks::<8>().0,
        probes.tags.as_chunks::<8>().0,
    );
    let mut found = 0;
    for (group, values) in values.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        let lanes = (pending >> (group * 8)) as u8;
        if lanes == 0 {
            continue;
        }
        let mut words = _mm512_setzero_si512();
        // SAFETY: `Probes` keeps every index within `slots`, whose words are aligned atomics.
        unsafe {
            asm!(
                "vpgatherqq {words}{{{lanes}}}, [{slots} + {indexes} * 8]",
                words = inout(zmm_reg) words,
                lanes = inout(kreg) u16::from(lanes) => _,
                slots = in(reg) probes.slots.as_ptr(),
                indexes = in(zmm_reg) bytemuck::must_cast::<_, __m512i>(indexes[group]),
                options(nostack, preserves_flags),
            );
        }
        let rest = _mm512_xor_si512(words, bytemuck::must_cast(tags[group]));
        let hits = _mm512_mask_cmple_epu64_mask(lanes, rest, _mm512_set1_epi64(VALUE_BITS as i64));
        *values = bytemuck::must_cast(_mm512_mask_cvtepi64_epi16(
            bytemuck::must_cast(*values),
            hits,
            rest,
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
