//! The memory-mapped rings of AF_PACKET, after the kernel's `networking/packet_mmap.rst`.
//!
//! They are TPACKET_V2: version 3 holds frames back until a block fills or its timer fires. A
//! slot's status word says whether the kernel or this process owns the rest of the slot.

use std::cell::Cell;
use std::io;
use std::slice;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use libc::{
    TP_STATUS_AVAILABLE, TP_STATUS_KERNEL, TP_STATUS_SEND_REQUEST, TP_STATUS_USER, tpacket2_hdr,
};

use super::mapping::Mapping;
use super::packet::{PacketSocket, Tag, stripped_tag};
use crate::frame::OFFLOAD_HEADER;

/// The length of a receive slot, and of the smallest send slot.
const SLOT_LEN: usize = 2048;
const BLOCK_LEN: usize = 64 << 10;
const SLOT_HEADER_LEN: usize = size_of::<tpacket2_hdr>();
const MOST_SEND_SLOTS: usize = 512;
const MOST_SEND_BYTES: usize = 4 << 20;

/// The mapped slots of one ring. Slot numbers wrap around.
struct Slots {
    mapping: Mapping,
    /// Both are powers of two.
    count: usize,
    len: usize,
}

impl Slots {
    fn new(socket: &PacketSocket, ring: i32, count: usize, len: usize) -> io::Result<Slots> {
        socket.set(
            libc::PACKET_VERSION,
            [libc::tpacket_versions::TPACKET_V2 as u32],
        )?;
        let block = len.max(BLOCK_LEN);
        socket.set(
            ring,
            [block, count * len / block, len, count].map(|n| n as u32),
        )?;
        let mapping = Mapping::new(socket, 0, count * len)?;
        Ok(Slots {
            mapping,
            count,
            len,
        })
    }

    #[inline(always)]
    fn offset(&self, slot: usize) -> usize {
        (slot & (self.count - 1)) * self.len
    }

    #[inline(always)]
    fn start(&self, slot: usize) -> *mut u8 {
        self.mapping.at(self.offset(slot))
    }

    #[inline(always)]
    fn status(&self, slot: usize) -> &AtomicU32 {
        // SAFETY: each slot starts with its status, which neither side reaches in any other way.
        unsafe { self.mapping.atomic(self.offset(slot)) }
    }
}

pub(crate) struct ReceiveRing {
    slots: Slots,
    /// The slots from `returned` up to `next` are lent to the caller, and not yet back with the
    /// kernel.
    returned: usize,
    next: usize,
}

/// A received frame, borrowed from the slot that the kernel filled.
pub(crate) struct Arrival<'a> {
    /// The offload header, and as much of the frame as fitted.
    pub(crate) bytes: &'a mut [u8],
    pub(crate) tag: Option<Tag>,
    /// Whether the frame was too long for the slot.
    pub(crate) cut: bool,
    /// Whether the whole of a truncated frame can be read from the socket.
    pub(crate) queued: bool,
}

impl ReceiveRing {
    /// `slots` is a power of two, and at least 32.
    pub(crate) fn new(socket: &PacketSocket, slots: usize) -> io::Result<ReceiveRing> {
        socket.set(libc::PACKET_COPY_THRESH, [1])?;
        Ok(ReceiveRing {
            slots: Slots::new(socket, libc::PACKET_RX_RING, slots, SLOT_LEN)?,
            returned: 0,
            next: 0,
        })
    }

    /// Returns the slots of the last call to the kernel, and lends those that it has filled since.
    #[inline]
    pub(crate) fn arrivals(&mut self) -> impl Iterator<Item = Arrival<'_>> {
        while self.returned != self.next {
            self.slots
                .status(self.returned)
                .store(TP_STATUS_KERNEL, Release);
            self.returned = self.returned.wrapping_add(1);
        }
        let count = self.slots.count;
        let next = move || {
            let start = self.slots.start(self.next);
            let status = self.slots.status(self.next).load(Acquire);
            if status & TP_STATUS_USER == 0 {
                return None;
            }
            self.next = self.next.wrapping_add(1);
            // SAFETY: the status gives us the slot, which starts with this header.
            let header = unsafe { start.cast::<tpacket2_hdr>().read() };
            let first = usize::from(header.tp_mac)
                .saturating_sub(OFFLOAD_HEADER)
                .clamp(SLOT_HEADER_LEN, SLOT_LEN);
            let len = (header.tp_snaplen as usize + OFFLOAD_HEADER).min(SLOT_LEN - first);
            Some(Arrival {
                // SAFETY: the range lies in the slot behind its header. A slot is lent once, and
                // goes back to the kernel only in a later call, when this borrow has ended.
                bytes: unsafe { slice::from_raw_parts_mut(start.add(first), len) },
                tag: stripped_tag(status, header.tp_vlan_tpid, header.tp_vlan_tci),
                cut: header.tp_snaplen < header.tp_len,
                queued: status & libc::TP_STATUS_COPY != 0,
            })
        };
        std::iter::from_fn(next).take(count)
    }
}

