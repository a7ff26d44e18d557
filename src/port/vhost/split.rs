//! Split rings (virtio 1.2, 2.7): a table of descriptors, the driver's list of available chains, and the
//! device's list of used ones.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, fence};

use super::features::Features;
use super::memory::GuestMemory;
use super::ring::{Addresses, Element, INDIRECT, NEXT, Ring, WRITE, Walk, has_passed, table_entry};
use crate::frame::shared::prefetch;
use crate::port::peer::Fault;
use crate::sys::shared_memory::Words;

/// In either list's flags: send no signals.
const NO_SIGNALS: u16 = 1;
/// Each list starts with its flags and its index.
const FLAGS: usize = 0;
const INDEX: usize = 1;
const ENTRIES: usize = 2;

pub(super) struct Split {
    /// Two words each: the address, then the length, flags and next index.
    descriptors: Words<AtomicU64>,
    /// With event indices, the driver's follows the entries.
    available: Words<AtomicU16>,
    used_header: Words<AtomicU16>,
    /// Two words each: the id and the length.
    used: Words<AtomicU32>,
    /// The device's event index, if those were negotiated.
    event: Option<Words<AtomicU16>>,
    size: u16,
    next: u16,
    /// The available index when it was last read. Its cache line is the driver's, so that is done rarely.
    end: u16,
}

impl Split {
    /// `None` if the size is not a power of two, or some part is misaligned or not in `memory`.
    pub(super) fn new(
        memory: &GuestMemory,
        at: Addresses,
        size: u16,
        features: Features,
    ) -> Option<Split> {
        let (entries, has_events) = (usize::from(size), features.has_event_index());
        let used_header: Words<AtomicU16> = memory
            .words(at.device, ENTRIES)
            .filter(|_| size.is_power_of_two())?;
        // Nothing is out while a ring is stopped, so the ring itself shows its position, even after a crash.
        let next = used_header[INDEX].load(Acquire);
        Some(Split {
            descriptors: memory.words(at.descriptors, 2 * entries)?,
            available: memory.words(at.driver, ENTRIES + entries + usize::from(has_events))?,
            used: memory.words(at.device.checked_add(4)?, 2 * entries)?,
            event: if has_events {
                Some(memory.words(at.device.checked_add(4 + 8 * u64::from(size))?, 1)?)
            } else {
                None
            },
            used_header,
            size,
            next,
            end: next,
        })
    }

    #[inline(always)]
    fn slot(&self, position: u16) -> usize {
        usize::from(position & (self.size - 1))
    }

    #[inline(always)]
    fn head_at(&self, position: u16) -> u16 {
        self.available[ENTRIES + self.slot(position)].load(Relaxed)
    }

    /// The number of available elements. The index is read again only if fewer than `wanted` are known of.
    #[inline(always)]
    fn count(&mut self, wanted: u16) -> Result<u16, Fault> {
        if self.end.wrapping_sub(self.next) < wanted {
            self.end = self.available[INDEX].load(Acquire);
        }
        Some(self.end.wrapping_sub(self.next))
            .filter(|count| *count <= self.size)
            .ok_or(Fault::Index)
    }

    #[inline(always)]
    fn descriptor(&self, index: usize) -> Result<[u64; 2], Fault> {
        let words = self
            .descriptors
            .as_chunks::<2>()
            .0
            .get(index)
            .ok_or(Fault::Descriptor)?;
        Ok(words.each_ref().map(|word| word.load(Relaxed)))
    }

    /// Follows a chain, which `walk` keeps from looping. Returns the number of its entries in the table.
    #[inline(never)]
    fn follow(&self, mut descriptor: [u64; 2], walk: &mut Walk<'_, '_>) -> Result<u16, Fault> {
        let (mut table, mut slots) = (None, 1);
        loop {
            let (address, len, flags, next) = fields(descriptor);
            if flags & INDIRECT != 0 && table.is_none() {
                descriptor = table_entry(table.insert(walk.table(address, len, flags)?), 0)?;
                continue;
            }
            walk.add(address, len, flags)?;
            if flags & NEXT == 0 {
                return Ok(slots);
            }
            descriptor =
                table.map_or_else(|| self.descriptor(next), |table| table_entry(table, next))?;
            slots += u16::from(table.is_none());
        }
    }
}

