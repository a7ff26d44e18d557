//! What one VXLAN port's workers and the services share: its endpoints, and what it has refused.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::network::Network;
use super::published::Published;
use crate::frame::{Frame, Header, PortId, Vlan, VtepId, VtepTable, vxlan};
use crate::port::netdev::InterfaceName;
use crate::queue::Queue;
use crate::sync::lock;
use crate::sys::frr_netdevs::FrrNetdevs;
use crate::sys::link::Link;
use crate::sys::udp::Local;

const USUAL_MTU: u32 = 1500;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct VxlanSettings {
    /// The only VNI, or the first of `vnis`.
    pub(crate) vni: u32,
    /// Ascending by VLAN.
    pub(crate) vnis: Vec<(Vlan, u32)>,
    /// The local address, with the UDP port that all endpoints use.
    pub(crate) local: SocketAddr,
    /// The endpoints, which are numbered in this order. With `evpn` there are none.
    pub(crate) remotes: Vec<IpAddr>,
    pub(crate) evpn: bool,
    /// The interface that link-local addresses are on, if one was named.
    pub(crate) zone: Option<InterfaceName>,
    /// Whether TCP may go unsegmented through kernel devices.
    pub(crate) offload: bool,
}

impl VxlanSettings {
    /// Each VNI, with the VLAN that it stands for if there is one for each.
    pub(crate) fn networks(&self) -> impl Iterator<Item = (Option<Vlan>, u32)> {
        let mapped = self.vnis.iter().map(|(vlan, vni)| (Some(*vlan), *vni));
        mapped.chain(self.vnis.is_empty().then_some((None, self.vni)))
    }

    /// The port is known by its VNI, under a name that no interface can have.
    pub(in crate::port) fn identity(&self) -> String {
        format!("vni:{}", self.vni)
    }
}

/// Why a datagram was not taken.
#[derive(Clone, Copy)]
pub(super) enum Refusal {
    Malformed,
    UnknownVni,
    UnknownEndpoint,
}

const REFUSAL_NAMES: [&str; 3] = ["malformed", "unknown_vni", "unknown_endpoint"];

pub(crate) struct Tunnel {
    pub(crate) settings: VxlanSettings,
    pub(super) port: PortId,
    /// In the order of [`VxlanSettings::networks`].
    pub(crate) networks: Box<[Network]>,
    pub(super) local: Local,
    /// The least of the paths' MTUs, when the interfaces last changed.
    underlay_mtu: AtomicU32,
    /// Whether the machine has the local address.
    is_up: AtomicBool,
    refused: [AtomicU64; 3],
    /// The first refusals since the log last asked, each with its sender and VNI.
    first_refused: Queue<(Refusal, IpAddr, u32)>,
    /// The longest frame that did not fit the underlay since the log last asked.
    pub(super) too_big: AtomicU32,
    /// Held while the kernel's VXLAN device is down on purpose.
    pub(super) bouncing: Mutex<()>,
    closed: AtomicBool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TunnelStatus {
    pub(crate) vni: u32,
    /// By VLAN.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) vnis: BTreeMap<u16, u32>,
    pub(crate) local: IpAddr,
    pub(crate) remotes: Vec<IpAddr>,
    pub(crate) refused: BTreeMap<String, u64>,
}

impl Tunnel {
    pub(super) fn new(
        settings: &VxlanSettings,
        local: Local,
        port: PortId,
        netdevs: &[FrrNetdevs],
    ) -> Tunnel {
        let table = || Arc::new(Published::new(VtepTable::of(&settings.remotes)));
        let shared = table();
        let networks = settings
            .networks()
            .enumerate()
            .map(|(index, (vlan, vni))| Network {
                vni,
                vlan,
                vteps: if settings.evpn {
                    table()
                } else {
                    shared.clone()
                },
                frr_devices: netdevs.get(index).map(FrrNetdevs::devices),
            });
        Tunnel {
            settings: settings.clone(),
            port,
            networks: networks.collect(),
            local,
            underlay_mtu: AtomicU32::new(USUAL_MTU),
            is_up: AtomicBool::new(false),
            refused: Default::default(),
            first_refused: Queue::new(2),
            too_big: AtomicU32::new(0),
            bouncing: Mutex::new(()),
            closed: AtomicBool::new(false),
        }
    }

    /// The least of the paths' MTUs or, with no path, that of the local address's interface.
    fn least_mtu(&self, links: &[Link]) -> u32 {
        let has_local = |link: &&Link| {
            link.is_ethernet && link.addresses.iter().any(|own| own.ip == self.local.ip)
        };
        let of_interface = || links.iter().find(has_local).map(|link| link.mtu);
        let path = |remote: IpAddr| {
            self.local
                .path_mtu((remote, self.settings.local.port()).into())
                .ok()
        };
        let mtu = self
            .endpoints()
            .into_iter()
            .filter_map(path)
            .min()
            .or_else(of_interface);
        mtu.unwrap_or(USUAL_MTU)
    }

