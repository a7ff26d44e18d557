//! Packed rings (virtio 1.2, 2.8): one ring of descriptors, which the device overwrites as used.
//!
//! Such a ring has no index that shows the device's position, and after a crash QEMU does not know it
//! either. So a batch is returned from its last slot to its first, and the last slot is always marked as
//! used, even where the driver will skip it. The newest mark is then the position, and whatever a crash
//! left unreturned lies just before it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, fence};

use super::features::Features;
use super::memory::GuestMemory;
use super::ring::{
    Addresses, DESCRIPTOR_LEN, Element, INDIRECT, NEXT, Ring, WRITE, Walk, has_passed, table_entry,
};
use crate::frame::shared::{prefetch, prefetch_to_write};
use crate::port::peer::Fault;
use crate::sys::shared_memory::Words;

const AVAIL: u16 = 1 << 7;
const USED: u16 = 1 << 15;
/// The top bit of a position is its wrap counter.
pub(super) const WRAP: u16 = 1 << 15;
/// The flags of an event suppression structure (2.8.14). Zero asks for every signal.
const NO_SIGNALS: u16 = 1;
const SIGNAL_AT_POSITION: u16 = 2;

pub(super) struct Packed {
    /// Two words each: the address, then the length, id and flags.
    descriptors: Words<AtomicU64>,
    /// A position, with flags above it.
    driver_event: Words<AtomicU32>,
    /// A position, then flags.
    device_event: Words<AtomicU16>,
    size: u16,
    next: u16,
    /// [`WRITE`] in a ring that the guest receives on, and otherwise zero.
    direction: u16,
    /// Whether one used descriptor stands for a whole batch (2.8.8).
    returns_batches: bool,
}

#[inline(always)]
fn fields(word: u64) -> (u32, u16, u16) {
    (word as u32, (word >> 32) as u16, (word >> 48) as u16)
}

/// Whether these flags make a descriptor available on the lap of `position`.
#[inline(always)]
fn is_available(flags: u16, position: u16) -> bool {
    flags & (AVAIL | USED) == if position & WRAP != 0 { AVAIL } else { USED }
}

#[inline(always)]
fn used_flags(position: u16) -> u16 {
    if position & WRAP != 0 {
        AVAIL | USED
    } else {
        0
    }
}

#[inline(always)]
fn used_word(flags: u16, id: u16, len: u32) -> u64 {
    u64::from(flags) << 48 | u64::from(id) << 32 | u64::from(len)
}

impl Packed {
    /// `None` if some part is misaligned or not in `memory`. Without a `position`, the ring shows it.
    pub(super) fn new(
        memory: &GuestMemory,
        at: Addresses,
        size: u16,
        features: Features,
        direction: u16,
        position: Option<u16>,
    ) -> Option<Packed> {
        let mut ring = Packed {
            descriptors: memory.words(at.descriptors, 2 * usize::from(size))?,
            driver_event: memory.words(at.driver, 1)?,
            device_event: memory.words(at.device, 2)?,
            size,
            next: 0,
            direction,
            returns_batches: features.is_in_order() && direction == 0,
        };
        ring.next = position.unwrap_or_else(|| ring.recover());
        Some(ring)
    }

    #[inline(always)]
    fn descriptor(&self, position: u16) -> &[AtomicU64; 2] {
        &self.descriptors.as_chunks().0[usize::from(position & !WRAP)]
    }

    /// `distance` must be at most the ring's size.
    #[inline(always)]
    fn after(&self, position: u16, distance: u16) -> u16 {
        let index = (position & !WRAP) + distance;
        match index.checked_sub(self.size) {
            Some(index) => index | !position & WRAP,
            None => index | position & WRAP,
        }
    }

    fn before(&self, position: u16, distance: u16) -> u16 {
        self.after(position ^ WRAP, self.size - distance)
    }

