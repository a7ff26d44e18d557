//! Attaching the XDP program, and binding a socket to each queue.

use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use libc::{XDP_COPY, XDP_USE_SG, XDP_ZEROCOPY};

use super::area::{Area, CHUNK};
use super::receiver::{RECEIVE_RING, Receiver};
use super::sender::{Mode, SEND_RING, Sender};
use crate::frame::BATCH;
use crate::port::device::{OpenParams, Queues};
use crate::port::netdev::{Context, DriverQueues, LinkState, OsError, grant_capabilities};
use crate::sync::lock;
use crate::sys::bpf::Redirect;
use crate::sys::link::Link;
use crate::sys::xsk::XdpSocket;

/// The smallest area is 32 MiB, enough for five ports of one queue.
const LEAST_CHUNKS: usize = 16_384;
/// What fits a chunk behind the kernel's headroom and a header with two tags.
const ONE_CHUNK_MTU: u32 = CHUNK as u32 - 256 - 22;
/// A closed socket frees its queue a moment later.
const BUSY_TRIES: u32 = 100;

/// The area that new ports join while it has room.
#[derive(Default)]
pub(in crate::port) struct Areas(Weak<Area>);

impl Areas {
    fn with_room(&mut self, chunks: usize, ports: usize) -> io::Result<Arc<Area>> {
        if let Some(area) = self.0.upgrade().filter(|area| area.issue(chunks)) {
            return Ok(area);
        }
        // Every queue pins the whole area, so one for very many ports would be slow to register.
        let area = Arc::new(Area::new((chunks * ports.clamp(2, 16)).max(LEAST_CHUNKS))?);
        area.issue(chunks);
        self.0 = Arc::downgrade(&area);
        Ok(area)
    }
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

/// Each `xdp` device holds a reference to `areas`, so their number says how large an area to make.
pub(in crate::port) fn open(
    params: &OpenParams,
    link: &Link,
    state: &Arc<LinkState>,
    areas: &Arc<Mutex<Areas>>,
) -> Result<DriverQueues, OsError> {
    let queues = link.queues();
    let redirect = Redirect::new(queues).context("load the XDP program")?;
    let native = redirect
        .attach(link.index, true)
        .map(|attached| (attached, true));
    let (attached, native) = native
        .or_else(|_| {
            redirect
                .attach(link.index, false)
                .map(|attached| (attached, false))
        })
        .context("attach the XDP program")?;

    // Worker `w` sends on queue `w % queues`. No port can hold more than is issued for it here, so
    // a stalled one starves no other.
    let completions = (SEND_RING * params.workers.div_ceil(queues) as u32).next_power_of_two();
    let chunks = queues * (RECEIVE_RING as usize + BATCH)
        + params.workers * SEND_RING as usize
        + queues.min(params.workers) * completions as usize;
    let area = lock(areas)
        .with_room(chunks, Arc::strong_count(areas) - 1)
        .context("get memory for its buffers")?;

    let (mut sockets, mut receivers, mut senders) = (Vec::new(), Vec::new(), Vec::new());
    let (mut zero_copy, mut chained) = (true, true);
    for queue in 0..queues as u32 {
        let socket = Arc::new(XdpSocket::new().context("open an AF_XDP socket")?);
        area.register(&socket)
            .context("lock its buffers in memory")?;
        let mut receiver = Receiver::new(params.port, link, socket.clone(), area.clone())
            .context("map its rings")?;
        let completed = Arc::new(Mutex::new(
            socket
                .completion_ring(completions)
                .context("map its rings")?,
        ));
        let mut own_ring = Some(socket.send_ring(SEND_RING).context("map its rings")?);
        receiver.refill();
        let mode = bind(&socket, link, queue, native).context("bind an AF_XDP socket")?;
        redirect
            .deliver(queue, &socket)
            .context("steer frames to its socket")?;
        for worker in (queue as usize..params.workers).step_by(queues) {
            let (ring, through) = match own_ring.take() {
                Some(ring) => (ring, socket.clone()),
                None => {
                    let extra = XdpSocket::new().context("open an AF_XDP socket")?;
                    let ring = extra.send_ring(SEND_RING).context("map its rings")?;
                    extra
                        .bind_shared(link.index, queue, &socket)
                        .context("share a queue between workers")?;
                    (ring, Arc::new(extra))
                }
            };
            senders.push((
                worker,
                state.wrap(Sender::new(
                    ring,
                    through,
                    completed.clone(),
                    area.clone(),
                    mode,
                )),
            ));
        }
        zero_copy &= mode.zero_copy;
        chained &= mode.chained;
        sockets.push(socket);
        receivers.push(Box::new(receiver) as _);
    }
    senders.sort_by_key(|(worker, _)| *worker);
    let senders = senders.into_iter().map(|(_, sender)| sender).collect();
    let mut opened = Queues::with_offloads(receivers, senders);
    opened.warnings.extend(caveat(link, native));
    let mut drops = 0;
    Ok(DriverQueues {
        queues: opened,
        mode: format!(
            "{}, {}",
            if native { "native" } else { "generic" },
            if zero_copy { "zero-copy" } else { "copy" }
        ),
        take_drops: Box::new(move || {
            // The program stays attached for as long as this closure lives.
            let _attached = &attached;
            let total: u64 = sockets.iter().map(|socket| socket.drops()).sum();
            total.saturating_sub(std::mem::replace(&mut drops, total))
        }),
        suits: Box::new(move |link| {
            (chained || link.mtu <= ONE_CHUNK_MTU) && link.queues() == queues
        }),
    })
}

/// What to do about an error in opening an `xdp` port.
pub(in crate::port) fn fix_for(error: &OsError) -> String {
    match error.errno() {
        // AF_XDP reports the limit on locked memory as a lack of buffers.
        libc::EPERM | libc::EACCES | libc::ENOBUFS => grant_capabilities(",cap_bpf,cap_ipc_lock"),
        libc::EBUSY | libc::EEXIST => {
            "another program has XDP on this interface; stop it, or use --driver packet".to_owned()
        }
        _ => "use --driver packet, which works on any interface".to_owned(),
    }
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
