//! The driver's side of one virtqueue, split or packed (virtio 1.2, 2.7 and 2.8).

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::vhost::{EVENT_INDEX, GUEST_ADDRESS, IN_ORDER, PACKED};
use super::{Memory, event, signal};

pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;
/// Each queue's share of the memory: its three parts, and then its buffers.
const AREA: usize = 4 << 20;
const BUFFERS: usize = 0x3_0000;

/// An offset in the memory, and a length.
pub type Buffer = (usize, usize);

struct Element {
    id: u16,
    slots: usize,
    buffers: Vec<Buffer>,
}

pub struct Virtqueue {
    memory: Arc<Memory>,
    features: u64,
    pub size: usize,
    /// Where its three parts are.
    pub descriptors: usize,
    pub driver: usize,
    pub device: usize,
    pub kick: OwnedFd,
    pub call: Arc<OwnedFd>,
    /// The signals sent on `kick`.
    pub kicks: u64,
    /// These count from the start, and never wrap.
    pub slots_offered: usize,
    slots_used: usize,
    elements_offered: usize,
    elements_used: usize,
    out: VecDeque<Element>,
    next_buffer: usize,
}

impl Virtqueue {
    pub fn new(memory: Arc<Memory>, index: usize, size: usize, features: u64) -> Virtqueue {
        Virtqueue {
            memory,
            features,
            size,
            descriptors: index * AREA,
            driver: index * AREA + 0x1_0000,
            device: index * AREA + 0x2_0000,
            kick: event(),
            call: Arc::new(event()),
            kicks: 0,
            slots_offered: 0,
            slots_used: 0,
            elements_offered: 0,
            elements_used: 0,
            out: VecDeque::new(),
            next_buffer: BUFFERS,
        }
    }

    fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    pub fn free_slots(&self) -> usize {
        self.size - (self.slots_offered - self.slots_used)
    }

    /// Buffers are used again after a lap of the area, and have no alignment.
    pub fn allocate(&mut self, len: usize) -> Buffer {
        if self.next_buffer + len > AREA {
            self.next_buffer = BUFFERS;
        }
        self.next_buffer += len + 1;
        (self.descriptors + self.next_buffer - len - 1, len)
    }

    /// A descriptor's bytes, but for the last word. That is the flags in a packed ring, which go in last.
    fn encode(&self, (address, len, flags): (u64, u32, u16), link: u16) -> (Vec<u8>, u16) {
        let (third, last) = if self.has(PACKED) {
            (link, flags)
        } else {
            (flags, link)
        };
        let parts: [&[u8]; 3] = [
            &address.to_le_bytes(),
            &len.to_le_bytes(),
            &third.to_le_bytes(),
        ];
        (parts.concat(), last)
    }

    /// A packed ring's wrap counter, as its AVAIL and USED bits.
    fn lap_flags(&self, slot: usize, is_used: bool) -> u16 {
        let wrap = (slot / self.size).is_multiple_of(2);
        u16::from(wrap) << 7 | u16::from(wrap == is_used) << 15
    }

    pub fn offer(&mut self, buffers: Vec<Buffer>, direction: u16, is_indirect: bool) {
        let describe = |(number, (at, len)): (usize, &Buffer)| {
            let next = if number + 1 < buffers.len() { NEXT } else { 0 };
            (GUEST_ADDRESS + *at as u64, *len as u32, direction | next)
        };
        let mut chain: Vec<_> = buffers.iter().enumerate().map(describe).collect();
        if is_indirect {
            let (table, len) = self.allocate(16 * chain.len());
            for (number, entry) in chain.iter().enumerate() {
                let (bytes, last) = self.encode(*entry, number as u16 + 1);
                self.memory.write(
                    table + 16 * number,
                    &[&bytes[..], &last.to_le_bytes()].concat(),
                );
            }
            chain = vec![(GUEST_ADDRESS + table as u64, len as u32, INDIRECT)];
        }
        self.offer_chain(&chain);
        self.out.back_mut().unwrap().buffers = buffers;
    }