/// A transmit ring. The kernel sends only within a `send` call on the socket, which this ring's
/// owner makes, so between calls a slot that the kernel has not taken can be changed or withdrawn.
pub(crate) struct SendRing {
    slots: Slots,
    /// The slots from `first` up to `next` have been filled and are not known to be taken.
    first: usize,
    next: usize,
    /// The slots before this one are known to have come back from the kernel.
    oldest: Cell<usize>,
}

impl SendRing {
    const OVERHEAD: usize = SLOT_HEADER_LEN + OFFLOAD_HEADER;

    /// The longest frame that a ring holds if it was made for `longest`.
    pub(crate) fn capacity_for(longest: usize) -> usize {
        (longest + SendRing::OVERHEAD)
            .next_power_of_two()
            .max(SLOT_LEN)
            - SendRing::OVERHEAD
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.slots.len - SendRing::OVERHEAD
    }

    pub(crate) fn new(socket: &PacketSocket, longest: usize) -> io::Result<SendRing> {
        let len = SendRing::capacity_for(longest) + SendRing::OVERHEAD;
        let count = MOST_SEND_SLOTS.min(MOST_SEND_BYTES / len);
        // Without this, one malformed slot would stop the ring for good.
        socket.set(libc::PACKET_LOSS, [1])?;
        Ok(SendRing {
            slots: Slots::new(socket, libc::PACKET_TX_RING, count, len)?,
            first: 0,
            next: 0,
            oldest: Cell::new(0),
        })
    }

    /// Fills the next slot, unless the kernel still has it or the frame is too long.
    #[inline]
    pub(crate) fn push(&mut self, header: &[u8; OFFLOAD_HEADER], frame: &[u8]) -> bool {
        if frame.len() > self.capacity()
            || self.slots.status(self.next).load(Acquire) != TP_STATUS_AVAILABLE
        {
            return false;
        }
        let start = self.slots.start(self.next).wrapping_add(SLOT_HEADER_LEN);
        // SAFETY: the status gives us the slot, and this is its part behind the slot's header.
        let room = unsafe { slice::from_raw_parts_mut(start, OFFLOAD_HEADER + frame.len()) };
        room[..OFFLOAD_HEADER].copy_from_slice(header);
        room[OFFLOAD_HEADER..].copy_from_slice(frame);
        self.set_len(self.next, room.len());
        self.slots
            .status(self.next)
            .store(TP_STATUS_SEND_REQUEST, Release);
        self.next = self.next.wrapping_add(1);
        true
    }

    #[inline]
    fn set_len(&mut self, slot: usize, len: usize) {
        let header = self.slots.start(slot).cast::<tpacket2_hdr>();
        // SAFETY: the slot starts with this header, and the kernel is not sending from it.
        unsafe { (*header).tp_len = len as u32 };
    }

    /// Returns how many of the filled slots the kernel has not taken. They are the last ones
    /// filled.
    #[inline]
    pub(crate) fn untaken(&mut self) -> usize {
        while self.first != self.next
            && self.slots.status(self.first).load(Acquire) != TP_STATUS_SEND_REQUEST
        {
            self.first = self.first.wrapping_add(1);
        }
        self.next.wrapping_sub(self.first)
    }

    /// Whether the kernel has finished with every frame that it took.
    pub(crate) fn is_idle(&self) -> bool {
        let unknown = self
            .first
            .wrapping_sub(self.oldest.get())
            .min(MOST_SEND_SLOTS);
        let is_held = |back: &usize| {
            self.slots
                .status(self.first.wrapping_sub(*back))
                .load(Acquire)
                != TP_STATUS_AVAILABLE
        };
        let held = (1..=unknown).rfind(is_held).unwrap_or(0);
        self.oldest.set(self.first.wrapping_sub(held));
        held == 0
    }

    /// Makes the kernel skip the first untaken slot, by giving it an invalid length.
    pub(crate) fn skip_first(&mut self) {
        if self.untaken() > 0 {
            self.set_len(self.first, 0);
        }
    }

    /// Takes back the untaken slots, so that filling resumes where the kernel will look.
    pub(crate) fn withdraw(&mut self) {
        for _ in 0..self.untaken() {
            self.next = self.next.wrapping_sub(1);
            self.slots
                .status(self.next)
                .store(TP_STATUS_AVAILABLE, Release);
        }
    }
}
