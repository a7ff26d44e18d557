//! Times that are safe to give the switch.
//!
//! Every timer adds at most 125 years to a time, and `Nanos::MAX` stands for never. So times end in 2262, at half the
//! range: no sum can then wrap, and no clock can reach "never" and stall there.

use super::ids::Nanos;

/// A time from 1970 to [`Timestamp::LAST`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(Nanos);

impl Timestamp {
    pub(crate) const LAST: Timestamp = Timestamp(i64::MAX as Nanos);

    /// The nearest time there is.
    #[inline(always)]
    pub(crate) fn clamped(nanos: Nanos) -> Timestamp {
        Timestamp(nanos.min(Timestamp::LAST.0))
    }

    /// `None` outside the range.
    #[inline(always)]
    pub(crate) fn new(nanos: i128) -> Option<Timestamp> {
        (0..=Timestamp::LAST.0.into())
            .contains(&nanos)
            .then_some(Timestamp(nanos as Nanos))
    }

    #[inline(always)]
    pub(crate) const fn nanos(self) -> Nanos {
        self.0
    }
}
