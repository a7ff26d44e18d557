//! BPDUs and LACPDUs that found their port's queue full of data.
//!
//! Losing three in a row changes a role or drops a member. So each is offered again on every pass, and
//! meanwhile all workers drop that port's data, which would otherwise take any room that the queue gets.

use arrayvec::ArrayVec;

use super::outputs::Outputs;
use crate::bridge::{Bridge, ControlFrame};
use crate::frame::{BATCH, Nanos, PortId};
use crate::port::PortError;

/// A frame that has waited this long is stale, and is counted as lost.
const PATIENCE: Nanos = 1_000_000_000;
/// Any link that works has made room by then.
const LONGEST_RESERVATION: Nanos = 100_000_000;

struct Waiting {
    port: PortId,
    frame: ControlFrame,
    since: Nanos,
}

/// The destination, and the byte that tells an LACPDU from a marker.
fn protocol(frame: &ControlFrame) -> (Option<&[u8]>, Option<&u8>) {
    (frame.data().get(..6), frame.data().get(14))
}

pub(super) struct ControlBacklog {
    waiting: ArrayVec<Waiting, BATCH>,
    /// By port index, whether reserving the port has not helped, as under a filter that refuses such frames.
    /// Its data is then left alone until one of them gets through.
    is_futile: Box<[bool; PortId::LIMIT]>,
}

impl ControlBacklog {
    pub(super) fn new() -> ControlBacklog {
        ControlBacklog {
            waiting: ArrayVec::new(),
            is_futile: Box::new([false; PortId::LIMIT]),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Sends a new frame through `transmit`, and keeps it if its port has no room.
    pub(super) fn send(
        &mut self,
        (port, frame): (PortId, ControlFrame),
        (bridge, outputs): (&Bridge, &mut Outputs),
        now: Nanos,
        transmit: impl FnOnce(&mut Outputs) -> Result<(), PortError>,
    ) -> Result<(), PortError> {
        // An older frame of the same protocol must not arrive behind this one.
        let is_older = |old: &Waiting| old.port == port && protocol(&old.frame) == protocol(&frame);
        if let Some(position) = self.waiting.iter().position(is_older) {
            self.waiting.remove(position);
            outputs.count_full(port);
        }
        let result = self.offer(
            Waiting {
                port,
                frame,
                since: now,
            },
            outputs,
            now,
            transmit,
        );
        self.reserve_ports(bridge);
        result
    }

    #[cold]
    pub(super) fn retry(
        &mut self,
        bridge: &Bridge,
        outputs: &mut Outputs,
        now: Nanos,
    ) -> Result<(), PortError> {
        for waiting in self.waiting.take() {
            let (port, frame) = (waiting.port, waiting.frame);
            self.offer(waiting, outputs, now, |outputs| {
                outputs.transmit_again(port, frame.data(), now)
            })?;
        }
        self.reserve_ports(bridge);
        Ok(())
    }

    fn offer(
        &mut self,
        waiting: Waiting,
        outputs: &mut Outputs,
        now: Nanos,
        transmit: impl FnOnce(&mut Outputs) -> Result<(), PortError>,
    ) -> Result<(), PortError> {
        let (port, waited) = (waiting.port, now.saturating_sub(waiting.since));
        let before = outputs.lost_as_full(port);
        transmit(outputs)?;
        let is_refused = outputs.lost_as_full(port) > before;
        let is_futile = &mut self.is_futile[port.index() % PortId::LIMIT];
        *is_futile = is_refused && (*is_futile || waited > LONGEST_RESERVATION);
        if is_refused && waited < PATIENCE && self.waiting.try_push(waiting).is_ok() {
            outputs.retract_full(port);
        }
        Ok(())
    }

    fn reserve_ports(&self, bridge: &Bridge) {
        let ports = self.waiting.iter().map(|waiting| waiting.port);
        bridge
            .ports
            .reserve(ports.filter(|port| !self.is_futile[port.index() % PortId::LIMIT]));
    }
}
