//! A memif ring: a header with two indices, then descriptors of 16 bytes.
//!
//! The client always advances `head`, with frames or with empty buffers, and the server `tail`.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, fence};

use arrayvec::ArrayVec;

use crate::frame::shared::{SharedBytes, prefetch, prefetch_to_write};
use crate::frame::{BATCH, Frame, FrameSet, OffloadSet};
use crate::port::counters::{Loss, PortCounters};
use crate::port::peer::{
    Chains, Fault, Intake, LONGEST_CHAIN, LONGEST_IN_RUN, Run, RxQueue, Scatter, TxQueue, write_run,
};
use crate::sys::eventfd::Eventfd;
use crate::sys::shared_memory::{SharedMemory, Words};

const COOKIE: u32 = 0x03e3_1f20;
const HEADER_LEN: u32 = 128;
/// The header's fields, as indices of 16-bit words.
const FLAGS: usize = 2;
const HEAD: usize = 3;
const TAIL: usize = 32;
/// In the ring's flags: the receiver polls.
const NO_SIGNALS: u16 = 1;
/// In a descriptor's flags: the frame goes on in the next buffer.
const NEXT: u64 = 1;
/// A barrier before the ring's flags are read keeps a signal from being missed by a peer that is just going to
/// sleep, and makes the worker wait for all its writes. A peer that has polled for this many batches gets none,
/// which is all that it ever gets from DPDK.
const BARRIERS: u32 = 4096;
/// The size of a client's buffers, which is what DPDK and VPP expect by default.
const BUFFER_LEN: u32 = 2048;
/// One more cache line keeps the starts of the buffers from sharing a few cache sets.
const BUFFER_STRIDE: u32 = BUFFER_LEN + 64;

/// A client sends the shortest frames from buffers of this size, which lie side by side behind the others.
/// That takes far fewer pages, and lets both processors fetch ahead.
const SHORT_BUFFER_LEN: u32 = 64;

pub(super) fn ring_len(log2_size: u8) -> u32 {
    (HEADER_LEN + (16 << log2_size)).next_multiple_of(HEADER_LEN)
}

pub(super) fn buffers_len(log2_size: u8) -> u32 {
    (BUFFER_STRIDE + SHORT_BUFFER_LEN) << log2_size
}

#[derive(Clone, Copy)]
pub(super) struct RingLayout {
    pub(super) region: u16,
    pub(super) offset: u32,
    pub(super) log2_size: u8,
    pub(super) to_server: bool,
}

/// The ring's own memory, and this side's place in it.
struct Slots {
    header: Words<AtomicU16>,
    /// Two words each: the flags, region and length, then the offset.
    descriptors: Words<AtomicU64>,
    size: u16,
    /// For a client, where its buffers start: one for each slot.
    own_buffers: Option<u32>,
    /// How far the slots that this side may use reach beyond the peer's index.
    lead: u16,
    next: u16,
    /// The end of those slots, when the peer's index was last read. That is done rarely, since its cache
    /// line is the peer's.
    end: u16,
}

pub(in crate::port) struct Ring {
    slots: Slots,
    regions: Arc<[Arc<SharedMemory>]>,
    /// Where `slots.next` stood when this side last moved its index.
    published: u16,
    event: Eventfd,
    /// The batches that have yet to be followed by a barrier.
    barriers: u32,
}

impl Slots {
    /// The number of slots to use. The index is read again only if fewer than `wanted` are known of.
    #[inline(always)]
    fn count(&mut self, wanted: u16) -> Result<u16, Fault> {
        if self.end.wrapping_sub(self.next) < wanted {
            self.end = self.header[if self.own_buffers.is_some() {
                TAIL
            } else {
                HEAD
            }]
            .load(Acquire)
            .wrapping_add(self.lead);
        }
        Some(self.end.wrapping_sub(self.next))
            .filter(|count| *count <= self.size)
            .ok_or(Fault::Index)
    }

    #[inline(always)]
    fn slot(&self, position: u16) -> usize {
        usize::from(position & (self.size - 1))
    }

