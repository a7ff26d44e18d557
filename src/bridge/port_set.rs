//! Sets of all the ports as words of bits, and counting over such sets.

use crate::frame::{PortId, PortMask};

/// The words in a set of all the ports there can be.
pub(super) const WORDS: usize = PortId::LIMIT / 64;

/// The word of a set that has `port`'s bit.
#[inline(always)]
pub(super) fn word_of(port: PortId) -> usize {
    port.index() / 64
}

/// One word of the set of just `port`.
#[inline(always)]
pub(super) fn mask_of(port: PortId, word: usize) -> PortMask {
    PortMask(u64::from(word_of(port) == word) << (port.index() % 64))
}

#[derive(Clone, Copy, Default)]
pub(super) struct PortSet([PortMask; WORDS]);

impl PortSet {
    pub(super) fn insert(&mut self, port: PortId) {
        self.0[word_of(port)] |= PortMask::only(port.index());
    }

    #[inline(always)]
    pub(super) fn word(&self, word: usize) -> PortMask {
        self.0[word % WORDS]
    }

    #[inline(always)]
    pub(super) fn set_word(&mut self, word: usize, ports: PortMask) {
        self.0[word % WORDS] = ports;
    }

    #[inline(always)]
    pub(super) fn contains(&self, port: PortId) -> bool {
        self.0
            .get(word_of(port))
            .is_some_and(|mask| mask.contains(port.index()))
    }
}

impl FromIterator<PortId> for PortSet {
    fn from_iter<I: IntoIterator<Item = PortId>>(ports: I) -> PortSet {
        let mut set = PortSet::default();
        for port in ports {
            set.insert(port);
        }
        set
    }
}

/// A count for each port, stored a binary digit a word, so that 64 ports are counted at once.
#[derive(Clone, Debug)]
pub(crate) struct PortCounts(Box<[[u64; 64]; WORDS]>);

impl Default for PortCounts {
    fn default() -> PortCounts {
        PortCounts(Box::new([[0; 64]; WORDS]))
    }
}

/// Adds `carries` at the lowest of `digits`, for 64 binary numbers side by side.
fn add_from(digits: &mut [u64], mut carries: u64) {
    for digit in digits {
        if carries == 0 {
            break;
        }
        (*digit, carries) = (*digit ^ carries, *digit & carries);
    }
}

impl PortCounts {
    /// Adds one for each port of this word of a set.
    #[inline]
    pub(super) fn count(&mut self, word: usize, ports: PortMask) {
        add_from(&mut self.0[word % WORDS], ports.0);
    }

    pub(super) fn add(&mut self, other: &PortCounts) {
        for (ours, theirs) in self.0.iter_mut().zip(&*other.0) {
            for (power, digit) in theirs.iter().enumerate() {
                add_from(&mut ours[power..], *digit);
            }
        }
    }

    pub(super) fn reset(&mut self, port: PortId) {
        let word = word_of(port);
        self.0[word]
            .iter_mut()
            .for_each(|digit| *digit &= !mask_of(port, word).0);
    }

    pub(crate) fn of(&self, port: PortId) -> u64 {
        let digits = self.0[word_of(port)].iter().rev();
        digits.fold(0, |count, digit| {
            count << 1 | digit >> (port.index() % 64) & 1
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_equal_plain_ones() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut counts, mut plain) = ([(); 2].map(|()| PortCounts::default()), [0; PortId::LIMIT]);
        for round in 0..20_000 {
            let (word, ports) = (random.usize(..WORDS), random.u64(..));
            counts[round % 2].count(word, PortMask(ports));
            crate::frame::ones(ports).for_each(|bit| plain[word * 64 + bit] += 1);
        }
        let [mut sum, other] = counts;
        sum.add(&other);
        sum.reset(PortId(70));
        plain[70] = 0;
        assert_eq!(
            std::array::from_fn(|port| sum.of(PortId(port as u16))),
            plain
        );
    }
}
