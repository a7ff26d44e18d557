//! Ports on interfaces that exist already, through the `packet`, `xdp` or `socket` driver.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::{Arc, Mutex};

use super::device::{Device, DeviceEvent, DeviceInfo, OpenError, OpenParams, Queues};
use super::netdev::{
    self, Context, DriverQueues, InterfaceName, LinkMonitor, LinkState, LinkTracker, OsError,
    Raised, Watch,
};
use super::{packet, socket, xdp};
use crate::sys::link::Link;
use crate::sys::packet::PacketSocket;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Driver {
    /// `packet`, or `socket` where its rings cannot be had.
    #[default]
    Auto,
    Packet,
    Xdp,
    Socket,
}

impl fmt::Display for Driver {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Driver::Auto => "auto",
            Driver::Packet => "packet",
            Driver::Xdp => "xdp",
            Driver::Socket => "socket",
        })
    }
}

impl FromStr for Driver {
    type Err = String;

    fn from_str(text: &str) -> Result<Driver, String> {
        [Driver::Auto, Driver::Packet, Driver::Xdp, Driver::Socket]
            .into_iter()
            .find(|driver| text.trim().eq_ignore_ascii_case(&driver.to_string()))
            .ok_or_else(|| format!("{text:?} is not a driver; use auto, packet, xdp or socket"))
    }
}

pub(super) struct InterfaceDevice {
    name: InterfaceName,
    driver: Driver,
    links: Arc<LinkMonitor>,
    /// Only `xdp` devices hold this.
    areas: Option<Arc<Mutex<xdp::Areas>>>,
    /// Follows the link while the device is open, and waits for the name while that is missing.
    watch: Option<Watch>,
    open: Option<Open>,
}

/// Dropping this undoes what opening did to the interface.
struct Open {
    driver: Driver,
    mode: String,
    state: Arc<LinkState>,
    take_drops: Box<dyn FnMut() -> u64 + Send>,
    /// Keeps the interface promiscuous, and shows whether it has ever been away.
    _anchor: Arc<PacketSocket>,
    _raised: Raised,
}

impl InterfaceDevice {
    pub(super) fn new(
        name: InterfaceName,
        driver: Driver,
        links: Arc<LinkMonitor>,
        areas: &Arc<Mutex<xdp::Areas>>,
    ) -> InterfaceDevice {
        let areas = (driver == Driver::Xdp).then(|| areas.clone());
        InterfaceDevice {
            name,
            driver,
            links,
            areas,
            watch: None,
            open: None,
        }
    }

    fn open_driver(
        &self,
        params: &OpenParams,
        link: &Link,
        state: &Arc<LinkState>,
    ) -> Result<(Driver, DriverQueues), OsError> {
        let socket = || Ok((Driver::Socket, socket::open(params, link, state)?));
        match (&self.areas, self.driver) {
            (Some(areas), _) => Ok((Driver::Xdp, xdp::open(params, link, state, areas)?)),
            (_, Driver::Socket) => socket(),
            (_, driver) => match packet::open(params, link, state) {
                Err(_) if driver == Driver::Auto => socket(),
                opened => Ok((Driver::Packet, opened?)),
            },
        }
    }

    fn open_link(&mut self, params: &OpenParams, found: Link) -> Result<Queues, OsError> {
        let anchor = Arc::new(PacketSocket::new().context("open a packet socket")?);
        anchor
            .attach(found.index)
            .and_then(|()| anchor.hold_promiscuous(found.index))
            .context("make it promiscuous")?;
        let raised = Raised::new(&found)?;
        let state = Arc::default();
        let (driver, opened) = self.open_driver(params, &found, &state)?;
        let DriverQueues {
            mut queues,
            mode,
            take_drops,
            suits,
        } = opened;

        let mut tracker = LinkTracker::new(found, state.clone(), params.events.clone());
        queues.link_up = tracker.link().running;
        queues
            .warnings
            .splice(0..0, address_warning(tracker.link()));
        let (events, own_anchor) = (params.events.clone(), anchor.clone());
        self.watch = Some(self.links.watch(move |links| {
            match tracker
                .find(links)
                .filter(|link| own_anchor.is_attached() && suits(link))
            {
                Some(link) => tracker.update(link.clone()),
                None => events.send(DeviceEvent::QueuesChanged),
            }
        })?);
        self.open = Some(Open {
            driver,
            mode,
            state,
            take_drops,
            _anchor: anchor,
            _raised: raised,
        });
        Ok(queues)
    }

    /// Has the switch told when an interface takes the name. Says whether that could be arranged.
    fn await_name(&mut self, params: &OpenParams) -> bool {
        let (name, events) = (self.name.clone(), params.events.clone());
        let watch = self.links.watch(move |links| {
            if links.iter().any(|link| link.name == *name) {
                events.send(DeviceEvent::QueuesChanged);
            }
        });
        self.watch = watch.ok();
        self.watch.is_some()
    }
}

impl Device for InterfaceDevice {
    fn check(&mut self) -> Result<(), OpenError> {
        let found = netdev::find(&self.name)?;
        found
            .map(drop)
            .ok_or_else(|| netdev::unknown_interface(&self.name))
    }

    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        self.watch = None;
        let Some(found) = netdev::find(&self.name)? else {
            let mut error = netdev::unknown_interface(&self.name);
            error.will_signal = self.await_name(params);
            return Err(error);
        };
        self.open_link(params, found).map_err(|error| {
            let fix = (self.driver == Driver::Xdp).then(|| xdp::fix_for(&error));
            error.explain(&self.name, fix)
        })
    }

    fn close(&mut self) {
        self.watch = None;
        self.open = None;
    }

    fn info(&self) -> DeviceInfo {
        match &self.open {
            Some(open) => DeviceInfo {
                peer: None,
                driver: open.driver.to_string(),
                mode: open.mode.clone(),
                mtu: open.state.mtu(),
            },
            None => DeviceInfo::new(self.driver.to_string()),
        }
    }

    fn take_drops(&mut self) -> u64 {
        self.open.as_mut().map_or(0, |open| (open.take_drops)())
    }
}

fn address_warning(link: &Link) -> Option<String> {
    let interface = pnet_datalink::interfaces()
        .into_iter()
        .find(|interface| interface.index == link.index)?;
    let routable = |address: &IpAddr| !matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    let address = interface
        .ips
        .iter()
        .map(|network| network.ip())
        .find(routable)?;
    Some(format!(
        "{} has the address {address}, so this machine answers there too, and only to that link; to put the machine on the switch, move the address to a tap: port",
        link.name
    ))
}
