//! Looking up many keys at once.
//!
//! The work is done in rounds over the whole batch, so that a round's cache misses all overlap:
//! the hints, then the slots that they point to, then a full search for the few keys left in doubt.

use crate::sync::AtomicU64;
use crate::sync::Ordering::Acquire;

use super::geometry::{KEY_LIMIT, MixedKey};
use super::hints;
use super::kernels::{self, Kernel, prefetch};
use super::table::Table;
use crate::frame::{BATCH, lowest, ones};

/// A table is sparse up to this many entries, which stay in the second-level cache.
const SPARSE_ENTRIES: usize = 8_192;
/// A sparse table also has this many slots for each entry. Then 15 keys in 16 are in the first way,
/// which is tried before the hints.
const SPARSE_SLOTS_PER_ENTRY: usize = 32;
/// A larger table with this many slots for each entry has 19 keys in 20 in its first two ways. Trying those in
/// turn reads fewer cache lines than the hints would.
const LIGHT_SLOTS_PER_ENTRY: usize = 8;
/// Searching up to this many keys in full is quicker than waiting for memory in one more round.
const FULL_SEARCH_KEYS: u32 = 6;

impl Table {
    /// Looks up `keys[i]` into `values[i]`, several times faster than one [`Table::get`] each.
    /// Returns how many were found. If the slices differ in length, the longer one's tail is left
    /// alone.
    pub fn get_batch(&self, keys: &[u64], values: &mut [Option<u16>]) -> usize {
        let mut hits = 0;
        for (keys, values) in keys.chunks(BATCH).zip(values.chunks_mut(BATCH)) {
            let mut padded = [0; BATCH];
            let whole = keys.first_chunk().unwrap_or_else(|| {
                padded[..keys.len()].copy_from_slice(keys);
                &padded
            });
            let mut wanted = lowest(keys.len().min(values.len()));
            if keys.iter().fold(0, |all, key| all | key) >= KEY_LIMIT {
                wanted = ones(wanted)
                    .filter(|&i| whole[i] < KEY_LIMIT)
                    .fold(0, |valid, i| valid | 1 << i);
            }
            let mut raw = [0; BATCH];
            let found = self.find(whole, wanted, &mut raw);
            hits += found.count_ones() as usize;
            let values = values.iter_mut().zip(raw).take(keys.len());
            // The two usual cases make far better vector code than a test of each bit.
            match found {
                u64::MAX => values.for_each(|(value, raw)| *value = Some(raw)),
                0 => values.for_each(|(value, _)| *value = None),
                _ => values
                    .enumerate()
                    .for_each(|(i, (value, raw))| *value = (found >> i & 1 != 0).then_some(raw)),
            }
        }
        hits
    }

    /// Looks up the keys whose bits are set in `wanted` and returns the bits of those found. The
    /// values of all others are set to zero.
    #[inline]
    pub(crate) fn find(&self, keys: &[u64; BATCH], wanted: u64, values: &mut [u16; BATCH]) -> u64 {
        kernels::find(self, keys, wanted, values)
    }

    /// Does the batched lookup. It is inlined into each kernel's entry point, so that its loops use
    /// that kernel's instructions.
    #[inline(always)]
    pub(super) fn find_with(
        &self,
        kernel: impl Kernel,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
    ) -> u64 {
        *values = [0; BATCH];
        let entries = self.len();
        let mut found = 0;
        if entries < SPARSE_ENTRIES && entries * SPARSE_SLOTS_PER_ENTRY <= self.slots() {
            found = kernel.in_first_way(self, keys, wanted, values);
        } else if entries * LIGHT_SLOTS_PER_ENTRY <= self.slots() {
            for way in 0..2 {
                let left = wanted & !found;
                found |= self.in_way(kernel, keys, left, values, way);
            }
            let left = wanted & !found;
            if left.count_ones() <= FULL_SEARCH_KEYS {
                return found | self.search_in_full(left, |i| self.geometry.mix(keys[i]), values);
            }
        }
        if found != wanted {
            found |= self.find_hinted(kernel, keys, wanted & !found, values);
        }
        found
    }

    /// Implements the scalar version of [`Kernel::in_first_way`].
    #[inline(always)]
    pub(super) fn in_first_way(
        &self,
        kernel: impl Kernel,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
    ) -> u64 {
        let (geometry, slots) = (self.geometry, &*self.store.slots);
        let mut diffs = [u64::MAX; BATCH];
        for_each_bit(wanted, |i| {
            let candidate = geometry.candidate(geometry.mix(keys[i]), 0);
            diffs[i] = word(slots, candidate.index) ^ candidate.tag;
        });
        kernel.extract(&diffs, values)
    }

