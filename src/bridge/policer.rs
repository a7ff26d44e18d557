//! A token bucket in one atomic word, for whatever a port may do only so often.

use crate::frame::Nanos;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU64, AtomicUsize};

/// A policer admits this long's allowance at once.
const BURST: Nanos = 100_000_000;

#[derive(Default)]
pub(super) struct Policer {
    /// When all that has been admitted so far will have been paid for.
    paid_until: AtomicU64,
}

impl Policer {
    /// Whether one more is allowed now, at one every `interval`. Workers that race may each admit one
    /// more than the burst.
    #[inline]
    pub(super) fn admit(&self, interval: Nanos, now: Nanos) -> bool {
        match self.paid_until.load(Relaxed).checked_sub(now) {
            Some(BURST..) => return false,
            Some(_) => _ = self.paid_until.fetch_add(interval, Relaxed),
            None => self.paid_until.store(now.saturating_add(interval), Relaxed),
        }
        true
    }

    pub(super) fn reset(&self) {
        self.paid_until.store(0, Relaxed);
    }
}

/// One port's use of a queue that all ports share: how fast it adds to it, and how much of it it holds.
#[derive(Default)]
pub(super) struct Allowance {
    pub(super) rate: Policer,
    pub(super) waiting: AtomicUsize,
}
