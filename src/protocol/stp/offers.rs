//! Telling an agreement to a port's present vector from one that has crossed newer BPDUs on the link.
//!
//! BPDUs have no sequence numbers, and trusting a stale agreement can close a loop. That takes two changes
//! within one round trip, so a single failure is seldom slowed by this.

use std::time::Duration;

use crate::frame::Nanos;
use crate::frame::bpdu::Vector;
use crate::protocol::timer::Timer;

/// A BPDU and its answer are taken to need no longer than this.
pub(super) const ROUND_TRIP: Duration = Duration::from_millis(250);
/// The neighbour's transmit limit can hold an answer back for this long.
const HOLD: Duration = Duration::from_secs(1);

/// The vectors that a port has lately sent as a designated one.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Offers {
    last: Option<Vector>,
    /// The best since `changed` was started. That runs while a new vector may be unanswered.
    best: Vector,
    changed: Timer,
    /// Runs while an agreement may be on its way that is older than an improved vector.
    improved: Timer,
    /// While `doubt` runs, an agreement that may answer this vector is ignored.
    doubted: Vector,
    doubt: Timer,
}

impl Offers {
    pub(super) fn on_offer_sent(&mut self, vector: Vector, now: Nanos) {
        let last = self.last.replace(vector);
        if last != Some(vector) {
            self.best = if self.changed.runs_at(now) {
                self.best.min(vector)
            } else {
                vector
            };
            self.changed = Timer::after(ROUND_TRIP + HOLD, now);
        }
        if last.is_none_or(|last| vector < last) {
            self.improved = Timer::after(ROUND_TRIP, now);
        }
    }

    /// The neighbour may yet take up the better vector, after it has agreed to an older one.
    pub(super) fn on_worse(&mut self, now: Nanos) {
        if self.improved.runs_at(now) {
            self.start_doubt(now);
        }
    }

    /// If the neighbour agrees to this port's last offer meanwhile, each may take the other's agreement.
    pub(super) fn on_agreement_sent(&mut self, now: Nanos) {
        self.last = None;
        if self.changed.runs_at(now) {
            self.start_doubt(now);
        }
    }

    fn start_doubt(&mut self, now: Nanos) {
        self.doubted = if self.doubt.is_running() {
            self.doubted.min(self.best)
        } else {
            self.best
        };
        self.doubt = Timer::after(ROUND_TRIP, now);
    }

    /// A neighbour agrees only to a vector that is no worse than its own.
    pub(super) fn is_doubtful(&self, agreement: Vector) -> bool {
        self.doubt.is_running() && agreement >= self.doubted
    }

    /// Returns whether the doubt has just ended, so that a new proposal would get an answer that counts.
    pub(super) fn expire(&mut self, now: Nanos) -> bool {
        self.doubt.expire(now)
    }

    pub(super) fn deadline(&self) -> Nanos {
        self.doubt.deadline()
    }
}
