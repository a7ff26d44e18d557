//! What the keeper's thread shares with the services. No worker takes this lock.

use std::collections::{HashSet, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::event::Event;
use crate::bridge::Settings;
use crate::frame::{Mac, Vlan};
use crate::port::live::{Endpoints, VxlanSettings};
use crate::telemetry::HistoryCounts;

#[derive(Default)]
pub(crate) struct Memory(Mutex<Shared>);

#[derive(Default)]
pub(super) struct Shared {
    /// A removed port keeps its name, for the events that are still on their way.
    pub(super) names: Vec<String>,
    /// By port, the endpoints that it is configured with.
    pub(super) endpoints: Vec<Endpoints>,
    /// The configuration answers for its own static entries, so they are not restored.
    pub(super) configured: HashSet<(Vlan, Mac)>,
    pub(super) recent: VecDeque<Event>,
    /// How many events have been through `recent`.
    pub(super) seen: u64,
    pub(super) counts: HistoryCounts,
}

impl Memory {
    pub(super) fn shared(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn follow<'a>(
        &self,
        names: Vec<String>,
        tunnels: impl Iterator<Item = Option<&'a VxlanSettings>>,
        settings: &Settings,
    ) {
        let mut shared = self.shared();
        shared.endpoints = tunnels
            .map(|tunnel| Endpoints::of(tunnel.map_or(&[], |tunnel| &tunnel.remotes)))
            .collect();
        shared.configured = settings
            .statics
            .iter()
            .map(|entry| (entry.vlan, entry.address))
            .collect();
        shared.names.resize(names.len(), String::new());
        shared
            .names
            .iter_mut()
            .zip(names)
            .filter(|(_, name)| !name.is_empty())
            .for_each(|(known, name)| *known = name);
    }

    pub(crate) fn counts(&self) -> HistoryCounts {
        self.shared().counts
    }

    /// The recent events that follow the first `after`, how many of those are gone, and the next `after`.
    pub(crate) fn events_after(&self, after: u64) -> (Vec<Event>, u64, u64) {
        let shared = self.shared();
        let first = shared.seen - shared.recent.len() as u64;
        (
            shared
                .recent
                .iter()
                .skip(after.saturating_sub(first) as usize)
                .copied()
                .collect(),
            first.saturating_sub(after),
            shared.seen,
        )
    }
}
