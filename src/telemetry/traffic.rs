//! Load over time and frames between ports. Only a run that is to be reported on pays for these.

use std::sync::{Arc, Mutex};

use super::observer::Observer;
use crate::bridge::Forwarder;
use crate::frame::{Frame, FrameSet, Nanos, PortId};
use crate::port::PortError;
use crate::sync::lock;

const PERIODS: usize = 128;

#[derive(Clone, Copy, Default)]
pub(crate) struct Period {
    pub(crate) frames: u64,
    pub(crate) bytes: u64,
    /// The most entries that the table had.
    pub(crate) entries: usize,
}

impl Period {
    fn add(&mut self, other: Period) {
        *self = Period {
            frames: self.frames + other.frames,
            bytes: self.bytes + other.bytes,
            entries: self.entries.max(other.entries),
        };
    }
}

/// Periods of 2^`shift` nanoseconds, which double whenever a time lies beyond the last.
#[derive(Clone)]
pub(crate) struct Timeline {
    shift: u32,
    /// The number of the first period.
    first: Option<u64>,
    periods: [Period; PERIODS],
}

impl Timeline {
    fn new(shift: u32) -> Timeline {
        Timeline {
            shift,
            first: None,
            periods: [Period::default(); PERIODS],
        }
    }

    fn add(&mut self, time: Nanos, period: Period) {
        let mut first = *self.first.get_or_insert(time >> self.shift);
        while (time >> self.shift).saturating_sub(first) >= PERIODS as u64 {
            for (number, old) in (first..).zip(std::mem::replace(
                &mut self.periods,
                [Period::default(); PERIODS],
            )) {
                self.periods[(number / 2 - first / 2) as usize].add(old);
            }
            (first, self.first, self.shift) = (first / 2, Some(first / 2), self.shift + 1);
        }
        self.periods[(time >> self.shift).saturating_sub(first) as usize].add(period);
    }

    pub(crate) fn period_length(&self) -> Nanos {
        1 << self.shift
    }

    /// The periods up to the last that has any frames.
    pub(crate) fn periods(&self) -> &[Period] {
        &self.periods[..self
            .periods
            .iter()
            .rposition(|period| period.frames > 0)
            .map_or(0, |last| last + 1)]
    }
}

#[derive(Clone)]
pub(crate) struct Traffic {
    pub(crate) timeline: Timeline,
    ports: usize,
    /// Frames by ingress port, then by egress port.
    matrix: Vec<u64>,
}

impl Traffic {
    pub(crate) fn between(&self, from: usize, to: usize) -> u64 {
        self.matrix[from * self.ports + to]
    }
}

/// Hands out a recorder for each worker, and adds up those that have been dropped.
pub(crate) struct Recorders {
    empty: Traffic,
    finished: Arc<Mutex<Vec<Traffic>>>,
}

struct Recorder {
    traffic: Traffic,
    finished: Arc<Mutex<Vec<Traffic>>>,
}

impl Recorders {
    pub(crate) fn new(ports: usize) -> Recorders {
        Recorders {
            empty: Traffic {
                timeline: Timeline::new(10),
                ports,
                matrix: vec![0; ports * ports],
            },
            finished: Arc::default(),
        }
    }

    pub(crate) fn recorder(&self) -> Box<dyn Observer> {
        Box::new(Recorder {
            traffic: self.empty.clone(),
            finished: self.finished.clone(),
        })
    }

    pub(crate) fn sum(self) -> Traffic {
        let (mut sum, mut parts) = (self.empty, lock(&self.finished));
        parts.sort_by_key(|part| {
            part.timeline
                .first
                .map(|first| first << part.timeline.shift)
        });
        sum.timeline.shift = parts
            .iter()
            .map(|part| part.timeline.shift)
            .fold(0, u32::max);
        for Traffic {
            timeline, matrix, ..
        } in parts.iter()
        {
            sum.matrix
                .iter_mut()
                .zip(matrix)
                .for_each(|(sum, frames)| *sum += frames);
            for (number, period) in (timeline.first.unwrap_or(0)..).zip(timeline.periods()) {
                sum.timeline.add(number << timeline.shift, *period);
            }
        }
        sum
    }
}

impl Observer for Recorder {
    fn switched(&mut self, frames: &[Frame<'_>], forwarder: &Forwarder) -> Result<(), PortError> {
        let entries = forwarder.bridge().fdb.table().len();
        for frame in frames {
            self.traffic.timeline.add(
                frame.time,
                Period {
                    frames: 1,
                    bytes: frame.wire_len.into(),
                    entries,
                },
            );
        }
        Ok(())
    }

    fn sent(&mut self, [port, _]: [PortId; 2], frames: &[Frame<'_>], selection: FrameSet) {
        let Traffic { ports, matrix, .. } = &mut self.traffic;
        for frame in selection.of(frames) {
            // The switch's own queries come from no port.
            if let Some(count) = matrix.get_mut(frame.ingress.index() * *ports + port.index()) {
                *count += 1;
            }
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        lock(&self.finished).push(self.traffic.clone());
    }
}
