//! The VNIs that EVPN serves, and listening to their kernel devices.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use crate::port::vxlan::{Network, Tunnel};
use crate::protocol::evpn::Vni;
use crate::switch::shared::Snapshot;
use crate::sys::frr_netdevs::FrrDevices;
use crate::sys::netlink::Netlink;
use crate::sys::socket::enlarge_buffers;

/// The socket's buffer holds some 20,000 notifications.
const NOTIFICATION_BYTES: usize = 8 << 20;

/// One VNI of an open VXLAN port with `evpn`.
pub(super) struct EvpnNetwork {
    pub(super) vni: Vni,
    pub(super) tunnel: Arc<Tunnel>,
    /// Its position in the tunnel.
    index: usize,
    pub(super) devices: FrrDevices,
}

impl EvpnNetwork {
    pub(super) fn network(&self) -> &Network {
        &self.tunnel.networks[self.index]
    }
}

/// By [`Vni::id`].
pub(super) type EvpnNetworks = HashMap<u32, EvpnNetwork>;

pub(super) fn evpn_networks(snapshot: &Snapshot) -> EvpnNetworks {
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

/// A socket that hears of changes to the kernel's forwarding entries and neighbours.
pub(super) fn listen() -> io::Result<Netlink> {
    let notifications = Netlink::open(libc::RTMGRP_NEIGH as u32)?;
    enlarge_buffers(&notifications, NOTIFICATION_BYTES);
    Ok(notifications)
}
