//! The arrays of slots that a table has as it grows, and which of them hold entries now.
//!
//! A table of a fixed size has one array. A growing one reserves addresses for them all at the start,
//! so that a reader which is late for a change finds an empty array, and never one that is gone.

use std::iter;

use super::geometry::{Candidate, Geometry, MixedKey};
use super::options::Options;
use crate::sync::AtomicUsize;
use crate::sync::Ordering::{Acquire, Release};

/// A growing table starts with the fewest slots that take one word each.
const FIRST_SLOTS: usize = 1 << 15;

pub(super) struct Arrays {
    /// From the smallest to the largest. Each has twice the slots of the one before, or the table's most.
    pub(super) all: Box<[Geometry]>,
    /// The sum of the numbers of the two arrays of [`InUse`].
    stage: AtomicUsize,
    /// No array after this one has memory yet.
    pub(super) populated: AtomicUsize,
}

/// The arrays that may hold entries.
#[derive(Clone, Copy)]
pub(super) struct InUse<'a> {
    /// The array that entries are leaving, while the table grows.
    pub(super) old: Option<&'a Geometry>,
    /// The array that steps put entries in, and its number.
    pub(super) current: &'a Geometry,
    pub(super) number: usize,
    pub(super) is_last: bool,
}

impl Arrays {
    pub(super) fn new(options: &Options, seeds: [u64; 2]) -> Arrays {
        let most = options.slots;
        let first = if options.grows {
            FIRST_SLOTS.min(most)
        } else {
            most
        };
        let sizes = iter::successors(Some(first), |slots| {
            (*slots < most).then(|| most.min(2 * slots))
        });
        let mut all = vec![Geometry::new(first, options.ways, seeds)];
        for slots in sizes.skip(1) {
            all.push(all[all.len() - 1].followed_by(slots));
        }
        Arrays {
            all: all.into(),
            stage: AtomicUsize::new(0),
            populated: AtomicUsize::new(0),
        }
    }

    pub(super) fn last(&self) -> &Geometry {
        &self.all[self.all.len() - 1]
    }

    #[inline(always)]
    pub(super) fn in_use(&self) -> InUse<'_> {
        let stage = self.stage.load(Acquire);
        let number = stage.div_ceil(2);
        InUse {
            old: self.all.get(stage / 2).filter(|_| stage % 2 == 1),
            current: &self.all[number],
            number,
            is_last: number + 1 == self.all.len(),
        }
    }

    /// Takes the next array into use, or the old one out of it. Only the writer may call this.
    pub(super) fn advance(&self) {
        self.stage.store(self.stage.load(Acquire) + 1, Release);
    }
}

impl<'a> InUse<'a> {
    /// The old array comes first, since entries move only the other way.
    #[inline(always)]
    pub(super) fn each(self) -> impl Iterator<Item = &'a Geometry> {
        self.old.into_iter().chain([self.current])
    }

    #[inline(always)]
    pub(super) fn candidates(self, key: MixedKey) -> impl Iterator<Item = Candidate> {
        let old = self.old.map_or(0, |old| old.ways);
        (0..old + self.current.ways).map(move |turn| match self.old {
            Some(array) if turn < old => array.candidate(key, turn),
            _ => self.current.candidate(key, turn - old),
        })
    }

    /// The first array that [`InUse::each`] gives.
    #[inline(always)]
    pub(super) fn oldest(self) -> &'a Geometry {
        self.old.unwrap_or(self.current)
    }

    /// The array that has the occupied word at `index`.
    #[inline(always)]
    pub(super) fn containing(self, index: usize) -> &'a Geometry {
        self.old
            .filter(|old| index < old.words().end)
            .unwrap_or(self.current)
    }
}
