//! One worker's way into a peer's queues.
//!
//! A frame goes straight into a queue if it can. If the queue is full or another thread has it, or if the
//! frame must first be finished, it goes through the backlog. Nobody waits for the peer.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrayvec::ArrayVec;

use super::backlog::Backlog;
use super::queue::TxQueue;
use super::queue_set::{MOST_QUEUES, QueueSet};
use crate::frame::finish::Segments;
use crate::frame::{Frame, FrameSet, LONGEST_FROM_PEER, Nanos, OffloadSet, flow_hash, ones};
use crate::port::counters::{Loss, PortCounters};
use crate::port::queues::{PortError, Transmit};
use crate::sys::clock;

/// A queue that takes nothing for this long has stalled, and frames no longer wait for it.
const PATIENCE: Nanos = 100_000_000;
/// An Ethernet header with one tag, which the MTU does not count.
const HEADER: usize = 18;

/// The queues that one worker sends on.
struct Outputs<R, T> {
    set: Arc<QueueSet<R, T>>,
    worker: usize,
    /// The enabled queues when `own` was worked out.
    enabled: u64,
    own: ArrayVec<u8, MOST_QUEUES>,
    /// The queues that were full at the last try, those of them that have stalled, and those with bytes
    /// left to push out.
    full: u64,
    stalled: u64,
    unflushed: u64,
}

impl<R, T: TxQueue> Outputs<R, T> {
    /// Workers share the queues out if there are enough, and otherwise share them.
    #[cold]
    fn choose_queues(&mut self, enabled: u64) {
        let sharers = self
            .set
            .wakeups
            .len()
            .min(enabled.count_ones() as usize)
            .max(1);
        self.own = ones(enabled)
            .skip(self.worker % sharers)
            .step_by(sharers)
            .map(|queue| queue as u8)
            .collect();
        (self.enabled, self.stalled, self.unflushed) = (enabled, 0, self.unflushed & enabled);
    }

