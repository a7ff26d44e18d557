//! The EVPN thread, which works while there is any EVPN port.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::networks::evpn_networks;
use super::stations::Session;
use crate::switch::layout::Layout;
use crate::switch::shared::Shared;
use crate::sys::ServiceThread;
use crate::telemetry::{Interest, RateLimit};

const PERIOD: Duration = Duration::from_millis(10);
/// The pause while there is no EVPN port, and after an error.
const QUIET_PERIOD: Duration = Duration::from_millis(250);

fn has_evpn(layout: &Layout) -> bool {
    layout.entries().any(|(_, port)| {
        port.spec
            .as_ref()
            .and_then(|spec| spec.vxlan())
            .is_some_and(|vxlan| vxlan.evpn)
    })
}

pub(in crate::switch) fn spawn(shared: &Arc<Shared>) -> io::Result<ServiceThread> {
    // Subscribing before the workers start keeps the first stations to speak from being taken for restored ones.
    let subscribe = |shared: &Shared| {
        has_evpn(&shared.snapshot().layout).then(|| shared.events.subscribe(Interest::Stations))
    };
    let (own, mut changes) = (shared.clone(), subscribe(shared));
    ServiceThread::spawn("evpn", &shared.worker_cores, move |control| {
        let (mut session, mut limit, mut pause) = (None, RateLimit::default(), Duration::ZERO);
        while control.sleep(None, pause) {
            changes = changes.or_else(|| subscribe(&own));
            let networks = evpn_networks(&own.snapshot());
            pause = QUIET_PERIOD;
            let Some(changes) = changes.as_ref().filter(|_| !networks.is_empty()) else {
                if let Some(Session {
                    bindings: Some(bindings),
                    ..
                }) = session.take()
                {
                    bindings.end();
                }
                continue;
            };
            let mut round = || {
                let session = match &mut session {
                    Some(session) => session,
                    none => none.insert(Session::new(own.clone())?),
                };
                let more = session
                    .round(&networks, changes)
                    .inspect_err(|_| session.evpn.mark_all_stale())?;
                let more_bindings = session.exchange_bindings(&networks).unwrap_or_else(|error| {
                    if limit.admit("neighbours", ()) {
                        warn!("cannot give FRR an IP address to advertise: {error}; it is tried again. Before Linux 6.17, raise gc_thresh1 to gc_thresh3 in net.ipv4.neigh.default and net.ipv6.neigh.default above the number of addresses");
                    }
                    false
                });
                io::Result::Ok((more || more_bindings, session.evpn.postponed()))
            };
            match round() {
                Ok((more, postponed)) => {
                    pause = if more { Duration::ZERO } else { PERIOD };
                    if postponed > 0 && limit.admit("table", ()) {
                        warn!(
                            "the table has no room for {postponed} stations from EVPN, so their frames are flooded; raise table.slots if it is set, and otherwise table.max_slots"
                        );
                    }
                }
                Err(error) if limit.admit("netlink", ()) => {
                    warn!(
                        "cannot keep the devices that FRR watches current: {error}; it is tried again"
                    );
                }
                Err(_) => {}
            }
        }
    })
}
