//! The thread that logs what the workers and the devices warn of, and keeps the sketch current.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::fdb_sketch::FdbSketch;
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
            for event in events {
                if let Event::Notice(notice) = event
                    && limit.admit(kind_of(notice), notice)
                {
                    warn!("{}", describe(notice, &snapshot));
                }
            }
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

fn kind_of(notice: Notice) -> &'static str {
    match notice {
        Notice::Flapping { .. } => "flapping",
        Notice::Blocked(_) => "blocked",
        Notice::LearningLimit(_) => "max_stations",
        Notice::GroupLimit(_) => "max_groups",
    }
}

fn describe(notice: Notice, snapshot: &Snapshot) -> String {
    let name = |port| snapshot.name(port);
    match notice {
        Notice::Flapping {
            address,
            vlan,
            ports,
        } => {
            let [one, other] = ports.map(name);
            format!(
                "{address} in VLAN {vlan} is flapping between {one} and {other}; there is probably a loop, or two stations have that address"
            )
        }
        Notice::Blocked(port) => format!(
            "{} sent a BPDU and is blocked until it has sent none for bridge.guard_time; is a switch plugged in there?",
            name(port)
        ),
        Notice::LearningLimit(port) => {
            format!("{} has its max_stations, and learns no more", name(port))
        }
        Notice::GroupLimit(Some(port)) => {
            format!("{} has its max_groups, so a join was refused", name(port))
        }
        Notice::GroupLimit(None) => {
            "the table of groups is full, so multicast is flooded; raise multicast.max_groups"
                .to_owned()
        }
    }
}
