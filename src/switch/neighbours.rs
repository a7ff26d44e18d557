//! Listing and editing a switch's neighbour table.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::error::Result;
use super::handle::Handle;
use super::shared::{EDITOR, Shared};
use super::table::FdbFilter;
use crate::bridge::{Binding, BindingEdit, Kinds, Trust};
use crate::frame::{Mac, PortId, Vlan, mac_as_text};
use crate::sys::clock;

/// What `guira show neighbours --json` prints.
#[derive(Serialize, Deserialize)]
pub(crate) struct Neighbours {
    pub(crate) suppression: bool,
    pub(crate) neighbours: Vec<Neighbour>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Neighbour {
    pub(crate) ip: IpAddr,
    #[serde(with = "mac_as_text")]
    pub(crate) address: Mac,
    pub(crate) vlan: Vlan,
    /// `None` while the forwarding table lacks the station.
    pub(crate) port: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) remote: Option<IpAddr>,
    pub(crate) state: Trust,
    /// `None` until the station has told.
    pub(crate) router: Option<bool>,
    /// The seconds since the station last claimed the address; `None` for a binding from EVPN.
    pub(crate) age: Option<f64>,
}

impl Shared {
    pub(super) fn bindings(&self) -> Vec<Binding> {
        self.bridge
            .neighbours
            .get()
            .map(|table| table.bindings())
            .unwrap_or_default()
    }

    /// The edits must be of different addresses, since their order is not kept.
    pub(super) fn edit_bindings(&self, mut edits: Vec<BindingEdit>) {
        while !edits.is_empty() {
            edits = self.workers.call(EDITOR, edits, |worker, edits| {
                worker.forwarder().edit_bindings(edits, clock::now())
            });
        }
    }

    pub(super) fn remove_bindings(&self, which: impl Fn(&Binding) -> bool) {
        let chosen = self.bindings().into_iter().filter(which);
        self.edit_bindings(
            chosen
                .map(|binding| BindingEdit::Remove(binding.vlan, binding.ip))
                .collect(),
        );
    }
}

impl Handle {
    /// The bindings that `filter` picks, ordered by VLAN and IP address.
    pub(crate) fn neighbours(&self, filter: FdbFilter<'_>) -> Result<Neighbours> {
        let (snapshot, now) = (self.shared.snapshot(), clock::now());
        let selector = filter.selector(&snapshot.layout, Kinds::All)?;
        let tunnels: Vec<_> = (0..snapshot.ports.len() as u16)
            .map(|id| snapshot.tunnel(PortId(id)))
            .collect();
        let describe = |binding: Binding| {
            let station = self.shared.bridge.fdb.station(binding.vlan, binding.mac);
            let is_picked = selector.vlan.is_none_or(|vlan| vlan == binding.vlan)
                && selector.port.is_none_or(|port| {
                    port == station.map_or(binding.port, |station| station.port)
                });
            is_picked.then(|| Neighbour {
                ip: binding.ip,
                address: binding.mac,
                vlan: binding.vlan,
                port: station.map(|station| snapshot.name(station.port)),
                remote: station.and_then(|station| {
                    tunnels
                        .get(station.port.index())?
                        .as_ref()?
                        .address(station.vlan, station.remote)
                }),
                state: binding.trust,
                router: binding.is_router,
                age: binding
                    .seen
                    .map(|seen| now.saturating_sub(seen) as f64 / 1e9),
            })
        };
        Ok(Neighbours {
            suppression: snapshot.layout.settings.neighbours.suppression,
            neighbours: self
                .shared
                .bindings()
                .into_iter()
                .filter_map(describe)
                .collect(),
        })
    }
}