    /// Offers descriptors of any address, length and flags.
    pub fn offer_chain(&mut self, chain: &[(u64, u32, u16)]) {
        let (first, id) = (self.slots_offered, (self.slots_offered % self.size) as u16);
        for (number, (address, len, flags)) in chain.iter().copied().enumerate().rev() {
            let slot = first + number;
            let (bytes, last) = if self.has(PACKED) {
                self.encode((address, len, flags | self.lap_flags(slot, false)), id)
            } else {
                self.encode((address, len, flags), ((slot + 1) % self.size) as u16)
            };
            let at = self.descriptors + 16 * (slot % self.size);
            self.memory.write(at, &bytes);
            self.memory.set_u16(at + 14, last);
        }
        self.slots_offered += chain.len();
        self.out.push_back(Element {
            id,
            slots: chain.len(),
            buffers: Vec::new(),
        });
        let position = self.elements_offered;
        self.elements_offered += 1;
        let wants_kick = if self.has(PACKED) {
            self.memory.u16(self.device + 2) != 1
        } else {
            self.memory
                .set_u16(self.driver + 4 + 2 * (position % self.size), id);
            self.memory
                .set_u16(self.driver + 2, self.elements_offered as u16);
            match self.has(EVENT_INDEX) {
                true => self.memory.u16(self.device + 4 + 8 * self.size) == position as u16,
                false => self.memory.u16(self.device) & 1 == 0,
            }
        };
        if wants_kick {
            self.kicks += 1;
            signal(&self.kick);
        }
    }

    /// Marks the newest slot of a packed ring as used, as a switch does first when it returns a batch.
    pub fn mark_newest_used(&self, len: u32) {
        let slot = self.slots_offered - 1;
        let at = self.descriptors + 16 * (slot % self.size);
        self.memory.write(at + 8, &len.to_le_bytes());
        self.memory.set_u16(at + 14, self.lap_flags(slot, true));
    }

    /// Makes a packed ring look as it does between the writes of a chain that starts with the next slot.
    pub fn start_chain(&self) {
        let slot = self.slots_offered + 1;
        self.memory.set_u16(
            self.descriptors + 16 * (slot % self.size) + 14,
            self.lap_flags(slot, false),
        );
    }

    /// The id and length of the next used entry. It asks for a signal first, in case there is none.
    fn used_entry(&self) -> Option<(u16, u32)> {
        let memory = &self.memory;
        if self.has(PACKED) {
            let (index, flags) = (
                self.slots_used % self.size,
                self.lap_flags(self.slots_used, true),
            );
            if self.has(EVENT_INDEX) {
                memory.set_u16(self.driver, index as u16 | flags & 1 << 15);
                memory.set_u16(self.driver + 2, 2);
            }
            let at = self.descriptors + 16 * index;
            (memory.u16(at + 14) & 0x8080 == flags)
                .then(|| (memory.u16(at + 12), memory.u32(at + 8)))
        } else {
            memory.set_u16(self.driver + 4 + 2 * self.size, self.elements_used as u16);
            let at = self.device + 4 + 8 * (self.elements_used % self.size);
            (memory.u16(self.device + 2) != self.elements_used as u16)
                .then(|| (memory.u16(at), memory.u32(at + 4)))
        }
    }

    /// The bytes that the switch wrote into the next used element.
    pub fn take_used(&mut self) -> Option<Vec<u8>> {
        if self.out.is_empty() {
            return None;
        }
        let (id, len) = self.used_entry()?;
        loop {
            let element = self.out.pop_front().expect("a used id was never offered");
            self.slots_used += element.slots;
            self.elements_used += 1;
            if element.id == id {
                let mut left = len as usize;
                let read = |(at, room): &Buffer| {
                    let len = left.min(*room);
                    left -= len;
                    self.memory.read(*at, len)
                };
                return Some(
                    element
                        .buffers
                        .iter()
                        .map(read)
                        .collect::<Vec<_>>()
                        .concat(),
                );
            }
            assert!(self.has(IN_ORDER), "elements were skipped");
        }
    }
}