    #[inline(always)]
    fn descriptor(&self, position: u16) -> &[AtomicU64; 2] {
        &self.descriptors.as_chunks().0[self.slot(position)]
    }

    /// The next `count` descriptors, or those of them that come before the ring's end.
    #[inline(always)]
    fn ahead(&self, count: u16) -> &[[AtomicU64; 2]] {
        let rest = &self.descriptors.as_chunks().0[self.slot(self.next)..];
        rest.get(..count.into()).unwrap_or(rest)
    }

    /// Takes up to a batch of frames, whatever their chains.
    #[inline(never)]
    fn take_chains<'a>(
        &mut self,
        regions: &'a [Arc<SharedMemory>],
        chains: &mut Chains<'a>,
    ) -> Result<(), Fault> {
        let (mut next, mut len, mut find) = (self.next, 0, buffer_finder(regions));
        while next != self.end && !chains.is_full() {
            let descriptor = self.descriptor(next);
            let [word, offset] = descriptor.each_ref().map(|word| word.load(Relaxed));
            let buffer = find([word, offset])?;
            prefetch(buffer, 0);
            chains.push(buffer)?;
            len += buffer.len();
            next = next.wrapping_add(1);
            if word & NEXT == 0 {
                chains.end(std::mem::take(&mut len));
            } else if next == self.end {
                return Err(Fault::Chain);
            } else {
                // Some releases of DPDK set this flag and never clear it.
                descriptor[0].store(word & !NEXT, Relaxed);
            }
        }
        self.next = next;
        Ok(())
    }

    /// The descriptor of a client's empty buffer.
    #[inline(always)]
    fn own_descriptor(&self, first: u32, position: u16) -> [u64; 2] {
        [
            u64::from(BUFFER_LEN) << 32,
            u64::from(first + self.slot(position) as u32 * BUFFER_STRIDE),
        ]
    }

    #[inline(always)]
    fn lines(&self, count: u16) -> impl Iterator<Item = usize> {
        (0..count + 3).step_by(4).map(move |ahead| {
            2 * self.slot(self.next.wrapping_add(ahead.min(count.saturating_sub(1))))
        })
    }
}

/// Finds a descriptor's buffer. It keeps the last one's region at hand.
#[inline(always)]
fn buffer_finder<'a>(
    regions: &'a [Arc<SharedMemory>],
) -> impl FnMut([u64; 2]) -> Result<&'a SharedBytes, Fault> {
    let (mut index, mut region): (usize, &SharedBytes) = (usize::MAX, &[]);
    #[inline(always)]
    move |[word, offset]| {
        if std::mem::replace(&mut index, usize::from((word >> 16) as u16)) != index {
            region = regions.get(index).ok_or(Fault::Address)?;
        }
        let rest = region.get(offset as u32 as usize..);
        rest.and_then(|rest| rest.get(..(word >> 32) as usize))
            .ok_or(Fault::Address)
    }
}

/// An empty buffer's descriptor, once `len` bytes have been written into it.
#[inline(always)]
fn filled_with([word, offset]: [u64; 2], len: usize, flags: u64) -> [u64; 2] {
    [(len as u64) << 32 | word & 0xffff_0000 | flags, offset]
}

#[inline(always)]
fn store(descriptor: &[AtomicU64; 2], [word, offset]: [u64; 2]) {
    descriptor[0].store(word, Relaxed);
    descriptor[1].store(offset, Relaxed);
}

impl Ring {
    fn new(
        regions: Arc<[Arc<SharedMemory>]>,
        layout: RingLayout,
        own_buffers: Option<u32>,
        event: Eventfd,
    ) -> Option<(Ring, Words<AtomicU32>)> {
        let (region, offset, size) = (
            regions.get(usize::from(layout.region))?,
            layout.offset as usize,
            1u16 << layout.log2_size,
        );
        let slots = Slots {
            header: region.words(offset, HEADER_LEN as usize / 2)?,
            descriptors: region.words(offset + HEADER_LEN as usize, 2 * usize::from(size))?,
            size,
            own_buffers,
            lead: if own_buffers.is_some() && layout.to_server {
                size
            } else {
                0
            },
            next: 0,
            end: 0,
        };
        let cookie = region.words(offset, 1)?;
        Some((
            Ring {
                slots,
                regions,
                published: 0,
                barriers: BARRIERS,
                event,
            },
            cookie,
        ))
    }

