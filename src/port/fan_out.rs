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
use super::{PortError, Receive, RxStatus};
use crate::capture::MAX_FRAME;
use crate::frame::{Batch, Nanos};
use crate::sys::Waker;

const BLOCKS_A_WORKER: usize = 8;
/// Frames read between two deliveries, which bounds how far one worker runs ahead of another.
const FRAMES_A_ROUND: usize = 4096;

struct Lane {
    full: ArrayQueue<Block>,
    empty: ArrayQueue<Block>,
    waker: Waker,
    closed: AtomicBool,
    /// Woken when a block comes back.
    feeder: OnceLock<Thread>,
}

/// The end that reads the source. Dropping it tells the workers that nothing more will come.
pub(crate) struct Feeder {
    lanes: Vec<(Arc<Lane>, Option<Block>)>,
    /// Delivers every batch at once, for a stream whose next read may take any time.
    pub(crate) prompt: bool,
}

/// One worker's share.
pub(crate) struct Share {
    lane: Arc<Lane>,
    block: Option<Block>,
    next: usize,
    /// Holds frames back until they are due.
    pub(crate) pacer: Option<Pacer>,
}

pub(crate) fn fan_out(workers: usize) -> io::Result<(Feeder, Vec<Share>)> {
    let mut lanes = Vec::new();
    for _ in 0..workers {
        let (full, empty) = (
            ArrayQueue::new(BLOCKS_A_WORKER),
            ArrayQueue::new(BLOCKS_A_WORKER),
        );
        while empty
            .push(Block::with_room(MAX_FRAME as usize, FRAMES_A_ROUND))
            .is_ok()
        {}
        lanes.push((
            Arc::new(Lane {
                full,
                empty,
                waker: Waker::new()?,
                closed: AtomicBool::new(false),
                feeder: OnceLock::new(),
            }),
            None,
        ));
    }
    let shares = lanes
        .iter()
        .map(|(lane, _)| Share {
            lane: lane.clone(),
            block: None,
            next: 0,
            pacer: None,
        })
        .collect();
    Ok((
        Feeder {
            lanes,
            prompt: false,
        },
        shares,
    ))
}

impl Lane {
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
        let (workers, mut undelivered) = (self.lanes.len(), 0);
        for (lane, _) in &self.lanes {
            lane.feeder.get_or_init(thread::current);
        }
        while !stop.load(Ordering::Relaxed) {
            let mut batch = Batch::new();
            let supply = source.receive(0, &mut batch)?;
            for frame in &batch {
                let (lane, block) = &mut self.lanes[frame.ingress.index() % workers];
                while !block.as_mut().is_some_and(|block| block.push(frame)) {
                    lane.deliver(block);
                    *block = lane.empty.pop();
                    if block.is_none() {
                        if stop.load(Ordering::Relaxed) {
                            return Ok(());
                        }
                        thread::park_timeout(Duration::from_millis(100));
                    }
                }
            }
            if supply == RxStatus::Finished {
                break;
            }
            undelivered += batch.len();
            if self.prompt || undelivered >= FRAMES_A_ROUND {
                self.lanes
                    .iter_mut()
                    .for_each(|(lane, block)| lane.deliver(block));
                undelivered = 0;
            }
        }
        Ok(())
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        for (lane, block) in &mut self.lanes {
            lane.deliver(block);
            lane.closed.store(true, Ordering::Release);
            lane.waker.wake();
        }
    }
}

impl Receive for Share {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        if let Some(mut block) = self.block.take_if(|block| self.next == block.len()) {
            block.clear();
            let _ = self.lane.empty.push(block);
            self.lane.feeder.get().into_iter().for_each(Thread::unpark);
        }
        let mut closed = false;
        if self.block.is_none() {
            self.lane.waker.reset();
            closed = self.lane.closed.load(Ordering::Acquire);
            (self.block, self.next) = (self.lane.full.pop(), 0);
        }
        let Some(block) = &self.block else {
            return Ok(if closed {
                RxStatus::Finished
            } else {
                RxStatus::Waiting
            });
        };
        block.lend(self.next, 0, batch);
        let due = self
            .pacer
            .as_mut()
            .and_then(|pacer| pacer.keep_due(now, batch));
        self.next += batch.len();
        Ok(due.map_or(RxStatus::More, RxStatus::Until))
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.lane.waker.as_fd())
    }
}
