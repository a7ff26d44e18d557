//! Connects the state machine for stations to netlink and to the forwarding table.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::bindings::BindingExchange;
use super::networks::{self, EvpnNetworks};
use crate::bridge::{Advertisement, Edit, Event, Selector};
use crate::cuckoo::InsertError;
use crate::port::vxlan::Tunnel;
use crate::protocol::evpn::{Action, Evpn, KernelEntry, Side, Vni, Zebra};
use crate::switch::shared::{EDITOR, Shared};
use crate::sys::bridge_fdb::FdbEntry;
use crate::sys::clock;
use crate::sys::netlink::Netlink;
use crate::sys::zebra::ZebraMonitor;
use crate::telemetry::Subscription;

/// A worker makes this many edits between two batches.
const EDITS_AT_ONCE: usize = 64;
/// How long edits wait for room in a full queue.
const QUEUE_PATIENCE: Duration = Duration::from_millis(200);

/// The state machine and its sockets, for as long as there is any EVPN port.
pub(super) struct Session {
    shared: Arc<Shared>,
    pub(super) evpn: Evpn,
    notifications: Netlink,
    requests: Netlink,
    zebra: ZebraMonitor,
    /// Only with neighbour suppression.
    pub(super) bindings: Option<BindingExchange>,
    last_second: Instant,
}

impl Session {
    pub(super) fn new(shared: Arc<Shared>) -> io::Result<Session> {
        Ok(Session {
            shared,
            evpn: Evpn::default(),
            notifications: networks::listen()?,
            requests: Netlink::open(0)?,
            zebra: ZebraMonitor::default(),
            bindings: None,
            last_second: Instant::now(),
        })
    }

    /// Does some of what is due, and returns whether more is.
    pub(super) fn round(
        &mut self,
        networks: &EvpnNetworks,
        changes: &Subscription,
    ) -> io::Result<bool> {
        self.evpn.set_vnis(
            &networks
                .values()
                .map(|network| network.vni)
                .collect::<Vec<_>>(),
        );
        self.read_kernel(networks)?;
        self.read_table(changes);
        let mut actions = Vec::new();
        if self.last_second.elapsed() >= Duration::from_secs(1) {
            self.last_second = Instant::now();
            let zebra = match self.zebra.has_ended() {
                true => Zebra::Ended,
                false if self.zebra.is_running() => Zebra::Running,
                false => Zebra::Absent,
            };
            self.evpn.on_second(clock::now(), zebra, &mut actions);
            if let (Zebra::Ended, Some(bindings)) = (zebra, &self.bindings) {
                // As with stations, the next zebra would never withdraw these. One that stays is doubted in time.
                let _ = bindings.purge(Side::Remote);
            }
        }
        let fdb = &self.shared.bridge.fdb;
        let more = self
            .evpn
            .poll(|vlan, address| fdb.station(vlan, address), &mut actions);
        // One action's fault must not hold up the others.
        let mut listing = None;
        let results: Vec<_> = actions
            .into_iter()
            .map(|action| self.perform(action, networks, &mut listing))
            .collect();
        results
            .into_iter()
            .collect::<io::Result<()>>()
            .map(|()| more)
    }

    /// Like [`Session::round`], for the IP addresses.
    pub(super) fn exchange_bindings(&mut self, networks: &EvpnNetworks) -> io::Result<bool> {
        let is_on = self
            .shared
            .snapshot()
            .layout
            .settings
            .neighbours
            .suppression;
        if let Some(bindings) = self.bindings.take_if(|_| !is_on) {
            bindings.end();
        }
        match &mut self.bindings {
            Some(bindings) => bindings.round(networks),
            none if is_on => none
                .insert(BindingExchange::new(self.shared.clone())?)
                .round(networks),
            _ => Ok(false),
        }
    }