    /// `None` if the ring is misaligned, is not within its region, or lacks its cookie.
    pub(super) fn of_server(
        regions: Arc<[Arc<SharedMemory>]>,
        layout: RingLayout,
        event: Eventfd,
    ) -> Option<Ring> {
        let (ring, cookie) = Ring::new(regions, layout, None, event)?;
        (cookie[0].load(Acquire) == COOKIE).then_some(ring)
    }

    /// Sets up a ring in memory that is still zero.
    pub(super) fn of_client(
        region: Arc<SharedMemory>,
        layout: RingLayout,
        buffers: u32,
        event: Eventfd,
    ) -> Option<Ring> {
        let (ring, cookie) = Ring::new([region].into(), layout, Some(buffers), event)?;
        cookie[0].store(COOKIE, Release);
        Some(ring)
    }

    /// Gives the server all the buffers of a client's ring.
    pub(super) fn offer_buffers(&mut self) {
        self.published = self.slots.next.wrapping_sub(self.slots.size);
        self.release();
    }
}

impl RxQueue for Ring {
    #[inline]
    fn poll(&mut self) -> Result<bool, Fault> {
        Ok(self.slots.count(1)? > 0)
    }

    fn take<'a>(&'a mut self, intake: &mut Intake<'a, '_>) -> Result<(), Fault> {
        let (slots, mut run) = (&mut self.slots, Run::new());
        let count = slots.count(BATCH as u16)?.min(BATCH as u16);
        slots
            .lines(count)
            .for_each(|line| prefetch(&slots.descriptors, line));
        let mut find = buffer_finder(&self.regions);
        for descriptor in slots.ahead(count) {
            let [word, offset] = [descriptor[0].load(Relaxed), descriptor[1].load(Relaxed)];
            if word & NEXT != 0 || word >> 32 > LONGEST_IN_RUN as u64 {
                break;
            }
            run.push(find([word, offset])?);
        }
        if run.is_empty() {
            let mut chains = Chains::new();
            slots.take_chains(&self.regions, &mut chains)?;
            intake.push_chains(chains.iter(), 0, OffloadSet::default());
        } else {
            slots.next = slots.next.wrapping_add(run.len() as u16);
            run.iter().for_each(|buffer| prefetch(buffer, 0));
            intake.push_chains(
                run.iter().map(std::slice::from_ref),
                0,
                OffloadSet::default(),
            );
        }
        Ok(())
    }

    fn release(&mut self) {
        let slots = &self.slots;
        let first = std::mem::replace(&mut self.published, slots.next);
        let Some(buffers) = slots.own_buffers else {
            return slots.header[TAIL].store(slots.next, Release);
        };
        for position in (0..slots.next.wrapping_sub(first)).map(|ahead| first.wrapping_add(ahead)) {
            store(
                slots.descriptor(position),
                slots.own_descriptor(buffers, position),
            );
        }
        slots.header[HEAD].store(slots.next.wrapping_add(slots.size), Release);
    }

    fn want_signals(&mut self, wanted: bool) {
        self.slots.header[FLAGS].store(if wanted { 0 } else { NO_SIGNALS }, Relaxed);
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.event.as_fd())
    }
}

impl Slots {
    /// The descriptor of an empty buffer, for a frame of `len` bytes.
    #[inline(always)]
    fn empty_at(&self, position: u16, len: usize) -> [u64; 2] {
        match self.own_buffers {
            Some(buffers) if len <= SHORT_BUFFER_LEN as usize => {
                let first = buffers + u32::from(self.size) * BUFFER_STRIDE;
                [
                    u64::from(SHORT_BUFFER_LEN) << 32,
                    u64::from(first + self.slot(position) as u32 * SHORT_BUFFER_LEN),
                ]
            }
            Some(buffers) => self.own_descriptor(buffers, position),
            None => self
                .descriptor(position)
                .each_ref()
                .map(|word| word.load(Relaxed)),
        }
    }
}

