//! One worker's share of a peer's queues, served in turn.
//!
//! While frames come, the peer is told not to signal, so neither side makes a system call.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use super::intake::Staging;
use super::moderation::Moderation;
use super::queue::RxQueue;
use super::queue_set::{MOST_QUEUES, QueueSet};
use crate::frame::{Batch, Nanos, ones};
use crate::port::queues::{PortError, Receive, RxStatus};

/// Polling goes on this long after signals have been asked for. DPDK's memif driver reads that request
/// with no barrier after adding a frame, and so can miss one that is made in the same instant.
const OVERLAP: Nanos = 10_000;

pub(super) struct PeerReceiver<R: RxQueue, T> {
    set: Arc<QueueSet<R, T>>,
    number: usize,
    /// The queues that this receiver serves, a bit each.
    own: u64,
    /// The queue after the last one that had frames.
    next: usize,
    /// The queue that was polled last. Taking it from its slot again would wait for this worker's writes to
    /// shared memory, so it is kept until another is polled, it is disabled, or the worker goes to sleep.
    held: Option<(usize, Box<R>)>,
    /// Whether the last batch borrows its buffers.
    lends_buffers: bool,
    /// Since when the peer has been asked to signal.
    signalled_since: Option<Nanos>,
    busy_poll: bool,
    moderation: Moderation,
    staging: Staging,
}

impl<R: RxQueue, T> PeerReceiver<R, T> {
    pub(super) fn new(
        set: Arc<QueueSet<R, T>>,
        number: usize,
        busy_poll: bool,
    ) -> PeerReceiver<R, T> {
        let own = (0..MOST_QUEUES)
            .filter(|queue| set.receiver_of(*queue) == number)
            .map(|queue| 1 << queue)
            .sum();
        PeerReceiver {
            set,
            number,
            own,
            next: 0,
            held: None,
            lends_buffers: false,
            signalled_since: None,
            busy_poll,
            moderation: Moderation::default(),
            staging: Staging::new(),
        }
    }

    #[inline]
    fn enabled(&self) -> u64 {
        self.set.rx_enabled.load(Ordering::Acquire) & self.own
    }

    /// Holds the next queue that has frames. Returns whether there is one.
    #[inline]
    fn hold_ready(&mut self) -> bool {
        let enabled = self.enabled();
        for distance in ones(enabled.rotate_right(self.next as u32)) {
            let index = (self.next + distance) % MOST_QUEUES;
            if self.held.as_ref().is_none_or(|(held, _)| *held != index) {
                self.put_back();
                self.held = self.set.rx[index].take().map(|queue| (index, queue));
            }
            match self.held.as_mut().map(|(_, queue)| queue.poll()) {
                Some(Ok(true)) => return true,
                Some(Err(fault)) => self.set.fail(fault),
                Some(Ok(false)) | None => {}
            }
        }
        if enabled == 0 {
            self.put_back();
        }
        false
    }

    /// Returns whether every queue has a descriptor.
    fn want_signals(&mut self, wanted: bool) -> bool {
        let mut all_signal = true;
        if let Some((_, queue)) = &mut self.held {
            queue.want_signals(wanted);
            all_signal = queue.descriptor().is_some();
        }
        for slot in ones(self.enabled()).map(|index| &self.set.rx[index]) {
            if let Some(mut queue) = slot.take() {
                queue.want_signals(wanted);
                all_signal &= queue.descriptor().is_some();
                slot.put(queue);
            }
        }
        all_signal
    }

    #[inline]
    fn return_buffers(&mut self) {
        if std::mem::take(&mut self.lends_buffers)
            && let Some((_, queue)) = &mut self.held
        {
            queue.release();
        }
    }

    fn put_back(&mut self) {
        if let Some((index, queue)) = self.held.take() {
            self.set.rx[index].put(queue);
        }
    }
}

impl<R: RxQueue, T: Send> Receive for PeerReceiver<R, T> {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        self.release();
        if self.moderation.is_paused(now) || !self.hold_ready() {
            return Ok(RxStatus::Waiting);
        }
        if self.signalled_since.take().is_some() {
            self.want_signals(false);
        }
        let queues = self.enabled().count_ones();
        let Some((index, queue)) = &mut self.held else {
            return Ok(RxStatus::Waiting);
        };
        (self.next, self.lends_buffers) = ((*index + 1) % MOST_QUEUES, true);
        let mut intake = self.staging.intake(batch, now, self.set.port);
        if let Err(fault) = queue.take(&mut intake) {
            self.set.fail(fault);
        }
        if intake.refused > 0 {
            self.set
                .refused
                .fetch_add(intake.refused, Ordering::Relaxed);
        }
        if !self.busy_poll {
            self.moderation.record(now, batch.len(), queues);
        }
        Ok(RxStatus::More)
    }

    fn release(&mut self) {
        self.return_buffers();
    }

    fn prepare_to_wait(&mut self, now: Nanos) -> bool {
        self.release();
        self.put_back();
        if self.busy_poll && self.enabled() != 0 || self.moderation.is_paused(now) {
            return false;
        }
        let Some(since) = self.signalled_since else {
            self.signalled_since = self.want_signals(true).then_some(now);
            fence(Ordering::SeqCst);
            return false;
        };
        if now < since + OVERLAP {
            return false;
        }
        // A signal may stand for a new queue, which has yet to be asked for its own.
        self.set.wakeups[self.number]
            .poller
            .wait(Duration::ZERO, |_| self.signalled_since = None);
        if self.signalled_since.is_none() {
            self.want_signals(false);
        }
        self.signalled_since.is_some()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.set.wakeups[self.number].poller.as_fd())
    }
}

impl<R: RxQueue, T> Drop for PeerReceiver<R, T> {
    fn drop(&mut self) {
        self.return_buffers();
        self.put_back();
    }
}
