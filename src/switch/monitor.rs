//! The thread that logs what the workers and the devices warn of, and keeps the sketch current.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::fdb_sketch::FdbSketch;
use super::redundancy_log;
use super::shared::{Shared, Snapshot};
use crate::bridge::{Event, Notice};
use crate::sys::ServiceThread;
use crate::telemetry::{Interest, RateLimit};

const PERIOD: Duration = Duration::from_millis(200);

/// The thread logs what is left before it ends.
pub(super) fn spawn(shared: &Arc<Shared>, sketch: &Arc<FdbSketch>) -> io::Result<ServiceThread> {
    let notices = shared.events.subscribe(Interest::Notices);
    let (own, sketch) = (shared.clone(), sketch.clone());
    ServiceThread::spawn("monitor", &shared.worker_cores, move |control| {
        let (mut limit, mut is_running) = (RateLimit::default(), true);
        while is_running {
            is_running = control.sleep(None, PERIOD);
            sketch.refresh();
            let (events, _) = notices.take(usize::MAX);
            let snapshot = own.snapshot();
            let mut changes = HashSet::new();
            for event in events {
                let Event::Notice(notice) = event else {
                    continue;
                };
                match kind_of(notice) {
                    None => _ = changes.insert(notice),
                    Some(kind) if limit.admit(kind, notice) => warn_of(notice, &snapshot),
                    Some(_) => {}
                }
            }
            redundancy_log::write(&changes, &own);
            let warnings: Vec<_> = snapshot
                .each_port()
                .map(|(id, _, mut port)| (id, port.device.take_warnings()))
                .collect();
            for (id, warnings) in warnings {
                for (_, text) in warnings
                    .into_iter()
                    .filter(|(kind, _)| limit.admit(kind, id))
                {
                    warn!("{}: {text}", snapshot.name(id));
                }
            }
        }
    })
}

/// The kind of a notice that is a warning. The others tell of changes.
fn kind_of(notice: Notice) -> Option<&'static str> {
    match notice {
        Notice::Flapping { .. } => Some("flapping"),
        Notice::Blocked(_) => Some("blocked"),
        Notice::LearningLimit(_) => Some("max_stations"),
        Notice::GroupLimit(_) => Some("max_groups"),
        Notice::SourceLimit(_) => Some("max_sources"),
        Notice::NeighbourLimit(_) => Some("max_neighbours"),
        Notice::DuplicateAddress { .. } => Some("duplicate address"),
        Notice::Root
        | Notice::TopologyChange
        | Notice::Role(_)
        | Notice::Bond(_)
        | Notice::Member(_) => None,
    }
}

fn warn_of(notice: Notice, snapshot: &Snapshot) {
    let name = |port| snapshot.name(port);
    match notice {
        Notice::Flapping {
            address,
            vlan,
            ports,
        } => {
            let [one, other] = ports.map(name);
            let settings = &snapshot.layout.settings;
            let fix = match ports.into_iter().find(|port| !settings.runs_stp(*port)) {
                Some(_) if !settings.stp.enabled => {
                    "; to have loops blocked, set stp.enabled = true".to_owned()
                }
                Some(port) => format!(
                    "; to have loops blocked, give {} the key stp = true",
                    name(port)
                ),
                None => String::new(),
            };
            warn!(
                "{address} in VLAN {vlan} is flapping between {one} and {other}; there is probably a loop, or two stations have that address{fix}"
            )
        }
        Notice::Blocked(port) => warn!(
            "{} sent a BPDU and is blocked until it has sent none for bridge.guard_time; is a switch plugged in there?",
            name(port)
        ),
        Notice::LearningLimit(port) => {
            warn!("{} has its max_stations, and learns no more", name(port))
        }
        Notice::GroupLimit(Some(port)) => {
            warn!("{} has its max_groups, so a join was refused", name(port))
        }
        Notice::GroupLimit(None) => warn!(
            "the table of groups is full, so multicast is flooded; raise multicast.max_groups"
        ),
        Notice::SourceLimit(port) => warn!(
            "{} gets a group from more sources than it asked for, since it lists over 32 or the table is full; for the latter, raise multicast.max_sources",
            name(port)
        ),
        Notice::NeighbourLimit(Some(port)) => warn!(
            "{} has its max_neighbours, so requests for its other addresses are flooded",
            name(port)
        ),
        Notice::NeighbourLimit(None) => warn!(
            "the table of neighbours is full, so requests for other addresses are flooded; raise bridge.max_neighbours"
        ),
        Notice::DuplicateAddress {
            ip,
            vlan,
            stations: [one, other],
        } => {
            warn!(
                "{one} and {other} both claim {ip} in VLAN {vlan}, so requests for it are flooded; give one another address"
            )
        }
        // `redundancy_log` writes the others.
        _ => {}
    }
}