impl Ring {
    /// Sends the first frames, for as long as each fits one buffer. Returns whether there was any.
    #[inline(always)]
    fn send_run(
        &mut self,
        frames: &[Frame<'_>],
        pending: &mut FrameSet,
        counters: &mut PortCounters,
    ) -> Result<bool, Fault> {
        let (slots, mut run) = (&mut self.slots, Run::new());
        let count = slots.count(pending.len() as u16)?.min(pending.len() as u16);
        slots
            .lines(count)
            .for_each(|line| prefetch_to_write(&slots.descriptors, line));
        let (mut find, mut filled) = (buffer_finder(&self.regions), ArrayVec::<_, BATCH>::new());
        let descriptors = slots.ahead(count);
        for (ahead, frame) in (0..descriptors.len() as u16).zip(pending.of(frames)) {
            let empty = slots.empty_at(slots.next.wrapping_add(ahead), frame.len());
            let buffer = find(empty)?;
            if frame.len() > buffer.len() {
                break;
            }
            run.push(buffer);
            filled.push(filled_with(empty, frame.len(), 0));
        }
        run.iter().for_each(|buffer| prefetch_to_write(buffer, 0));
        write_run(&run, 0, frames, pending, counters);
        for (descriptor, words) in descriptors.iter().zip(&filled) {
            store(descriptor, *words);
        }
        slots.next = slots.next.wrapping_add(run.len() as u16);
        Ok(!run.is_empty())
    }

    /// Sends the first frame in as many buffers as it takes. Returns false if those have yet to be offered.
    #[inline(never)]
    fn send_chain(
        &mut self,
        frames: &[Frame<'_>],
        pending: &mut FrameSet,
        counters: &mut PortCounters,
    ) -> Result<bool, Fault> {
        let Some((position, frame)) = pending.positions().zip(pending.of(frames)).next() else {
            return Ok(false);
        };
        let (slots, mut find, mut left) =
            (&mut self.slots, buffer_finder(&self.regions), frame.len());
        let most = slots.size.min(LONGEST_CHAIN as u16);
        let mut buffers = ArrayVec::<_, LONGEST_CHAIN>::new();
        let mut filled = ArrayVec::<_, LONGEST_CHAIN>::new();
        for ahead in 0..slots.count(most)?.min(most) {
            let empty = slots.empty_at(slots.next.wrapping_add(ahead), frame.len());
            let buffer = find(empty)?;
            let len = buffer.len().min(left);
            left -= len;
            buffers.push(buffer);
            filled.push(filled_with(empty, len, if left > 0 { NEXT } else { 0 }));
            if left == 0 {
                Scatter::new(&buffers).write_frame(frame);
                for words in filled {
                    store(slots.descriptor(slots.next), words);
                    slots.next = slots.next.wrapping_add(1);
                }
                counters.count_sent(frame);
                *pending = *pending & !FrameSet::only(position);
                return Ok(true);
            }
        }
        let is_too_big = buffers.len() == usize::from(most);
        if is_too_big {
            counters.count_lost(Loss::TooBig, 1);
            *pending = *pending & !FrameSet::only(position);
        }
        Ok(is_too_big)
    }
}

impl TxQueue for Ring {
    fn send(
        &mut self,
        frames: &[Frame<'_>],
        pending: &mut FrameSet,
        counters: &mut PortCounters,
    ) -> Result<bool, Fault> {
        while !pending.is_empty()
            && (self.send_run(frames, pending, counters)?
                || self.send_chain(frames, pending, counters)?)
        {}
        let slots = &self.slots;
        if std::mem::replace(&mut self.published, slots.next) != slots.next {
            slots.header[if slots.own_buffers.is_some() {
                HEAD
            } else {
                TAIL
            }]
            .store(slots.next, Release);
            if self.barriers > 0 {
                self.barriers -= 1;
                fence(SeqCst);
            }
            if slots.header[FLAGS].load(Relaxed) & NO_SIGNALS == 0 {
                self.barriers = BARRIERS;
                self.event.signal();
            }
        }
        Ok(true)
    }
}
