//! Holding a capture's frames back until they are due on a live link.

use super::queues::RxStatus;
use crate::frame::{Batch, Nanos};

/// When a frame is to leave. It travels to the worker in place of the frame's time.
#[derive(Clone, Copy)]
pub(super) struct Due {
    /// The time from the start, or from the end of the last pause.
    pub(super) offset: Nanos,
    /// Whether the link pauses before this frame.
    pub(super) after_pause: bool,
}

impl Due {
    /// The offset ends after 146 years, which leaves this bit free.
    const PAUSE: Nanos = 1 << 62;

    pub(super) fn to_time(self) -> Nanos {
        self.offset.min(Due::PAUSE - 1) | if self.after_pause { Due::PAUSE } else { 0 }
    }

    fn of_time(time: Nanos) -> Due {
        Due {
            offset: time & !Due::PAUSE,
            after_pause: time & Due::PAUSE != 0,
        }
    }
}

pub(crate) struct Pacer {
    pause: Nanos,
    duration: Option<Nanos>,
    /// When the first frame was offered, and what offsets are counted from.
    first: Option<Nanos>,
    start: Nanos,
    /// Whether the pause before the next frame has begun.
    is_pausing: bool,
}

impl Pacer {
    /// With a `duration`, sending ends that long after it began.
    pub(crate) fn new(pause: Nanos, duration: Option<Nanos>) -> Pacer {
        Pacer {
            pause,
            duration,
            first: None,
            start: 0,
            is_pausing: false,
        }
    }

    /// Whether the duration is over.
    pub(super) fn has_ended(&self, now: Nanos) -> bool {
        now >= self.end()
    }

    pub(super) fn end(&self) -> Nanos {
        self.first
            .zip(self.duration)
            .map_or(Nanos::MAX, |(first, duration)| first + duration)
    }

    /// Keeps the frames that are due, stamped `now`, and says when to come back.
    pub(super) fn keep_due(&mut self, now: Nanos, batch: &mut Batch<'_>) -> RxStatus {
        if self.first.is_none() {
            (self.first, self.start) = (Some(now), now);
        }
        for (position, frame) in batch.iter_mut().enumerate() {
            let Due {
                offset,
                after_pause,
            } = Due::of_time(frame.time);
            if after_pause && position > 0 {
                // The pause begins only once the frames before it have left.
                batch.truncate(position);
                return RxStatus::More;
            }
            if after_pause && !std::mem::replace(&mut self.is_pausing, true) {
                self.start = now + self.pause;
            }
            if self.start + offset > now {
                batch.truncate(position);
                return RxStatus::Until(self.end().min(self.start + offset));
            }
            (frame.time, self.is_pausing) = (now, false);
        }
        RxStatus::More
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::{Frame, PortId};

    /// When each frame leaves, if every wait ends 7 ns late. An offset of zero, after the first, follows a pause.
    fn departures(mut pacer: Pacer, offsets: &[Nanos]) -> Vec<Nanos> {
        let (mut now, mut left) = (1000, Vec::new());
        while left.len() < offsets.len() && !pacer.has_ended(now) {
            let due = |(position, offset): (usize, &Nanos)| Due {
                offset: *offset,
                after_pause: position > 0 && *offset == 0,
            };
            let times = offsets
                .iter()
                .enumerate()
                .skip(left.len())
                .map(due)
                .map(Due::to_time);
            let mut batch: Batch<'_> = times.map(|time| Frame::new(&[], time, PortId(0))).collect();
            if let RxStatus::Until(due) = pacer.keep_due(now, &mut batch) {
                now = due + 7;
            }
            left.extend(batch.iter().map(|frame| frame.time - 1000));
        }
        left
    }

    #[test]
    fn lateness_does_not_add_up_a_pause_follows_the_last_frame_and_the_duration_ends_it() {
        let offsets = [0, 100, 200, 0, 100, 200];
        assert_eq!(
            departures(Pacer::new(50, None), &offsets),
            [0, 107, 207, 264, 364, 464]
        );
        assert_eq!(
            departures(Pacer::new(50, Some(300)), &offsets),
            [0, 107, 207, 264]
        );
    }
}
