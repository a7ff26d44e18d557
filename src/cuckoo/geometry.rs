//! Maps a key to its candidate slots, and packs a key and its value into one word.
//!
//! Each way hashes the 60-bit key through a bijection. The top of the hash picks the word, so the
//! word stores only the hash's low 47 bits, and the key can still be recovered from it:
//!
//! ```text
//! | 47 bits of the hash | occupied | 16-bit value |
//! ```
//!
//! That needs 2^13 words a way. In a smaller table a slot is a group of words of which at most one
//! is occupied: it fills and evicts exactly as its size says, and readers see no difference.

use std::ops::Range;

pub(super) const KEY_LIMIT: u64 = 1 << 60;
pub(super) const MAX_WAYS: usize = 4;
pub(super) const VALUE_BITS: u64 = 0xffff;

const OCCUPIED: u64 = 1 << 16;
const IMPLIED_BITS: u32 = 13;
/// Hashes sit in the top 60 bits of a word, so that wrapping arithmetic is modulo 2^60.
const PADDING: u32 = 4;

const MIXER: u64 = 0xff51_afd7_ed55_8ccd;
const UNMIXER: u64 = inverse(MIXER);
const WAY_FACTORS: [u64; MAX_WAYS] = [
    0x9e37_79b9_7f4a_7c15,
    0xbf58_476d_1ce4_e5b9,
    0x94d0_49bb_1331_11eb,
    0xd6e8_feb8_6659_fd93,
];
const WAY_INVERSES: [u64; MAX_WAYS] = [
    inverse(WAY_FACTORS[0]),
    inverse(WAY_FACTORS[1]),
    inverse(WAY_FACTORS[2]),
    inverse(WAY_FACTORS[3]),
];

/// The inverse of an odd number modulo 2^64; each round of Newton's method doubles the good bits.
const fn inverse(odd: u64) -> u64 {
    let (mut inverse, mut rounds) = (odd, 5);
    while rounds > 0 {
        inverse = inverse.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(inverse)));
        rounds -= 1;
    }
    inverse
}

/// Mixes a hash's high bits into its low ones. The function is its own inverse.
#[inline(always)]
fn fold(hash: u64) -> u64 {
    hash ^ (hash >> (32 + PADDING) << PADDING)
}

/// A key after the seeded mixing that all ways share. Its lowest bits are zero, and its highest are
/// well mixed only after one more multiplication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub(super) struct MixedKey(pub(super) u64);

/// The slot that a key may occupy in one way.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Candidate {
    pub(super) index: usize,
    /// The tag is the word that the key would store in this slot with a value of zero.
    pub(super) tag: u64,
}

impl Candidate {
    /// Returns whether `word`, read from this slot, belongs to the key.
    #[inline(always)]
    pub(super) fn holds(self, word: u64) -> bool {
        word ^ self.tag <= VALUE_BITS
    }

    pub(super) fn word(self, value: u16) -> u64 {
        self.tag | u64::from(value)
    }
}

/// The position, dimensions and hash seeds of one array of slots.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometry {
    seeds: [u64; 2],
    pub(super) ways: usize,
    /// The index of the array's first word.
    start: usize,
    /// The number of words in each way.
    width: u32,
    /// The number of hashes that map to one row, rounded down.
    hashes_per_row: u64,
    /// A slot is 2^`slot_shift` words, which is more than one only in a small table.
    pub(super) slot_shift: u32,
}

impl Geometry {
    pub(super) fn new(slots: usize, ways: usize, seeds: [u64; 2]) -> Geometry {
        let rows = (slots / ways) as u32;
        let slot_shift = IMPLIED_BITS.saturating_sub(rows.ilog2());
        Geometry {
            seeds: seeds.map(|seed| seed << PADDING),
            ways,
            start: 0,
            width: rows << slot_shift,
            hashes_per_row: ((1u128 << 64) / u128::from(rows << slot_shift)) as u64,
            slot_shift,
        }
    }

    /// Returns an array of `slots` behind this one, aligned so that the two share no page.
    pub(super) fn followed_by(&self, slots: usize) -> Geometry {
        Geometry {
            seeds: self.seeds,
            start: self
                .words()
                .end
                .next_power_of_two()
                .max(slots.next_power_of_two()),
            ..Geometry::new(slots, self.ways, [0; 2])
        }
    }

    #[inline(always)]
    pub(super) fn words(&self) -> Range<usize> {
        self.start..self.start + self.ways * self.width as usize
    }

    #[inline(always)]
    pub(super) fn slots(&self) -> usize {
        self.words().len() >> self.slot_shift
    }

    /// Applies the seeded mixing to the low 60 bits of `key`.
    #[inline(always)]
    pub(super) fn mix(&self, key: u64) -> MixedKey {
        MixedKey(fold(((key << PADDING) ^ self.seeds[0]).wrapping_mul(MIXER)) ^ self.seeds[1])
    }

    #[inline(always)]
    pub(super) fn unmix(&self, key: MixedKey) -> u64 {
        (fold(key.0 ^ self.seeds[1]).wrapping_mul(UNMIXER) ^ self.seeds[0]) >> PADDING
    }

    /// Returns the key's slot in `way`. For `way < self.ways`, its index is in `self.words()`.
    #[inline(always)]
    pub(super) fn candidate(&self, key: MixedKey, way: usize) -> Candidate {
        let hash = key.0.wrapping_mul(WAY_FACTORS[way % MAX_WAYS]);
        let row = ((hash >> 32) * u64::from(self.width)) >> 32;
        Candidate {
            index: self.start + way * self.width as usize + row as usize,
            tag: hash << IMPLIED_BITS | OCCUPIED,
        }
    }

    #[inline(always)]
    pub(super) fn candidates(&self, key: MixedKey) -> impl Iterator<Item = Candidate> + Clone {
        (0..self.ways).map(move |way| self.candidate(key, way))
    }

    pub(super) fn way_of(&self, index: usize) -> usize {
        (1..MAX_WAYS)
            .filter(|way| index >= self.start + way * self.width as usize)
            .count()
    }

    /// Recovers the key of the occupied `word` at `index`.
    #[inline]
    pub(super) fn occupant(&self, index: usize, word: u64) -> MixedKey {
        let way = self.way_of(index);
        // The hashes of one row form a range too short for two of them to share their stored bits,
        // even with the rounding of `hashes_per_row`.
        let row_start =
            (index - self.start - way * self.width as usize) as u64 * self.hashes_per_row;
        let stored = (word & !(OCCUPIED | VALUE_BITS)) >> IMPLIED_BITS;
        let hash = row_start + (stored.wrapping_sub(row_start) & (u64::MAX >> IMPLIED_BITS));
        MixedKey(hash.wrapping_mul(WAY_INVERSES[way % MAX_WAYS]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_gives_back_its_key_at_every_table_size() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..200_000 {
            let largest = 1usize << random.u32(4..=30);
            let mut geometry = Geometry::new(
                random.usize(16..=largest),
                random.usize(2..=4),
                [random.u64(..), random.u64(..)],
            );
            if random.bool() {
                geometry = geometry.followed_by(random.usize(16..=largest));
            }
            let key = random.u64(..KEY_LIMIT);
            for candidate in geometry.candidates(geometry.mix(key)) {
                assert!(geometry.words().contains(&candidate.index));
                assert!(!candidate.holds(0));
                assert_eq!(
                    geometry
                        .unmix(geometry.occupant(candidate.index, candidate.word(random.u16(..)))),
                    key
                );
            }
        }
    }
}
