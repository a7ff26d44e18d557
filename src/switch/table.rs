//! Listing and editing a switch's stations.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use super::handle::Handle;
use super::layout::Layout;
use super::manager::Manager;
use crate::bridge::{Edit, Kinds, Selector, StaticEntry, Station};
use crate::frame::{Mac, PortId, Vlan, mac_as_text};
use crate::sync::lock;

/// One station of the forwarding table. Its serialised form is a row of `guira show fdb --json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FdbEntry {
    /// The station's address.
    #[serde(with = "mac_as_text")]
    pub address: Mac,
    /// The station's VLAN; 0 on ports that have no VLAN keys.
    pub vlan: u16,
    /// The name of the station's port.
    pub port: Arc<str>,
    /// Whether the entry was configured or added by hand.
    #[serde(rename = "static")]
    pub is_static: bool,
    /// Whether the entry was learned on a `sticky` port.
    pub sticky: bool,
    /// The seconds since the station's last frame, to within a quarter of the ageing time.
    pub age: f64,
    /// Behind a VXLAN port, the station's endpoint.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remote: Option<IpAddr>,
    /// Whether EVPN gave the entry.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub evpn: bool,
}

/// Some of the table's entries. The default is all of them.
#[derive(Clone, Copy, Debug, Default)]
pub struct FdbFilter<'a> {
    /// Only the entries of the port with this name.
    pub port: Option<&'a str>,
    /// Only the entries in this VLAN.
    pub vlan: Option<u16>,
}

fn checked_vlan(id: u16) -> Result<Vlan> {
    Vlan::try_from(id).map_err(Error::new)
}

impl FdbFilter<'_> {
    pub(super) fn selector(self, layout: &Layout, kinds: Kinds) -> Result<Selector> {
        Ok(Selector {
            port: self
                .port
                .map(|name| layout.find_logical(name))
                .transpose()?,
            vlan: self.vlan.map(checked_vlan).transpose()?,
            kinds,
        })
    }
}

impl Handle {
    /// The stations that `filter` picks, ordered by VLAN and address.
    pub fn entries(&self, filter: FdbFilter<'_>) -> Result<Vec<FdbEntry>> {
        self.entries_of(None, filter)
    }

    /// Like [`Handle::entries`]. With an `address` it looks that up in each VLAN, and reads no other entry.
    pub(crate) fn entries_of(
        &self,
        address: Option<Mac>,
        filter: FdbFilter<'_>,
    ) -> Result<Vec<FdbEntry>> {
        let snapshot = self.shared.snapshot();
        let selector = filter.selector(&snapshot.layout, Kinds::All)?;
        let ids = (0..snapshot.ports.len() as u16).map(PortId);
        let tunnels: Vec<_> = ids.map(|id| snapshot.tunnel(id)).collect();
        let describe = |station: Station| {
            snapshot.layout.port(station.port)?;
            let tunnel = tunnels[station.port.index()].as_ref();
            Some(FdbEntry {
                address: station.address,
                vlan: station.vlan.id(),
                port: snapshot.name(station.port),
                is_static: station.is_static(),
                sticky: station.sticky,
                age: station.age.unwrap_or(0) as f64 / 1e9,
                remote: tunnel.and_then(|tunnel| tunnel.address(station.vlan, station.remote)),
                evpn: station.advertised,
            })
        };
        let fdb = &self.shared.bridge.fdb;
        let stations = match address {
            None => fdb.stations(selector),
            Some(address) => (0..4096)
                .filter_map(|id| fdb.station(Vlan::from_tci(id), address))
                .filter(|station| {
                    selector.port.is_none_or(|port| port == station.port)
                        && selector.vlan.is_none_or(|vlan| vlan == station.vlan)
                })
                .collect(),
        };
        Ok(stations.into_iter().filter_map(describe).collect())
    }

    /// Adds a static entry, replacing any other for the station. Without a `vlan`, it is in the
    /// port's untagged one.
    pub fn add_entry(&self, address: Mac, vlan: Option<u16>, port: &str) -> Result {
        if !address.is_station() {
            return Err(Error::new(format!(
                "{address} is not a station's address; use one that is not all zeros and has an even first octet"
            )));
        }
        // The lock keeps the port from going meanwhile, which would leave the entry to its successor.
        Manager::with(&self.manager, |_| {
            let layout = &self.shared.snapshot().layout;
            let id = layout.find_logical(port)?;
            let vlans = &layout.settings.ports[id.index()].vlans;
            let vlan = vlan.map_or(Ok(vlans.pvid()), checked_vlan)?;
            if vlan.id() == 4095 {
                return Err(Error::new("VLAN 4095 is reserved; use one from 0 to 4094"));
            }
            if !vlans.carries(vlan) {
                return Err(Error::new(format!(
                    "port {port} does not carry VLAN {vlan}; give --vlan one that it does"
                )));
            }
            self.shared
                .edit(Edit::Add(StaticEntry {
                    address,
                    vlan,
                    port: id,
                }))
                .map(drop)
        })
    }

    /// Removes a station's entry, static or learned. It is an error if there is none.
    pub fn remove_entry(&self, address: Mac, vlan: u16) -> Result {
        match self
            .shared
            .edit(Edit::Remove(checked_vlan(vlan)?, address))?
        {
            0 => Err(Error::new(format!(
                "{address} has no entry in VLAN {vlan}; `guira show fdb` lists them, and --vlan picks another VLAN"
            ))),
            _ => Ok(()),
        }
    }

    /// Removes the one entry of the station that `filter` picks. Of several, that is the one in VLAN 0, or else the only
    /// static one.
    pub(crate) fn remove_entry_of(&self, address: Mac, filter: FdbFilter<'_>) -> Result {
        let entries = self.entries_of(Some(address), filter)?;
        let statics: Vec<_> = entries.iter().filter(|entry| entry.is_static).collect();
        let entry = match (&entries[..], &statics[..]) {
            ([], _) => {
                let on = filter
                    .port
                    .map(|port| format!(" on {port}"))
                    .unwrap_or_default();
                let within = filter
                    .vlan
                    .map(|vlan| format!(" in VLAN {vlan}"))
                    .unwrap_or_default();
                return Err(Error::new(format!(
                    "{address} has no entry{on}{within}; `guira show fdb` lists them"
                )));
            }
            ([entry @ FdbEntry { vlan: 0, .. }, ..] | [entry], _) | (_, &[entry]) => entry,
            _ => {
                let vlans: Vec<_> = entries.iter().map(|entry| entry.vlan.to_string()).collect();
                return Err(Error::new(format!(
                    "{address} has entries in VLANs {}; pick one with --vlan",
                    vlans.join(", ")
                )));
            }
        };
        self.remove_entry(address, entry.vlan)
    }

    /// Removes the learned entries that `filter` picks, and `with_static` the static and sticky ones
    /// too. They stop counting at once. Returns their number, when their slots are free.
    pub fn flush_entries(&self, filter: FdbFilter<'_>, with_static: bool) -> Result<u64> {
        let kinds = if with_static {
            Kinds::All
        } else {
            Kinds::Ageing
        };
        let _turn = lock(&self.flush_turn);
        self.shared.edit(Edit::Flush(
            filter.selector(&self.shared.snapshot().layout, kinds)?,
        ))
    }
}