    /// Looks for the `wanted` keys in one way, whose slots are not likely to be in cache.
    #[inline(always)]
    fn in_way(
        &self,
        kernel: impl Kernel,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
        way: usize,
    ) -> u64 {
        let (geometry, slots) = (self.geometry, &*self.store.slots);
        let (mut diffs, mut indexes) = ([u64::MAX; BATCH], [0; BATCH]);
        for_each_bit(wanted, |i| {
            let candidate = geometry.candidate(geometry.mix(keys[i]), way);
            (diffs[i], indexes[i]) = (candidate.tag, candidate.index);
            prefetch(slots, candidate.index);
        });
        for_each_bit(wanted, |i| diffs[i] ^= word(slots, indexes[i]));
        kernel.extract(&diffs, values)
    }

    /// Looks keys up in the way that their hints suggest, and searches in full for those not there.
    #[inline(always)]
    fn find_hinted<K: Kernel>(
        &self,
        kernel: K,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
    ) -> u64 {
        let (geometry, slots, hints) = (self.geometry, &*self.store.slots, self.hints.words());
        // Each round turns a key's entry in `scratch` into what the next one needs: the index of its
        // home word, that word, the likely way, and the index of that slot.
        let (mut mixed, mut scratch) = ([MixedKey::default(); BATCH], [0; BATCH]);
        index_and_prefetch::<K>(wanted, hints, &mut scratch, |i, _| {
            mixed[i] = geometry.mix(keys[i]);
            hints::home(hints, mixed[i])
        });
        for_each_bit(wanted, |i| {
            scratch[i] = hints::word(hints, scratch[i] as usize)
        });
        let likely = wanted & kernel.guess(&mut scratch, &mixed);

        let mut found = 0;
        if likely.count_ones() > FULL_SEARCH_KEYS {
            let mut diffs = [u64::MAX; BATCH];
            index_and_prefetch::<K>(likely, slots, &mut scratch, |i, way| {
                let candidate = if K::VECTOR_MULTIPLY {
                    geometry.candidate_in_lane(mixed[i], way as usize)
                } else {
                    geometry.candidate(mixed[i], way as usize)
                };
                diffs[i] = if !K::VECTOR_MULTIPLY || likely >> i & 1 != 0 {
                    candidate.tag
                } else {
                    u64::MAX
                };
                candidate.index
            });
            for_each_bit(likely, |i| diffs[i] ^= word(slots, scratch[i] as usize));
            found = kernel.extract(&diffs, values);
        }

        found | self.search_in_full(likely & !found, |i| mixed[i], values)
    }

    /// Searches every way and the queue, after starting to fetch all the slots.
    #[inline(always)]
    fn search_in_full(
        &self,
        wanted: u64,
        key: impl Fn(usize) -> MixedKey,
        values: &mut [u16; BATCH],
    ) -> u64 {
        for i in ones(wanted) {
            self.geometry
                .candidates(key(i))
                .for_each(|candidate| prefetch(&self.store.slots, candidate.index));
        }
        let mut found = 0;
        for i in ones(wanted) {
            if let Some(value) = self.get_mixed(key(i)) {
                values[i] = value;
                found |= 1 << i;
            }
        }
        found
    }
}

/// Visits the positions of the set bits. A full selection takes a plain loop, which is cheaper.
#[inline(always)]
fn for_each_bit(selection: u64, visit: impl FnMut(usize)) {
    if selection == u64::MAX {
        (0..BATCH).for_each(visit);
    } else {
        ones(selection).for_each(visit);
    }
}

/// Turns the selected entries of `scratch`, and perhaps others, into indexes of `words`, and starts
/// loading the selected ones.
#[inline(always)]
fn index_and_prefetch<K: Kernel>(
    selection: u64,
    words: &[AtomicU64],
    scratch: &mut [u64; BATCH],
    mut index: impl FnMut(usize, u64) -> usize,
) {
    if K::VECTOR_MULTIPLY && selection.count_ones() > BATCH as u32 / 4 {
        (0..BATCH).for_each(|i| scratch[i] = index(i, scratch[i]) as u64);
        for_each_bit(selection, |i| prefetch(words, scratch[i] as usize));
    } else {
        for_each_bit(selection, |i| {
            scratch[i] = index(i, scratch[i]) as u64;
            prefetch(words, scratch[i] as usize);
        });
    }
}

/// Reads a slot as empty if it is out of range, since a wrong guess can name a way that the table
/// does not have.
#[inline(always)]
fn word(slots: &[AtomicU64], index: usize) -> u64 {
    slots.get(index).map_or(0, |slot| slot.load(Acquire))
}