    /// Returns the frames that are to wait. A flow keeps to one queue.
    #[inline]
    fn send(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> FrameSet {
        let enabled = self.set.tx_enabled.load(Ordering::Acquire);
        if enabled != self.enabled {
            self.choose_queues(enabled);
        }
        match self.own[..] {
            [queue] => self.send_on(queue.into(), frames, selection, counters),
            [] => {
                counters.count_lost(Loss::LinkDown, selection.len());
                FrameSet::EMPTY
            }
            _ => self.send_by_flow(frames, selection, counters),
        }
    }

    #[inline(never)]
    fn send_by_flow(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> FrameSet {
        let (mut shares, mut used) = ([FrameSet::EMPTY; MOST_QUEUES], 0u64);
        for (position, frame) in selection.positions().zip(selection.of(frames)) {
            let queue = self.own[usize::from(flow_hash(frame.data)) * self.own.len() / 256];
            shares[usize::from(queue)] |= FrameSet::only(position);
            used |= 1 << queue;
        }
        ones(used).fold(FrameSet::EMPTY, |left, queue| {
            left | self.send_on(queue, frames, shares[queue], counters)
        })
    }

    fn send_on(
        &mut self,
        index: usize,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> FrameSet {
        let (slot, bit, mut left) = (&self.set.tx[index % MOST_QUEUES], 1 << index, selection);
        if let Some(mut queue) = slot.take() {
            match queue.send(frames, &mut left, counters) {
                Ok(true) => self.unflushed &= !bit,
                Ok(false) => self.unflushed |= bit,
                Err(fault) => self.set.fail(fault),
            }
            slot.put(queue);
        }
        if left != selection {
            self.stalled &= !bit;
        }
        if left.is_empty() {
            self.full &= !bit;
        } else if self.stalled & bit != 0 {
            counters.count_lost(Loss::Full, std::mem::take(&mut left).len());
        } else {
            self.full |= bit;
        }
        left
    }
}

pub(super) struct PeerSender<R, T> {
    outputs: Outputs<R, T>,
    backlog: Backlog,
    /// Since when something has waited and nothing has left the backlog.
    stuck_since: Option<Nanos>,
    /// Room for a whole copy of a frame that is to be finished.
    scratch: Box<[u8]>,
}

impl<R, T: TxQueue> PeerSender<R, T> {
    pub(super) fn new(set: Arc<QueueSet<R, T>>, worker: usize) -> PeerSender<R, T> {
        PeerSender {
            outputs: Outputs {
                set,
                worker,
                enabled: 0,
                own: ArrayVec::new(),
                full: 0,
                stalled: 0,
                unflushed: 0,
            },
            backlog: Backlog::new(),
            stuck_since: None,
            scratch: vec![0; LONGEST_FROM_PEER + 4].into(),
        }
    }

    /// Puts a frame in the backlog, in a form that the peer takes. Each segment counts as a frame.
    fn hold(&mut self, frame: &Frame<'_>, limits: Limits, counters: &mut PortCounters) {
        if limits.admit(frame) {
            return match self.backlog.push(frame.len(), frame.offload) {
                Some(room) => frame.copy_to(room),
                None => counters.count_lost(Loss::Full, 1),
            };
        }
        let data = match self
            .scratch
            .get_mut(..frame.len())
            .filter(|_| frame.tail.is_some())
        {
            Some(whole) => {
                frame.copy_to(whole);
                whole
            }
            None => frame.data,
        };
        let fitted = frame.offload.fitted(data, limits.longest - HEADER);
        let offload = fitted.unwrap_or(frame.offload);
        let Some(segments) = Segments::for_device(data, offload, limits.offloads) else {
            return counters.count_lost(Loss::Error, 1);
        };
        if segments.longest_on_wire() > limits.longest {
            return counters.count_lost(Loss::TooBig, 1);
        }
        for segment in 0..segments.count() {
            match self
                .backlog
                .push(segments.len_of(segment), segments.offload_of(segment))
            {
                Some(room) => segments.write(segment, room),
                None => counters.count_lost(Loss::Full, 1),
            }
        }
    }

    #[inline]
    fn has_waiting(&self) -> bool {
        !self.backlog.is_empty() || self.outputs.unflushed & !self.outputs.stalled != 0
    }

    /// Sends from the backlog until a queue is full.
    #[inline(never)]
    fn drain(&mut self, counters: &mut PortCounters) {
        let (before, outputs) = (self.backlog.len(), &mut self.outputs);
        while !self.backlog.is_empty()
            && self
                .backlog
                .send_oldest(|frames| outputs.send(frames, FrameSet::first(frames.len()), counters))
        {
        }
        outputs.unflushed &= outputs.set.tx_enabled.load(Ordering::Acquire);
        for queue in ones(outputs.unflushed) {
            outputs.send_on(queue, &[], FrameSet::EMPTY, counters);
        }
        if self.backlog.len() < before || !self.has_waiting() {
            self.stuck_since = None;
            return;
        }
        let now = clock::now();
        if now - *self.stuck_since.get_or_insert(now) > PATIENCE {
            self.outputs.stalled |= self.outputs.full | self.outputs.unflushed;
            self.stuck_since = None;
        }
    }
}

/// What the peer takes as it is.
#[derive(Clone, Copy)]
struct Limits {
    offloads: OffloadSet,
    longest: usize,
}

impl Limits {
    #[inline(always)]
    fn admit(self, frame: &Frame<'_>) -> bool {
        if frame.offload.is_finished() {
            return frame.len() <= self.longest;
        }
        self.offloads.covers(frame.offload)
            && (frame.offload.is_segmented() || frame.len() <= self.longest)
    }
}

impl<R: Send, T: TxQueue> Transmit for PeerSender<R, T> {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        let set = &self.outputs.set;
        let limits = Limits {
            offloads: set.offloads.load(),
            longest: set.mtu.load(Ordering::Relaxed) as usize + HEADER,
        };
        if !self.backlog.is_empty() {
            self.drain(counters);
        }
        let is_special = |position: &usize| {
            frames
                .get(*position)
                .is_none_or(|frame| !limits.admit(frame))
        };
        let special = selection.positions().find(is_special);
        let direct = match special {
            _ if !self.backlog.is_empty() => FrameSet::EMPTY,
            Some(position) => selection & FrameSet::first(position),
            None => selection,
        };
        let mut left = selection & !direct;
        if !direct.is_empty() {
            left |= self.outputs.send(frames, direct, counters);
        }
        for frame in left.of(frames) {
            self.hold(frame, limits, counters);
        }
        if special.is_some() {
            self.drain(counters);
        }
        Ok(())
    }

    fn flush(&mut self, counters: &mut PortCounters) -> Result<bool, PortError> {
        // A stalled queue is no backlog, but the rest of its last frame must still leave.
        let is_empty = |sender: &Self| sender.backlog.is_empty() && sender.outputs.unflushed == 0;
        if !is_empty(self) {
            self.drain(counters);
        }
        Ok(is_empty(self))
    }

    fn has_backlog(&self) -> bool {
        self.has_waiting()
    }

    fn discard_backlog(&mut self, counters: &mut PortCounters) {
        counters.count_lost(Loss::LinkDown, self.backlog.len() as u64);
        while !self.backlog.is_empty() {
            self.backlog.send_oldest(|_| FrameSet::EMPTY);
        }
    }

    fn unsent_bytes(&self) -> usize {
        self.backlog.used_bytes()
    }
}
