//! Punts, injected frames and flushes: the queues between the workers and the protocols.
//!
//! Punts are policed for each port and kind, and each port has room of its own for each kind. So no
//! flood can crowd out another port's control frames, or keep the protocols' thread busy.

use std::net::IpAddr;

use super::policer::Allowance;
use super::port_set::{WORDS, word_of};
use crate::frame::bpdu::Bpdu;
use crate::frame::lacp::BondPdu;
use crate::frame::{Mac, Nanos, PortId, PortMask, Vlan};
use crate::queue::Queue;
use crate::sync::Ordering::{AcqRel, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicU64};

/// A port may punt 2,560 BPDUs a second and 256 at once, and as many LACPDUs.
const LINK_INTERVAL: Nanos = 390_625;
/// Leaves and queries come for many groups and VLANs together: 20,000 a second, and 2,000 at once.
const SNOOPING_INTERVAL: Nanos = 50_000;
/// While the queue holds this many, only a port with no punt of that kind waiting may add one.
const SHARED_PUNTS: usize = 1024;
const INJECTIONS: usize = 256;

/// A frame of up to 128 bytes, which is enough for a BPDU, an LACPDU, a query or a neighbour advertisement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ControlFrame {
    len: u8,
    bytes: [u8; 128],
}

impl ControlFrame {
    pub(crate) fn new(data: &[u8]) -> ControlFrame {
        let mut bytes = [0; 128];
        let len = data.len().min(bytes.len());
        bytes[..len].copy_from_slice(&data[..len]);
        ControlFrame {
            len: len as u8,
            bytes,
        }
    }

    pub(crate) fn data(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

/// Something that a worker hands to a protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Punt {
    pub(crate) port: PortId,
    pub(crate) time: Nanos,
    pub(crate) kind: PuntKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PuntKind {
    /// A BPDU on a port with `bpdu_guard`.
    GuardedBpdu,
    Bpdu(Bpdu),
    /// Its punt names the member, and not the bond.
    Bond(BondPdu),
    /// A host has left a group, or one of its sources, which others on its port may still want.
    Leave {
        vlan: Vlan,
        group: IpAddr,
        source: Option<IpAddr>,
    },
    /// A general query, in a VLAN where the switch would query too.
    Query {
        vlan: Vlan,
        querier: IpAddr,
        sender: Mac,
    },
}

impl Punt {
    const KINDS: usize = 4;

    /// The index of its port's and kind's [`Allowance`].
    fn allowance(&self) -> usize {
        let kind = match self.kind {
            PuntKind::GuardedBpdu | PuntKind::Bpdu(_) => 0,
            PuntKind::Bond(_) => 1,
            PuntKind::Leave { .. } => 2,
            PuntKind::Query { .. } => 3,
        };
        self.port.index() % PortId::LIMIT * Punt::KINDS + kind
    }

    fn interval(&self) -> Nanos {
        match self.kind {
            PuntKind::GuardedBpdu | PuntKind::Bpdu(_) | PuntKind::Bond(_) => LINK_INTERVAL,
            PuntKind::Leave { .. } | PuntKind::Query { .. } => SNOOPING_INTERVAL,
        }
    }
}

/// A frame of the switch's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Injection {
    /// It is given untagged, and leaves each port as its VLAN does. With no `port`, it goes to all of the VLAN's
    /// ports that are forwarding.
    Query {
        vlan: Vlan,
        port: Option<PortId>,
        frame: ControlFrame,
    },
    /// It is given untagged, and leaves its port as a frame with this tag on a trunk would.
    Reply {
        tag: u32,
        port: PortId,
        frame: ControlFrame,
    },
    /// It leaves one port as it is, whatever that port's state and VLANs.
    Link { port: PortId, frame: ControlFrame },
}

impl Injection {
    pub(crate) fn frame(&self) -> &ControlFrame {
        let (Injection::Query { frame, .. }
        | Injection::Reply { frame, .. }
        | Injection::Link { frame, .. }) = self;
        frame
    }
}

pub(crate) struct ControlQueues {
    punted: Queue<Punt>,
    allowances: Box<[Allowance]>,
    /// Set by a punt, and cleared by the worker that then wakes the protocols.
    wakeup_due: AtomicBool,
    injected: Queue<Injection>,
    /// The ports whose stations a worker is to forget, and whether there may be any.
    flushes: [AtomicU64; WORDS],
    has_flushes: AtomicBool,
}

impl ControlQueues {
    pub(super) fn new() -> ControlQueues {
        let reserved = PortId::LIMIT * Punt::KINDS;
        ControlQueues {
            punted: Queue::new(SHARED_PUNTS + reserved),
            allowances: (0..reserved).map(|_| Allowance::default()).collect(),
            wakeup_due: AtomicBool::new(false),
            injected: Queue::new(INJECTIONS),
            flushes: Default::default(),
            has_flushes: AtomicBool::new(false),
        }
    }

