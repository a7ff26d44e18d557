//! The bridge's one stream of events. It does not know who reads them.
//!
//! The stream is bounded, and counts the changes to the table that did not fit. Warnings that every
//! frame could repeat are policed, so that they cannot push those changes out.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::policer::Policer;
use crate::frame::{Mac, Nanos, PortId, Vlan, VtepId};
use crate::queue::Queue;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, AtomicU64};

const CAPACITY: usize = 1 << 16;
const BETWEEN_LIMIT_NOTICES: Nanos = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Station(Change),
    Binding(BindingChange),
    /// A static entry has been added or removed.
    StaticEntry(Vlan, Mac),
    Link {
        port: PortId,
        up: bool,
    },
    Notice(Notice),
}

impl Event {
    /// The port of a station, of a binding, of a link or of a block.
    pub(crate) fn port(&self) -> Option<PortId> {
        match *self {
            Event::Station(Change { port, .. })
            | Event::Binding(BindingChange { port, .. })
            | Event::Link { port, .. }
            | Event::Notice(Notice::Blocked(port)) => Some(port),
            Event::StaticEntry(..) | Event::Notice(_) => None,
        }
    }

    /// The station whose entry has changed, if the event is about the forwarding table.
    pub(crate) fn station(&self) -> Option<(Vlan, Mac)> {
        match *self {
            Event::Station(change) => Some((change.vlan, change.address)),
            Event::StaticEntry(vlan, address) => Some((vlan, address)),
            Event::Binding(_) | Event::Link { .. } | Event::Notice(_) => None,
        }
    }

    /// The endpoint of a station or binding behind a VXLAN port, with the VLAN in which it has that number.
    pub(crate) fn remote(&self) -> Option<(Vlan, VtepId)> {
        match *self {
            Event::Station(Change { vlan, remote, .. })
            | Event::Binding(BindingChange { vlan, remote, .. })
                if remote != VtepId::NONE =>
            {
                Some((vlan, remote))
            }
            _ => None,
        }
    }
}

/// A change to an entry that is not static.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    pub(crate) time: Nanos,
    pub(crate) address: Mac,
    pub(crate) vlan: Vlan,
    pub(crate) port: PortId,
    pub(crate) remote: VtepId,
    pub(crate) kind: ChangeKind,
}

/// A change to the neighbour table. Its port and endpoint are the station's at that time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BindingChange {
    pub(crate) time: Nanos,
    pub(crate) ip: IpAddr,
    pub(crate) address: Mac,
    pub(crate) vlan: Vlan,
    pub(crate) port: PortId,
    pub(crate) remote: VtepId,
    /// `None` if only the router flag has changed.
    pub(crate) kind: Option<ChangeKind>,
}

/// The history stores these numbers on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChangeKind {
    Learned = 0,
    Moved = 1,
    Aged = 2,
    /// Removed by an operator, a reload or a lost link.
    Flushed = 3,
}

/// Something that an operator should hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Notice {
    Flapping {
        address: Mac,
        vlan: Vlan,
        ports: [PortId; 2],
    },
    /// BPDU guard has blocked the port.
    Blocked(PortId),
    LearningLimit(PortId),
    /// A join was refused, by this port's limit or else by the switch's.
    GroupLimit(Option<PortId>),
    /// The port has listed a source that there was no room for.
    SourceLimit(PortId),
    /// A binding was refused, by this port's limit or else by the switch's.
    NeighbourLimit(Option<PortId>),
    DuplicateAddress {
        ip: IpAddr,
        vlan: Vlan,
        stations: [Mac; 2],
    },
    /// Spanning tree has another root.
    Root,
    TopologyChange,
    /// The port has another role or state in spanning tree.
    Role(PortId),
    /// The bond has come up or gone down.
    Bond(PortId),
    /// The member has begun or ceased to carry traffic, or cannot.
    Member(PortId),
}

impl Notice {
    const POLICED_KINDS: usize = 5;
    const POLICERS: usize = Notice::POLICED_KINDS * (PortId::LIMIT + 1);

    /// The index of its policer, for a notice that every frame could repeat.
    fn policer(self) -> Option<usize> {
        let (kind, port) = match self {
            Notice::GroupLimit(port) => (0, port),
            Notice::LearningLimit(port) => (1, Some(port)),
            Notice::SourceLimit(port) => (2, Some(port)),
            Notice::NeighbourLimit(port) => (3, port),
            Notice::DuplicateAddress { .. } => (4, None),
            _ => return None,
        };
        Some(port.map_or(PortId::LIMIT, PortId::index) * Notice::POLICED_KINDS + kind)
    }
}

pub(crate) struct Events {
    queue: Queue<Event>,
    /// Changes to the table are left out until somebody asks for them.
    with_table: AtomicBool,
    lossless: AtomicBool,
    lost: AtomicU64,
    policers: Box<[Policer]>,
}

impl Events {
    pub(super) fn new() -> Events {
        Events {
            queue: Queue::new(CAPACITY),
            with_table: AtomicBool::new(false),
            lossless: AtomicBool::new(false),
            lost: AtomicU64::new(0),
            policers: (0..Notice::POLICERS).map(|_| Policer::default()).collect(),
        }
    }

    /// Includes the table's changes in the stream from now on.
    pub(crate) fn include_table(&self) {
        self.with_table.store(true, Relaxed);
    }

    /// Makes workers wait for room for the table's changes. Only a replay can afford that.
    pub(crate) fn make_lossless(&self) {
        self.lossless.store(true, Relaxed);
    }

    /// Reports a change to the table. `event` is called only if the stream includes those.
    #[inline]
    pub(super) fn table_changed(&self, event: impl FnOnce() -> Event) {
        if !self.with_table.load(Relaxed) {
            return;
        }
        let event = event();
        while !self.queue.push(event) {
            if !self.lossless.load(Relaxed) {
                self.lost.fetch_add(1, Relaxed);
                break;
            }
            std::thread::yield_now();
        }
    }

    /// A notice that does not fit is dropped: its cause is also counted, or shown in a port's state.
    pub(crate) fn notify(&self, notice: Notice, now: Nanos) {
        let policer = notice.policer().and_then(|index| self.policers.get(index));
        if policer.is_none_or(|policer| policer.admit(BETWEEN_LIMIT_NOTICES, now)) {
            let _ = self.queue.push(Event::Notice(notice));
        }
    }

    pub(crate) fn link_changed(&self, port: PortId, up: bool) {
        if !self.queue.push(Event::Link { port, up }) {
            self.lost.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn pop(&self) -> Option<Event> {
        self.queue.pop()
    }

    /// The number of changes that found the stream full since the last call.
    pub(crate) fn take_lost(&self) -> u64 {
        self.lost.swap(0, Relaxed)
    }
}
