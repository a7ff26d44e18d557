//! The kernel devices through which a port's TCP goes unsegmented, one for each VNI and endpoint that get bulk TCP.
//!
//! A worker asks for a device when it first has to cut a frame for an endpoint, and a service thread makes it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use foldhash::HashMap;

use super::published::Published;
use super::tunnel::Tunnel;
use crate::port::netdev::Growth;
use crate::queue::Queue;
use crate::sync::lock;
use crate::sys::encapsulator::{Encapsulator, Route};
use crate::sys::packet::PacketSocket;
use crate::sys::udp::Local;
use crate::sys::{ServiceThread, Waker};

/// Further endpoints of a port get their TCP cut in software.
const MOST_DEVICES: usize = 256;
/// A request that finds no room is made again with the next frame.
const MOST_REQUESTS: usize = 16;

/// The position of a network in its port, and one of its endpoints.
pub(super) type Path = (usize, IpAddr);

pub(super) struct Encapsulators {
    tunnel: Arc<Tunnel>,
    workers: usize,
    /// Those of the port's own sockets. The kernel learns a path's MTU only from an ICMP error that matches a socket.
    source_ports: RangeInclusive<u16>,
    /// For each path that has been asked for, the index of its device, unless it can have none.
    pub(super) devices: Published<HashMap<Path, Option<u32>>>,
    /// One for each worker, from before the first device on.
    pub(super) sockets: OnceLock<Vec<PacketSocket>>,
    wanted: Queue<Path>,
    waker: Arc<Waker>,
    made: Mutex<Made>,
}

#[derive(Default)]
struct Made {
    encapsulator: Option<Encapsulator>,
    /// Each device's count of drops, by its index.
    drops: HashMap<u32, Growth>,
    /// Set by a failure, after which no more devices are made.
    has_failed: bool,
    warning: Option<String>,
}

impl Encapsulators {
    pub(super) fn start(
        tunnel: &Arc<Tunnel>,
        source_ports: RangeInclusive<u16>,
        workers: usize,
        worker_cores: &[usize],
    ) -> io::Result<(Arc<Encapsulators>, ServiceThread)> {
        let shared = Arc::new(Encapsulators {
            tunnel: tunnel.clone(),
            workers,
            source_ports,
            devices: Published::new(HashMap::default()),
            sockets: OnceLock::new(),
            wanted: Queue::new(MOST_REQUESTS),
            waker: Arc::new(Waker::new()?),
            made: Mutex::default(),
        });
        let own = shared.clone();
        let thread = ServiceThread::woken_by(
            shared.waker.clone(),
            "vxlan",
            worker_cores,
            move |control| {
                while control.sleep(None, Duration::MAX) {
                    own.serve_requests();
                }
            },
        )?;
        Ok((shared, thread))
    }

    /// A worker calls this for a path that is not in `devices`.
    #[cold]
    pub(super) fn request(&self, path: Path) {
        if self.wanted.push(path) {
            self.waker.wake();
        }
    }

    fn serve_requests(&self) {
        while let Some(path) = self.wanted.pop() {
            if !self.devices.get().contains_key(&path) {
                self.add(path);
            }
        }
    }

    /// The devices of endpoints that have left the fabric go at the same time.
    fn add(&self, path @ (_, remote): Path) {
        let (mut devices, mut made) = (self.devices.copy(), lock(&self.made));
        let has_left = |(network, address): Path| {
            self.tunnel.networks[network]
                .vteps
                .get()
                .number(address)
                .is_none()
        };
        for (_, index) in devices.extract_if(|path, _| has_left(*path)) {
            if let (Some(index), Some(encapsulator)) = (index, &made.encapsulator) {
                encapsulator.remove(index);
                made.drops.remove(&index);
            }
        }
        // The kernel gives a datagram for this machine only to its own VXLAN devices.
        let is_own = Local {
            ip: remote,
            ..self.tunnel.local
        }
        .is_present();
        let mut index = None;
        if !is_own && !made.has_failed && made.drops.len() < MOST_DEVICES {
            match self.make(&mut made, path) {
                Ok(new) => index = Some(new),
                Err(error) => {
                    made.has_failed = true;
                    made.warning = Some(format!(
                        "cannot have the kernel segment TCP in the tunnel: {error}; Guira does it instead, more slowly. This needs cap_sys_admin and the vxlan module; `offload = false` in `vxlan` stops it being tried"
                    ));
                }
            }
        }
        drop(made);
        devices.insert(path, index);
        self.devices.set(devices);
    }

    fn make(&self, made: &mut Made, (network, remote): Path) -> io::Result<u32> {
        let (settings, local) = (&self.tunnel.settings, self.tunnel.local);
        let encapsulator = match &mut made.encapsulator {
            Some(encapsulator) => encapsulator,
            none => {
                let (encapsulator, sockets) = Encapsulator::new(local.ip, self.workers)?;
                let _ = self.sockets.set(sockets);
                none.insert(encapsulator)
            }
        };
        // A new namespace may start with a few tunnel devices, which take the first indexes.
        let index = (100..)
            .find(|index| !made.drops.contains_key(index))
            .unwrap_or(0);
        let route = Route {
            vni: self.tunnel.networks[network].vni,
            local: local.ip,
            remote: SocketAddr::new(remote, settings.local.port()),
            source_ports: self.source_ports.clone(),
        };
        encapsulator.add(index, &route)?;
        made.drops.insert(index, Growth(0));
        Ok(index)
    }

    /// The frames that the devices have taken and failed to send, since the last call.
    pub(super) fn take_drops(&self) -> u64 {
        let Made {
            encapsulator: Some(encapsulator),
            drops,
            ..
        } = &mut *lock(&self.made)
        else {
            return 0;
        };
        let growth =
            |(index, count): (&u32, &mut Growth)| Some(count.to(encapsulator.drops(*index)?));
        drops.iter_mut().filter_map(growth).sum()
    }

    pub(super) fn take_warning(&self) -> Option<String> {
        lock(&self.made).warning.take()
    }
}