    fn read_kernel(&mut self, networks: &EvpnNetworks) -> io::Result<()> {
        let sides = networks.values().flat_map(|network| {
            [
                (network.devices.veth, (network.vni.id, Side::Local)),
                (network.vni.id, (network.vni.id, Side::Remote)),
            ]
        });
        let sides: HashMap<u32, (u32, Side)> = sides.collect();
        let ours = |entry: FdbEntry| {
            let (vni, side) = *sides.get(&entry.device)?;
            Some(KernelEntry {
                vni,
                side,
                address: entry.address,
                endpoint: entry.endpoint,
            })
        };
        // This returns whether notifications were lost, and whether any told of a removal.
        let listen = |evpn: &mut Evpn| {
            let mut any_removed = false;
            let lost = self.notifications.notifications(|kind, body| {
                if let Some(entry) = FdbEntry::parse(body).and_then(ours) {
                    any_removed |= kind == libc::RTM_DELNEIGH;
                    evpn.on_kernel_entry(entry, kind == libc::RTM_NEWNEIGH);
                }
            });
            (lost, any_removed)
        };
        let (lost, _) = listen(&mut self.evpn);
        if lost || self.evpn.stale.kernel {
            self.evpn
                .on_kernel_listing(FdbEntry::all()?.into_iter().filter_map(ours));
            // A listing goes by position, so a removal during it can hide another entry.
            let (lost, any_removed) = listen(&mut self.evpn);
            self.evpn.stale.kernel = lost || any_removed;
        }
        Ok(())
    }

    fn read_table(&mut self, changes: &Subscription) {
        let (events, lost) = changes.take(usize::MAX);
        if lost > 0 || self.evpn.stale.table {
            self.evpn
                .on_table_listing(&self.shared.bridge.fdb.stations(Selector::ALL));
        }
        for (vlan, address) in events.iter().filter_map(Event::station) {
            self.evpn.on_table_change(vlan, address);
        }
    }

    /// `listing` keeps the kernel's entries, so that a round which purges many VNIs reads them once.
    fn perform(
        &mut self,
        action: Action,
        networks: &EvpnNetworks,
        listing: &mut Option<Vec<FdbEntry>>,
    ) -> io::Result<()> {
        let local = |vni: u32, address| FdbEntry {
            address,
            device: networks[&vni].devices.veth,
            endpoint: None,
        };
        match action {
            Action::SetVteps(vni, vteps) => {
                let Vni { port, vlan, .. } = networks[&vni].vni;
                self.shared
                    .events
                    .set_advertised_vteps(port, vlan, vteps.clone());
                networks[&vni].network().set_vteps(vteps);
            }
            Action::Announce(vni, address) => local(vni, address).add(&self.requests)?,
            Action::Retract(vni, address) => local(vni, address).remove(&self.requests)?,
            Action::Advertise(vni, changes) => {
                let refused = self.advertise(&networks[&vni].tunnel, changes);
                self.evpn.postpone(vni, &refused);
            }
            Action::Purge(vni) => {
                let all = match listing {
                    Some(all) => all,
                    none => none.insert(FdbEntry::all()?),
                };
                let mut own: Vec<_> = all.iter().filter(|entry| entry.device == vni).collect();
                own.sort_by_key(|entry| entry.endpoint.is_none());
                own.into_iter()
                    .try_for_each(|entry| entry.remove(&self.requests))?;
            }
            Action::Bounce(vni) => networks[&vni].tunnel.bounce(networks[&vni].network())?,
        }
        Ok(())
    }

    /// Makes the changes in the table, and returns those that it has no room for.
    fn advertise(
        &self,
        tunnel: &Arc<Tunnel>,
        mut changes: Vec<Advertisement>,
    ) -> Vec<Advertisement> {
        let (mut refused, mut progress) = (Vec::with_capacity(changes.len()), Instant::now());
        while !changes.is_empty() && progress.elapsed() < QUEUE_PATIENCE {
            let left = changes.len();
            (_, changes, refused) = self.shared.workers.call(
                EDITOR,
                (tunnel.clone(), changes, refused),
                |worker, (tunnel, changes, refused)| {
                    // A closed port's flush also runs on this worker, so nothing is entered behind it.
                    if tunnel.is_closed() {
                        changes.clear();
                    }
                    for _ in 0..EDITS_AT_ONCE {
                        let Some(&change) = changes.last() else { break };
                        match worker
                            .forwarder()
                            .edit(Edit::Advertise(change), clock::now())
                        {
                            None | Some(Err(InsertError::QueueFull)) => break,
                            Some(Err(_)) => refused.push(change),
                            Some(Ok(_)) => {}
                        }
                        changes.pop();
                    }
                },
            );
            if changes.len() < left {
                progress = Instant::now();
            }
        }
        [changes, refused].concat()
    }
}
