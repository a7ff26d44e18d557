//! The `tap` driver. The device's own side is a host on the switch.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::io::Errno;

use super::egress::write_frame;
use super::ingress::{Arena, unwrap_frame};
use super::{Backend, OpenParams, Parts};
use crate::frame::{Batch, Frame, Nanos, PortId};
use crate::port::{PortCounters, PortError, Receive, RxStatus, Transmit, selected};
use crate::sys::link::Link;
use crate::sys::tap::Tap;

/// No gate stands before the senders: the device may leave for a namespace where its state cannot
/// be seen, and it reports being down by itself.
pub(super) fn open(params: &OpenParams<'_>, tap: Tap) -> Parts {
    let tap = Arc::new(tap);
    Parts {
        receivers: vec![Box::new(Receiver {
            tap: tap.clone(),
            arena: Arena::new(),
            port: params.port,
        })],
        senders: (0..params.workers)
            .map(|_| Box::new(Sender(tap.clone())) as _)
            .collect(),
        backend: Box::new(Device {
            tap,
            link: params.link.clone(),
        }),
        mode: "offloads".to_owned(),
        caveat: None,
    }
}

struct Device {
    tap: Arc<Tap>,
    link: Link,
}

impl Backend for Device {
    /// What the device drops on its way out is what the switch did not receive.
    fn take_drops(&mut self) -> u64 {
        let now = Link::numbered(self.link.index)
            .ok()
            .flatten()
            .filter(|now| now.kind == self.link.kind);
        now.map_or(0, |now| {
            now.tx_dropped
                .saturating_sub(std::mem::replace(&mut self.link.tx_dropped, now.tx_dropped))
        })
    }

    fn serves(&self, _: Option<&Link>, _: &[Link]) -> bool {
        self.tap.exists()
    }
}

struct Receiver {
    tap: Arc<Tap>,
    arena: Arena,
    port: PortId,
}

impl Receive for Receiver {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let mut room = self.arena.room();
        while !batch.is_full() && room.has_space() {
            match rustix::io::read(&self.tap, room.space()) {
                Ok(len) => batch.push(unwrap_frame(room.keep(len), None, now, self.port)),
                // The device was deleted, and its descriptor would be ready for ever.
                Err(Errno::BADFD) => return Ok(RxStatus::Finished),
                Err(_) => break,
            }
        }
        Ok(RxStatus::after(batch))
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.tap.as_fd())
    }
}

struct Sender(Arc<Tap>);

impl Transmit for Sender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: u64,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        selected(frames, selection).for_each(|frame| write_frame(&self.0, frame, counters));
        Ok(())
    }
}
