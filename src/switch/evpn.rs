//! The thread that connects the EVPN state machine to netlink and to the table.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;

use super::evpn_bindings::BindingExchange;
use super::layout::Layout;
use super::shared::{EDITOR, Shared, Snapshot};
use crate::bridge::{Advertisement, Edit, Event, Selector};
use crate::cuckoo::InsertError;
use crate::port::vxlan::{Network, Tunnel};
use crate::protocol::evpn::{Action, Evpn, KernelEntry, Side, Vni, Zebra};
use crate::sys::bridge_fdb::FdbEntry;
use crate::sys::frr_netdevs::FrrDevices;
use crate::sys::netlink::Netlink;
use crate::sys::socket::enlarge_buffers;
use crate::sys::zebra::ZebraMonitor;
use crate::sys::{ServiceThread, clock};
use crate::telemetry::{Interest, RateLimit, Subscription};

const PERIOD: Duration = Duration::from_millis(10);
/// The pause while there is no EVPN port, and after an error.
const QUIET_PERIOD: Duration = Duration::from_millis(250);
/// The socket's buffer holds some 20,000 notifications.
pub(super) const NOTIFICATION_BYTES: usize = 8 << 20;
/// A worker makes this many edits between two batches.
const EDITS_AT_ONCE: usize = 64;
/// How long edits wait for room in a full queue.
const QUEUE_PATIENCE: Duration = Duration::from_millis(200);

fn has_evpn(layout: &Layout) -> bool {
    layout.entries().any(|(_, port)| {
        port.spec
            .as_ref()
            .and_then(|spec| spec.vxlan())
            .is_some_and(|vxlan| vxlan.evpn)
    })
}

pub(super) fn spawn(shared: &Arc<Shared>) -> io::Result<ServiceThread> {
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

/// One VNI of an open VXLAN port with `evpn`.
pub(super) struct EvpnNetwork {
    pub(super) vni: Vni,
    tunnel: Arc<Tunnel>,
    /// Its position in the tunnel.
    index: usize,
    pub(super) devices: FrrDevices,
}

impl EvpnNetwork {
    fn network(&self) -> &Network {
        &self.tunnel.networks[self.index]
    }
}

/// By [`Vni::id`].
pub(super) type EvpnNetworks = HashMap<u32, EvpnNetwork>;

fn evpn_networks(snapshot: &Snapshot) -> EvpnNetworks {
    let mut all = EvpnNetworks::new();
    for (port, tunnel) in snapshot
        .layout
        .entries()
        .filter_map(|(port, _)| Some((port, snapshot.tunnel(port)?)))
    {
        let pvid = snapshot.layout.settings.ports[port.index()].vlans.pvid();
        for (index, network) in tunnel.networks.iter().enumerate() {
            let Some(devices) = network.frr_devices else {
                break;
            };
            let vni = Vni {
                id: devices.vxlan,
                port,
                vlan: network.vlan.unwrap_or(pvid),
                ipv4: tunnel.settings.local.is_ipv4(),
            };
            all.insert(
                vni.id,
                EvpnNetwork {
                    vni,
                    tunnel: tunnel.clone(),
                    index,
                    devices,
                },
            );
        }
    }
    all
}

/// The state machine and its sockets, for as long as there is any EVPN port.
struct Session {
    shared: Arc<Shared>,
    evpn: Evpn,
    notifications: Netlink,
    requests: Netlink,
    zebra: ZebraMonitor,
    /// Only with neighbour suppression.
    bindings: Option<BindingExchange>,
    last_second: Instant,
}

impl Session {
    fn new(shared: Arc<Shared>) -> io::Result<Session> {
        let notifications = Netlink::open(libc::RTMGRP_NEIGH as u32)?;
        enlarge_buffers(&notifications, NOTIFICATION_BYTES);
        Ok(Session {
            shared,
            evpn: Evpn::default(),
            notifications,
            requests: Netlink::open(0)?,
            zebra: ZebraMonitor::default(),
            bindings: None,
            last_second: Instant::now(),
        })
    }

    /// Does some of what is due, and returns whether more is.
    fn round(&mut self, networks: &EvpnNetworks, changes: &Subscription) -> io::Result<bool> {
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
    fn exchange_bindings(&mut self, networks: &EvpnNetworks) -> io::Result<bool> {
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
