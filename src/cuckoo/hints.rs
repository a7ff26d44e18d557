//! A summary, a third the size of the slots, that tells a batched lookup which way to read.
//!
//! Each key has one home word, and one byte in it for as long as it is in the table:
//!
//! ```text
//! word: | keys that found no free byte | seven bytes |      byte: | 2-bit way | 6-bit fingerprint |
//! ```
//!
//! A key with no matching byte is absent, so a miss reads one cache line where the slots would take
//! four. While entries are queued the way is only a guess, so it need not keep step with each move.

use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use std::io;

use super::geometry::MixedKey;
use crate::frame::ones;
use crate::pages::Pages;

/// With this ratio, one word in a hundred has more keys than bytes at 95% load.
const SLOTS_PER_WORD: usize = 3;
/// A word lists this many keys by their bytes, and only counts any further ones.
const LISTED_KEYS: u32 = 7;
const ONE_UNLISTED: u64 = 1 << (8 * LISTED_KEYS);
const EACH_BYTE: u64 = u64::MAX / 0xff;

pub(super) struct Hints(Pages);

/// Returns the key's six-bit fingerprint. It is never zero, which marks a free byte.
#[inline(always)]
fn fingerprint(key: MixedKey) -> u64 {
    (key.0 >> 8 & 0x3f).max(1)
}

fn byte(key: MixedKey, way: usize) -> u64 {
    (way as u64) << 6 | fingerprint(key)
}

/// Returns the shift of the first listed byte of `word` that equals `byte`.
#[inline(always)]
fn shift_of(word: u64, byte: u64) -> Option<u32> {
    let differences = word ^ (byte * EACH_BYTE);
    // Borrows can flag a byte wrongly only above one that is flagged rightly.
    let equal = differences.wrapping_sub(EACH_BYTE) & !differences & (EACH_BYTE << 7);
    let shift = equal.trailing_zeros() & !7;
    (shift < 8 * LISTED_KEYS).then_some(shift)
}

/// Returns the index of the key's home word.
#[inline(always)]
pub(super) fn home(words: &[AtomicU64], key: MixedKey) -> usize {
    (((key.0.wrapping_mul(0xc4ce_b9fe_1a85_ec53) >> 32) * u64::from(words.len() as u32)) >> 32)
        as usize
}

/// Reads a home word. A table without hints reads as having unlisted keys, so none is ruled out.
#[inline(always)]
pub(super) fn word(words: &[AtomicU64], home: usize) -> u64 {
    words
        .get(home)
        .map_or(ONE_UNLISTED, |word| word.load(Acquire))
}

/// Sets the lower bit of the way in each byte of `word` that has the key's fingerprint.
#[inline(always)]
fn matches(word: u64, key: MixedKey) -> u64 {
    let differences = (word ^ (fingerprint(key) * EACH_BYTE)) & (0x3f * EACH_BYTE);
    !(differences + 0x3f * EACH_BYTE) & (0x40 * EACH_BYTE)
}

/// Returns whether `key` may be present, judging by its home `word`, and its most likely way.
#[inline(always)]
pub(super) fn guess(word: u64, key: MixedKey) -> (bool, u64) {
    let equal = matches(word, key);
    (
        equal | word >> (8 * LISTED_KEYS) != 0,
        word.wrapping_shr(equal.trailing_zeros()) & 3,
    )
}

/// Returns a bit for each way that `key` may be in, judging by its home `word`. While nothing is queued, the
/// key is in no other.
#[inline(always)]
pub(super) fn possible_ways(word: u64, key: MixedKey) -> u64 {
    let unlisted = if word >= ONE_UNLISTED { u64::MAX } else { 0 };
    ones(matches(word, key)).fold(unlisted, |ways, shift| ways | 1 << (word >> shift & 3))
}

impl Hints {
    /// The hints take no memory until they are [populated](Hints::populate).
    pub(super) fn new(slots: usize) -> io::Result<Hints> {
        Pages::reserved(slots.div_ceil(SLOTS_PER_WORD)).map(Hints)
    }

    pub(super) fn populate(&self) {
        self.0.populate(0..self.0.len());
    }

    #[inline(always)]
    pub(super) fn words(&self) -> &[AtomicU64] {
        &self.0
    }
}

/// Only the table's one writer may call these methods. Keys with equal bytes may stand in for each
/// other.
impl Hints {
    /// Lists a key. A new one is listed in the first way until it moves to a slot.
    pub(super) fn add(&self, key: MixedKey, way: usize) {
        self.change(key, |word| match shift_of(word, 0) {
            Some(shift) => word | byte(key, way) << shift,
            None => word.checked_add(ONE_UNLISTED).unwrap_or(word),
        });
    }

    /// Records that `key` has moved from one way to another.
    pub(super) fn redirect(&self, key: MixedKey, from: usize, to: usize) {
        self.change(key, |word| {
            shift_of(word, byte(key, from))
                .map_or(word, |shift| word ^ ((from ^ to) as u64) << 6 << shift)
        });
    }

    pub(super) fn remove(&self, key: MixedKey, way: usize) {
        self.change(key, |word| match shift_of(word, byte(key, way)) {
            Some(shift) => word & !(0xff << shift),
            // A saturated count stays saturated, since the true count is no longer known.
            None if word >> (8 * LISTED_KEYS) == 0xff => word,
            None => word - ONE_UNLISTED,
        });
    }

    #[inline(always)]
    fn change(&self, key: MixedKey, change: impl FnOnce(u64) -> u64) {
        if let Some(word) = self.0.get(home(&self.0, key)) {
            word.store(change(word.load(Relaxed)), Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowded_word_never_hides_a_key_and_ends_empty() {
        let mut random = fastrand::Rng::with_seed(3);
        let hints = Hints::new(1).unwrap();
        let mut present: Vec<(MixedKey, usize)> = Vec::new();
        for _ in 0..100_000 {
            let chosen = random.usize(..20);
            match (present.get_mut(chosen), random.bool()) {
                (None, _) => {
                    // Few fingerprints, so that equal bytes are common.
                    let key = MixedKey(random.u64(..6) << 8);
                    hints.add(key, 0);
                    present.push((key, 0));
                }
                (Some((key, way)), true) => {
                    let to = random.usize(..4);
                    hints.redirect(*key, std::mem::replace(way, to), to);
                }
                (Some(_), false) => {
                    for (key, way) in present.drain(chosen..) {
                        hints.remove(key, way);
                    }
                }
            }
            assert!(
                present
                    .iter()
                    .all(|(key, way)| guess(word(&hints.0, 0), *key).0
                        && possible_ways(word(&hints.0, 0), *key) >> way & 1 != 0)
            );
            assert_eq!(hints.0[0].load(Relaxed) == 0, present.is_empty());
        }
    }
}
