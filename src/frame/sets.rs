//! Sets of up to 64 frames or ports, one bit each, so that one instruction handles them all.

/// The positions of the set bits of `mask`, lowest first.
#[inline(always)]
pub(crate) fn ones(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(position)
    })
}

/// A mask of the lowest `count` bits, for `count` up to 64.
#[inline(always)]
pub(crate) fn lowest(count: usize) -> u64 {
    if count >= 64 {
        u64::MAX
    } else {
        (1 << count) - 1
    }
}

macro_rules! bit_set {
    ($(#[$doc:meta])* $visibility:vis struct $set:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        $visibility struct $set(pub(crate) u64);

        impl $set {
            pub(crate) const EMPTY: $set = $set(0);
            pub(crate) const ALL: $set = $set(u64::MAX);

            /// The set of just this position, modulo 64.
            #[inline(always)]
            pub(crate) fn only(position: usize) -> $set {
                $set(1 << (position % 64))
            }

            /// Whether the set has this position, modulo 64.
            #[inline(always)]
            pub(crate) fn contains(self, position: usize) -> bool {
                self.0 >> (position % 64) & 1 != 0
            }

            /// The positions in the set, lowest first.
            #[inline(always)]
            pub(crate) fn positions(self) -> impl Iterator<Item = usize> {
                ones(self.0)
            }

            /// The number of members.
            #[inline(always)]
            $visibility fn len(self) -> u64 {
                self.0.count_ones().into()
            }

            /// Whether there are no members.
            #[inline(always)]
            $visibility fn is_empty(self) -> bool {
                self.0 == 0
            }
        }

        impl std::ops::Not for $set {
            type Output = $set;

            #[inline(always)]
            fn not(self) -> $set {
                $set(!self.0)
            }
        }

        bit_set!($set, BitAnd, bitand);
        bit_set!($set, BitOr, bitor);
        bit_set!($set, BitXor, bitxor);

        impl std::ops::BitOrAssign for $set {
            #[inline(always)]
            fn bitor_assign(&mut self, other: $set) {
                self.0 |= other.0;
            }
        }
    };
    ($set:ident, $operator:ident, $method:ident) => {
        impl std::ops::$operator for $set {
            type Output = $set;

            #[inline(always)]
            fn $method(self, other: $set) -> $set {
                $set(self.0.$method(other.0))
            }
        }
    };
}

bit_set! {
    /// Some of the frames of a batch, by their positions in it.
    pub struct FrameSet
}

bit_set! {
    /// Some of 64 consecutive ports. Word `w` of a set of ports is the mask for ports `64 * w` and up.
    pub(crate) struct PortMask
}

impl FrameSet {
    /// The first `count` frames, for `count` up to 64.
    #[inline(always)]
    pub(crate) fn first(count: usize) -> FrameSet {
        FrameSet(lowest(count))
    }

    /// The set if `condition` holds, and otherwise an empty one.
    #[inline(always)]
    pub(crate) fn provided(self, condition: bool) -> FrameSet {
        if condition { self } else { FrameSet::EMPTY }
    }

    /// The members whose position passes `test`.
    #[inline(always)]
    pub(crate) fn filter(self, test: impl Fn(usize) -> bool) -> FrameSet {
        FrameSet(
            self.positions()
                .fold(0, |kept, i| kept | u64::from(test(i)) << i),
        )
    }

    /// Divides the set, in order, into each one of `singles` and the runs between them.
    #[inline]
    pub(crate) fn split_at_each(mut self, singles: FrameSet) -> impl Iterator<Item = FrameSet> {
        std::iter::from_fn(move || {
            let first = self.positions().next()?;
            let part = match (self & singles).positions().next() {
                Some(single) if single == first => FrameSet::only(first),
                Some(single) => self & FrameSet::first(single),
                None => self,
            };
            self = self & !part;
            Some(part)
        })
    }

    /// The members among `frames`, in order.
    #[inline(always)]
    pub fn of<T>(self, frames: &[T]) -> impl Iterator<Item = &T> {
        self.positions().map_while(|i| frames.get(i))
    }
}