    pub(super) fn refresh_mtu(&self, links: &[Link]) {
        self.underlay_mtu.store(self.least_mtu(links), Relaxed);
    }

    /// Looks at the local address and the MTU again. Returns whether the port has gone up or down.
    pub(super) fn refresh(&self, links: &[Link]) -> bool {
        self.refresh_mtu(links);
        let is_up = self.local.is_present();
        self.is_up.swap(is_up, Relaxed) != is_up
    }

    #[inline]
    pub(super) fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    /// The MTU inside the tunnel.
    #[inline]
    pub(super) fn mtu(&self) -> u32 {
        self.underlay_mtu
            .load(Relaxed)
            .saturating_sub(vxlan::overhead(self.local.ip))
    }

    /// The position in `networks` of the one that carries `vlan`.
    #[inline]
    pub(crate) fn index_of(&self, vlan: Vlan) -> Option<usize> {
        match self.settings.vnis.is_empty() {
            true => Some(0),
            false => self
                .settings
                .vnis
                .binary_search_by_key(&vlan, |pair| pair.0)
                .ok(),
        }
    }

    /// The network that a frame leaves in, with its position.
    #[inline]
    pub(super) fn network_of(&self, frame: &Frame<'_>) -> Option<(usize, &Network)> {
        let index =
            self.index_of(Header::parse(frame.data).map_or(Vlan::default(), |header| header.vlan))?;
        Some((index, self.networks.get(index)?))
    }

    /// The address of an endpoint, as a table entry in `vlan` names it.
    pub(crate) fn address(&self, vlan: Vlan, remote: VtepId) -> Option<IpAddr> {
        self.networks[self.index_of(vlan)?].address(remote)
    }

    /// The endpoints of all networks.
    fn endpoints(&self) -> BTreeSet<IpAddr> {
        let distinct = if self.settings.evpn {
            self.networks.len()
        } else {
            1
        };
        let networks = self.networks.iter().take(distinct);
        networks
            .flat_map(|network| network.vteps.get().all())
            .collect()
    }

    /// Sets a VXLAN device that FRR watches down and up again, without that counting as its loss.
    pub(crate) fn bounce(&self, network: &Network) -> io::Result<()> {
        let _bouncing = lock(&self.bouncing);
        let link = network
            .frr_devices
            .map(|devices| Link::numbered(devices.vxlan));
        match link.transpose()?.flatten() {
            Some(link) => link
                .set_enabled(false)
                .and_then(|()| link.set_enabled(true)),
            None => Ok(()),
        }
    }

    /// Once a tunnel is closed, the numbers of its endpoints mean nothing.
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Acquire)
    }

    pub(super) fn close(&self) {
        self.closed.store(true, Release);
    }

    pub(super) fn refuse(&self, reason: Refusal, from: IpAddr, vni: u32) {
        self.refused[reason as usize].fetch_add(1, Relaxed);
        let _ = self.first_refused.push((reason, from, vni));
    }

    pub(crate) fn status(&self) -> TunnelStatus {
        let refused = REFUSAL_NAMES.iter().zip(&self.refused);
        TunnelStatus {
            vni: self.settings.vni,
            local: self.settings.local.ip(),
            vnis: self
                .settings
                .vnis
                .iter()
                .map(|(vlan, vni)| (vlan.id(), *vni))
                .collect(),
            remotes: self.endpoints().into_iter().collect(),
            refused: refused
                .map(|(name, count)| ((*name).to_owned(), count.load(Relaxed)))
                .collect(),
        }
    }

    /// Explains one datagram that has been refused since the last call.
    pub(super) fn take_refusal(&self) -> Option<String> {
        Some(match self.first_refused.pop()? {
            (Refusal::Malformed, from, _) => {
                format!("refused a datagram from {from} that is not VXLAN")
            }
            (Refusal::UnknownVni, from, vni) => {
                format!("refused VXLAN from {from} with VNI {vni}, which no port has")
            }
            (Refusal::UnknownEndpoint, from, _) if self.settings.evpn => {
                format!("refused VXLAN from {from}, which EVPN has not advertised; is BGP up?")
            }
            (Refusal::UnknownEndpoint, from, _) => {
                format!(
                    "refused VXLAN from {from}; if it belongs to the fabric, add it to `remotes`"
                )
            }
        })
    }

    /// Explains the longest frame that has not fitted since the last call.
    pub(super) fn take_too_big(&self) -> Option<String> {
        let len = Some(self.too_big.swap(0, Relaxed)).filter(|len| *len > 0)?;
        let overhead = vxlan::overhead(self.settings.local.ip());
        let mtu = self.least_mtu(&Link::all().unwrap_or_default());
        Some(format!(
            "lost a frame of {len} bytes as too_big, since VXLAN is never fragmented; raise the underlay's MTU from {mtu} to {}, or lower the hosts' to {}",
            len + overhead - 14,
            mtu.saturating_sub(overhead)
        ))
    }
}
