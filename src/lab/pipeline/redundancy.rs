//! The benchmark's ports under spanning tree, and as bonds.

use std::sync::Arc;

use crate::bridge::{BondSettings, ControlFrame, Lacp, MemberOf, PortState};
use crate::frame::{Batch, Frame, FrameSet, Nanos, PortId};
use crate::lab::LabError;
use crate::port::{
    Device, DeviceInfo, Loss, OpenError, OpenParams, PortCounters, PortError, Queues, Receive,
    RxStatus, Transmit,
};
use crate::queue::Queue;
use crate::switch::{Config, Switch};

const POLL_PERIOD: Nanos = 1_000_000;

/// Makes each port a bond of `members` new ones, if that is any. LACP is off, since it adds nothing to a frame's way.
pub(super) fn make_bonds(config: &mut Config, members: usize) -> Result<(), LabError> {
    let bonds = if members == 0 { 0 } else { config.ports.len() };
    if bonds * (1 + members) >= PortId::LIMIT {
        return Err(LabError::new(format!(
            "the bonds and their members must be under {} ports; lower --ports or --members",
            PortId::LIMIT
        )));
    }
    config.ensure_ports(bonds * (1 + members));
    let ports = &mut config.bridge.ports;
    for (bond, id) in (0..bonds).zip((0..).map(PortId)) {
        ports[bond].bond = Some(BondSettings {
            lacp: Lacp::Off,
            ..BondSettings::default()
        });
        for position in 0..members {
            ports[bonds + bond * members + position].member_of =
                Some(MemberOf { bond: id, position });
        }
    }
    Ok(())
}

/// A port that spanning tree keeps blocked, because its BPDUs come back.
#[derive(Clone)]
pub(super) struct Looped {
    port: PortId,
    queue: Arc<Queue<ControlFrame>>,
    received: Option<ControlFrame>,
}

impl Device for Looped {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        self.port = params.port;
        let senders = (0..params.workers).map(|_| Box::new(self.clone()) as _);
        Ok(Queues::with_offloads(
            vec![Box::new(self.clone())],
            senders.collect(),
        ))
    }

    fn info(&self) -> DeviceInfo {
        DeviceInfo::new("bench")
    }
}

impl Receive for Looped {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        if let Some(frame) = self.queue.pop() {
            batch.push(Frame::new(
                self.received.insert(frame).data(),
                now,
                self.port,
            ));
        }
        Ok(RxStatus::Until(now + POLL_PERIOD))
    }
}

impl Transmit for Looped {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        for frame in selection.of(frames) {
            match self.queue.push(ControlFrame::new(frame.data)) {
                true => counters.count_sent(frame),
                false => counters.count_lost(Loss::Full, 1),
            }
        }
        Ok(())
    }
}

impl Looped {
    pub(super) const NAME: &str = "looped";

    pub(super) fn new() -> Looped {
        Looped {
            port: PortId::default(),
            queue: Arc::new(Queue::new(8)),
            received: None,
        }
    }

    pub(super) fn check_is_blocked(switch: &Switch) -> Result<(), LabError> {
        match switch
            .tree()
            .ports
            .iter()
            .find(|port| port.name == Looped::NAME)
        {
            Some(port) if port.state == PortState::Discarding => Ok(()),
            _ => Err(LabError::new(
                "spanning tree has not kept the looped port blocked; this is a fault in Guira, please report it",
            )),
        }
    }
}
