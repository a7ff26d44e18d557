//! Timers and transmit limits, as deadlines on the switch's clock.

use std::time::Duration;

use crate::frame::Nanos;

/// The default is stopped, which the standards call zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Timer(Option<Nanos>);

impl Timer {
    pub(super) const STOPPED: Timer = Timer(None);

    pub(super) fn after(time: Duration, now: Nanos) -> Timer {
        Timer(Some(now.saturating_add(time.as_nanos() as Nanos)))
    }

    /// Has the timer run for at least this long.
    pub(super) fn extend(&mut self, time: Duration, now: Nanos) {
        self.0 = self.0.max(Timer::after(time, now).0);
    }

    pub(super) fn is_running(self) -> bool {
        self.0.is_some()
    }

    /// For a timer that nobody stops when its time has come.
    pub(super) fn runs_at(self, now: Nanos) -> bool {
        self.0.is_some_and(|end| now < end)
    }

    /// Stops the timer if its time has come, and returns whether it had.
    pub(super) fn expire(&mut self, now: Nanos) -> bool {
        self.0.take_if(|end| *end <= now).is_some()
    }

    pub(super) fn deadline(self) -> Nanos {
        self.0.unwrap_or(Nanos::MAX)
    }
}

/// Allows `N` frames in any one second.
#[derive(Clone, Copy, Debug)]
pub(super) struct Budget<const N: usize>([Nanos; N]);

impl<const N: usize> Default for Budget<N> {
    fn default() -> Budget<N> {
        Budget([0; N])
    }
}

impl<const N: usize> Budget<N> {
    /// When the next frame may be sent.
    pub(super) fn free_at(&self) -> Nanos {
        self.0[0]
    }

    /// Counts a frame if one may be sent now, and returns whether it may.
    pub(super) fn spend(&mut self, now: Nanos) -> bool {
        let is_free = self.free_at() <= now;
        if is_free {
            self.0[0] = Timer::after(Duration::from_secs(1), now).deadline();
            self.0.rotate_left(1);
        }
        is_free
    }
}
