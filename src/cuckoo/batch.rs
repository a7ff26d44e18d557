//! Looking up many keys at once.
//!
//! The work is done in rounds over the whole batch, so that a round's cache misses all overlap:
//! the hints, then the slots that they point to, then a full search for the few keys left in doubt.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;

use super::geometry::{KEY_LIMIT, Mixed};
use super::hints;
use super::kernels::{self, Kernel, prefetch};
use super::table::Table;
use crate::frame::{BATCH, lowest, ones};

/// Up to this many entries stay in the second-level cache. With this many slots each, 15 in 16 are
/// in the first way, which is then tried before the hints.
const SPARSE_ENTRIES: usize = 8_192;
const SPARSE_SLOTS: usize = 32;
/// Searching this many keys in full is quicker than waiting for memory in one more round.
const FEW: u32 = 6;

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

    /// Inlined into each kernel's entry point, so that its loops use that kernel's instructions.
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
        if entries < SPARSE_ENTRIES && entries * SPARSE_SLOTS <= self.slots() {
            found = kernel.in_first_way(self, keys, wanted, values);
        }
        if found != wanted {
            found |= self.find_hinted(kernel, keys, wanted & !found, values);
        }
        found
    }

    #[inline(always)]
    pub(super) fn in_first_way(
        &self,
        kernel: impl Kernel,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
    ) -> u64 {
        let (geometry, slots) = (self.geometry, &*self.store.slots);
        let mut rests = [u64::MAX; BATCH];
        each(wanted, |i| {
            let place = geometry.place(geometry.mix(keys[i]), 0);
            rests[i] = word(slots, place.index) ^ place.tag;
        });
        kernel.extract(&rests, values)
    }

    #[inline(always)]
    fn find_hinted<K: Kernel>(
        &self,
        kernel: K,
        keys: &[u64; BATCH],
        wanted: u64,
        values: &mut [u16; BATCH],
    ) -> u64 {
        let (geometry, slots, hints) = (self.geometry, &*self.store.slots, self.hints.words());
        // Each round turns a key's entry in `trail` into what the next one needs.
        let (mut mixed, mut trail) = ([Mixed::default(); BATCH], [0; BATCH]);
        aim::<K>(wanted, hints, &mut trail, |i, _| {
            mixed[i] = geometry.mix(keys[i]);
            hints::home(hints, mixed[i])
        });
        each(wanted, |i| trail[i] = hints::word(hints, trail[i] as usize));
        let likely = wanted & kernel.guess(&mut trail, &mixed);

        let mut found = 0;
        if likely.count_ones() > FEW {
            let mut rests = [u64::MAX; BATCH];
            aim::<K>(likely, slots, &mut trail, |i, way| {
                let place = if K::MULTIPLIES {
                    geometry.place_in_lane(mixed[i], way as usize)
                } else {
                    geometry.place(mixed[i], way as usize)
                };
                rests[i] = if !K::MULTIPLIES || likely >> i & 1 != 0 {
                    place.tag
                } else {
                    u64::MAX
                };
                place.index
            });
            each(likely, |i| rests[i] ^= word(slots, trail[i] as usize));
            found = kernel.extract(&rests, values);
        }

        let doubtful = likely & !found;
        for i in ones(doubtful) {
            geometry
                .places(mixed[i])
                .for_each(|place| prefetch(slots, place.index));
        }
        for i in ones(doubtful) {
            if let Some(value) = self.get_mixed(mixed[i]) {
                values[i] = value;
                found |= 1 << i;
            }
        }
        found
    }
}

/// Visits the positions of the set bits. A plain count is cheaper, where that gives the same.
#[inline(always)]
fn each(selection: u64, visit: impl FnMut(usize)) {
    if selection == u64::MAX {
        (0..BATCH).for_each(visit);
    } else {
        ones(selection).for_each(visit);
    }
}

/// Turns the selected entries of `trail`, and perhaps others, into indexes of `words`, and starts
/// loading the selected ones.
#[inline(always)]
fn aim<K: Kernel>(
    selection: u64,
    words: &[AtomicU64],
    trail: &mut [u64; BATCH],
    mut index: impl FnMut(usize, u64) -> usize,
) {
    if K::MULTIPLIES && selection.count_ones() > BATCH as u32 / 4 {
        (0..BATCH).for_each(|i| trail[i] = index(i, trail[i]) as u64);
        each(selection, |i| prefetch(words, trail[i] as usize));
    } else {
        each(selection, |i| {
            trail[i] = index(i, trail[i]) as u64;
            prefetch(words, trail[i] as usize);
        });
    }
}

/// A wrong guess can name a way that the table does not have.
#[inline(always)]
fn word(slots: &[AtomicU64], index: usize) -> u64 {
    slots.get(index).map_or(0, |slot| slot.load(Acquire))
}
