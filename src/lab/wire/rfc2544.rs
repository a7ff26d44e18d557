//! Throughput, latency and frame loss (RFC 2544, sections 26.1 to 26.3).
//!
//! Every port sends to the next, the last to the first. Rates are totals over all ports.

use serde::Serialize;

use super::plan::{Limit, Plan, Test};
use super::stations::Hosts;
use super::tester::{Flow, Load, Tester};
use crate::lab::LabError;
use crate::telemetry::Latency;

/// The search ends when it has the rate to within this share, or after so many trials.
const RESOLUTION: f64 = 0.01;
/// A switch that keeps up still holds the tester back for this share of the time, when it is interrupted.
const MOSTLY_FREE: f64 = 0.05;
const MAX_TRIALS: usize = 12;

#[derive(Clone, Serialize)]
pub(crate) struct Trial {
    pub(crate) asked_pps: f64,
    pub(crate) offered_pps: f64,
    pub(crate) delivered_pps: f64,
    pub(crate) sent: u64,
    pub(crate) delivered: u64,
    /// The share of `sent` that the switch lost.
    pub(crate) loss: f64,
    /// Frames that the switch delivered and the tester had no room for. They are not in `loss`.
    pub(crate) tester_dropped: u64,
    /// The share of the time in which the switch kept the tester from sending, as a full ring does.
    pub(crate) held_back: f64,
    #[serde(skip)]
    latency: Latency,
}

#[derive(Serialize)]
pub(crate) struct Throughput {
    pub(crate) pps: f64,
    /// The rate as a share of the links' line rate.
    pub(crate) line_rate: f64,
    pub(crate) limited_by: Limit,
}

#[derive(Serialize)]
pub(crate) struct SizeResult {
    pub(crate) size: usize,
    pub(crate) overload: Trial,
    /// The bottleneck of the rate delivered under overload.
    pub(crate) limited_by: Limit,
    pub(crate) throughput: Option<Throughput>,
    pub(crate) latency_ns: Option<Latency>,
    pub(crate) loss: Vec<Trial>,
}

fn trial(
    tester: &mut Tester<'_>,
    plan: &Plan,
    size: usize,
    asked_pps: f64,
) -> Result<Trial, LabError> {
    let ports = tester.ports();
    let addresses: Vec<_> = (0..ports)
        .map(|from| {
            let [own, others] = [from, (from + 1) % ports].map(|port| Hosts::behind(port, plan));
            move |nth| own.addresses_to(others, nth)
        })
        .collect();
    let flows: Vec<_> = addresses
        .iter()
        .enumerate()
        .map(|(from, addresses)| Flow {
            from,
            to: (from + 1) % ports,
            addresses,
        })
        .collect();
    let rate = asked_pps / ports as f64;
    let load = Load {
        size,
        rate,
        frames: ((rate * plan.trial.as_secs_f64()) as u64).max(1),
        time_limit: plan.trial,
    };
    let counted = tester.run(&flows, &load)?;
    Ok(Trial {
        asked_pps,
        offered_pps: counted.sent as f64 / counted.seconds,
        delivered_pps: counted.delivered as f64 / counted.seconds,
        sent: counted.sent,
        delivered: counted.delivered,
        loss: counted
            .sent
            .saturating_sub(counted.delivered + counted.overflowed) as f64
            / counted.sent.max(1) as f64,
        tester_dropped: counted.overflowed,
        held_back: counted.held_back / counted.seconds,
        latency: Latency::of(&counted.latency),
    })
}

impl Trial {
    /// Returns the bottleneck shown by a trial that failed, or that passed at the greatest load.
    fn limit(&self, tolerance: f64) -> Limit {
        match self {
            _ if self.loss > tolerance => Limit::Switch,
            _ if self.tester_dropped > 0 => Limit::Receiver,
            _ if self.offered_pps >= self.asked_pps * (1.0 - RESOLUTION) => Limit::LineRate,
            _ if self.held_back > MOSTLY_FREE => Limit::Switch,
            _ => Limit::Sender,
        }
    }

