//! The tester's own addresses, which the switch must learn before any trial.

use std::time::Duration;

use super::plan::Plan;
use super::tester::{Addresses, Flow, Load, Tester};
use crate::frame::Mac;
use crate::lab::LabError;

/// Returns the address that one of the tester's ports sends from.
pub(super) fn station(port: usize) -> Mac {
    Mac::from_bits(0x0247_5200_0000 + port as u64)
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
