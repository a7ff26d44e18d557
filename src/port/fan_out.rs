//! Spreads one source over several workers by ingress port, as an adapter's queues would.
//!
//! The feeder copies each frame into a block for its worker. Blocks circulate through a pair of
//! bounded queues, so only the feeder ever waits, and each port's frames stay in order.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

use super::block::Block;
use super::pace::Pacer;
use super::queues::{PortError, Receive, RxStatus};
use crate::capture::MAX_FRAME;
use crate::frame::{Batch, Nanos};
use crate::queue::Queue;
use crate::sys::Waker;

const BLOCKS_A_WORKER: usize = 8;
/// Frames read between two deliveries, which bounds how far one worker runs ahead of another.
const FRAMES_A_ROUND: usize = 4096;

const POLL_PERIOD: Nanos = 200_000;

struct Channel {
    full: Queue<Block>,
    /// Only the feeder pops this, and it has room for every block, so a worker's push never spins.
    empty: ArrayQueue<Block>,
    waker: Waker,
    closed: AtomicBool,
    /// The feeder's thread, which is woken when a block comes back.
    feeder: OnceLock<Thread>,
}

/// The end that reads the source. Dropping it tells the workers that nothing more will come.
pub(crate) struct Feeder {
    channels: Vec<(Arc<Channel>, Option<Block>)>,
    /// Whether every batch is delivered at once, for a stream whose next read may take any time.
    pub(crate) prompt: bool,
    /// Whether the first worker gets every frame, which keeps the order between ports.
    pub(crate) in_order: bool,
}

/// One worker's part of the source.
pub(crate) struct FedInput {
    channel: Arc<Channel>,
    block: Option<Block>,
    next: usize,
    /// Holds frames back until they are due.
    pub(crate) pacer: Option<Pacer>,
}

pub(crate) fn fan_out(workers: usize) -> io::Result<(Feeder, Vec<FedInput>)> {
    let mut channels = Vec::new();
    for _ in 0..workers {
        let (full, empty) = (
            Queue::new(BLOCKS_A_WORKER),
            ArrayQueue::new(BLOCKS_A_WORKER),
        );
        while empty
            .push(Block::with_room(MAX_FRAME as usize, FRAMES_A_ROUND))
            .is_ok()
        {}
        channels.push((
            Arc::new(Channel {
                full,
                empty,
                waker: Waker::new()?,
                closed: AtomicBool::new(false),
                feeder: OnceLock::new(),
            }),
            None,
        ));
    }
    let inputs = channels
        .iter()
        .map(|(channel, _)| FedInput {
            channel: channel.clone(),
            block: None,
            next: 0,
            pacer: None,
        })
        .collect();
    Ok((
        Feeder {
            channels,
            prompt: false,
            in_order: false,
        },
        inputs,
    ))
}

impl Channel {
    fn deliver(&self, block: &mut Option<Block>) {
        if let Some(block) = block.take() {
            // The queue has room for every block there is.
            let _ = self.full.push(block);
            self.waker.wake();
        }
    }
}

impl Feeder {
    /// Reads `source` to its end, or until `stop` is set.
    pub(crate) fn feed(
        mut self,
        source: &mut dyn Receive,
        stop: &AtomicBool,
    ) -> Result<(), PortError> {
        let workers = if self.in_order {
            1
        } else {
            self.channels.len()
        };
        let mut undelivered = 0;
        for (channel, _) in &self.channels {
            channel.feeder.get_or_init(thread::current);
        }
        while !stop.load(Ordering::Relaxed) {
            let mut batch = Batch::new();
            let status = source.receive(0, &mut batch)?;
            for frame in batch.iter() {
                let (channel, block) = &mut self.channels[frame.ingress.index() % workers];
                while !block.as_mut().is_some_and(|block| block.push(frame)) {
                    channel.deliver(block);
                    *block = channel.empty.pop();
                    if block.is_none() {
                        if stop.load(Ordering::Relaxed) {
                            return Ok(());
                        }
                        thread::park_timeout(Duration::from_millis(100));
                    }
                }
            }
            if status == RxStatus::Finished {
                break;
            }
            undelivered += batch.len();
            if self.prompt || undelivered >= FRAMES_A_ROUND {
                self.channels
                    .iter_mut()
                    .for_each(|(channel, block)| channel.deliver(block));
                undelivered = 0;
            }
        }
        Ok(())
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        for (channel, block) in &mut self.channels {
            channel.deliver(block);
            channel.closed.store(true, Ordering::Release);
            channel.waker.wake();
        }
    }
}

impl Receive for FedInput {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        if let Some(mut block) = self.block.take_if(|block| self.next == block.len()) {
            block.clear();
            let _ = self.channel.empty.push(block);
            if let Some(feeder) = self.channel.feeder.get() {
                feeder.unpark();
            }
        }
        if self
            .pacer
            .as_ref()
            .is_some_and(|pacer| pacer.has_ended(now))
        {
            return Ok(RxStatus::Finished);
        }
        let mut closed = false;
        if self.block.is_none() {
            self.channel.waker.reset();
            closed = self.channel.closed.load(Ordering::Acquire);
            (self.block, self.next) = (self.channel.full.pop(), 0);
        }
        let Some(block) = &self.block else {
            return Ok(if closed {
                RxStatus::Finished
            } else {
                // A silent pipe must not outlast the duration.
                let has_end = self
                    .pacer
                    .as_ref()
                    .is_some_and(|pacer| pacer.end() != Nanos::MAX);
                if has_end {
                    RxStatus::Until(now + POLL_PERIOD)
                } else {
                    RxStatus::Waiting
                }
            });
        };
        block.lend(self.next, 0, batch);
        let status = self
            .pacer
            .as_mut()
            .map_or(RxStatus::More, |pacer| pacer.keep_due(now, batch));
        self.next += batch.len();
        Ok(status)
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.channel.waker.as_fd())
    }
}
