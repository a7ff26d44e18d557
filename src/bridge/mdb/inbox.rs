//! The reports and queries that frames have brought, until a worker applies them.
//!
//! A frame only copies its records here. Each port may bring so many a second, and may never hold more
//! of the inbox than is still free, so a flood of reports can delay other ports' records, but not crowd them out.

use std::net::IpAddr;

use super::members::SOURCES_A_GROUP;
use crate::bridge::counters::SnoopingCounters;
use crate::bridge::policer::Allowance;
use crate::frame::membership::{Record, RecordKind};
use crate::frame::{Family, Nanos, PortId, Vlan};
use crate::queue::Queue;
use crate::sync::Ordering::Relaxed;

const CAPACITY: usize = 1024;
/// One element of the queue has room for the longest record that is kept, so that none is ever split.
const RECORD_BYTES: usize = 2 + 16 * (1 + SOURCES_A_GROUP);
/// This allows a port 200,000 groups and sources a second, and 20,000 at once.
const ADDRESS_INTERVAL: Nanos = 5_000;

/// What one frame, or a part of one, asks of the multicast table.
pub(super) struct Request {
    pub(super) vlan: Vlan,
    pub(super) port: PortId,
    pub(super) family: Family,
    pub(super) news: News,
}

#[allow(clippy::large_enum_variant, reason = "a worker may not allocate")]
pub(super) enum News {
    Router,
    /// A general query, with the time that it gives hosts to answer.
    Querier(Nanos),
    Records(RecordBuffer),
}

/// Records in order, each as its kind, its number of addresses, and those.
pub(super) struct RecordBuffer {
    /// The bytes from `next` up to `len` are still to be applied.
    next: u16,
    len: u16,
    bytes: [u8; RECORD_BYTES],
}

/// The first record of a [`RecordBuffer`].
#[derive(Clone, Copy)]
pub(super) struct BufferedRecord<'a> {
    pub(super) kind: RecordKind,
    pub(super) group: IpAddr,
    sources: &'a [u8],
}

impl BufferedRecord<'_> {
    pub(super) fn sources(self) -> impl ExactSizeIterator<Item = IpAddr> {
        let family = Family::of(self.group);
        let sources = self.sources.chunks_exact(family.address_len());
        sources.map(move |bytes| family.address(bytes).unwrap_or(self.group))
    }
}

impl RecordBuffer {
    fn new() -> RecordBuffer {
        RecordBuffer {
            next: 0,
            len: 0,
            bytes: [0; RECORD_BYTES],
        }
    }

    /// Adds the record if there is room. `LEN` is the length of its addresses.
    #[inline(always)]
    fn push<const LEN: usize>(&mut self, record: Record<'_>) -> Option<()> {
        let start = usize::from(self.len);
        let room = self
            .bytes
            .get_mut(start..start + 2 + record.addresses.len())?;
        let (head, addresses) = room.split_first_chunk_mut::<2>()?;
        let (group, sources) = addresses.split_first_chunk_mut::<LEN>()?;
        *head = [record.kind as u8, (record.addresses.len() / LEN) as u8];
        *group = *record.addresses.first_chunk()?;
        if !sources.is_empty() {
            sources.copy_from_slice(&record.addresses[LEN..]);
        }
        self.len += 2 + record.addresses.len() as u16;
        Some(())
    }

    pub(super) fn first(&self, family: Family) -> Option<BufferedRecord<'_>> {
        let rest = self.bytes.get(self.next.into()..self.len.into())?;
        let (&[kind, addresses], rest) = rest.split_first_chunk()?;
        let width = family.address_len();
        Some(BufferedRecord {
            kind: RecordKind::numbered(kind)?,
            group: family.address(rest)?,
            sources: rest.get(width..width * usize::from(addresses))?,
        })
    }

    /// Removes the first record, and returns whether any is left.
    pub(super) fn pop(&mut self, family: Family) -> bool {
        let len = |record: BufferedRecord<'_>| 2 + family.address_len() + record.sources.len();
        self.next = self
            .first(family)
            .map_or(self.len, |record| self.next + len(record) as u16);
        self.next < self.len
    }
}

/// A record with no more sources than a port can keep, which asks for no less than `record`.
#[cold]
fn shortened<const LEN: usize>(record: Record<'_>) -> Record<'_> {
    let (kind, sources) = match record.kind.includes() {
        true => (RecordKind::IsExclude, 0),
        false => (record.kind, SOURCES_A_GROUP),
    };
    Record {
        kind,
        addresses: &record.addresses[..LEN * (1 + sources)],
    }
}

pub(super) struct Inbox {
    queue: Queue<Request>,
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

    /// Queues a request that names so many `addresses`, and says whether the port's allowance admitted it.
    #[inline]
    pub(super) fn push(&self, request: Request, addresses: usize, now: Nanos) -> bool {
        let Allowance { rate, waiting } = self.allowance(request.port);
        let has_share = waiting.fetch_add(1, Relaxed) + self.queue.len() < self.queue.capacity();
        let is_queued = has_share
            && rate.admit(addresses as Nanos * ADDRESS_INTERVAL, now)
            && self.queue.push(request);
        if !is_queued {
            waiting.fetch_sub(1, Relaxed);
        }
        is_queued
    }

    /// Queues as many of `records` as the port's allowance admits. `LEN` is the length of the family's addresses.
    #[inline]
    pub(super) fn push_records<'a, const LEN: usize>(
        &self,
        (vlan, port, family): (Vlan, PortId, Family),
        mut records: impl Iterator<Item = Record<'a>>,
        now: Nanos,
        counters: &mut SnoopingCounters,
    ) {
        let mut next = records.next();
        while next.is_some() {
            let (mut buffer, mut count) = (RecordBuffer::new(), 0);
            while let Some(mut record) = next {
                if record.addresses.len() > LEN * (1 + SOURCES_A_GROUP) {
                    counters.sources_ignored += 1;
                    record = shortened::<LEN>(record);
                    next = Some(record);
                }
                if buffer.push::<LEN>(record).is_none() {
                    break;
                }
                (next, count) = (records.next(), count + 1);
            }
            let addresses = (usize::from(buffer.len) - 2 * count) / LEN;
            let request = Request {
                vlan,
                port,
                family,
                news: News::Records(buffer),
            };
            if !self.push(request, addresses, now) {
                counters.refused += (count + next.into_iter().chain(records).count()) as u64;
                return;
            }
        }
    }

    pub(super) fn pop(&self) -> Option<Request> {
        let request = self.queue.pop()?;
        self.allowance(request.port).waiting.fetch_sub(1, Relaxed);
        Some(request)
    }
}
