//! One worker's transmit ring.

use arrayvec::ArrayVec;
use rustix::io::Errno;
use rustix::net::{SendFlags, send};

use crate::frame::{BATCH, Frame, FrameSet};
use crate::port::buffer::write_frame;
use crate::port::counters::{Loss, PortCounters};
use crate::port::queues::{PortError, Transmit};
use crate::sys::link::Link;
use crate::sys::packet::PacketSocket;
use crate::sys::packet_ring::SendRing;
use crate::sys::socket::unsent_bytes;

/// The longest frame that may leave an interface: its MTU behind a header with two tags.
pub(super) fn longest_frame(link: &Link) -> usize {
    link.mtu.min(u16::MAX.into()) as usize + 22
}

/// A ring's slots hold any frame that is not to be segmented. A plain socket would refuse one of full size
/// under an 802.1ad tag.
pub(in crate::port) struct Sender {
    ring: SendRing,
    ring_socket: PacketSocket,
    /// A socket with a ring sends from nowhere else, so unsegmented frames need this one.
    plain_socket: PacketSocket,
    has_used_plain_socket: bool,
    /// The lengths of the frames put in the ring since it was last sent.
    queued: ArrayVec<u32, BATCH>,
}

impl Sender {
    pub(in crate::port) fn new(link: &Link) -> std::io::Result<Sender> {
        let (ring_socket, plain_socket) = (PacketSocket::new()?, PacketSocket::new()?);
        let ring = SendRing::new(&ring_socket, longest_frame(link))?;
        ring_socket.attach(link.index)?;
        plain_socket.attach(link.index)?;
        Ok(Sender {
            ring,
            ring_socket,
            plain_socket,
            has_used_plain_socket: false,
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
            if frame.offload.is_segmented() || frame.data.len() > self.ring.capacity() {
                self.send_ring(counters);
                write_frame(&self.plain_socket, frame, counters);
                self.has_used_plain_socket = true;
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
        // Each reading is a system call, and a capture asks before every batch.
        let sockets = [
            (&self.ring_socket, !self.ring.is_idle()),
            (&self.plain_socket, self.has_used_plain_socket),
        ];
        sockets
            .into_iter()
            .filter(|(_, may_hold)| *may_hold)
            .map(|(socket, _)| unsent_bytes(socket))
            .sum()
    }
}
