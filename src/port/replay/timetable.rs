//! Makes a replay's frames ready for a link: edits them, and gives each the time at which it is due.
//!
//! Every such time is reckoned from the first frame's, so a late frame delays no other.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::source::Replay;
use crate::capture::MAX_FRAME;
use crate::frame::{BATCH, Batch, Frame, Nanos, edit};
use crate::port::pace::Due;
use crate::port::queues::{PortError, Receive, RxStatus};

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
    /// Frames count as they are sent, without check sequence, preamble or gap.
    BitsASecond(f64),
    Top,
}

/// What is done with a frame that the capture has cut.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub(crate) enum FixLength {
    /// Fill it with zeros to its length on the wire
    Pad,
    /// Shorten its IP packet to what was captured, with sound checksums
    #[cfg_attr(feature = "cli", value(alias = "shorten"))]
    Trunc,
}

#[derive(Clone, Copy)]
pub(crate) struct Edits {
    pub(crate) fix_length: Option<FixLength>,
    /// Whether each pass has IP addresses of its own.
    pub(crate) unique_ip: bool,
}

/// The frames so far, since the start or the last pause.
#[derive(Default)]
struct Clock {
    frames: u64,
    bits: u64,
    /// The latest time in the capture, and how much capture time has been played.
    latest: Option<Nanos>,
    played: Nanos,
}

impl Clock {
    /// The time from the start at which the next frame is due.
    fn next(&mut self, pace: Pace, time: Nanos, len: usize) -> Nanos {
        let offset = match pace {
            Pace::Captured { speed, .. } => {
                let latest = self.latest.unwrap_or(time);
                self.play(pace, time.saturating_sub(latest));
                self.latest = Some(if latest.saturating_sub(time) > RESTART {
                    time
                } else {
                    latest.max(time)
                });
                self.played as f64 / speed
            }
            Pace::FramesASecond(rate) => self.frames as f64 * 1e9 / rate,
            Pace::BitsASecond(rate) => self.bits as f64 * 1e9 / rate,
            Pace::Top => 0.0,
        };
        (self.frames, self.bits) = (self.frames + 1, self.bits + 8 * len as u64);
        offset as Nanos
    }

    fn play(&mut self, pace: Pace, gap: Nanos) {
        if let Pace::Captured { speed, longest_gap } = pace {
            self.played = self
                .played
                .saturating_add(gap.min((longest_gap as f64 * speed) as Nanos));
        }
    }
}

pub(crate) struct Timetable {
    replay: Replay,
    pace: Pace,
    edits: Edits,
    /// Whether the link pauses between passes, whatever the pace.
    pauses: bool,
    clock: Clock,
    pass: u64,
    frames: u64,
    /// Set to the frames of a pass once the first has been read.
    pub(crate) pass_len: Arc<AtomicU64>,
    /// The edited frames of one batch. Pages that are never reached cost nothing.
    room: Box<[u8]>,
}

impl Timetable {
    /// The times of `replay` must not run on.
    pub(crate) fn new(replay: Replay, pace: Pace, edits: Edits, pauses: bool) -> Timetable {
        let room = vec![0; BATCH * MAX_FRAME as usize].into();
        Timetable {
            replay,
            pace,
            edits,
            pauses,
            clock: Clock::default(),
            pass: 0,
            frames: 0,
            pass_len: Arc::default(),
            room,
        }
    }
}

impl Edits {
    /// The frame as it is to leave, in the front of `room` if it differs.
    fn apply<'a>(self, frame: &Frame<'a>, pass: u64, room: &mut &'a mut [u8]) -> &'a [u8] {
        let fix = self
            .fix_length
            .filter(|_| frame.wire_len as usize > frame.data.len());
        let spreads = self.unique_ip && pass > 0;
        let len = if fix == Some(FixLength::Pad) {
            frame.wire_len.min(MAX_FRAME) as usize
        } else {
            frame.data.len()
        };
        let Some(copy) = (fix.is_some() || spreads)
            .then(|| room.split_off_mut(..len))
            .flatten()
        else {
            return frame.data;
        };
        let (captured, padding) = copy.split_at_mut(frame.data.len());
        captured.copy_from_slice(frame.data);
        padding.fill(0);
        if fix == Some(FixLength::Trunc) {
            edit::shorten(copy);
        }
        if spreads {
            edit::spread_addresses(copy, pass as u32);
        }
        copy
    }
}

/// Each frame's time is a [`Due`].
impl Receive for Timetable {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let (pass, gap) = self.replay.upcoming_pass();
        let mut after_pause = false;
        if std::mem::replace(&mut self.pass, pass) != pass {
            self.pass_len.store(self.frames / pass, Ordering::Relaxed);
            self.clock.play(self.pace, gap);
            self.clock.latest = None;
            if self.pauses {
                (self.clock, after_pause) = (Clock::default(), true);
            }
        }
        let (status, mut room) = (self.replay.receive(now, batch)?, &mut self.room[..]);
        for frame in batch.iter_mut() {
            let data = self.edits.apply(frame, pass, &mut room);
            let due = Due {
                offset: self.clock.next(self.pace, frame.time, data.len()),
                after_pause: std::mem::take(&mut after_pause),
            };
            *frame = Frame::new(data, due.to_time(), frame.ingress);
        }
        self.frames += batch.len() as u64;
        Ok(status)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offsets(pace: Pace, times: &[Nanos]) -> Vec<Nanos> {
        let mut clock = Clock::default();
        times
            .iter()
            .map(|time| clock.next(pace, *time, *time as usize % 1000))
            .collect()
    }

    #[test]
    fn a_rate_counts_the_frames_or_the_bits_before_each() {
        assert_eq!(
            offsets(Pace::FramesASecond(1e7), &[9; 4]),
            [0, 100, 200, 300]
        );
        assert_eq!(
            offsets(Pace::BitsASecond(8e9), &[60, 100, 70]),
            [0, 60, 160]
        );
    }

    #[test]
    fn gaps_are_scaled_then_capped_and_time_may_step_back() {
        let (pace, year) = (
            Pace::Captured {
                speed: 2.0,
                longest_gap: 500,
            },
            1 << 55,
        );
        let times = [100, 300, 280, 400, year, year + 40, 100, 160];
        assert_eq!(
            offsets(pace, &times),
            [0, 100, 100, 150, 650, 670, 670, 700]
        );
    }
}
