//! VXLAN ports (RFC 7348), over the kernel's UDP sockets. A port is one VNI.

mod endpoints;
mod receive;
mod send;
mod underlay;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use serde::{Deserialize, Serialize};

pub(crate) use endpoints::Endpoints;
pub(super) use underlay::Underlays;

use self::endpoints::Published;
use self::underlay::Underlay;
use super::error::{Attempt, Refusal};
use super::{Backend, Parts};
use crate::frame::{PortId, vxlan};
use crate::sys::frr_netdevs::FrrNetdevs;
use crate::sys::link::Link;
use crate::sys::udp;

const USUAL_MTU: u32 = 1500;
const BETWEEN_COMPLAINTS: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct VxlanSettings {
    pub(crate) vni: u32,
    /// With the UDP port of all endpoints.
    pub(crate) local: SocketAddr,
    /// Numbered in this order. With `evpn` there are none.
    pub(crate) remotes: Vec<IpAddr>,
    pub(crate) evpn: bool,
}

/// Why a datagram was not taken.
#[derive(Clone, Copy)]
enum Refused {
    Malformed,
    UnknownVni,
    UnknownEndpoint,
}

const REFUSALS: [&str; 3] = ["malformed", "unknown_vni", "unknown_endpoint"];

/// What a port's workers and the services share.
pub(crate) struct Tunnel {
    pub(crate) settings: VxlanSettings,
    port: PortId,
    endpoints: Published<Endpoints>,
    /// What an uncut TCP segment is to be cut to.
    cut_to: usize,
    refused: [AtomicU64; 3],
    /// For the log: the first refusal, with its VNI, and the longest frame that did not fit.
    first_refused: ArrayQueue<(Refused, IpAddr, u32)>,
    too_big: AtomicU32,
    complained: Mutex<[Option<Instant>; 2]>,
    /// With `evpn`, the indexes of its [`FrrNetdevs`]'s devices.
    pub(crate) shadow: Option<[u32; 2]>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TunnelStatus {
    pub(crate) vni: u32,
    pub(crate) local: IpAddr,
    pub(crate) remotes: Vec<IpAddr>,
    pub(crate) refused: std::collections::BTreeMap<String, u64>,
}

/// The least of the paths' MTUs or, with no path, that of the local address's interface.
fn underlay_mtu(local: SocketAddr, remotes: &[IpAddr]) -> u32 {
    let of_interface = || {
        let mut interfaces = pnet_datalink::interfaces().into_iter();
        let own = interfaces.find(|own| {
            !own.is_loopback() && own.ips.iter().any(|network| network.ip() == local.ip())
        })?;
        Some(Link::numbered(own.index).ok()??.mtu)
    };
    let paths = remotes
        .iter()
        .filter_map(|remote| udp::path_mtu(local.ip(), (*remote, local.port()).into()).ok());
    paths.min().or_else(of_interface).unwrap_or(USUAL_MTU)
}

impl Tunnel {
    pub(crate) fn endpoints(&self) -> Endpoints {
        self.endpoints.copy()
    }

    pub(crate) fn set_endpoints(&self, endpoints: Endpoints) {
        if **self.endpoints.get() != endpoints {
            self.endpoints.set(endpoints);
        }
    }

    fn refuse(&self, reason: Refused, from: IpAddr, vni: u32) {
        self.refused[reason as usize].fetch_add(1, Relaxed);
        let _ = self.first_refused.push((reason, from, vni));
    }

    pub(crate) fn status(&self) -> TunnelStatus {
        TunnelStatus {
            vni: self.settings.vni,
            local: self.settings.local.ip(),
            remotes: self.endpoints().all(),
            refused: REFUSALS
                .iter()
                .zip(&self.refused)
                .map(|(name, count)| ((*name).to_owned(), count.load(Relaxed)))
                .collect(),
        }
    }