    fn passed(&self, tolerance: f64) -> bool {
        self.loss <= tolerance && self.tester_dropped == 0
    }
}

/// Bisects the rate. Returns the fastest trial that passed, if any did, and the bottleneck above
/// it.
fn search(
    top: &Trial,
    tolerance: f64,
    mut run: impl FnMut(f64) -> Result<Trial, LabError>,
) -> Result<(Option<Trial>, Limit), LabError> {
    let mut best = top.passed(tolerance).then(|| top.clone());
    let mut limit = top.limit(tolerance);
    let mut low = best.as_ref().map_or(0.0, |best| best.offered_pps);
    let mut high = top.offered_pps;
    for _ in 0..MAX_TRIALS {
        if high - low <= high * RESOLUTION {
            break;
        }
        let trial = run((low + high) / 2.0)?;
        if trial.passed(tolerance) {
            low = trial.asked_pps;
            best = Some(trial);
        } else {
            high = trial.asked_pps;
            limit = trial.limit(tolerance);
        }
    }
    Ok((best, limit))
}

pub(super) fn measure(
    tester: &mut Tester<'_>,
    plan: &Plan,
    size: usize,
    progress: &dyn Fn(String),
) -> Result<SizeResult, LabError> {
    let line_rate = plan.line_rate(size) * tester.ports() as f64;
    let mut run = |rate| {
        let trial = trial(tester, plan, size, rate)?;
        progress(format!(
            "{size} bytes at {:.0} pps: {} of {} delivered",
            trial.offered_pps, trial.delivered, trial.sent
        ));
        Ok(trial)
    };
    let overload = run(line_rate)?;
    let mut result = SizeResult {
        size,
        limited_by: overload.limit(RESOLUTION),
        overload,
        throughput: None,
        latency_ns: None,
        loss: Vec::new(),
    };
    if plan.wants(Test::Throughput) || plan.wants(Test::Latency) {
        let (best, limited_by) = search(&result.overload, plan.tolerance, &mut run)?;
        let pps = best.as_ref().map_or(0.0, |best| best.offered_pps);
        result.throughput = Some(Throughput {
            pps,
            line_rate: pps / line_rate,
            limited_by,
        });
        result.latency_ns = best
            .filter(|_| plan.wants(Test::Latency))
            .map(|best| best.latency);
    }
    if plan.wants(Test::Loss) {
        result.loss.push(result.overload.clone());
        for tenths in (1..10).rev() {
            if result
                .loss
                .last_chunk::<2>()
                .is_some_and(|last| last.iter().all(|trial| trial.loss == 0.0))
            {
                break;
            }
            result
                .loss
                .push(run(result.overload.offered_pps * f64::from(tenths) / 10.0)?);
        }
    }
    Ok(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the rate found, and its limit, for a sender and a switch with these top rates on a
    /// link of 1,000.
    fn found(sender: f64, switch: f64) -> (f64, Limit) {
        let run = |asked_pps: f64| {
            let offered_pps = asked_pps.min(sender);
            let (delivered_pps, latency) = (
                offered_pps.min(switch),
                Latency::of(&crate::telemetry::latency_histogram()),
            );
            let loss = 1.0 - delivered_pps / offered_pps;
            Ok(Trial {
                asked_pps,
                offered_pps,
                delivered_pps,
                sent: 0,
                delivered: 0,
                loss,
                tester_dropped: 0,
                held_back: 0.0,
                latency,
            })
        };
        let (best, limit) = search(&run(1000.0).unwrap(), 0.0, run).unwrap();
        (best.map_or(0.0, |best| best.offered_pps), limit)
    }

    #[test]
    fn the_search_finds_the_rate_and_blames_the_right_party() {
        assert_eq!(found(2000.0, 2000.0), (1000.0, Limit::LineRate));
        assert_eq!(found(400.0, 2000.0), (400.0, Limit::Sender));
        assert_eq!(found(400.0, 0.0), (0.0, Limit::Switch));
        let (rate, limit) = found(400.0, 123.0);
        assert!(
            (121.7..=123.0).contains(&rate) && limit == Limit::Switch,
            "{rate}"
        );
    }
}
