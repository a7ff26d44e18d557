//! Ports on network interfaces. Whatever opening one does to the interface, dropping it undoes.

mod attachment;
mod egress;
mod error;
mod ingress;
mod packet;
mod socket;
mod tap;
mod vxlan;
mod xdp;

use std::net::IpAddr;
use std::sync::Arc;

pub(crate) use attachment::{Attachment, Driver, InterfaceName};
pub(crate) use egress::Unplugged;
pub(crate) use error::OpenError;
pub(crate) use vxlan::{Endpoints, Tunnel, TunnelStatus, VxlanSettings};

use self::egress::LinkState;
use self::error::{Attempt, Refusal};
use super::{Receive, Transmit};
use crate::frame::PortId;
use crate::sys::link::Link;
use crate::sys::packet::PacketSocket;
use crate::sys::tap::Tap;

/// What a driver is asked to serve.
struct OpenParams<'a> {
    link: &'a Link,
    port: PortId,
    workers: usize,
    gate: &'a Arc<LinkState>,
}

/// What a driver makes.
struct Parts {
    backend: Box<dyn Backend>,
    receivers: Vec<Box<dyn Receive>>,
    senders: Vec<Box<dyn Transmit>>,
    mode: String,
    caveat: Option<String>,
}

/// The part of a driver that no worker touches.
trait Backend: Send {
    /// Frames that arrived and were not received, since the last call.
    fn take_drops(&mut self) -> u64;

    /// Whether it can go on with the interface as that is now; `None` if that has gone.
    fn serves(&self, link: Option<&Link>, _all: &[Link]) -> bool {
        link.is_some()
    }
}

/// An interface in use.
pub(crate) struct Device {
    pub(crate) driver: Driver,
    pub(crate) mode: String,
    /// As it was last seen.
    pub(crate) link: Link,
    pub(crate) tunnel: Option<Arc<Tunnel>>,
    gate: Arc<LinkState>,
    backend: Box<dyn Backend>,
    /// Keeps the interface promiscuous, and shows whether it has ever been away. A TAP has none.
    anchor: Option<PacketSocket>,
    _raised: Raised,
}

/// An interface that was down until Guira took it.
struct Raised(Option<Link>);

impl Drop for Raised {
    fn drop(&mut self) {
        if let Some(found) = &self.0
            && let Ok(Some(link)) = Link::numbered(found.index)
            && link.name == found.name
        {
            // It fails only if the interface has just gone.
            let _ = link.set_enabled(false);
        }
    }
}

/// What has become of a device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    None,
    /// It is down, or has been since it was last seen.
    LostLink,
    CameUp,
    /// It must be closed, and may be opened again.
    Gone,
}

impl Device {
    pub(crate) fn take_drops(&mut self) -> u64 {
        self.backend.take_drops()
    }

    /// Catches up with the interfaces as they are now.
    pub(crate) fn follow(&mut self, links: &[Link]) -> Change {
        let attached = self.anchor.as_ref().is_none_or(PacketSocket::is_attached);
        let link = links
            .iter()
            .find(|link| attached && link.index == self.link.index && link.kind == self.link.kind);
        if !self.backend.serves(link, links) {
            return Change::Gone;
        }
        // A VXLAN port, and a TAP device in another namespace, are taken to be up.
        let link = link.cloned().unwrap_or_else(|| Link {
            running: true,
            ..self.link.clone()
        });
        let before = std::mem::replace(&mut self.link, link);
        self.gate.follow(&self.link);
        match (before.running, self.link.running) {
            (true, running) if !running || before.carrier_losses != self.link.carrier_losses => {
                Change::LostLink
            }
            (false, true) => Change::CameUp,
            _ => Change::None,
        }
    }
}

/// A device, and the halves for the workers: one receiver a queue, and one sender a worker.
pub(crate) struct Opened {
    pub(crate) device: Device,
    pub(crate) receivers: Vec<Box<dyn Receive>>,
    pub(crate) senders: Vec<Box<dyn Transmit>>,
    pub(crate) warnings: Vec<String>,
}

/// Opens the interfaces of one switch.
pub(crate) struct Opener {
    workers: usize,
    /// For attachments that name none.
    driver: Driver,
    /// How many ports are expected to share AF_XDP buffers.
    xdp_ports: usize,
    areas: xdp::Areas,
    underlays: vxlan::Underlays,
}

/// The Ethernet interface called `name`.
pub(crate) fn find(name: &str) -> Result<Link, OpenError> {
    let link = Link::named(name)
        .to("look it up")
        .map_err(|refusal| refusal.explain(name, Driver::Auto))?;
    match link.ok_or_else(|| error::unknown_interface(name))? {
        link if link.is_ethernet => Ok(link),
        _ => Err(OpenError(format!(
            "{name} is not an Ethernet interface; loopback, TUN and WireGuard devices cannot be ports, but veth and TAP devices can"
        ))),
    }
}