    #[inline(always)]
    fn mark_used(&self, position: u16, id: u16, len: u32) {
        let flags = used_flags(position) | self.direction;
        self.descriptor(position)[1].store(used_word(flags, id, len), Release);
    }

    /// Every slot's flags at one moment, as nearly as a driver that is running allows.
    fn settled_flags(&self) -> Vec<u16> {
        let read = || {
            (0..self.size)
                .map(|index| fields(self.descriptor(index)[1].load(Acquire)).2)
                .collect::<Vec<_>>()
        };
        let mut flags = read();
        for _ in 0..16 {
            if std::mem::replace(&mut flags, read()) == flags {
                break;
            }
        }
        flags
    }

    /// Finds the position, and returns the elements of a batch that a crash cut short.
    fn recover(&self) -> u16 {
        let flags = self.settled_flags();
        // A slot's AVAIL bit is the wrap counter of the lap in which it was last written. Memory that is
        // still zero reads as used on the lap before the first.
        let position =
            |index: usize| index as u16 | if flags[index] & AVAIL != 0 { WRAP } else { 0 };
        let on_newest_lap = |index: &usize| (flags[*index] ^ flags[0]) & AVAIL == 0;
        let oldest = (0..flags.len())
            .find(|index| !on_newest_lap(index))
            .unwrap_or(0);
        let mut newest_first = (oldest..flags.len()).chain(0..oldest).rev();
        let Some(last) = newest_first
            .find(|index| !is_available(flags[*index], position(*index)))
            .map(position)
        else {
            return position(oldest);
        };

        let (batch_len, mut id, _) = fields(self.descriptor(last)[1].load(Relaxed));
        let unreturned = |distance| {
            let position = self.before(last, distance);
            let (_, id, flags) = fields(self.descriptor(position)[1].load(Acquire));
            (position, id, flags, is_available(flags, position))
        };
        if !self.returns_batches {
            for (position, own_id, flags, is_unreturned) in (1..self.size).map(unreturned) {
                // A chain's id is in its last descriptor.
                id = if is_unreturned && flags & NEXT != 0 {
                    id
                } else {
                    own_id
                };
                if is_unreturned {
                    self.mark_used(position, id, 0);
                }
            }
        } else if (2..=self.size.into()).contains(&batch_len)
            && let (first, _, _, true) = unreturned(batch_len as u16 - 1)
        {
            self.mark_used(first, id, 0);
        }
        self.after(last, 1)
    }

    /// Takes a chain or an indirect table, of which `walk` bounds the length. Returns its id and slots.
    #[inline(never)]
    fn follow(
        &self,
        mut address: u64,
        mut word: u64,
        walk: &mut Walk<'_, '_>,
    ) -> Result<(u16, u16), Fault> {
        for slots in 1..=self.size {
            let (len, id, flags) = fields(word);
            if flags & INDIRECT != 0 {
                let table = walk.table(address, len, flags)?;
                for index in 0..table.len() / DESCRIPTOR_LEN {
                    let [address, word] = table_entry(table, index)?;
                    // Only the direction means anything here (2.8.7). DPDK marks the header of a frame that
                    // it sends as writable, which is harmless to read.
                    walk.add(address, word as u32, fields(word).2 & self.direction)?;
                }
            } else {
                walk.add(address, len, flags)?;
            }
            if flags & NEXT == 0 {
                return Ok((id, slots));
            }
            [address, word] = self
                .descriptor(self.after(self.next, slots))
                .each_ref()
                .map(|word| word.load(Relaxed));
        }
        Err(Fault::Chain)
    }

    /// Whether the driver wants a signal now that the `slots` before the position have been returned.
    #[inline(always)]
    fn wants_signal(&self, slots: u16) -> bool {
        let event = self.driver_event[0].load(Relaxed);
        let (event, flags, index) = (event as u16, (event >> 16) as u16 & 3, self.next & !WRAP);
        if flags != SIGNAL_AT_POSITION {
            return flags != NO_SIGNALS;
        }
        let laps_behind = u16::from((event ^ self.next) & WRAP != 0);
        has_passed(
            (event & !WRAP).wrapping_sub(laps_behind * self.size),
            index.wrapping_sub(slots),
            index,
        )
    }
}

