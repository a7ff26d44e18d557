//! The `xdp` driver: an AF_XDP socket on every receive queue.
//!
//! Each queue registers the shared area for itself. The kernel's own sharing across devices would
//! force one mode on all, and a copying device would deny zero-copy to the others.

mod area;
mod receiver;
mod sender;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use libc::{XDP_COPY, XDP_USE_SG, XDP_ZEROCOPY};

use self::area::{Area, CHUNK};
use self::receiver::Receiver;
use self::sender::Sender;
use super::error::{Attempt, Refusal};
use super::{Backend, OpenParams, Parts};
use crate::frame::BATCH;
use crate::sys::bpf::Redirect;
use crate::sys::link::Link;
use crate::sys::xsk::XdpSocket;

const RECEIVE_RING: u32 = 2048;
const SEND_RING: u32 = 512;
/// 32 MiB, enough for five ports of one queue.
const LEAST_CHUNKS: usize = 16_384;
/// What fits a chunk behind the kernel's headroom and a header with two tags.
const ONE_CHUNK_MTU: u32 = CHUNK as u32 - 256 - 22;
/// A closed socket frees its queue a moment later.
const BUSY_TRIES: u32 = 100;

/// The area that new ports join while it has room.
#[derive(Default)]
pub(super) struct Areas(Weak<Area>);

impl Areas {
    fn with_room(&mut self, chunks: usize, ports_to_come: usize) -> io::Result<Arc<Area>> {
        if let Some(area) = self.0.upgrade().filter(|area| area.issue(chunks)) {
            return Ok(area);
        }
        // Every queue pins the whole area, so one for very many ports would be slow to register.
        let area = Arc::new(Area::new(
            (chunks * ports_to_come.clamp(2, 16)).max(LEAST_CHUNKS),
        )?);
        area.issue(chunks);
        self.0 = Arc::downgrade(&area);
        Ok(area)
    }
}

/// How a socket came to be bound.
#[derive(Clone, Copy)]
struct Mode {
    zero_copy: bool,
    /// Whether a frame may span chunks.
    chained: bool,
}

fn bind(socket: &XdpSocket, link: &Link, queue: u32, native: bool) -> io::Result<Mode> {
    let jumbo = if link.mtu > ONE_CHUNK_MTU {
        XDP_USE_SG
    } else {
        0
    };
    let choices = [
        XDP_ZEROCOPY | jumbo,
        XDP_COPY | XDP_USE_SG,
        XDP_COPY | jumbo,
    ];
    let mut result = Err(io::ErrorKind::Unsupported.into());
    for flags in choices.into_iter().skip(usize::from(!native)) {
        for _ in 0..BUSY_TRIES {
            result = socket.bind(link.index, queue, flags).map(|()| Mode {
                zero_copy: flags & XDP_ZEROCOPY != 0,
                chained: flags & XDP_USE_SG != 0,
            });
            match &result {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                Err(_) => break,
                Ok(_) => return result,
            }
        }
    }
    result
}

