//! Every kind of port: how it is spelled, what it is known by, and which device serves it.

use std::str::FromStr;
use std::sync::{Arc, Mutex};

use super::device::Device;
use super::interface::{Driver, InterfaceDevice};
use super::netdev::{InterfaceName, LinkMonitor};
use super::tap::TapDevice;
use super::vxlan::{Underlays, VxlanDevice, VxlanSettings};
use super::xdp::Areas;

/// Names a port of a built-in kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PortSpec {
    /// An interface that exists already. With no driver, the switch's default serves it.
    Interface(InterfaceName, Option<Driver>),
    Tap(InterfaceName),
    Vxlan(VxlanSettings),
}

impl PortSpec {
    /// What the port occupies, which no other port can. A reload knows a port by this, and
    /// `show ports` lists it as the interface.
    pub(crate) fn identity(&self) -> String {
        match self {
            PortSpec::Interface(name, _) | PortSpec::Tap(name) => name.to_string(),
            PortSpec::Vxlan(settings) => settings.identity(),
        }
    }

    /// The key of a `[[port]]` that makes this kind of port.
    pub(crate) fn key(&self) -> &'static str {
        match self {
            PortSpec::Interface(..) => "interface",
            PortSpec::Tap(_) => "tap",
            PortSpec::Vxlan(_) => "vxlan",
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

/// Reads a port as the command line spells it: `eth0`, `xdp:eth0` or `tap:tap0`.
impl FromStr for PortSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<PortSpec, String> {
        Ok(match text.split_once(':') {
            Some(("tap", name)) => PortSpec::Tap(name.parse()?),
            Some((driver, name)) => {
                let driver = driver.parse().map_err(|error| format!("{error}, or tap"))?;
                PortSpec::Interface(name.parse()?, Some(driver))
            }
            None => PortSpec::Interface(text.parse()?, None),
        })
    }
}

/// What the devices of one switch share.
pub(crate) struct Drivers {
    workers: usize,
    default_driver: Driver,
    links: Arc<LinkMonitor>,
    areas: Arc<Mutex<Areas>>,
    underlays: Arc<Mutex<Underlays>>,
}

impl Drivers {
    /// The drivers' own threads keep off `worker_cores`.
    pub(crate) fn new(workers: usize, worker_cores: &[usize], default_driver: Driver) -> Drivers {
        Drivers {
            workers,
            default_driver,
            links: Arc::new(LinkMonitor::new(worker_cores)),
            areas: Arc::default(),
            underlays: Arc::default(),
        }
    }

    /// A closed device. Making it touches nothing.
    pub(crate) fn device(&self, spec: &PortSpec) -> Box<dyn Device> {
        let links = self.links.clone();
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
        }
    }
}
