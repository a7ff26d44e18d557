//! Making a batch out of what a peer has sent.
//!
//! The switch judges only private bytes. A frame in shared memory has its head copied out, and that copy
//! is what leaves, followed by the tail straight from the sender's buffers. A frame for a group is copied
//! whole, since snooping and the protocols read all of it.

use bumpalo::Bump;

use super::chains::{LONGEST_CHAIN, MOST_BUFFERS, Scatter};
use crate::frame::shared::{self, SharedBytes, Tail};
use crate::frame::writable::{HEADROOM, WritableFrame};
use crate::frame::{
    Batch, Frame, LONGEST_FROM_PEER, Nanos, OFFLOAD_HEADER, Offload, OffloadSet, PortId,
};
use crate::port::buffer::{Arena, Room};

/// The private bytes of a frame: enough for two tags, IPv6 and TCP, and for a short frame whole.
const HEAD: usize = 128;
/// The virtio-net header, with its count of buffers.
const LONGEST_HEADER: usize = 12;

/// The memory that a batch borrows.
pub(super) struct Staging {
    heads: Arena,
    tails: Bump,
}

pub(in crate::port) struct Intake<'a, 'batch> {
    batch: &'batch mut Batch<'a>,
    heads: Room<'a>,
    tails: &'a Bump,
    now: Nanos,
    port: PortId,
    /// The frames that were taken from the queue and are not in the batch.
    pub(in crate::port) refused: u64,
}

impl Staging {
    pub(super) fn new() -> Staging {
        Staging {
            heads: Arena::new(),
            tails: Bump::with_capacity((MOST_BUFFERS + LONGEST_CHAIN) * size_of::<Tail<'_>>()),
        }
    }

    #[inline]
    pub(super) fn intake<'a, 'batch>(
        &'a mut self,
        batch: &'batch mut Batch<'a>,
        now: Nanos,
        port: PortId,
    ) -> Intake<'a, 'batch> {
        self.tails.reset();
        Intake {
            batch,
            heads: self.heads.room(),
            tails: &self.tails,
            now,
            port,
            refused: 0,
        }
    }
}

impl<'a> Intake<'a, '_> {
    pub(in crate::port) fn is_full(&self) -> bool {
        self.batch.is_full()
    }

    /// Adds a frame that is in private memory already. The batch must not be full.
    #[inline]
    pub(in crate::port) fn push(&mut self, data: &'a [u8]) {
        if data.len() > LONGEST_FROM_PEER {
            self.refused += 1;
        } else {
            self.batch.push(Frame::new(data, self.now, self.port));
        }
    }

    /// Fills the empty batch. Each chain has `header_len` bytes before its frame, which may ask for `offloads`.
    #[inline(always)]
    pub(in crate::port) fn push_chains<'chain>(
        &mut self,
        chains: impl Iterator<Item = &'chain [&'a SharedBytes]>,
        header_len: usize,
        offloads: OffloadSet,
    ) where
        'a: 'chain,
    {
        let (mut heads, now, port) = (std::mem::take(&mut self.heads), self.now, self.port);
        for chain in chains {
            if let [buffer] = chain
                && let Some((header, body)) = buffer.split_at_checked(header_len)
                && body.len() <= HEAD
                && (offloads.is_empty() || asks_nothing(header))
            {
                let buffer = heads.keep(HEADROOM + body.len());
                shared::read(body, buffer.get_mut(HEADROOM..).unwrap_or_default());
                self.batch
                    .push_writable(WritableFrame::new(buffer, now, port));
            } else if let Some(frame) = self.gather(chain, &mut heads, header_len, offloads) {
                self.batch.has_tails |= frame.frame().tail.is_some();
                self.batch.push_writable(frame);
            } else {
                self.refused += 1;
            }
        }
    }

    #[inline(never)]
    fn gather(
        &self,
        chain: &[&'a SharedBytes],
        heads: &mut Room<'a>,
        header_len: usize,
        offloads: OffloadSet,
    ) -> Option<WritableFrame<'a>> {
        let total: usize = chain.iter().map(|buffer| buffer.len()).sum();
        let len = total
            .checked_sub(header_len)
            .filter(|len| *len <= LONGEST_FROM_PEER)?;
        let (mut from, mut header) = (Scatter::new(chain), [0; LONGEST_HEADER]);
        from.read(header.get_mut(..header_len)?);
        let offload = match header.first_chunk::<OFFLOAD_HEADER>() {
            Some(header) if !offloads.is_empty() => {
                Offload::decode_untrusted(header, len, offloads)?
            }
            _ => Offload::default(),
        };

        let (head, rest) = heads
            .space()
            .get_mut(HEADROOM..HEADROOM + len)?
            .split_at_mut(len.min(HEAD));
        from.read(head);
        let (mut private, mut tail) = (head.len(), None);
        if rest.is_empty() || head[0] & 1 != 0 {
            from.read(rest);
            private = len;
        } else {
            for bytes in from.rest.iter().rev().chain([&from.current]) {
                tail = Some(&*self.tails.alloc(Tail { bytes, next: tail }));
            }
        }
        let buffer = heads.keep(HEADROOM + private);
        Some(
            WritableFrame::new(buffer, self.now, self.port).with(|frame| Frame {
                tail,
                offload: offload.checked(frame.data, len),
                wire_len: len as u32,
                ..frame
            }),
        )
    }
}

/// Whether a virtio-net header has no flags and no kind of segmentation.
#[inline(always)]
fn asks_nothing(header: &SharedBytes) -> bool {
    let mut start = [0; 2];
    shared::read(header, &mut start);
    start == [0; 2]
}
