//! Address caching capacity and learning rate (RFC 2889, sections 5.7 and 5.8).
//!
//! The first port teaches addresses, the second then sends to each, and a frame that shows on the
//! third was flooded. Both tests draw on one sequence of addresses from its start, so what an
//! earlier trial left in the switch takes no room from a later one.

use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use super::plan::{Limit, Plan};
use super::stations::{introduce, station};
use super::tester::{Addresses, Counted, Flow, Load, Tester};
use crate::lab::LabError;
use crate::lab::traffic::unused_address;

/// Any switch is expected to learn from and forward this many frames a second.
const SAFE_RATE: f64 = 20_000.0;
const RATE_TRIALS: u64 = 8;

#[derive(Serialize)]
pub(crate) struct Capacity {
    pub(crate) addresses: u64,
    pub(crate) limited_by: Limit,
}

#[derive(Serialize)]
pub(crate) struct LearningRate {
    pub(crate) addresses_per_second: f64,
    /// The number of addresses taught in each trial.
    pub(crate) addresses: u64,
    pub(crate) limited_by: Limit,
}

pub(super) struct AddressTests<'a, 'stop> {
    pub(super) tester: &'a mut Tester<'stop>,
    pub(super) plan: &'a Plan,
    pub(super) progress: &'a dyn Fn(String),
}

impl AddressTests<'_, '_> {
    fn send(&mut self, from: usize, numbers: &Range<u64>, rate: f64) -> Result<Counted, LabError> {
        let addresses = |nth| match (from, unused_address(numbers.start + nth)) {
            (0, source) => Addresses {
                source,
                destination: station(1),
            },
            (_, destination) => Addresses {
                source: station(1),
                destination,
            },
        };
        let frames = numbers.end - numbers.start;
        let time_limit = Duration::from_secs_f64(10.0 + 2.0 * frames as f64 / rate.min(SAFE_RATE));
        self.tester.run(
            &[Flow {
                from,
                to: 1 - from,
                addresses: &addresses,
            }],
            &Load {
                size: 64,
                rate,
                frames,
                time_limit,
            },
        )
    }

    /// Teaches the addresses at `rate`. Returns the rate reached, and how many were not learned.
    fn teach(&mut self, numbers: Range<u64>, rate: f64) -> Result<(f64, u64), LabError> {
        let taught = self.send(0, &numbers, rate)?;
        let probed = self.send(1, &numbers, SAFE_RATE)?;
        let reached = taught.sent as f64 / taught.seconds;
        let flooded = probed.strays.div_ceil(self.tester.ports() as u64 - 2);
        (self.progress)(format!(
            "{} addresses at {reached:.0} a second: {flooded} flooded",
            taught.sent
        ));
        // A probe that went nowhere shows nothing about its address.
        if probed.delivered < probed.sent - probed.sent / 100 {
            return Err(LabError::new(format!(
                "only {} of {} frames arrived at {SAFE_RATE} pps, so flooding cannot be judged",
                probed.delivered, probed.sent
            )));
        }
        Ok((reached, flooded))
    }

    /// Waits for the switch to age out its addresses, and teaches it the tester's own again.
    fn reset_switch(&mut self, first: bool) -> Result<(), LabError> {
        if first || !self.plan.ageing.is_zero() {
            self.tester.pause(self.plan.ageing)?;
            introduce(self.tester, self.plan)?;
        }
        Ok(())
    }

    pub(super) fn capacity(&mut self) -> Result<Capacity, LabError> {
        let mut kept = 0;
        let mut too_many = self.plan.addresses + 1;
        let mut next = self.plan.addresses;
        // The count of flooded frames suggests the next size. Such guesses only shorten the
        // bisection, since each is checked.
        for trial in 0.. {
            self.reset_switch(trial == 0)?;
            let (_, flooded) = self.teach(0..next, SAFE_RATE)?;
            let guess = if flooded == 0 {
                kept = next;
                next + 1
            } else {
                too_many = next;
                next.saturating_sub(flooded)
            };
            if too_many - kept <= 1 {
                break;
            }
            next = if trial < 3 && (kept + 1..too_many).contains(&guess) {
                guess
            } else {
                kept.midpoint(too_many)
            };
        }
        Ok(Capacity {
            addresses: kept,
            limited_by: if kept == self.plan.addresses {
                Limit::Addresses
            } else {
                Limit::Switch
            },
        })
    }

    /// Bisects the learning rate. Unless the switch is given time to forget, each trial takes its
    /// own part of the addresses.
    pub(super) fn learning_rate(&mut self) -> Result<LearningRate, LabError> {
        let reuse = !self.plan.ageing.is_zero();
        let addresses = (self.plan.addresses / if reuse { 1 } else { RATE_TRIALS }).max(1);
        let (mut low, mut high) = (0.0, self.plan.line_rate(64));
        let mut limited_by = Limit::Switch;
        for trial in 0..RATE_TRIALS {
            self.reset_switch(trial == 0)?;
            let first = if reuse { 0 } else { trial * addresses };
            let asked = if trial == 0 { high } else { (low + high) / 2.0 };
            let (reached, flooded) = self.teach(first..first + addresses, asked)?;
            if flooded == 0 {
                low = reached;
                if trial == 0 {
                    limited_by = if reached < asked * 0.99 {
                        Limit::Sender
                    } else {
                        Limit::LineRate
                    };
                    break;
                }
            } else {
                // Addresses that are not learned even slowly have found the table full.
                let slow_rate = SAFE_RATE.min(reached / 4.0);
                let (_, still_flooded) = self.teach(first..first + addresses, slow_rate)?;
                if still_flooded > 0 {
                    limited_by = Limit::Capacity;
                    break;
                }
                high = reached;
            }
        }
        Ok(LearningRate {
            addresses_per_second: low,
            addresses,
            limited_by,
        })
    }
}
