//! Listing and editing a live switch's stations.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ports::State;
use super::protocol::{Changed, Entries, Entry};
use super::{Result, Switch, refused};
use crate::bridge::{Edit, Kinds, Selector, StaticEntry};
use crate::cuckoo::InsertError;
use crate::frame::{Mac, PortId, Vlan};
use crate::sys::clock;

/// How long a static entry waits for room in a full queue.
const QUEUE_PATIENCE: Duration = Duration::from_secs(2);

fn selector(
    state: &State,
    port: Option<&str>,
    vlan: Option<Vlan>,
    with_static: bool,
) -> Result<Selector> {
    Ok(Selector {
        port: port.map(|name| state.find(name)).transpose()?,
        vlan,
        kinds: if with_static {
            Kinds::All
        } else {
            Kinds::Ageing
        },
    })
}

impl Switch {
    /// A worker makes the edit, a slice between batches: this thread could be descheduled while it
    /// held the table's writer. `_turn` shows that no other edit is under way.
    pub(super) fn edit(&self, _turn: &State, edit: Edit) -> Result<Changed> {
        let start = Instant::now();
        loop {
            match self
                .crew
                .visit(0, (edit, None), |worker, (edit, done)| {
                    *done = worker.forwarder().edit(*edit, clock::now())
                })
                .1
            {
                Some(Ok(changed)) => return Ok(Changed { changed }),
                Some(Err(error))
                    if error != InsertError::QueueFull || start.elapsed() > QUEUE_PATIENCE =>
                {
                    return Err(refused(format!(
                        "{error}; flush some entries, or start with more table.slots"
                    )));
                }
                _ => {}
            }
        }
    }

    pub(super) fn entries(
        &self,
        port: Option<&str>,
        vlan: Option<Vlan>,
    ) -> Result<Entries<Arc<str>>> {
        let state = self.state();
        let (selector, names) = (selector(&state, port, vlan, true)?, state.names());
        let endpoints: Vec<_> = (0..names.len())
            .map(|port| Some(state.tunnel(PortId(port as u16))?.endpoints()))
            .collect();
        drop(state);
        let names: Vec<Arc<str>> = names.into_iter().map(Arc::from).collect();
        let entries = self
            .fdb
            .stations(selector)
            .into_iter()
            .filter_map(|station| {
                Some(Entry {
                    address: station.address,
                    vlan: station.vlan,
                    port: names
                        .get(station.port.index())
                        .filter(|name| !name.is_empty())?
                        .clone(),
                    is_static: station.is_static(),
                    remote: endpoints
                        .get(station.port.index())
                        .and_then(|known| known.as_ref()?.address(station.remote).copied()),
                    evpn: station.advertised,
                    sticky: station.sticky,
                    age: station.age.unwrap_or(0) as f64 / 1e9,
                })
            });
        Ok(Entries {
            entries: entries.collect(),
        })
    }

    pub(super) fn add_entry(
        &self,
        address: Mac,
        vlan: Option<Vlan>,
        name: &str,
    ) -> Result<Changed> {
        if !address.is_station() {
            return Err(refused(format!(
                "{address} is not a station's address; use one that is not all zeros and has an even first octet"
            )));
        }
        let state = self.state();
        let port = state.find(name)?;
        let vlans = &state.settings.ports[port.index()].vlans;
        let vlan = vlan.unwrap_or(vlans.untagged());
        if !vlans.carries(vlan) {
            return Err(refused(format!(
                "port {name} does not carry VLAN {vlan}; give --vlan one that it does"
            )));
        }
        self.edit(
            &state,
            Edit::Add(StaticEntry {
                address,
                vlan,
                port,
            }),
        )
    }

    pub(super) fn remove_entry(&self, address: Mac, vlan: Vlan) -> Result<Changed> {
        match self.edit(&self.state(), Edit::Remove(vlan, address))? {
            Changed { changed: 0 } => Err(refused(format!(
                "{address} has no entry in VLAN {vlan}; `guira show fdb` lists them, and --vlan picks another VLAN"
            ))),
            changed => Ok(changed),
        }
    }

    pub(super) fn flush_entries(
        &self,
        port: Option<&str>,
        vlan: Option<Vlan>,
        with_static: bool,
    ) -> Result<Changed> {
        let state = self.state();
        self.edit(
            &state,
            Edit::Flush(selector(&state, port, vlan, with_static)?),
        )
    }
}
