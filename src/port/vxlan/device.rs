//! Opening and closing a VXLAN port. Its link is always up.

use std::sync::{Arc, Mutex};

use super::receive::Receiver;
use super::send::Sender;
use super::tunnel::{Tunnel, VxlanSettings};
use super::underlay::{Underlay, Underlays};
use crate::port::device::{Device, DeviceEvent, DeviceInfo, OpenError, OpenParams, Queues};
use crate::port::netdev::{Context, LinkMonitor, OsError, Watch};
use crate::sync::lock;
use crate::sys::frr_netdevs::FrrNetdevs;
use crate::sys::link::Link;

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
    /// With `evpn`, this owns the devices that FRR watches.
    _watch: Option<Watch>,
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

    fn bind(&mut self) -> Result<Arc<Underlay>, OsError> {
        let underlay = lock(&self.underlays)
            .at(self.settings.local, self.workers)
            .context("use its `local` address and `port`")?;
        Ok(self.underlay.insert(underlay).clone())
    }

    fn open_tunnel(&mut self, params: &OpenParams) -> Result<Queues, OsError> {
        let underlay = self.bind()?;
        let VxlanSettings {
            vni, local, evpn, ..
        } = self.settings;
        let netdevs = evpn
            .then(|| FrrNetdevs::create(vni, local.ip()))
            .transpose()
            .context("make the devices that FRR watches")?;
        let frr_devices = netdevs.as_ref().map(FrrNetdevs::devices);
        let tunnel = Arc::new(Tunnel::new(&self.settings, params.port, frr_devices));
        let watch = netdevs.map(|netdevs| {
            let (tunnel, events) = (tunnel.clone(), params.events.clone());
            self.links.watch(move |links| {
                if !netdevs.all_up(links) {
                    // That listing may have caught a bounce halfway.
                    let _bouncing = lock(&tunnel.bouncing);
                    if Link::all().is_ok_and(|links| !netdevs.all_up(&links)) {
                        events.send(DeviceEvent::QueuesChanged);
                    }
                }
            })
        });
        let watch = watch.transpose()?;
        underlay.join(&tunnel);
        let receivers = (0..params.workers)
            .map(|queue| Box::new(Receiver::new(&underlay, queue, &tunnel)) as _);
        let senders = (0..params.workers).map(|_| Box::new(Sender::new(&underlay, &tunnel)) as _);
        let queues = Queues::with_offloads(receivers.collect(), senders.collect());
        self.open = Some(Open {
            tunnel,
            underlay,
            _watch: watch,
        });
        Ok(queues)
    }

    fn explain(&self, error: OsError) -> OpenError {
        let fix = match error.errno() {
            libc::EADDRNOTAVAIL => {
                "give `local` an address of this machine, as `ip address` lists them"
            }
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
        self.bind().map(drop).map_err(|error| self.explain(error))
    }

    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        self.open_tunnel(params)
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
            info.mtu = tunnel.mtu;
        }
        info
    }

    fn take_drops(&mut self) -> u64 {
        self.open
            .as_ref()
            .map_or(0, |open| open.underlay.take_drops())
    }

    fn take_warnings(&mut self) -> Vec<(&'static str, String)> {
        let Some(tunnel) = self.tunnel() else {
            return Vec::new();
        };
        let warnings = [
            ("refused", tunnel.take_refusal()),
            ("too_big", tunnel.take_too_big()),
        ];
        warnings
            .into_iter()
            .filter_map(|(kind, text)| Some((kind, text?)))
            .collect()
    }
}
