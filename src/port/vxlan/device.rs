//! Opening and closing a VXLAN port. Its link is up while the machine has its local address.

use std::io;
use std::sync::{Arc, Mutex};

use super::encapsulators::Encapsulators;
use super::offload::OffloadingSender;
use super::receive::Receiver;
use super::send::Sender;
use super::tunnel::{Tunnel, VxlanSettings};
use super::underlay::{Underlay, Underlays};
use crate::port::device::{
    Device, DeviceEvent, DeviceInfo, EventSender, OpenError, OpenParams, Queues,
};
use crate::port::netdev::{Context, LinkMonitor, OsError, Watch};
use crate::port::queues::Transmit;
use crate::sync::lock;
use crate::sys::ServiceThread;
use crate::sys::address::is_link_local;
use crate::sys::frr_netdevs::FrrNetdevs;
use crate::sys::link::Link;
use crate::sys::udp::Local;

pub(crate) struct VxlanDevice {
    settings: VxlanSettings,
    workers: usize,
    links: Arc<LinkMonitor>,
    underlays: Arc<Mutex<Underlays>>,
    /// Held from the check on, so that it outlasts any port that this one replaces.
    underlay: Option<Arc<Underlay>>,
    open: Option<Open>,
}

struct Open {
    tunnel: Arc<Tunnel>,
    underlay: Arc<Underlay>,
    /// With `offload`, the devices and the thread that makes them.
    encapsulators: Option<(Arc<Encapsulators>, ServiceThread)>,
    /// With `evpn`, this owns the devices that FRR watches.
    _watch: Watch,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.tunnel.close();
        self.underlay.leave(&self.tunnel);
    }
}

impl VxlanDevice {
    pub(in crate::port) fn new(
        settings: VxlanSettings,
        workers: usize,
        links: Arc<LinkMonitor>,
        underlays: Arc<Mutex<Underlays>>,
    ) -> VxlanDevice {
        VxlanDevice {
            settings,
            workers,
            links,
            underlays,
            underlay: None,
            open: None,
        }
    }

    /// `None` while the device is closed.
    pub(crate) fn tunnel(&self) -> Option<&Arc<Tunnel>> {
        Some(&self.open.as_ref()?.tunnel)
    }

    /// The interface of link-local addresses is the one named, or else the only one that has `local`.
    fn local(&self) -> Result<Local, OpenError> {
        let (ip, identity) = (self.settings.local.ip(), self.settings.identity());
        let mut ends = self.settings.remotes.iter().copied().chain([ip]);
        if let Some(zone) = &self.settings.zone {
            let link = Link::named(zone).ok().flatten().ok_or_else(|| {
                OpenError::new(format!("{identity}: there is no interface {zone}; put one that `ip link` lists behind the %"))
            })?;
            return Ok(Local {
                ip,
                interface: Some(link.index),
            });
        }
        if !ends.any(is_link_local) {
            return Ok(Local {
                ip,
                interface: None,
            });
        }
        let mut links = Link::all().unwrap_or_default();
        links.retain(|link| link.addresses.iter().any(|own| own.ip == ip));
        match &links[..] {
            [link] => Ok(Local {
                ip,
                interface: Some(link.index),
            }),
            _ => Err(OpenError::new(format!(
                "{identity}: link-local addresses need their interface, and {} interfaces have {ip}; write `local` like \"{ip}%eth0\"",
                links.len()
            ))),
        }
    }

    fn bind(&mut self) -> Result<Arc<Underlay>, OpenError> {
        let underlay =
            lock(&self.underlays).at(self.local()?, self.settings.local.port(), self.workers);
        let underlay = underlay
            .context("use its `local` address and `port`")
            .map_err(|error| self.explain(error))?;
        Ok(self.underlay.insert(underlay).clone())
    }

    fn watch(
        &self,
        tunnel: Arc<Tunnel>,
        netdevs: Vec<FrrNetdevs>,
        events: EventSender,
    ) -> Result<Watch, OsError> {
        self.links.watch(move |links| {
            if tunnel
                .local
                .interface
                .is_some_and(|index| links.iter().all(|link| link.index != index))
            {
                return events.send(DeviceEvent::QueuesChanged);
            }
            if tunnel.refresh(links) {
                events.send(if tunnel.is_up() {
                    DeviceEvent::LinkUp
                } else {
                    DeviceEvent::LinkDown
                });
            }
            let all_up = |links: &[Link]| netdevs.iter().all(|netdevs| netdevs.all_up(links));
            if !all_up(links) {
                // That listing may have caught a bounce halfway.
                let _bouncing = lock(&tunnel.bouncing);
                if Link::all().is_ok_and(|links| !all_up(&links)) {
                    events.send(DeviceEvent::QueuesChanged);
                }
            }
        })
    }

