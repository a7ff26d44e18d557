//! Looking up many keys at once.
//!
//! The ways are probed in rounds, each for the keys not found yet. Entries favour the left ways,
//! so a hit touches as few cache lines as it can, while a round's misses all overlap.

use super::geometry::{KEY_LIMIT, Mixed};
use super::kernels::{self, Kernel, LANES, Probes};
use super::table::Table;
use crate::frame::{BATCH, lowest, ones};

/// With fewer entries their cache lines stay in the second-level cache, and prefetching only costs.
const PREFETCH_FROM_ENTRIES: usize = 16_384;
/// The same holds for a table of at most this many words, however full.
const PREFETCH_ABOVE_WORDS: usize = 65_536;

impl Table {
    /// Looks up `keys[i]` into `values[i]`, several times faster than one [`Table::get`] each.
    /// If the slices differ in length, the longer one's tail is left alone.
    pub fn get_batch(&self, keys: &[u64], values: &mut [Option<u16>]) {
        for (keys, values) in keys.chunks(BATCH).zip(values.chunks_mut(BATCH)) {
            let mut padded = [0; BATCH];
            let whole = keys.first_chunk().unwrap_or_else(|| {
                padded[..keys.len()].copy_from_slice(keys);
                &padded
            });
            let mut wanted = lowest(keys.len());
            if keys.iter().fold(0, |all, key| all | key) >= KEY_LIMIT {
                wanted = ones(wanted)
                    .filter(|&i| whole[i] < KEY_LIMIT)
                    .fold(0, |valid, i| valid | 1 << i);
            }
            let mut raw = [0; BATCH];
            let found = self.find(whole, wanted, &mut raw);
            for (i, (value, raw)) in values.iter_mut().zip(raw).take(keys.len()).enumerate() {
                *value = (found >> i & 1 != 0).then_some(raw);
            }
        }
    }

    /// Looks up the keys whose bits are set in `wanted` and returns the bits of those found. The
    /// values of all others are set to zero.
    #[inline]
    pub(crate) fn find(&self, keys: &[u64; BATCH], wanted: u64, values: &mut [u16; BATCH]) -> u64 {
        kernels::find(self, keys, wanted, values)
    }

    /// Inlined into each kernel's entry point, so that its loops use that kernel's instructions.
    #[inline(always)]
    pub(super) fn find_with(
        &self,
        kernel: impl Kernel,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
    ) -> u64 {
        let (store, geometry) = (&self.store, self.geometry);
        let prefetch =
            geometry.words() > PREFETCH_ABOVE_WORDS && self.len() >= PREFETCH_FROM_ENTRIES;
        let groups = (BATCH - wanted.leading_zeros() as usize).div_ceil(LANES);
        *values = [0; BATCH];

        let mut mixed = [[Mixed::default(); LANES]; BATCH / LANES];
        for (mixed, keys) in mixed
            .iter_mut()
            .zip(keys.as_chunks::<LANES>().0)
            .take(groups)
        {
            for lane in 0..LANES {
                mixed[lane] = geometry.mix(keys[lane]);
            }
        }

        let placements = store.placements();
        let mut probes = Probes::new(&store.slots, &geometry);
        let mut missing = wanted;
        for way in 0..geometry.ways {
            probes.aim(&mixed[..groups], way);
            if prefetch {
                probes.prefetch(missing);
            }
            missing &= !kernel.compare(&probes, missing, values);
            if missing == 0 {
                return wanted;
            }
        }

        let mixed = mixed.as_flattened();
        if store.any_waiting() {
            for i in ones(missing) {
                if let Some((_, value)) =
                    store.in_cells(mixed[i], |cells, word| kernel.position(cells, word))
                {
                    values[i] = value;
                    missing &= !(1 << i);
                }
            }
        }
        if store.placements() != placements {
            for i in ones(missing) {
                if let Some(value) = self.get_mixed(mixed[i]) {
                    values[i] = value;
                    missing &= !(1 << i);
                }
            }
        }
        wanted & !missing
    }
}
