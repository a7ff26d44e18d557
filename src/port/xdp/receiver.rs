//! One receive queue: its fill ring and its receive ring.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use arrayvec::ArrayVec;
use rustix::net::{RecvFlags, recv};

use super::area::{Area, Hold};
use crate::frame::finish::detect_partial;
use crate::frame::{BATCH, Batch, Frame, Nanos, PortId};
use crate::port::buffer::Arena;
use crate::port::queues::{PortError, Receive, RxStatus};
use crate::sys::link::Link;
use crate::sys::xsk::{Descriptor, Ring, XdpSocket};

pub(super) const RECEIVE_RING: u32 = 2048;

pub(super) struct Receiver {
    filled: Ring<Descriptor>,
    empty: Ring<u64>,
    socket: Arc<XdpSocket>,
    area: Arc<Area>,
    /// The number of chunks in either ring.
    with_kernel: u32,
    /// The frames of the last batch, and their lengths. One that spanned chunks is in `arena`.
    lent: ArrayVec<(Option<Hold>, u32), BATCH>,
    arena: Arena,
    /// Only a virtual device passes on checksums that its peer left partial.
    is_virtual: bool,
    port: PortId,
}

impl Receiver {
    pub(super) fn new(
        port: PortId,
        link: &Link,
        socket: Arc<XdpSocket>,
        area: Arc<Area>,
    ) -> io::Result<Receiver> {
        Ok(Receiver {
            filled: socket.receive_ring(RECEIVE_RING)?,
            empty: socket.fill_ring(2 * RECEIVE_RING)?,
            socket,
            area,
            with_kernel: 0,
            lent: ArrayVec::new(),
            arena: Arena::new(),
            is_virtual: link.kind.is_some(),
            port,
        })
    }

    /// The fill ring has twice the room needed, since the kernel tells late what it has taken.
    pub(super) fn refill(&mut self) {
        self.lent
            .drain(..)
            .filter_map(|(hold, _)| hold)
            .for_each(|hold| self.area.release(hold));
        if self.with_kernel < RECEIVE_RING {
            let wanted =
                (RECEIVE_RING - self.with_kernel).min(2 * RECEIVE_RING - self.empty.untaken());
            for hold in (0..wanted).map_while(|_| self.area.take(|_| {})) {
                self.with_kernel += u32::from(self.empty.push(hold.into_address()));
            }
            self.empty.publish_pushed();
        }
    }

    /// Moves whole frames from the ring to `lent`. The kernel publishes a frame's chunks together.
    fn collect(&mut self) {
        let (mut room, mut copied) = (self.arena.room(), 0);
        while !self.lent.is_full()
            && room.has_space()
            && let Some(descriptor) = self.filled.pop()
        {
            // SAFETY: the address has just been popped from a receive ring.
            let hold = unsafe { Hold::returned(descriptor.addr) };
            let continues = descriptor.options & libc::XDP_PKT_CONTD != 0;
            self.with_kernel -= 1;
            if !continues && copied == 0 {
                self.lent.push((Some(hold), descriptor.len));
                continue;
            }
            let part = self.area.bytes(&hold, descriptor.len);
            if let Some(space) = room.space().get_mut(copied..copied + part.len()) {
                space.copy_from_slice(part);
                copied += part.len();
            }
            self.area.release(hold);
            if !continues {
                self.lent
                    .push((None, room.keep(std::mem::take(&mut copied)).len() as u32));
            }
        }
    }
}

impl Receive for Receiver {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        self.refill();
        self.collect();
        if !self.lent.is_empty() {
            self.filled.publish_popped();
        } else if self.empty.needs_wakeup() {
            // A device that ran out of chunks looks again only when asked.
            let _ = recv(&self.socket, &mut [0u8; 0][..], RecvFlags::DONTWAIT);
        }
        let mut room = self.arena.room();
        for (hold, len) in &self.lent {
            let data = match hold {
                Some(hold) => self.area.bytes(hold, *len),
                None => room.keep(*len as usize),
            };
            let mut frame = Frame::new(data, now, self.port);
            if self.is_virtual {
                frame.offload = detect_partial(data);
            }
            batch.push(frame);
        }
        Ok(RxStatus::after(batch))
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}