    /// Explains what has lately been refused or lost, each at most once a minute.
    pub(crate) fn complaints(&self) -> Vec<String> {
        let refusal = || {
            Some(match self.first_refused.pop()? {
                (Refused::Malformed, from, _) => {
                    format!("refused a datagram from {from} that is not VXLAN")
                }
                (Refused::UnknownVni, from, vni) => {
                    format!("refused VXLAN from {from} with VNI {vni}, which no port has")
                }
                (_, from, _) if self.settings.evpn => {
                    format!("refused VXLAN from {from}, which EVPN has not advertised; is BGP up?")
                }
                (_, from, _) => format!(
                    "refused VXLAN from {from}; if it belongs to the fabric, add it to `remotes`"
                ),
            })
        };
        let too_big = || {
            let (len, local) = (
                Some(self.too_big.swap(0, Relaxed)).filter(|len| *len > 0)?,
                self.settings.local,
            );
            let (overhead, mtu) = (
                vxlan::overhead(local.ip()),
                underlay_mtu(local, &self.endpoints().all()),
            );
            Some(format!(
                "lost a frame of {len} bytes as too_big, since VXLAN is never fragmented; raise the underlay's MTU from {mtu} to {}, or lower the hosts' to {}",
                len + overhead - 14,
                mtu.saturating_sub(overhead)
            ))
        };
        let mut complained = self
            .complained
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let due = complained
            .iter_mut()
            .zip([&refusal as &dyn Fn() -> Option<String>, &too_big])
            .filter(|(last, _)| last.is_none_or(|last| last.elapsed() > BETWEEN_COMPLAINTS));
        due.filter_map(|(last, complaint)| complaint().inspect(|_| *last = Some(Instant::now())))
            .collect()
    }
}

struct Device {
    tunnel: Arc<Tunnel>,
    underlay: Arc<Underlay>,
    shadow: Option<FrrNetdevs>,
}

impl Backend for Device {
    fn take_drops(&mut self) -> u64 {
        self.underlay.take_drops()
    }

    fn serves(&self, _: Option<&Link>, all: &[Link]) -> bool {
        self.shadow
            .as_ref()
            .is_none_or(|shadow| shadow.is_whole(all))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.underlay.leave(&self.tunnel);
    }
}

pub(super) fn bind(
    settings: &VxlanSettings,
    workers: usize,
    underlays: &mut Underlays,
) -> Result<Arc<Underlay>, Refusal> {
    underlays
        .at(settings.local, workers)
        .to("use its `local` address and `port`")
}

/// Also gives the link that the port stands for.
pub(super) fn open(
    settings: &VxlanSettings,
    port: PortId,
    workers: usize,
    underlays: &mut Underlays,
) -> Result<(Parts, Arc<Tunnel>, Link), Refusal> {
    let VxlanSettings {
        vni,
        local,
        evpn,
        ref remotes,
    } = *settings;
    let underlay = bind(settings, workers, underlays)?;
    let shadow = evpn
        .then(|| FrrNetdevs::make(vni, local.ip()))
        .transpose()
        .to("make the devices that FRR watches")?;
    let (mtu, overhead) = (underlay_mtu(local, remotes), vxlan::overhead(local.ip()));
    let tunnel = Arc::new(Tunnel {
        settings: settings.clone(),
        port,
        endpoints: Published::new(Endpoints::of(remotes)),
        cut_to: mtu.min(USUAL_MTU).saturating_sub(overhead) as usize,
        refused: Default::default(),
        first_refused: ArrayQueue::new(1),
        too_big: AtomicU32::new(0),
        complained: Mutex::default(),
        shadow: shadow.as_ref().map(FrrNetdevs::devices),
    });
    underlay.join(&tunnel);
    let parts = Parts {
        receivers: (0..workers)
            .map(|queue| Box::new(receive::Receiver::new(&underlay, queue, &tunnel)) as _)
            .collect(),
        senders: (0..workers)
            .map(|_| Box::new(send::Sender::new(&underlay, &tunnel)) as _)
            .collect(),
        backend: Box::new(Device {
            tunnel: tunnel.clone(),
            underlay,
            shadow,
        }),
        mode: if evpn { "evpn" } else { "static" }.to_owned(),
        caveat: None,
    };
    let link = Link {
        running: true,
        mtu: mtu.saturating_sub(overhead),
        ..Link::default()
    };
    Ok((parts, tunnel, link))
}
