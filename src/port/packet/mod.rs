//! The `packet` driver: AF_PACKET rings, with a plain socket call for frames too long for a slot.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send};

use super::buffer::{Arena, Room, unwrap_frame, write_frame};
use super::counters::{Loss, PortCounters};
use super::device::{OpenParams, Queues};
use super::netdev::{Context, DriverQueues, LinkState, OsError};
use super::queues::{PortError, Receive, RxStatus, Transmit};
use crate::frame::{BATCH, Batch, Frame, FrameSet, Nanos, PortId};
use crate::sys::link::Link;
use crate::sys::packet::PacketSocket;
use crate::sys::packet_ring::{ReceiveRing, SendRing};
use crate::sys::socket::unsent_bytes;

pub(super) fn open(
    params: &OpenParams,
    link: &Link,
    state: &Arc<LinkState>,
) -> Result<DriverQueues, OsError> {
    let queues = link.queues().min(params.workers);
    let rx_errors = Arc::<AtomicU64>::default();
    let (mut sockets, mut receivers, mut group) = (Vec::new(), Vec::new(), None);
    for _ in 0..queues {
        let socket = Arc::new(PacketSocket::new().context("open a packet socket")?);
        let ring = ReceiveRing::new(&socket).context("map a receive ring")?;
        if queues > 1 {
            // Until it is in the group, a socket would get a copy of the others' frames.
            socket.admit(false).context("filter a packet socket")?;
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
        socket.admit(true).context("filter a packet socket")?;
    }
    let sender = |_| Ok(state.wrap(Sender::new(link.index).context("map a transmit ring")?));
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
        suits: Box::new(|_| true),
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
                Some(bytes) => batch.push(unwrap_frame(bytes, arrival.tag, now, self.port)),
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

struct Sender {
    ring: SendRing,
    ring_socket: PacketSocket,
    /// A socket with a ring sends from nowhere else, so long frames need this one.
    plain_socket: PacketSocket,
    /// The lengths of the frames put in the ring since it was last sent.
    queued: ArrayVec<u32, BATCH>,
}

impl Sender {
    fn new(interface: u32) -> std::io::Result<Sender> {
        let (ring_socket, plain_socket) = (PacketSocket::new()?, PacketSocket::new()?);
        let ring = SendRing::new(&ring_socket)?;
        ring_socket.attach(interface)?;
        plain_socket.attach(interface)?;
        Ok(Sender {
            ring,
            ring_socket,
            plain_socket,
            queued: ArrayVec::new(),
        })
    }

    /// Afterwards every frame in the ring has either been taken or been counted as lost.
    fn send_ring(&mut self, counters: &mut PortCounters) {
        let mut counted = 0;
        while counted < self.queued.len() {
            let result = send(&self.ring_socket, &[], SendFlags::DONTWAIT);
            let taken = self
                .queued
                .len()
                .saturating_sub(self.ring.untaken())
                .max(counted);
            self.queued[counted..taken]
                .iter()
                .for_each(|len| counters.count_sent_bytes(*len));
            let left = self.queued.len() - taken;
            if result != Err(Errno::NOBUFS) || left == 0 {
                counters.count_lost(
                    result.map_or_else(Loss::from_errno, |_| Loss::Full),
                    left as u64,
                );
                break;
            }
            // The device refused one frame, and the kernel would offer it the same one for ever.
            self.ring.skip_first();
            counters.count_lost(Loss::Full, 1);
            counted = taken + 1;
        }
        self.ring.withdraw();
        self.queued.clear();
    }
}

impl Transmit for Sender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        for frame in selection.of(frames) {
            if frame.offload.is_segmented() || frame.data.len() > SendRing::LONGEST_FRAME {
                self.send_ring(counters);
                write_frame(&self.plain_socket, frame, counters);
            } else if self
                .ring
                .push(&frame.offload.encode(frame.data.len()), frame.data)
            {
                self.queued.push(frame.wire_len);
            } else {
                counters.count_lost(Loss::Full, 1);
            }
        }
        self.send_ring(counters);
        Ok(())
    }

    fn unsent_bytes(&self) -> usize {
        unsent_bytes(&self.ring_socket) + unsent_bytes(&self.plain_socket)
    }
}
