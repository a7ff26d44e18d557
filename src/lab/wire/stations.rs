//! The tester's own addresses, which the switch must learn before any trial.

use std::time::Duration;

use super::plan::Plan;
use super::tester::{Addresses, Flow, Load, Tester};
use crate::frame::Mac;
use crate::lab::LabError;

/// New stations a second. Any that a slower switch misses are learned early in the first trial.
const TEACHING_RATE: f64 = 100_000.0;

/// Returns the address that one of the tester's ports sends from.
pub(super) fn station(port: usize) -> Mac {
    Mac::from_bits(0x0247_5200_0000 + port as u64)
}

/// The stations behind one of the tester's ports. The first is its [`station`].
#[derive(Clone, Copy)]
pub(super) struct Hosts {
    port: usize,
    count: u64,
}

impl Hosts {
    pub(super) fn behind(port: usize, plan: &Plan) -> Hosts {
        Hosts {
            port,
            count: (plan.hosts - port as u64).div_ceil(plan.interfaces.len() as u64),
        }
    }

    /// The port has the lowest six bits, and the host's number the next 24.
    fn nth(self, number: u64) -> Mac {
        Mac::from_bits(station(self.port).to_bits() ^ number << 6)
    }

    /// Picks evenly, by the top half of `random`.
    #[inline]
    fn pick(self, random: u64) -> Mac {
        self.nth(((random >> 32) * self.count) >> 32)
    }

    /// The addresses of the nth frame to `others`. They follow no order that a cache could gain from.
    #[inline]
    pub(super) fn addresses_to(self, others: Hosts, nth: u64) -> Addresses {
        let mixed = nth.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let random = (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        Addresses {
            source: self.pick(random),
            destination: others.pick(random << 32),
        }
    }
}

/// Has every host but each port's first send one frame to a station that the switch knows already.
pub(super) fn introduce_hosts(tester: &mut Tester<'_>, plan: &Plan) -> Result<(), LabError> {
    for from in 0..tester.ports() {
        let (hosts, to) = (Hosts::behind(from, plan), (from + 1) % tester.ports());
        let addresses = |nth| Addresses {
            source: hosts.nth(nth + 1),
            destination: station(to),
        };
        let (frames, rate) = (hosts.count - 1, TEACHING_RATE.min(plan.line_rate(64)));
        if frames > 0 {
            let time_limit = Duration::from_secs_f64(10.0 + 10.0 * frames as f64 / rate);
            tester.run(
                &[Flow {
                    from,
                    to,
                    addresses: &addresses,
                }],
                &Load {
                    size: 64,
                    rate,
                    frames,
                    time_limit,
                },
            )?;
        }
    }
    Ok(())
}

/// Broadcasts from each port so that the switch learns its address, and checks that frames get
/// through.
pub(super) fn introduce(tester: &mut Tester<'_>, plan: &Plan) -> Result<(), LabError> {
    let ports = tester.ports();
    for from in 0..ports {
        let addresses = |_| Addresses {
            source: station(from),
            destination: Mac::BROADCAST,
        };
        let flow = [Flow {
            from,
            to: (from + 1) % ports,
            addresses: &addresses,
        }];
        let load = Load {
            size: 64,
            rate: 1000.0,
            frames: 3,
            time_limit: Duration::from_secs(1),
        };
        // A switch may take a moment to open a port whose link has just come up.
        let mut heard = false;
        for _ in 0..20 {
            heard = tester.run(&flow, &load)?.delivered > 0;
            if heard {
                break;
            }
        }
        if !heard {
            let [from, to] = [from, flow[0].to].map(|port| plan.interfaces[port].identity());
            return Err(LabError::new(format!(
                "nothing sent on {from} arrives on {to}; check that a switch joins them, in one VLAN, and is forwarding"
            )));
        }
    }
    Ok(())
}
