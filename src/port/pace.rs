//! When each frame of a capture is due on a live link.
//!
//! Every deadline is reckoned from the first frame's, so a late frame delays no other.

use crate::frame::{Batch, Nanos};

/// A step back in time that is longer than this starts a new stretch of the capture.
const RESTART: Nanos = 1_000_000_000;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Pace {
    /// The capture's own, this many times faster, and with no wait longer than `longest_gap`.
    Captured {
        speed: f64,
        longest_gap: Nanos,
    },
    FramesASecond(f64),
    Top,
}

pub(crate) struct Pacer {
    pace: Pace,
    start: Option<Nanos>,
    sent: u64,
    /// The latest time in the capture so far, and how much capture time has been played.
    latest: Option<Nanos>,
    played: Nanos,
}

impl Pacer {
    pub(crate) fn new(pace: Pace) -> Pacer {
        Pacer {
            pace,
            start: None,
            sent: 0,
            latest: None,
            played: 0,
        }
    }

    /// Keeps the frames that are due, stamped `now`, and says when the first of the others is.
    pub(super) fn keep_due(&mut self, now: Nanos, batch: &mut Batch<'_>) -> Option<Nanos> {
        let start = *self.start.get_or_insert(now);
        for (position, frame) in batch.iter_mut().enumerate() {
            let latest = self.latest.unwrap_or(frame.time);
            let mut played = self.played;
            let offset = match self.pace {
                Pace::Captured { speed, longest_gap } => {
                    played = played.saturating_add(
                        frame
                            .time
                            .saturating_sub(latest)
                            .min((longest_gap as f64 * speed) as Nanos),
                    );
                    played as f64 / speed
                }
                Pace::FramesASecond(rate) => self.sent as f64 * 1e9 / rate,
                Pace::Top => 0.0,
            };
            let due = start.saturating_add(offset as Nanos);
            if due > now {
                batch.truncate(position);
                return Some(due);
            }
            let restarts = latest.saturating_sub(frame.time) > RESTART;
            self.latest = Some(if restarts {
                frame.time
            } else {
                latest.max(frame.time)
            });
            (self.played, self.sent, frame.time) = (played, self.sent + 1, now);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::{Frame, PortId};

    /// When each frame leaves, if every wait ends `late`.
    fn departures(pace: Pace, times: &[Nanos], late: Nanos) -> Vec<Nanos> {
        let mut pacer = Pacer::new(pace);
        let mut now = 1000;
        let mut left = Vec::new();
        while left.len() < times.len() {
            let mut batch: Batch<'_> = times[left.len()..]
                .iter()
                .map(|time| Frame::new(&[], *time, PortId(0)))
                .collect();
            now = pacer
                .keep_due(now, &mut batch)
                .map_or(now, |due| due + late);
            left.extend(batch.iter().map(|frame| frame.time - 1000));
        }
        left
    }

    #[test]
    fn lateness_does_not_add_up() {
        assert_eq!(
            departures(Pace::FramesASecond(1e7), &[9; 4], 7),
            [0, 107, 207, 307]
        );
    }

    #[test]
    fn gaps_are_scaled_then_capped_and_time_may_step_back() {
        let pace = Pace::Captured {
            speed: 2.0,
            longest_gap: 500,
        };
        let year = 1 << 55;
        let times = [100, 300, 280, 400, year, year + 40, 100, 160];
        assert_eq!(
            departures(pace, &times, 0),
            [0, 100, 100, 150, 650, 670, 670, 700]
        );
    }
}
