//! The sockets on one local address, which all the VNIs there share.

use std::io;
use std::net::UdpSocket;
use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};

use foldhash::HashMap;

use super::published::Published;
use super::tunnel::Tunnel;
use crate::sync::lock;
use crate::sys::udp::{self, Local};

/// Flows are hashed onto this many source ports. Each is a socket, so that the kernel can segment.
pub(super) const SOURCE_PORTS: usize = 64;
/// The dynamic ports, as the RFC recommends.
const DYNAMIC: RangeInclusive<u16> = 49_152..=65_535;
const NO_VNI: u32 = u32::MAX;

/// By VNI, its port and its position among that port's networks.
type Tunnels = HashMap<u32, (Arc<Tunnel>, usize)>;

pub(super) struct Underlay {
    pub(super) local: Local,
    port: u16,
    /// One socket for each worker.
    pub(super) listeners: Vec<UdpSocket>,
    pub(super) senders: Vec<UdpSocket>,
    pub(super) tunnels: Published<Tunnels>,
    /// The first VNI of the port whose receivers read for all, so that each flow stays with one worker.
    pub(super) reader: AtomicU32,
    /// In the order of their opening. No worker takes this lock.
    open: Mutex<Vec<Arc<Tunnel>>>,
    drops: AtomicU32,
}

#[derive(Default)]
pub(in crate::port) struct Underlays(Vec<Weak<Underlay>>);

impl Underlays {
    pub(super) fn at(
        &mut self,
        local: Local,
        port: u16,
        workers: usize,
    ) -> io::Result<Arc<Underlay>> {
        self.0.retain(|known| known.strong_count() > 0);
        if let Some(known) = self
            .0
            .iter()
            .filter_map(Weak::upgrade)
            .find(|known| (known.local, known.port) == (local, port))
        {
            return Ok(known);
        }
        // The listeners share the port with each other, but must not do so with another switch.
        drop(local.bind(port, false)?);
        let listeners = (0..workers)
            .map(|_| local.listen(port))
            .collect::<io::Result<_>>()?;
        let senders = DYNAMIC
            .rev()
            .map(|port| local.bind_sender(port))
            .filter(|made| !matches!(made, Err(error) if error.kind() == io::ErrorKind::AddrInUse));
        let senders = senders.take(SOURCE_PORTS).collect::<io::Result<_>>()?;
        let underlay = Arc::new(Underlay::new(local, port, listeners, senders));
        self.0.push(Arc::downgrade(&underlay));
        (underlay.senders.len() == SOURCE_PORTS)
            .then_some(underlay)
            .ok_or(io::ErrorKind::AddrInUse.into())
    }
}

impl Underlay {
    #[cfg(any(test, fuzzing))]
    pub(super) fn without_sockets(local: Local) -> Underlay {
        Underlay::new(local, 0, Vec::new(), Vec::new())
    }

    fn new(
        local: Local,
        port: u16,
        listeners: Vec<UdpSocket>,
        senders: Vec<UdpSocket>,
    ) -> Underlay {
        Underlay {
            local,
            port,
            listeners,
            senders,
            tunnels: Published::new(HashMap::default()),
            reader: AtomicU32::new(NO_VNI),
            open: Mutex::default(),
            drops: AtomicU32::new(0),
        }
    }

    /// The senders' ports, and any between them that were taken.
    pub(super) fn source_ports(&self) -> io::Result<RangeInclusive<u16>> {
        let port = |sender: usize| Ok::<_, io::Error>(self.senders[sender].local_addr()?.port());
        Ok(port(SOURCE_PORTS - 1)?..=port(0)?)
    }

    pub(super) fn join(&self, tunnel: &Arc<Tunnel>) {
        self.change(|open| open.push(tunnel.clone()));
    }

    pub(super) fn leave(&self, tunnel: &Arc<Tunnel>) {
        self.change(|open| open.retain(|other| !Arc::ptr_eq(other, tunnel)));
    }

    /// During a reload two ports can have one VNI. The later gets it, and gives it back if the reload fails.
    fn change(&self, change: impl FnOnce(&mut Vec<Arc<Tunnel>>)) {
        let (mut open, mut tunnels) = (lock(&self.open), Tunnels::default());
        change(&mut open);
        for tunnel in open.iter() {
            let networks = tunnel.networks.iter().enumerate();
            tunnels.extend(networks.map(|(index, network)| (network.vni, (tunnel.clone(), index))));
        }
        let ports = || tunnels.values().map(|(tunnel, _)| tunnel.settings.vni);
        if !ports().any(|vni| vni == self.reader.load(Relaxed)) {
            self.reader.store(ports().min().unwrap_or(NO_VNI), Relaxed);
        }
        self.tunnels.set(tunnels);
    }

    /// Drops go to whichever port asks first, since nobody has seen their VNI.
    pub(super) fn take_drops(&self) -> u64 {
        let all = self
            .listeners
            .iter()
            .map(udp::drops)
            .fold(0, u32::wrapping_add);
        all.wrapping_sub(self.drops.swap(all, Relaxed)).into()
    }
}