    /// Queues `punt` if its port's allowance admits it, and says whether it did. `on_admission` runs
    /// before any protocol can see the punt.
    pub(super) fn punt(&self, punt: Punt, on_admission: impl FnOnce()) -> bool {
        let allowance = &self.allowances[punt.allowance()];
        let has_room = self.punted.len() < SHARED_PUNTS || allowance.waiting.load(Relaxed) == 0;
        if !has_room || !allowance.rate.admit(punt.interval(), punt.time) {
            return false;
        }
        on_admission();
        allowance.waiting.fetch_add(1, Relaxed);
        let queued = self.punted.push(punt);
        if !queued {
            allowance.waiting.fetch_sub(1, Relaxed);
        }
        // A swap, unlike a store, passes other workers' punts on to whoever takes the wakeup.
        self.wakeup_due.swap(true, Release);
        queued
    }

    /// Whether there has been a punt since this last said so.
    #[inline]
    pub(crate) fn take_wakeup(&self) -> bool {
        self.wakeup_due.load(Relaxed) && self.wakeup_due.swap(false, AcqRel)
    }

    pub(crate) fn next_punt(&self) -> Option<Punt> {
        let punt = self.punted.pop()?;
        self.allowances[punt.allowance()]
            .waiting
            .fetch_sub(1, Relaxed);
        Some(punt)
    }

    /// Whether the next injection will fit. Half the queue is left for workers that are still popping.
    pub(crate) fn can_inject(&self) -> bool {
        self.injected.len() < self.injected.capacity() / 2
    }

    /// A frame that does not fit is lost, as it might be on the link.
    pub(crate) fn inject(&self, injection: Injection) {
        let _ = self.injected.push(injection);
    }

    /// Has a worker forget the port's stations, since only workers change the table.
    pub(crate) fn request_flush(&self, port: PortId) {
        self.flushes[word_of(port) % WORDS].fetch_or(PortMask::only(port.index()).0, Relaxed);
        self.has_flushes.swap(true, Release);
    }

    #[inline]
    pub(super) fn has_flushes(&self) -> bool {
        self.has_flushes.load(Relaxed)
    }

    pub(super) fn take_flushes(&self) -> impl Iterator<Item = PortId> {
        self.has_flushes.swap(false, AcqRel);
        self.flushes.iter().enumerate().flat_map(|(word, ports)| {
            let ports = PortMask(ports.swap(0, Relaxed));
            ports
                .positions()
                .map(move |bit| PortId((word * 64 + bit) as u16))
        })
    }

    /// Whether a worker has frames to send or ports to flush.
    #[inline]
    pub(crate) fn has_requests(&self) -> bool {
        !self.injected.is_empty() || self.has_flushes()
    }

    #[inline]
    pub(crate) fn next_injection(&self) -> Option<Injection> {
        self.injected.pop()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bpdu(port: u16, time: Nanos) -> Punt {
        Punt {
            port: PortId(port),
            time,
            kind: PuntKind::GuardedBpdu,
        }
    }

    #[test]
    fn a_port_punts_no_faster_than_its_rate() {
        let queues = ControlQueues::new();
        let admitted = (0..1_000_000).filter(|microsecond| {
            queues.next_punt();
            queues.punt(bpdu(0, microsecond * 1000), || {})
        });
        assert_eq!(admitted.count(), 2560 + 256);
    }

    #[test]
    fn floods_leave_room_for_every_other_port_and_kind() {
        let queues = ControlQueues::new();
        for second in 0..10_000 {
            queues.punt(bpdu(0, second * 1_000_000_000), || {});
        }
        assert_eq!(queues.punted.len(), SHARED_PUNTS);
        let kind = PuntKind::Leave {
            vlan: Vlan::default(),
            group: [239, 1, 1, 1].into(),
            source: None,
        };
        for port in 0..PortId::LIMIT as u16 {
            assert!(queues.punt(
                Punt {
                    kind,
                    ..bpdu(port, 0)
                },
                || {}
            ));
            assert_eq!(queues.punt(bpdu(port, 0), || {}), port != 0);
        }
    }
}