impl Opener {
    /// Refuses a wrong name among `planned` before any interface is touched.
    pub(crate) fn new<'a>(
        workers: usize,
        driver: Driver,
        planned: impl Iterator<Item = &'a Attachment>,
    ) -> Result<Opener, OpenError> {
        let mut opener = Opener {
            workers,
            driver,
            xdp_ports: 0,
            areas: xdp::Areas::default(),
            underlays: vxlan::Underlays::default(),
        };
        for attachment in planned.filter(|attachment| !attachment.makes_its_own()) {
            find(&attachment.interface)?;
            opener.xdp_ports += usize::from(attachment.driver.unwrap_or(driver) == Driver::Xdp);
        }
        Ok(opener)
    }

    /// Takes what a VXLAN port can share with the one that it is to replace, and keeps it until the
    /// result is dropped. So a wrong address is found while the old port still runs.
    pub(crate) fn reserve(
        &mut self,
        attachment: &Attachment,
    ) -> Result<impl Sized + use<>, OpenError> {
        let bound = attachment
            .vxlan
            .as_ref()
            .map(|settings| vxlan::bind(settings, self.workers, &mut self.underlays));
        bound
            .transpose()
            .map_err(|refusal| refusal.explain(&attachment.interface, Driver::Vxlan))
    }

    pub(crate) fn open(
        &mut self,
        attachment: &Attachment,
        port: PortId,
    ) -> Result<Opened, OpenError> {
        let (name, driver) = (
            &*attachment.interface,
            attachment.driver.unwrap_or(self.driver),
        );
        let explain = |refusal: Refusal| refusal.explain(name, driver);
        if let Some(settings) = &attachment.vxlan {
            let (parts, tunnel, link) =
                vxlan::open(settings, port, self.workers, &mut self.underlays).map_err(explain)?;
            let device = Device {
                driver,
                mode: parts.mode,
                link,
                tunnel: Some(tunnel),
                gate: Arc::default(),
                backend: parts.backend,
                anchor: None,
                _raised: Raised(None),
            };
            return Ok(Opened {
                device,
                receivers: parts.receivers,
                senders: parts.senders,
                warnings: Vec::new(),
            });
        }
        let tap = (driver == Driver::Tap)
            .then(|| Tap::open(name).to("make a TAP device"))
            .transpose()
            .map_err(explain)?;
        self.open_link(find(name)?, tap, driver, port)
            .map_err(explain)
    }

    fn open_link(
        &mut self,
        found: Link,
        tap: Option<Tap>,
        driver: Driver,
        port: PortId,
    ) -> Result<Opened, Refusal> {
        let anchor = tap
            .is_none()
            .then(PacketSocket::new)
            .transpose()
            .to("open a packet socket")?;
        if let Some(anchor) = &anchor {
            anchor
                .attach(found.index)
                .and_then(|()| anchor.hold_promiscuous(found.index))
                .to("make it promiscuous")?;
        }
        if !found.enabled {
            found.set_enabled(true).to("bring it up")?;
        }
        let (raised, gate) = (
            Raised((!found.enabled).then(|| found.clone())),
            Arc::default(),
        );
        let params = OpenParams {
            link: &found,
            port,
            workers: self.workers,
            gate: &gate,
        };
        let (driver, parts) = match (tap, driver) {
            (Some(tap), _) => (Driver::Tap, tap::open(&params, tap)),
            (_, Driver::Xdp) => (driver, xdp::open(&params, &mut self.areas, self.xdp_ports)?),
            (_, Driver::Socket) => (driver, socket::open(&params)?),
            _ => match packet::open(&params) {
                Err(_) if driver == Driver::Auto => (Driver::Socket, socket::open(&params)?),
                parts => (Driver::Packet, parts?),
            },
        };
        let link = Link::numbered(found.index).ok().flatten().unwrap_or(found);
        gate.follow(&link);
        let addressed = anchor.as_ref().and_then(|_| address_warning(&link));
        Ok(Opened {
            warnings: addressed.into_iter().chain(parts.caveat).collect(),
            device: Device {
                driver,
                mode: parts.mode,
                link,
                tunnel: None,
                gate,
                backend: parts.backend,
                anchor,
                _raised: raised,
            },
            receivers: parts.receivers,
            senders: parts.senders,
        })
    }
}

fn address_warning(link: &Link) -> Option<String> {
    let interface = pnet_datalink::interfaces()
        .into_iter()
        .find(|interface| interface.index == link.index)?;
    let routable = |address: &IpAddr| !matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    let (name, address) = (
        &link.name,
        interface
            .ips
            .iter()
            .map(|network| network.ip())
            .find(routable)?,
    );
    Some(format!(
        "{name} has the address {address}, so this machine answers there too, and only to that link; to put the machine on the switch, move the address to a tap: port"
    ))
}
