//! The state that all of a switch's workers share.

use std::sync::{Arc, OnceLock};

use super::bonds::Bonds;
use super::control::ControlQueues;
use super::events::Events;
use super::fdb::{Fdb, FdbError};
use super::mdb::Mdb;
use super::neighbours::NeighbourTable;
use super::port_states::PortStates;
use super::rules::{Rules, SnoopingRules};
use super::settings::Settings;
use crate::simd::Simd;

/// Any thread may read all of it. Only workers change the tables.
pub(crate) struct Bridge {
    /// The forwarding table: which port each station is on.
    pub(crate) fdb: Fdb,
    /// The multicast table: which ports want each group.
    pub(crate) mdb: Mdb,
    /// Which station has each IP address. It is made when suppression is first turned on.
    pub(crate) neighbours: OnceLock<NeighbourTable>,
    pub(crate) ports: PortStates,
    pub(crate) bonds: Bonds,
    pub(crate) control: ControlQueues,
    pub(crate) events: Arc<Events>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BridgeError {
    #[error(transparent)]
    Fdb(#[from] FdbError),
    #[error("no room for the multicast groups: {0}; lower multicast.max_groups")]
    Mdb(String),
    #[error("no room for the neighbours: {0}; lower bridge.max_neighbours")]
    Neighbours(String),
}

impl Bridge {
    /// Sets aside all the memory that the bridge will use, and enters the static entries.
    pub(crate) fn new(settings: &Settings, simd: Simd) -> Result<Bridge, BridgeError> {
        let events = Arc::new(Events::new());
        let bridge = Bridge {
            fdb: Fdb::new(settings, simd, events.clone())?,
            mdb: Mdb::new(&settings.multicast, simd).map_err(BridgeError::Mdb)?,
            neighbours: OnceLock::new(),
            ports: PortStates::new(),
            bonds: Bonds::new(),
            control: ControlQueues::new(),
            events,
        };
        bridge.prepare(settings).map(|()| bridge)
    }

    /// Sets aside the memory of the features that `settings` turn on. No worker may call this.
    pub(crate) fn prepare(&self, settings: &Settings) -> Result<(), BridgeError> {
        if settings.neighbours.suppression && self.neighbours.get().is_none() {
            let table = NeighbourTable::new(settings.neighbours.most, self.fdb.table().simd());
            let _ = self.neighbours.set(table.map_err(BridgeError::Neighbours)?);
        }
        Ok(())
    }

    /// Whether there is a querier in any VLAN, be it the switch itself.
    #[inline(always)]
    pub(super) fn has_querier(&self, snooping: &SnoopingRules) -> bool {
        snooping.is_any_querier() || self.mdb.has_queriers()
    }

    /// Whether no list and no querier keeps any multicast stream from any port.
    #[inline(always)]
    pub(super) fn floods_all_groups(&self, rules: &Rules) -> bool {
        rules.lists.is_none()
            && !rules
                .snooping
                .as_ref()
                .is_some_and(|snooping| self.has_querier(snooping))
    }
}