#[inline(always)]
fn fields([address, rest]: [u64; 2]) -> (u64, u32, u16, usize) {
    (
        address,
        rest as u32,
        (rest >> 32) as u16,
        (rest >> 48) as usize,
    )
}

impl Ring for Split {
    fn size(&self) -> u16 {
        self.size
    }

    #[inline(always)]
    fn position(&self) -> u16 {
        self.next
    }

    fn rewind(&mut self, position: u16) {
        self.next = position;
    }

    #[inline(always)]
    fn has_available(&mut self) -> Result<bool, Fault> {
        Ok(self.count(1)? > 0)
    }

    #[inline(always)]
    fn prefetch(&mut self, count: usize) -> Result<(), Fault> {
        let count = self.count(count as u16)?.min(count as u16);
        for ahead in 0..count {
            prefetch(
                &self.descriptors,
                2 * usize::from(self.head_at(self.next.wrapping_add(ahead))),
            );
        }
        Ok(())
    }

    #[inline(always)]
    fn singles(&self, direction: u16) -> impl Iterator<Item = (u64, u32, u16)> {
        let (heads, descriptors) = (
            &self.available[ENTRIES..],
            self.descriptors.as_chunks::<2>().0,
        );
        let (next, mask) = (self.next, self.size - 1);
        (0..self.end.wrapping_sub(next)).map_while(move |ahead| {
            let id = heads
                .get(usize::from(next.wrapping_add(ahead) & mask))?
                .load(Relaxed);
            let [address, rest] = descriptors.get(usize::from(id))?;
            let (address, len, flags, _) = fields([address.load(Relaxed), rest.load(Relaxed)]);
            (flags & (NEXT | WRITE | INDIRECT) == direction).then_some((address, len, id))
        })
    }

    #[inline(always)]
    fn skip(&mut self, count: u16) {
        self.next = self.next.wrapping_add(count);
    }

    #[inline(always)]
    fn take(&mut self, walk: &mut Walk<'_, '_>) -> Result<Option<Element>, Fault> {
        if self.next == self.end && self.count(1)? == 0 {
            return Ok(None);
        }
        let (position, id) = (self.next, self.head_at(self.next));
        let descriptor = self.descriptor(id.into())?;
        let slots = match fields(descriptor) {
            (address, len, flags, _) if flags & (NEXT | INDIRECT) == 0 => {
                walk.add(address, len, flags).map(|()| 1)?
            }
            _ => self.follow(descriptor, walk)?,
        };
        self.next = position.wrapping_add(1);
        Ok(Some(Element {
            id,
            slots,
            written: 0,
        }))
    }

    #[inline(always)]
    fn publish(&mut self, elements: &[Element]) -> bool {
        let (entries, mask) = (self.used.as_chunks::<2>().0, usize::from(self.size - 1));
        let first = self.next.wrapping_sub(elements.len() as u16);
        for (position, element) in (usize::from(first)..).zip(elements) {
            let [id, len] = &entries[position & mask];
            // A driver that keeps its order makes the same entries on every lap. Left alone, their cache
            // lines stay shared.
            if [id.load(Relaxed), len.load(Relaxed)] != [element.id.into(), element.written] {
                id.store(element.id.into(), Relaxed);
                len.store(element.written, Relaxed);
            }
        }
        self.used_header[INDEX].store(self.next, Release);
        fence(SeqCst);
        match self.available.get(ENTRIES + usize::from(self.size)) {
            Some(event) => has_passed(event.load(Relaxed), first, self.next),
            None => self.available[FLAGS].load(Relaxed) & NO_SIGNALS == 0,
        }
    }

    fn want_signals(&mut self, wanted: bool) {
        match &self.event {
            // An index that has been passed comes round only once in 65,536 elements.
            Some(event) => event[0].store(self.next.wrapping_sub(u16::from(!wanted)), Relaxed),
            None => self.used_header[FLAGS].store(if wanted { 0 } else { NO_SIGNALS }, Relaxed),
        }
    }
}
