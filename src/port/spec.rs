//! Every kind of port: what it is known by, and which device serves it.

use std::sync::{Arc, Mutex};

use super::bond::BondDevice;
use super::device::Device;
use super::dgram::{Dgram, DgramSettings};
use super::interface::{Driver, InterfaceDevice};
use super::memif::{Listeners, Memif, MemifSettings};
use super::netdev::{InterfaceName, LinkMonitor};
use super::peer::{PeerDevice, SocketSettings};
use super::stream::Stream;
use super::tap::TapDevice;
use super::vhost::Vhost;
use super::vxlan::{Underlays, VxlanDevice, VxlanSettings};
use super::xdp::Areas;

/// Names a port of a built-in kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PortSpec {
    /// An interface that exists already. With no driver, the switch's default serves it.
    Interface(InterfaceName, Option<Driver>),
    Tap(InterfaceName),
    Vxlan(VxlanSettings),
    Vhost(SocketSettings),
    Memif(MemifSettings),
    Stream(SocketSettings),
    Dgram(DgramSettings),
    /// A bond occupies nothing itself, so it is known by its name.
    Bond(String),
}

impl PortSpec {
    /// What the port occupies, which no other port can. A reload knows a port by this, and
    /// `show ports` lists it as the interface.
    pub(crate) fn identity(&self) -> String {
        match self {
            PortSpec::Interface(name, _) | PortSpec::Tap(name) => name.to_string(),
            PortSpec::Vxlan(settings) => settings.identity(),
            PortSpec::Bond(name) => format!("bond:{name}"),
            PortSpec::Memif(MemifSettings {
                socket,
                id: id @ 1..,
                ..
            }) => format!("{},id={id}", socket.spelled(self.key())),
            PortSpec::Vhost(socket)
            | PortSpec::Stream(socket)
            | PortSpec::Memif(MemifSettings { socket, .. })
            | PortSpec::Dgram(DgramSettings { local: socket, .. }) => socket.spelled(self.key()),
        }
    }

    /// The socket of a port whose link is another program.
    pub(crate) fn socket(&self) -> Option<&SocketSettings> {
        match self {
            PortSpec::Interface(..) | PortSpec::Tap(_) | PortSpec::Vxlan(_) | PortSpec::Bond(_) => {
                None
            }
            PortSpec::Vhost(socket)
            | PortSpec::Stream(socket)
            | PortSpec::Memif(MemifSettings { socket, .. })
            | PortSpec::Dgram(DgramSettings { local: socket, .. }) => Some(socket),
        }
    }

    /// The name of a port that is given none: its interface's, or its socket's without folder or extension.
    pub(crate) fn default_name(&self) -> String {
        let name = self.socket().map_or_else(
            || self.identity(),
            |socket| socket.address.short_name(self.key()),
        );
        match self {
            // An alternative name can be longer than a port's.
            PortSpec::Interface(..) | PortSpec::Tap(_) => name
                .char_indices()
                .take_while(|(at, _)| *at < 56)
                .map(|(_, c)| c)
                .collect(),
            PortSpec::Memif(MemifSettings { id: id @ 1.., .. }) => format!("{name}-{id}"),
            _ => name,
        }
    }

    /// The key of a `[[port]]` that makes this kind of port.
    pub(crate) fn key(&self) -> &'static str {
        match self {
            PortSpec::Interface(..) => "interface",
            PortSpec::Tap(_) => "tap",
            PortSpec::Vxlan(_) => "vxlan",
            PortSpec::Vhost(_) => "vhost",
            PortSpec::Memif(_) => "memif",
            PortSpec::Stream(_) => "stream",
            PortSpec::Dgram(_) => "dgram",
            PortSpec::Bond(_) => "members",
        }
    }

    pub(crate) fn vxlan(&self) -> Option<&VxlanSettings> {
        if let PortSpec::Vxlan(settings) = self {
            Some(settings)
        } else {
            None
        }
    }
}

/// What the devices of one switch share.
pub(crate) struct Drivers {
    workers: usize,
    worker_cores: Vec<usize>,
    pub(crate) default_driver: Driver,
    links: Arc<LinkMonitor>,
    areas: Arc<Mutex<Areas>>,
    underlays: Arc<Mutex<Underlays>>,
    memif_listeners: Arc<Listeners>,
}

impl Drivers {
    /// The drivers' own threads keep off `worker_cores`.
    pub(crate) fn new(workers: usize, worker_cores: &[usize], default_driver: Driver) -> Drivers {
        Drivers {
            workers,
            worker_cores: worker_cores.to_vec(),
            default_driver,
            links: Arc::new(LinkMonitor::new(worker_cores)),
            areas: Arc::default(),
            underlays: Arc::default(),
            memif_listeners: Listeners::new(worker_cores),
        }
    }

    /// A closed device. Making it touches nothing.
    pub(crate) fn device(&self, spec: &PortSpec) -> Box<dyn Device> {
        let (links, cores) = (self.links.clone(), &self.worker_cores);
        match spec.clone() {
            PortSpec::Interface(name, driver) => Box::new(InterfaceDevice::new(
                name,
                driver.unwrap_or(self.default_driver),
                links,
                &self.areas,
            )),
            PortSpec::Tap(name) => Box::new(TapDevice::new(name, links)),
            PortSpec::Vxlan(settings) => Box::new(VxlanDevice::new(
                settings,
                self.workers,
                links,
                self.underlays.clone(),
            )),
            PortSpec::Vhost(socket) => PeerDevice::boxed(Vhost(socket), cores),
            PortSpec::Memif(settings) => PeerDevice::boxed(
                Memif {
                    settings,
                    listeners: self.memif_listeners.clone(),
                },
                cores,
            ),
            PortSpec::Stream(socket) => PeerDevice::boxed(Stream(socket), cores),
            PortSpec::Dgram(settings) => PeerDevice::boxed(Dgram::new(settings), cores),
            PortSpec::Bond(_) => Box::new(BondDevice),
        }
    }
}
