//! M-bit hash masks that reject unwanted multicast, as network adapters' filters do.
//!
//! A mask never rejects a group that was added to it, and accepts another with a probability of
//! 1 − (1 − 1/M)^k after k groups. The masks of many listeners are stored transposed, a row of
//! listeners for each of the M bits, so one hash and one row decide a frame for all of them.
//!
//! ```
//! use guira::mask::{AddressHash, Masks};
//!
//! let (wanted, other) = ("01:00:5e:01:02:03".parse()?, "01:00:5e:01:02:04".parse()?);
//! let mut masks = Masks::new(512, AddressHash::Crc32, 4)?;
//! masks.insert(2, wanted);
//! assert_eq!(masks.listeners(wanted).collect::<Vec<_>>(), [2]);
//! assert_eq!(masks.listeners(other).count(), 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use crate::frame::{Mac, ones};
pub use crate::hash::{AddressHash, ParseHashError};

/// Returns the share of other groups that a mask of `bits` bits is expected to reject once `groups`
/// groups have been added.
pub(crate) fn rejection(groups: u64, bits: u64) -> f64 {
    (1.0 - 1.0 / bits as f64).powf(groups as f64)
}

/// Returns the fewest bits, not rounded to a power of two, that are expected to reject the `wanted`
/// share, which must be below 1.
pub(crate) fn least_bits(groups: u64, wanted: f64) -> u64 {
    let near = (-1.0 / (wanted.ln() / groups as f64).exp_m1()) as u64;
    (near.max(1)..near.saturating_add(2))
        .find(|bits| rejection(groups, *bits) >= wanted)
        .unwrap_or(near.saturating_add(2))
}

/// One mask for each of a fixed number of listeners.
#[derive(Clone, Debug)]
pub struct Masks {
    hash: AddressHash,
    index_bits: u32,
    listeners: usize,
    rows: Vec<u64>,
}

/// The size of a mask is not one that the hashes can index.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a mask cannot have {0} bits; use a power of two from 2 to 65536")]
pub struct MaskSizeError(usize);

impl Masks {
    /// Makes empty masks of `bits` bits, a power of two from 2 to 65,536.
    pub fn new(bits: usize, hash: AddressHash, listeners: usize) -> Result<Masks, MaskSizeError> {
        if !bits.is_power_of_two() || !(2..=1 << 16).contains(&bits) {
            return Err(MaskSizeError(bits));
        }
        Ok(Masks {
            hash,
            index_bits: bits.ilog2(),
            listeners,
            rows: vec![0; bits * listeners.div_ceil(64)],
        })
    }

    /// Returns the bit that stands for `group` in every mask.
    #[inline]
    pub fn index(&self, group: Mac) -> usize {
        self.hash.index(group, self.index_bits)
    }

    /// Makes `listener`'s mask accept `group`.
    ///
    /// # Panics
    ///
    /// If `listener` is not below the number given to [`Masks::new`].
    pub fn insert(&mut self, listener: usize, group: Mac) {
        assert!(listener < self.listeners, "there is no listener {listener}");
        let row = self.index(group) * self.listeners.div_ceil(64);
        self.rows[row + listener / 64] |= 1 << (listener % 64);
    }

    /// Yields the listeners whose masks accept `group`, lowest first.
    pub fn listeners(&self, group: Mac) -> impl Iterator<Item = usize> {
        self.row(group)
            .iter()
            .enumerate()
            .flat_map(|(word, bits)| ones(*bits).map(move |bit| word * 64 + bit))
    }

    /// Returns the listeners whose masks accept `group`, as one bit for each listener.
    #[inline]
    pub(crate) fn row(&self, group: Mac) -> &[u64] {
        let words = self.listeners.div_ceil(64);
        &self.rows[self.index(group) * words..][..words]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rejects_at_the_predicted_rate_and_never_a_member() {
        let mut random = fastrand::Rng::with_seed(4);
        let mut group = || Mac::from_bits(random.u64(..) | 1 << 40);
        let mut masks = Masks::new(64, AddressHash::Crc32, 300).unwrap();
        for listener in (0..300).flat_map(|listener| [listener; 10]) {
            let member = group();
            masks.insert(listener, member);
            assert!(
                masks
                    .listeners(member)
                    .any(|accepting| accepting == listener)
            );
        }
        let accepted: usize = (0..2000).map(|_| masks.listeners(group()).count()).sum();
        let rejection = 1.0 - accepted as f64 / (300.0 * 2000.0);
        assert!((rejection - 0.854).abs() < 0.005, "{rejection}");
    }

    #[test]
    fn sizes_are_powers_of_two_from_2_to_65536() {
        let valid = |bits| Masks::new(bits, AddressHash::Crc32, 1).is_ok();
        assert_eq!(
            [0, 1, 2, 48, 65_536, 131_072].map(valid),
            [false, false, true, false, true, false]
        );
    }
}
