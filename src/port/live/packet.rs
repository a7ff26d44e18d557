//! The `packet` driver: AF_PACKET rings, with a plain socket call for frames too long for a slot.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use arrayvec::ArrayVec;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send};

use super::egress::{loss_from, write_frame};
use super::error::{Attempt, Refusal};
use super::ingress::{Arena, Room, RxErrors, unwrap_frame};
use super::{Backend, OpenParams, Parts};
use crate::frame::{BATCH, Batch, Frame, Nanos, PortId};
use crate::port::{Loss, PortCounters, PortError, Receive, RxStatus, Transmit, selected};
use crate::sys::packet::PacketSocket;
use crate::sys::packet_ring::{ReceiveRing, SendRing};
use crate::sys::socket::unsent_bytes;

pub(super) fn open(params: &OpenParams<'_>) -> Result<Parts, Refusal> {
    let (index, queues) = (params.link.index, params.link.queues().min(params.workers));
    let (mut shared, mut receivers, mut group) = (Listeners::default(), Vec::new(), None);
    for _ in 0..queues {
        let socket = Arc::new(PacketSocket::new().to("open a packet socket")?);
        let ring = ReceiveRing::new(&socket).to("map a receive ring")?;
        if queues > 1 {
            // Until it is in the group, a socket would get a copy of the others' frames.
            socket.admit(false).to("filter a packet socket")?;
        }
        socket.listen(index).to("listen")?;
        if queues > 1 {
            group = Some(socket.join(group).to("share out its queues")?);
        }
        shared.sockets.push(socket.clone());
        let (arena, rx_errors, port) = (Arena::new(), shared.rx_errors.clone(), params.port);
        receivers.push(Box::new(Receiver {
            ring,
            socket,
            arena,
            rx_errors,
            port,
        }) as _);
    }
    for socket in shared.sockets.iter().filter(|_| queues > 1) {
        socket.admit(true).to("filter a packet socket")?;
    }
    let sender = |_| {
        Ok(params
            .gate
            .before(Sender::new(index).to("map a transmit ring")?))
    };
    Ok(Parts {
        senders: (0..params.workers).map(sender).collect::<Result<_, _>>()?,
        receivers,
        backend: Box::new(shared),
        mode: "rings".to_owned(),
        caveat: None,
    })
}

/// The sockets of one port that receive.
#[derive(Default)]
pub(super) struct Listeners {
    pub(super) sockets: Vec<Arc<PacketSocket>>,
    pub(super) rx_errors: RxErrors,
}

impl Backend for Listeners {
    fn take_drops(&mut self) -> u64 {
        self.rx_errors.take()
            + self
                .sockets
                .iter()
                .map(|socket| socket.take_drops())
                .sum::<u64>()
    }
}

struct Receiver {
    ring: ReceiveRing,
    socket: Arc<PacketSocket>,
    arena: Arena,
    rx_errors: RxErrors,
    port: PortId,
}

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
        let (mut room, mut supply) = (self.arena.room(), RxStatus::Waiting);
        for arrival in self.ring.arrivals().take(BATCH) {
            supply = RxStatus::More;
            let bytes = match (arrival.cut, arrival.queued) {
                (false, _) => Some(arrival.bytes),
                (true, true) => read_queued(&self.socket, &mut room),
                (true, false) => None,
            };
            match bytes {
                Some(bytes) => batch.push(unwrap_frame(bytes, arrival.tag, now, self.port)),
                None => self.rx_errors.count(),
            }
            if !room.has_space() {
                break;
            }
        }
        Ok(supply)
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}

struct Sender {
    ring: SendRing,
    ringed: PacketSocket,
    /// A socket with a ring sends from nowhere else.
    plain: PacketSocket,
    /// The lengths of the frames put in the ring since it was last sent.
    queued: ArrayVec<u32, BATCH>,
}

impl Sender {
    fn new(interface: u32) -> std::io::Result<Sender> {
        let (ringed, plain) = (PacketSocket::new()?, PacketSocket::new()?);
        let ring = SendRing::new(&ringed)?;
        ringed.attach(interface)?;
        plain.attach(interface)?;
        Ok(Sender {
            ring,
            ringed,
            plain,
            queued: ArrayVec::new(),
        })
    }

    /// Afterwards every frame in the ring has either been taken or been counted as lost.
    fn send_ring(&mut self, counters: &mut PortCounters) {
        let mut counted = 0;
        while counted < self.queued.len() {
            let result = send(&self.ringed, &[], SendFlags::DONTWAIT);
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
                counters.count_lost(result.map_or_else(loss_from, |_| Loss::Full), left as u64);
                break;
            }
            // The device refused one frame, and the kernel would offer it the same one for ever.
            self.ring.spoil_first();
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
        selection: u64,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        for frame in selected(frames, selection) {
            if frame.offload.is_segmented() || frame.data.len() > SendRing::LONGEST_FRAME {
                self.send_ring(counters);
                write_frame(&self.plain, frame, counters);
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
        unsent_bytes(&self.ringed) + unsent_bytes(&self.plain)
    }
}
