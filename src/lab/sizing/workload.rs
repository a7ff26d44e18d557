//! The workloads of the sizing experiments: when stations arrive, and which one leaves to make
//! room.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use fastrand::Rng;

use crate::bridge::Settings;
use crate::capture::Capture;
use crate::frame::Nanos;
use crate::lab::{LabError, trace};

/// The pattern in which new stations arrive. All but `Captured` give `ops` steps for each arrival,
/// on average.
#[derive(Clone)]
pub(crate) enum Arrivals {
    Regular,
    Poisson,
    /// Stations arrive together, this many on average, and then get their steps.
    Bursts(f64),
    /// A capture gives the number of frames from each new station to the next. Each frame brings
    /// `ops` steps.
    Captured(Arc<[u32]>),
}

/// Parses `name` or `name:VALUE`.
fn parameter(
    text: &str,
    name: &str,
    default: f64,
    allowed: std::ops::RangeInclusive<f64>,
) -> Option<f64> {
    match text.strip_prefix(name)? {
        "" => Some(default),
        rest => rest
            .strip_prefix(':')?
            .parse()
            .ok()
            .filter(|value| allowed.contains(value)),
    }
}

impl FromStr for Arrivals {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Arrivals, &'static str> {
        match text.trim().to_ascii_lowercase().as_str() {
            "regular" => Ok(Arrivals::Regular),
            "poisson" => Ok(Arrivals::Poisson),
            other => parameter(other, "bursts", 8.0, 1.0..=1000.0)
                .map(Arrivals::Bursts)
                .ok_or("use regular, poisson, bursts, or bursts:N with N from 1 to 1000"),
        }
    }
}

impl fmt::Display for Arrivals {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Arrivals::Regular => write!(out, "regular"),
            Arrivals::Poisson => write!(out, "poisson"),
            Arrivals::Bursts(mean) => write!(out, "bursts:{mean}"),
            Arrivals::Captured(_) => write!(out, "captured"),
        }
    }
}

impl Arrivals {
    /// Takes the arrivals from a capture. A station is new at its first frame, and again after the
    /// default ageing time of silence.
    pub(crate) fn of_capture(
        capture: &Capture,
        progress: &Arc<AtomicU64>,
    ) -> Result<Arrivals, LabError> {
        let ageing = Settings::default()
            .ageing
            .map_or(Nanos::MAX, |time| time.as_nanos() as Nanos);
        let mut last_seen = foldhash::HashMap::default();
        let mut gaps = Vec::<u32>::new();
        trace::walk(capture, progress, |time, header| {
            if header.source.is_station()
                && last_seen
                    .insert((header.vlan, header.source), time)
                    .is_none_or(|before| time.saturating_sub(before) > ageing)
            {
                gaps.push(0);
            }
            if let Some(gap) = gaps.last_mut() {
                *gap = gap.saturating_add(1);
            }
            gaps.len()
        })?;
        if gaps.len() < 2 {
            return Err(LabError::new(format!(
                "{}: has too few stations to take arrivals from; capture for longer or on a busier link or, for a loopback capture, add --as-ethernet",
                capture.files()[0].display()
            )));
        }
        Ok(Arrivals::Captured(gaps.into()))
    }

    /// Returns a function that gives, at each call, the steps between one arrival and the next.
    pub(super) fn gaps(&self, ops: u32, mut random: Rng) -> impl FnMut() -> u64 {
        let ops = u64::from(ops);
        let mut clock = 0.0;
        let mut owed = 0;
        let mut next = random.u32(..) as usize;
        move || match self {
            Arrivals::Regular => ops,
            Arrivals::Poisson => {
                clock = clock % 1.0 + exponential(&mut random) * ops as f64;
                clock as u64
            }
            Arrivals::Bursts(mean) => {
                owed += ops;
                if random.f64() * mean < 1.0 {
                    std::mem::take(&mut owed)
                } else {
                    0
                }
            }
            Arrivals::Captured(frames) => {
                next = (next + 1) % frames.len();
                ops * u64::from(frames[next])
            }
        }
    }
}

