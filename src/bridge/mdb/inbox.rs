//! The joins and leaves that frames have brought, until a worker applies them.
//!
//! A frame only copies its records here. Each port may bring so many a second, and may never hold more
//! of the inbox than is still free, so a flood of reports can delay other ports' records, but not crowd them out.

use super::groups::Group;
use crate::bridge::policer::Allowance;
use crate::frame::membership::{Change, Family};
use crate::frame::{Nanos, PortId, Vlan};
use crate::queue::Queue;
use crate::sync::Ordering::Relaxed;

const CAPACITY: usize = 4096;
/// One element of the queue has room for this many records, or for 6 of IPv6.
const RECORDS: usize = 24;
/// This allows a port 200,000 records a second, and 20,000 at once.
const RECORD_INTERVAL: Nanos = 5_000;

/// What a record asks of the multicast table.
#[derive(Clone, Copy)]
pub(super) enum Request {
    /// A change to the membership of the record's group.
    Membership(Change),
    Router,
    Querier,
}

/// One join or leave that was snooped.
#[derive(Clone, Copy)]
pub(super) struct Update {
    pub(super) vlan: Vlan,
    pub(super) port: PortId,
    pub(super) group: Group,
    pub(super) change: Change,
}

/// Some of the records of one frame, in order.
pub(super) struct Updates {
    vlan: Vlan,
    port: PortId,
    family: Family,
    /// The records from `next` up to `len` are still to be applied.
    next: u8,
    len: u8,
    requests: [Request; RECORDS],
    groups: [u8; 4 * RECORDS],
}

impl Updates {
    pub(super) fn is_empty(&self) -> bool {
        self.next == self.len
    }

    pub(super) fn pop(&mut self) -> Option<Update> {
        let (next, family) = (usize::from(self.next), self.family);
        let request = self.requests.get(next).filter(|_| !self.is_empty())?;
        self.next += 1;
        let (group, change) = match *request {
            Request::Membership(change) => (
                Group::Ip(family.address(self.groups.get(next * family.address_len()..)?)?),
                change,
            ),
            Request::Router => (Group::Routers(family), Change::Join),
            Request::Querier => (Group::Queriers(family), Change::Join),
        };
        Some(Update {
            vlan: self.vlan,
            port: self.port,
            group,
            change,
        })
    }

    /// Adds records for as long as there is room. `LEN` is the length of the family's addresses.
    #[inline(always)]
    fn fill<'a, const LEN: usize>(&mut self, records: impl Iterator<Item = (&'a [u8], Request)>) {
        let room = self
            .groups
            .as_chunks_mut::<LEN>()
            .0
            .iter_mut()
            .zip(&mut self.requests);
        for ((own_group, own_request), (group, request)) in room.zip(records) {
            (*own_group, *own_request) =
                (group.first_chunk().copied().unwrap_or([0; LEN]), request);
            self.len += 1;
        }
    }
}

pub(super) struct Inbox {
    queue: Queue<Updates>,
    allowances: Box<[Allowance]>,
}

impl Inbox {
    pub(super) fn new() -> Inbox {
        Inbox {
            queue: Queue::new(CAPACITY),
            allowances: (0..PortId::LIMIT).map(|_| Allowance::default()).collect(),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    fn allowance(&self, port: PortId) -> &Allowance {
        &self.allowances[port.index() % PortId::LIMIT]
    }

    /// Queues as many of `records` as the port's allowance admits. Returns the number refused.
    #[inline]
    pub(super) fn push<'a>(
        &self,
        (vlan, port): (Vlan, PortId),
        family: Family,
        now: Nanos,
        mut records: impl Iterator<Item = (&'a [u8], Request)>,
    ) -> usize {
        let Allowance { rate, waiting } = self.allowance(port);
        loop {
            let (requests, groups) = ([Request::Router; RECORDS], [0; 4 * RECORDS]);
            let mut updates = Updates {
                vlan,
                port,
                family,
                next: 0,
                len: 0,
                requests,
                groups,
            };
            match family {
                Family::V4 => updates.fill::<4>(&mut records),
                Family::V6 => updates.fill::<16>(&mut records),
            }
            let count = updates.len;
            if count == 0 {
                return 0;
            }
            let has_share =
                waiting.fetch_add(1, Relaxed) + self.queue.len() < self.queue.capacity();
            let is_admitted = has_share && rate.admit(Nanos::from(count) * RECORD_INTERVAL, now);
            if !(is_admitted && self.queue.push(updates)) {
                waiting.fetch_sub(1, Relaxed);
                return usize::from(count) + records.count();
            }
        }
    }

    pub(super) fn pop(&self) -> Option<Updates> {
        let updates = self.queue.pop()?;
        self.allowance(updates.port).waiting.fetch_sub(1, Relaxed);
        Some(updates)
    }
}
