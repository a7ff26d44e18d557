//! What the history's thread shares with the rest of the switch. No worker takes this lock.

use std::collections::{HashSet, VecDeque};
use std::sync::{Mutex, MutexGuard};

use super::event::Event;
use crate::bridge::StaticEntry;
use crate::frame::{Mac, Vlan, VtepTable};
use crate::sync::lock;
use crate::telemetry::HistoryCounts;

/// What the state folder knows a port by, since a port's index does not outlast a restart.
#[derive(Clone, Default)]
pub(crate) struct HistoryPort {
    pub(crate) name: String,
    /// The VXLAN endpoints that the port is configured with.
    pub(crate) vteps: VtepTable,
}

#[derive(Default)]
pub(crate) struct HistoryHandle(Mutex<Shared>);

#[derive(Default)]
pub(super) struct Shared {
    /// By port index. A removed port stays, for the events that are still on their way.
    pub(super) ports: Vec<HistoryPort>,
    /// The configuration answers for its own static entries, so they are not restored.
    pub(super) configured: HashSet<(Vlan, Mac)>,
    pub(super) recent: VecDeque<Event>,
    /// How many events have been through `recent`.
    pub(super) seen: u64,
    pub(super) counts: HistoryCounts,
}

impl HistoryHandle {
    pub(super) fn shared(&self) -> MutexGuard<'_, Shared> {
        lock(&self.0)
    }

    /// `ports` has `None` at each vacant index.
    pub(crate) fn configure(&self, ports: Vec<Option<HistoryPort>>, statics: &[StaticEntry]) {
        let mut shared = self.shared();
        shared.configured = statics
            .iter()
            .map(|entry| (entry.vlan, entry.address))
            .collect();
        shared.ports.resize_with(ports.len(), HistoryPort::default);
        for (known, port) in shared.ports.iter_mut().zip(ports) {
            if let Some(port) = port {
                *known = port;
            }
        }
    }

    pub(crate) fn counts(&self) -> HistoryCounts {
        self.shared().counts
    }

    /// The recent events that follow the first `after`, how many of those are gone, and the next `after`.
    pub(crate) fn events_after(&self, after: u64) -> (Vec<Event>, u64, u64) {
        let shared = self.shared();
        let first = shared.seen - shared.recent.len() as u64;
        let events = shared
            .recent
            .iter()
            .skip(after.saturating_sub(first) as usize);
        (
            events.copied().collect(),
            first.saturating_sub(after),
            shared.seen,
        )
    }
}
