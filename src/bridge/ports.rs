//! Sets of ports as words of bits, and counting over such sets.

use crate::frame::PortId;

/// Words in a set of all the ports there can be.
pub(super) const WORDS: usize = PortId::LIMIT / 64;

/// The part of the set of just `port` that falls in this word.
#[inline(always)]
pub(super) fn bit(port: PortId, word: usize) -> u64 {
    u64::from(port.index() / 64 == word) << (port.index() % 64)
}

#[derive(Clone, Copy, Default)]
pub(super) struct PortSet([u64; WORDS]);

impl PortSet {
    pub(super) fn insert(&mut self, port: PortId) {
        self.0[port.index() / 64] |= 1 << (port.index() % 64);
    }

    #[inline(always)]
    pub(super) fn word(&self, word: usize) -> u64 {
        self.0[word % WORDS]
    }

    pub(super) fn contains(&self, port: PortId) -> bool {
        self.0
            .get(port.index() / 64)
            .is_some_and(|word| word >> (port.index() % 64) & 1 != 0)
    }
}

impl FromIterator<PortId> for PortSet {
    fn from_iter<I: IntoIterator<Item = PortId>>(ports: I) -> PortSet {
        let mut set = PortSet::default();
        ports.into_iter().for_each(|port| set.insert(port));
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
    pub(super) fn count(&mut self, word: usize, ports: u64) {
        add_from(&mut self.0[word % WORDS], ports);
    }

    pub(super) fn add(&mut self, other: &PortCounts) {
        for (ours, theirs) in self.0.iter_mut().zip(&*other.0) {
            for (place, digit) in theirs.iter().enumerate() {
                add_from(&mut ours[place..], *digit);
            }
        }
    }

    pub(super) fn reset(&mut self, port: PortId) {
        let word = port.index() / 64;
        self.0[word]
            .iter_mut()
            .for_each(|digit| *digit &= !bit(port, word));
    }

    pub(crate) fn of(&self, port: PortId) -> u64 {
        let digits = self.0[port.index() / 64].iter().rev();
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
            counts[round % 2].count(word, ports);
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
