//! The interface between the batched lookup and each instruction set. All kernels find the same
//! keys.

use crate::cuckoo::geometry::{MixedKey, VALUE_BITS};
use crate::cuckoo::hints;
use crate::cuckoo::table::Table;
use crate::frame::BATCH;

/// The steps of a batched lookup. The provided methods are the portable versions.
pub(in crate::cuckoo) trait Kernel: Copy {
    /// Whether the kernel multiplies whole vectors of words, so that hashing pays in a loop of its
    /// own.
    const VECTOR_MULTIPLY: bool = false;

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
    fn guess(self, words: &mut [u64; BATCH], keys: &[MixedKey; BATCH]) -> u64 {
        (0..BATCH).fold(0, |all, i| {
            let likely;
            (likely, words[i]) = hints::guess(words[i], keys[i]);
            all | u64::from(likely) << i
        })
    }

    /// Extracts the values of the hits. Each of `diffs` is a slot's word exclusive-or a key's tag,
    /// so a hit leaves only a value. Returns the bits of the hits and stores their values in
    /// `values`, which must have been zero there.
    #[inline(always)]
    fn extract(self, diffs: &[u64; BATCH], values: &mut [u16; BATCH]) -> u64 {
        (0..BATCH).fold(0, |all, i| {
            let hit = diffs[i] <= VALUE_BITS;
            values[i] |= std::hint::select_unpredictable(hit, diffs[i] as u16, 0);
            all | u64::from(hit) << i
        })
    }
}