    fn open_tunnel(
        &mut self,
        params: &OpenParams,
        underlay: Arc<Underlay>,
    ) -> Result<Queues, OsError> {
        let VxlanSettings {
            local,
            evpn,
            offload,
            ..
        } = self.settings;
        let netdevs = self
            .settings
            .networks()
            .filter(|_| evpn)
            .map(|(_, vni)| FrrNetdevs::create(vni, local.ip()))
            .collect::<io::Result<Vec<_>>>()
            .context("make the devices that FRR watches")?;
        let tunnel = Arc::new(Tunnel::new(
            &self.settings,
            underlay.local,
            params.port,
            &netdevs,
        ));
        tunnel.refresh(&Link::all().context("list the interfaces")?);
        // The kernel looks for an endpoint's interface in the device's own namespace, where it is not.
        let encapsulators = (offload && underlay.local.interface.is_none())
            .then(|| {
                Encapsulators::start(
                    &tunnel,
                    underlay.source_ports()?,
                    params.workers,
                    self.links.worker_cores(),
                )
            })
            .transpose()
            .context("start a thread")?;

        let receivers = (0..params.workers)
            .map(|queue| Box::new(Receiver::new(&underlay, queue, &tunnel)) as _);
        let sender = |worker| -> Box<dyn Transmit> {
            let by_socket = Sender::new(&underlay, &tunnel);
            match &encapsulators {
                Some((shared, _)) => {
                    Box::new(OffloadingSender::new(by_socket, &tunnel, shared, worker))
                }
                None => Box::new(by_socket),
            }
        };
        let mut queues = Queues::with_offloads(
            receivers.collect(),
            (0..params.workers).map(sender).collect(),
        );
        queues.link_up = tunnel.is_up();
        if !queues.link_up {
            queues.warnings.push(format!(
                "{} is down until this machine has {}; if that is a mistake, give `local` an address of this machine, as `ip address` lists them",
                self.settings.identity(),
                local.ip()
            ));
        }
        let watch = self.watch(tunnel.clone(), netdevs, params.events.clone())?;
        underlay.join(&tunnel);
        self.open = Some(Open {
            tunnel,
            underlay,
            encapsulators,
            _watch: watch,
        });
        Ok(queues)
    }

    fn encapsulators(&self) -> Option<&Encapsulators> {
        Some(&self.open.as_ref()?.encapsulators.as_ref()?.0)
    }

    fn explain(&self, error: OsError) -> OpenError {
        let fix = match error.errno() {
            libc::EADDRINUSE => {
                "another switch or a kernel VXLAN device has that UDP port; remove it, or give all endpoints another `port`"
            }
            libc::EEXIST => {
                "another device has this VNI, or a name that starts with guira and ends with it; remove that"
            }
            libc::EOPNOTSUPP => "load the kernel's bridge, veth and vxlan modules",
            _ => "check it with: ip address",
        };
        let fix = error.common_fix().unwrap_or_else(|| fix.to_owned());
        error.explain(&self.settings.identity(), Some(fix))
    }
}

impl Device for VxlanDevice {
    fn check(&mut self) -> Result<(), OpenError> {
        self.bind().map(drop)
    }

    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let underlay = self.bind()?;
        self.open_tunnel(params, underlay)
            .map_err(|error| self.explain(error))
    }

    fn close(&mut self) {
        self.open = None;
        self.underlay = None;
    }

    fn info(&self) -> DeviceInfo {
        let mut info = DeviceInfo::new("vxlan");
        if let Some(tunnel) = self.tunnel() {
            info.mode = if self.settings.evpn { "evpn" } else { "static" }.to_owned();
            info.mtu = tunnel.mtu();
        }
        info
    }

    fn take_drops(&mut self) -> u64 {
        self.open
            .as_ref()
            .map_or(0, |open| open.underlay.take_drops())
    }

    fn take_late_losses(&mut self) -> u64 {
        let lost = self.encapsulators().map_or(0, Encapsulators::take_drops);
        // A path's MTU may have fallen. Once that is known, frames over it are refused with an explanation.
        if let (1.., Some(tunnel)) = (lost, self.tunnel()) {
            tunnel.refresh_mtu(&Link::all().unwrap_or_default());
        }
        lost
    }

    fn take_warnings(&mut self) -> Vec<(&'static str, String)> {
        let Some(tunnel) = self.tunnel() else {
            return Vec::new();
        };
        let warnings = [
            ("refused", tunnel.take_refusal()),
            ("too_big", tunnel.take_too_big()),
            (
                "offload",
                self.encapsulators().and_then(Encapsulators::take_warning),
            ),
        ];
        warnings
            .into_iter()
            .filter_map(|(kind, text)| Some((kind, text?)))
            .collect()
    }
}
