//! The `packet` driver: AF_PACKET rings, with a plain socket call for frames too long for a slot.

mod sender;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};

pub(super) use self::sender::Sender;
use self::sender::longest_frame;
use super::buffer::{Arena, Room, unwrap_frame};
use super::device::{OpenParams, Queues};
use super::finish::for_kernel;
use super::netdev::{Context, DriverQueues, LinkState, OsError};
use super::queues::{PortError, Receive, RxStatus};
use crate::frame::{BATCH, Batch, Nanos, PortId};
use crate::sys::link::Link;
use crate::sys::packet::{Admit, PacketSocket};
use crate::sys::packet_ring::{ReceiveRing, SendRing};

const DATA_SLOTS: usize = 2048;
const CONTROL_SLOTS: usize = 64;

/// Whether senders that were made for the link as it was still suit it.
pub(super) fn suits(opened: &Link) -> Box<dyn Fn(&Link) -> bool + Send> {
    let capacity = SendRing::capacity_for(longest_frame(opened));
    Box::new(move |link| longest_frame(link) <= capacity)
}

/// A queue of the link's control frames, which any driver can have beside its own. Returns its socket too.
pub(super) fn open_control(
    port: PortId,
    link: &Link,
) -> std::io::Result<(Box<dyn Receive>, Arc<PacketSocket>)> {
    let socket = Arc::new(PacketSocket::new()?);
    let ring = ReceiveRing::new(&socket, CONTROL_SLOTS)?;
    socket.admit(Admit::Control)?;
    socket.listen(link.index)?;
    let receiver = Receiver {
        ring,
        socket: socket.clone(),
        arena: Arena::new(),
        rx_errors: Arc::default(),
        port,
    };
    Ok((Box::new(receiver), socket))
}

pub(super) fn open(
    params: &OpenParams,
    link: &Link,
    state: &Arc<LinkState>,
    admit: Admit,
) -> Result<DriverQueues, OsError> {
    let queues = link.queues().min(params.workers);
    let rx_errors = Arc::<AtomicU64>::default();
    let (mut sockets, mut receivers, mut group) = (Vec::new(), Vec::new(), None);
    for _ in 0..queues {
        let socket = Arc::new(PacketSocket::new().context("open a packet socket")?);
        let ring = ReceiveRing::new(&socket, DATA_SLOTS).context("map a receive ring")?;
        if queues > 1 {
            // Until it is in the group, a socket would get a copy of the others' frames.
            socket
                .admit(Admit::Nothing)
                .context("filter a packet socket")?;
        } else if admit != Admit::All {
            socket.admit(admit).context("filter a packet socket")?;
        }
        socket.listen(link.index).context("listen")?;
        if queues > 1 {
            group = Some(socket.join(group).context("share out its queues")?);
        }
        sockets.push(socket.clone());
        receivers.push(Box::new(Receiver {
            ring,
            socket,
            arena: Arena::new(),
            rx_errors: rx_errors.clone(),
            port: params.port,
        }) as _);
    }
    for socket in sockets.iter().filter(|_| queues > 1) {
        socket.admit(admit).context("filter a packet socket")?;
    }
    let sender = |_| {
        let mut sender = Sender::new(link).context("map a transmit ring")?;
        if params.waits_for_room {
            sender.wait_for_room(state);
        }
        Ok(for_kernel(state.wrap(sender)))
    };
    let senders = (0..params.workers).map(sender).collect::<Result<_, _>>()?;
    Ok(DriverQueues {
        queues: Queues::with_offloads(receivers, senders),
        mode: "rings".to_owned(),
        take_drops: Box::new(move || {
            rx_errors.swap(0, Relaxed)
                + sockets
                    .iter()
                    .map(|socket| socket.take_drops())
                    .sum::<u64>()
        }),
        suits: suits(link),
    })
}

struct Receiver {
    ring: ReceiveRing,
    socket: Arc<PacketSocket>,
    arena: Arena,
    /// Counts the frames that were too long for a slot, and that the socket did not keep whole.
    rx_errors: Arc<AtomicU64>,
    port: PortId,
}

/// Reads the whole of a frame that was too long for its slot.
fn read_queued<'a>(socket: &PacketSocket, room: &mut Room<'a>) -> Option<&'a mut [u8]> {
    let mut read = || recv(socket, room.space(), RecvFlags::TRUNC);
    // The first call after a link has gone down only reports that, and leaves the frame queued.
    let (len, whole) = read()
        .or_else(|error| {
            if error == Errno::NETDOWN {
                read()
            } else {
                Err(error)
            }
        })
        .ok()?;
    (len == whole).then(|| room.keep(len))
}

impl Receive for Receiver {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let (mut room, mut status) = (self.arena.room(), RxStatus::Waiting);
        for arrival in self.ring.arrivals().take(BATCH) {
            status = RxStatus::More;
            let bytes = match (arrival.cut, arrival.queued) {
                (false, _) => Some(arrival.bytes),
                (true, true) => read_queued(&self.socket, &mut room),
                (true, false) => None,
            };
            match bytes {
                Some(bytes) => {
                    batch.push_writable(unwrap_frame(bytes, arrival.tag, now, self.port))
                }
                None => _ = self.rx_errors.fetch_add(1, Relaxed),
            }
            if !room.has_space() {
                break;
            }
        }
        Ok(status)
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}