impl Ring for Packed {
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
        Ok(is_available(
            fields(self.descriptor(self.next)[1].load(Acquire)).2,
            self.next,
        ))
    }

    #[inline(always)]
    fn prefetch(&mut self, count: usize) -> Result<(), Fault> {
        let first = usize::from(self.next & !WRAP);
        for index in (first..first + count).step_by(4) {
            // The guest's empty buffers are there already, and each of their descriptors will be written.
            if self.direction == 0 {
                prefetch(&self.descriptors, 2 * index);
            } else {
                prefetch_to_write(&self.descriptors, 2 * index);
            }
        }
        Ok(())
    }

    /// They end with the lap.
    #[inline(always)]
    fn singles(&self, direction: u16) -> impl Iterator<Item = (u64, u32, u16)> {
        let rest = &self.descriptors.as_chunks::<2>().0[usize::from(self.next & !WRAP)..];
        let wanted = direction | if self.next & WRAP != 0 { AVAIL } else { USED };
        rest.iter().map_while(move |[address, word]| {
            let (len, id, flags) = fields(word.load(Acquire));
            (flags & (AVAIL | USED | NEXT | WRITE | INDIRECT) == wanted)
                .then(|| (address.load(Relaxed), len, id))
        })
    }

    #[inline(always)]
    fn skip(&mut self, count: u16) {
        self.next = self.after(self.next, count);
    }

    #[inline(always)]
    fn take(&mut self, walk: &mut Walk<'_, '_>) -> Result<Option<Element>, Fault> {
        let (position, [address, word]) = (self.next, self.descriptor(self.next));
        let word = word.load(Acquire);
        let (len, id, flags) = fields(word);
        if !is_available(flags, position) {
            return Ok(None);
        }
        let (id, slots) = if flags & (NEXT | INDIRECT) == 0 {
            walk.add(address.load(Relaxed), len, flags)
                .map(|()| (id, 1))?
        } else {
            self.follow(address.load(Relaxed), word, walk)?
        };
        self.next = self.after(position, slots);
        Ok(Some(Element {
            id,
            slots,
            written: 0,
        }))
    }

    #[inline(always)]
    fn publish(&mut self, elements: &[Element]) -> bool {
        // A peer can offer a slot again before it has been returned, so the sum is bounded here.
        let slots = elements
            .iter()
            .map(|element| u32::from(element.slots))
            .sum::<u32>()
            .min(self.size.into()) as u16;
        if !self.returns_batches {
            let (descriptors, size, direction) = (
                self.descriptors.as_chunks::<2>().0,
                self.size,
                self.direction,
            );
            let (mut index, mut flags) = (self.next & !WRAP, used_flags(self.next) | direction);
            let mut mark_previous = |id, len| {
                if index == 0 {
                    (index, flags) = (size, flags ^ (AVAIL | USED));
                }
                index -= 1;
                descriptors[usize::from(index)][1].store(used_word(flags, id, len), Release);
            };
            for element in elements.iter().rev() {
                (1..element.slots).for_each(|_| mark_previous(element.id, 0));
                mark_previous(element.id, element.written);
            }
        } else if let Some(last) = elements.last() {
            // Drivers ignore the length of what they sent, so the last slot's can say where the batch began.
            if slots > 1 {
                self.mark_used(self.before(self.next, 1), last.id, slots.into());
            }
            self.mark_used(self.before(self.next, slots), last.id, 0);
        }
        fence(SeqCst);
        self.wants_signal(slots)
    }

    fn want_signals(&mut self, wanted: bool) {
        self.device_event[1].store(if wanted { 0 } else { NO_SIGNALS }, Relaxed);
    }
}
