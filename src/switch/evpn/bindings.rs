//! Connects EVPN's MAC/IP routes to netlink and to the neighbour table, on the EVPN thread.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::networks::{self, EvpnNetworks};
use crate::bridge::{BindingEdit, Event};
use crate::frame::neighbour::is_host_address;
use crate::frame::{PortId, Vlan};
use crate::protocol::evpn::{BindingAction, Bindings, KernelBinding, Side};
use crate::switch::shared::Shared;
use crate::sys::neighbour::Neighbour;
use crate::sys::netlink::Netlink;
use crate::telemetry::{Interest, Subscription};

/// How soon whatever the kernel or the table had no room for is tried again.
const RETRY_PERIOD: Duration = Duration::from_secs(5);

/// It lives for as long as there is an EVPN port and suppression is on.
pub(super) struct BindingExchange {
    shared: Arc<Shared>,
    bindings: Bindings,
    changes: Subscription,
    notifications: Netlink,
    requests: Netlink,
    /// By VLAN, its port and the index of its kernel bridge.
    bridges: HashMap<Vlan, (PortId, u32)>,
    /// When both sides are to be listed again, since news may have been missed.
    listing_due: Option<Instant>,
}

impl BindingExchange {
    pub(super) fn new(shared: Arc<Shared>) -> io::Result<BindingExchange> {
        Ok(BindingExchange {
            changes: shared.events.subscribe(Interest::Bindings),
            shared,
            bindings: Bindings::default(),
            notifications: networks::listen()?,
            requests: Netlink::open(0)?,
            bridges: HashMap::new(),
            listing_due: None,
        })
    }

    fn list_after(&mut self, pause: Duration) {
        let due = Instant::now() + pause;
        self.listing_due = Some(self.listing_due.map_or(due, |known| known.min(due)));
    }

    /// Does some of what is due, and returns whether more is.
    pub(super) fn round(&mut self, networks: &EvpnNetworks) -> io::Result<bool> {
        let bridges = networks
            .values()
            .map(|network| (network.vni.vlan, (network.vni.port, network.devices.bridge)))
            .collect();
        if std::mem::replace(&mut self.bridges, bridges) != self.bridges {
            self.list_after(Duration::ZERO);
        }
        let result = self.read().and_then(|()| self.settle());
        result.inspect_err(|_| self.list_after(RETRY_PERIOD))
    }

    fn read(&mut self) -> io::Result<()> {
        let vlans: HashMap<u32, Vlan> = self
            .bridges
            .iter()
            .map(|(vlan, (_, bridge))| (*bridge, *vlan))
            .collect();
        let note = |bindings: &mut Bindings, neighbour: Neighbour, is_present: bool| {
            if let Some(vlan) = vlans
                .get(&neighbour.device)
                .filter(|_| is_host_address(neighbour.ip))
            {
                let side = if neighbour.is_external {
                    Side::Remote
                } else {
                    Side::Local
                };
                let mac = neighbour.mac.filter(|mac| is_present && mac.is_station());
                let kernel = mac.map(|mac| KernelBinding {
                    side,
                    mac,
                    is_router: neighbour.is_router,
                });
                bindings.on_kernel_entry((*vlan, neighbour.ip), kernel);
            }
        };
        let is_listing = self
            .listing_due
            .take_if(|due| *due <= Instant::now())
            .is_some();
        if is_listing {
            // Older notifications would undo what the listing says.
            self.notifications.notifications(|_, _| {});
            let neighbours = Neighbour::all()?;
            self.bindings.clear_kernel_state();
            neighbours
                .into_iter()
                .for_each(|neighbour| note(&mut self.bindings, neighbour, true));
            for binding in self.shared.bindings() {
                self.bindings.on_table_change((binding.vlan, binding.ip));
            }
        }
        let mut any_removed = false;
        let overran = self.notifications.notifications(|kind, body| {
            if let Some(neighbour) = Neighbour::parse(body) {
                any_removed |= kind == libc::RTM_DELNEIGH;
                note(&mut self.bindings, neighbour, kind == libc::RTM_NEWNEIGH);
            }
        });
        let (events, lost) = self.changes.take(usize::MAX);
        for event in events {
            if let Event::Binding(change) = event {
                self.bindings.on_table_change((change.vlan, change.ip));
            }
        }
        // A listing goes by position, so a removal during it can hide another entry.
        if overran || lost > 0 || is_listing && any_removed {
            self.list_after(Duration::ZERO);
        }
        Ok(())
    }

    fn settle(&mut self) -> io::Result<bool> {
        let shared = self.shared.clone();
        let look_up = |vlan, ip| shared.bridge.neighbours.get()?.get(vlan, ip);
        let (mut actions, mut edits, mut result) = (Vec::new(), Vec::new(), Ok(()));
        let more = self.bindings.poll(
            look_up,
            |vlan| Some(self.bridges.get(&vlan)?.0),
            &mut actions,
        );
        let bridge = |vlan| self.bridges[&vlan].1;
        for action in actions {
            // One action's fault must not hold up the others.
            result = result.and(match action {
                BindingAction::Announce((vlan, ip), entry) => {
                    Neighbour::add(&self.requests, bridge(vlan), ip, entry.mac, entry.is_router)
                }
                BindingAction::Retract((vlan, ip)) => {
                    Neighbour::remove(&self.requests, bridge(vlan), ip)
                }
                BindingAction::Edit(edit) => {
                    edits.push(edit);
                    Ok(())
                }
            });
        }
        shared.edit_bindings(edits.clone());
        let is_refused = |edit: &BindingEdit| matches!(edit, BindingEdit::Advertise(new) if look_up(new.vlan, new.ip).is_none());
        if edits.iter().any(is_refused) {
            self.list_after(RETRY_PERIOD);
        }
        result.map(|()| more)
    }

    /// Leaves nothing on either side that would no longer be kept current.
    pub(super) fn end(self) {
        // The devices may have gone already.
        let _ = self.purge(Side::Local);
        self.shared
            .remove_bindings(|binding| binding.seen.is_none());
    }

    /// Removes one side's neighbours from the kernel's bridges.
    pub(super) fn purge(&self, side: Side) -> io::Result<()> {
        let is_ours = |neighbour: &Neighbour| {
            self.bridges
                .values()
                .any(|(_, bridge)| *bridge == neighbour.device)
        };
        let mut all = Neighbour::all()?
            .into_iter()
            .filter(|neighbour| neighbour.is_external == (side == Side::Remote))
            .filter(is_ours);
        all.try_for_each(|neighbour| {
            Neighbour::remove(&self.requests, neighbour.device, neighbour.ip)
        })
    }
}