fn exponential(random: &mut Rng) -> f64 {
    -(1.0 - random.f64()).ln()
}

/// The distribution of the time that a station stays.
#[derive(Clone, Copy)]
pub(crate) enum Lifetimes {
    /// Any station is as likely to leave as any other.
    Exponential,
    /// A Pareto distribution of the second kind, with this shape: most stations are brief, and a
    /// few stay very long.
    Pareto(f64),
}

impl FromStr for Lifetimes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Lifetimes, &'static str> {
        match text.trim().to_ascii_lowercase().as_str() {
            "exponential" => Ok(Lifetimes::Exponential),
            other => parameter(other, "pareto", 1.2, 0.5..=100.0)
                .map(Lifetimes::Pareto)
                .ok_or("use exponential, pareto, or pareto:SHAPE with SHAPE from 0.5 to 100"),
        }
    }
}

impl fmt::Display for Lifetimes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Lifetimes::Exponential => write!(out, "exponential"),
            Lifetimes::Pareto(shape) => write!(out, "pareto:{shape}"),
        }
    }
}

/// The keys in a table, by when each is to leave.
pub(super) struct Population {
    lifetimes: Lifetimes,
    /// The keys with Pareto lifetimes, by end time. The time is kept as the bits of a positive
    /// float, which sort as it does.
    by_end: BinaryHeap<Reverse<(u64, u64)>>,
    /// The keys with exponential lifetimes, which are memoryless and so need no order.
    unordered: Vec<u64>,
    now: f64,
}

impl Population {
    pub(super) fn new(lifetimes: Lifetimes) -> Population {
        Population {
            lifetimes,
            by_end: BinaryHeap::new(),
            unordered: Vec::new(),
            now: 0.0,
        }
    }

    pub(super) fn add(&mut self, key: u64, random: &mut Rng) {
        match self.lifetimes {
            Lifetimes::Exponential => self.unordered.push(key),
            Lifetimes::Pareto(shape) => {
                let end = self.now + (exponential(random) / shape).exp_m1();
                self.by_end.push(Reverse((end.abs().to_bits(), key)));
            }
        }
    }

    pub(super) fn take(&mut self, random: &mut Rng) -> Option<u64> {
        if !self.unordered.is_empty() {
            return Some(
                self.unordered
                    .swap_remove(random.usize(..self.unordered.len())),
            );
        }
        let Reverse((end, key)) = self.by_end.pop()?;
        self.now = f64::from_bits(end);
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pattern_gives_the_same_steps_on_average_and_its_own_spread() {
        // The variance of a Poisson gap of mean 4, in whole steps; and 16 × (2 × 8 − 2) for bursts.
        for (arrivals, variance) in [("regular", 0.0), ("poisson", 16.17), ("bursts:8", 224.0)] {
            let arrivals: Arrivals = arrivals.parse().unwrap();
            let gaps: Vec<f64> = std::iter::repeat_with(arrivals.gaps(4, Rng::with_seed(1)))
                .take(400_000)
                .map(|gap| gap as f64)
                .collect();
            let moment = |power| {
                gaps.iter().map(|gap| (gap - 4.0).powi(power)).sum::<f64>() / gaps.len() as f64
            };
            assert!(
                moment(1).abs() < 0.03 && (moment(2) - variance).abs() <= 0.03 * variance,
                "{arrivals}: {}",
                moment(2)
            );
        }
    }

    #[test]
    fn heavy_tails_leave_more_of_the_first_stations_in_place() {
        let survivors = |lifetimes| {
            let (mut random, mut population) = (Rng::with_seed(1), Population::new(lifetimes));
            (0..10_000).for_each(|key| population.add(key, &mut random));
            let replace = |key| {
                let gone = population.take(&mut random).unwrap();
                population.add(key, &mut random);
                gone
            };
            10_000
                - (10_000..60_000)
                    .map(replace)
                    .filter(|gone| *gone < 10_000)
                    .count()
        };
        // With exponential lifetimes, e^-5 of them survive.
        assert!(
            (45..90).contains(&survivors(Lifetimes::Exponential))
                && survivors(Lifetimes::Pareto(1.2)) > 400
        );
    }
}