pub(super) fn open(
    params: &OpenParams<'_>,
    areas: &mut Areas,
    ports_to_come: usize,
) -> Result<Parts, Refusal> {
    let (link, queues) = (params.link, params.link.queues());
    let redirect = Redirect::new(queues).to("load the XDP program")?;
    let native = redirect
        .attach(link.index, true)
        .map(|attached| (attached, true));
    let (attached, native) = native
        .or_else(|_| {
            redirect
                .attach(link.index, false)
                .map(|attached| (attached, false))
        })
        .to("attach the XDP program")?;

    // Worker `w` sends on queue `w % queues`. No port can hold more than is issued for it here, so
    // a stalled one starves no other.
    let completions = (SEND_RING * params.workers.div_ceil(queues) as u32).next_power_of_two();
    let chunks = queues * (RECEIVE_RING as usize + BATCH)
        + params.workers * SEND_RING as usize
        + queues.min(params.workers) * completions as usize;
    let area = areas
        .with_room(chunks, ports_to_come)
        .to("get memory for its buffers")?;

    let mut device = Device {
        _attached: attached,
        sockets: Vec::new(),
        drops: 0,
        chained: true,
    };
    let (mut receivers, mut senders, mut zero_copy) = (Vec::new(), Vec::new(), true);
    for queue in 0..queues as u32 {
        let socket = Arc::new(XdpSocket::new().to("open an AF_XDP socket")?);
        area.register(&socket).to("lock its buffers in memory")?;
        let mut receiver =
            Receiver::new(params, socket.clone(), area.clone()).to("map its rings")?;
        let completed = Arc::new(Mutex::new(
            socket.completion_ring(completions).to("map its rings")?,
        ));
        let mut own_ring = Some(socket.send_ring(SEND_RING).to("map its rings")?);
        receiver.refill();
        let mode = bind(&socket, link, queue, native).to("bind an AF_XDP socket")?;
        redirect
            .deliver(queue, &socket)
            .to("steer frames to its socket")?;
        for worker in (queue as usize..params.workers).step_by(queues) {
            let (ring, through) = match own_ring.take() {
                Some(ring) => (ring, socket.clone()),
                None => {
                    let extra = XdpSocket::new().to("open an AF_XDP socket")?;
                    let ring = extra.send_ring(SEND_RING).to("map its rings")?;
                    extra
                        .bind_beside(link.index, queue, &socket)
                        .to("share a queue between workers")?;
                    (ring, Arc::new(extra))
                }
            };
            senders.push((
                worker,
                params.gate.before(Sender::new(
                    ring,
                    through,
                    completed.clone(),
                    area.clone(),
                    mode,
                )),
            ));
        }
        zero_copy &= mode.zero_copy;
        device.chained &= mode.chained;
        device.sockets.push(socket);
        receivers.push(Box::new(receiver) as _);
    }
    senders.sort_by_key(|(worker, _)| *worker);
    Ok(Parts {
        backend: Box::new(device),
        receivers,
        senders: senders.into_iter().map(|(_, sender)| sender).collect(),
        mode: format!(
            "{}, {}",
            if native { "native" } else { "generic" },
            if zero_copy { "zero-copy" } else { "copy" }
        ),
        caveat: caveat(link, native),
    })
}

/// Names the offloads whose work AF_XDP can neither see nor repair.
fn caveat(link: &Link, native: bool) -> Option<String> {
    let name = &link.name;
    match (link.kind.as_deref(), native) {
        (Some("veth"), true) => Some(format!(
            "xdp on {name} cannot see offloaded VLAN tags, or finish SCTP's or a tunnel's checksums; if its peer sends those, run there: ethtool -K PEER txvlan off tx off"
        )),
        (Some(_), _) => Some(format!(
            "xdp on {name} cannot take unsegmented frames or offloaded VLAN tags; use --driver packet, or run on the sending side: ethtool -K PEER tso off gso off txvlan off tx off"
        )),
        (None, _) => link.strips_tags().then(|| format!(
            "xdp cannot see the VLAN tags that {name} strips; if it carries any, run: ethtool -K {name} rxvlan off"
        )),
    }
}

struct Device {
    _attached: OwnedFd,
    sockets: Vec<Arc<XdpSocket>>,
    drops: u64,
    chained: bool,
}

impl Backend for Device {
    fn take_drops(&mut self) -> u64 {
        let total: u64 = self.sockets.iter().map(|socket| socket.drops()).sum();
        total.saturating_sub(std::mem::replace(&mut self.drops, total))
    }

    fn serves(&self, link: Option<&Link>, _: &[Link]) -> bool {
        link.is_some_and(|link| {
            (self.chained || link.mtu <= ONE_CHUNK_MTU) && link.queues() == self.sockets.len()
        })
    }
}
