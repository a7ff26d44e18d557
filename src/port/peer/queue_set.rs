//! The queues of a port's present connection, shared between its thread and the workers.
//!
//! Whoever uses a queue takes it out of its slot, and then owns it. A worker that finds a slot empty
//! goes on without it; only the port's thread ever waits for one.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use crossbeam_utils::CachePadded;
use crossbeam_utils::atomic::AtomicCell;

use super::fault::Fault;
use super::slot::Slot;
use crate::frame::{OffloadSet, PortId};
use crate::sys::{Poller, Waker};

/// In each direction, so that a set of queues is one word.
pub(crate) const MOST_QUEUES: usize = 64;
/// The MTU of a peer that states none.
pub(super) const LARGEST_MTU: u32 = 65_535;

const _: () = assert!(
    AtomicCell::<Option<Fault>>::is_lock_free() && AtomicCell::<OffloadSet>::is_lock_free()
);

/// What wakes one of the port's receivers: its queues' descriptors, and a change of its queues.
pub(super) struct Wakeups {
    pub(super) poller: Poller,
    pub(super) waker: Waker,
}

pub(super) struct QueueSet<R, T> {
    pub(super) port: PortId,
    pub(super) rx: [CachePadded<Slot<R>>; MOST_QUEUES],
    pub(super) tx: [CachePadded<Slot<T>>; MOST_QUEUES],
    /// The queues that workers are to use, a bit each.
    pub(super) rx_enabled: AtomicU64,
    pub(super) tx_enabled: AtomicU64,
    /// The offloads that the peer finishes itself, and the longest payload that it takes otherwise.
    pub(super) offloads: AtomicCell<OffloadSet>,
    pub(super) mtu: AtomicU32,
    /// One for each worker.
    pub(super) wakeups: Box<[Wakeups]>,
    /// The frames that were too long, had a bad offload header, or were on a disabled queue.
    pub(super) refused: AtomicU64,
    pub(super) fault: AtomicCell<Option<Fault>>,
    /// Wakes the port's thread.
    pub(super) waker: Arc<Waker>,
}

impl<R, T> QueueSet<R, T> {
    pub(super) fn new(port: PortId, workers: usize) -> io::Result<Arc<QueueSet<R, T>>> {
        let wakeups = |_| {
            let (poller, waker) = (Poller::new()?, Waker::new()?);
            poller.add_edge_triggered(waker.as_fd())?;
            Ok(Wakeups { poller, waker })
        };
        Ok(Arc::new(QueueSet {
            port,
            rx: std::array::from_fn(|_| CachePadded::default()),
            tx: std::array::from_fn(|_| CachePadded::default()),
            rx_enabled: AtomicU64::new(0),
            tx_enabled: AtomicU64::new(0),
            offloads: AtomicCell::default(),
            mtu: AtomicU32::new(LARGEST_MTU),
            wakeups: (0..workers).map(wakeups).collect::<io::Result<_>>()?,
            refused: AtomicU64::new(0),
            fault: AtomicCell::new(None),
            waker: Arc::new(Waker::new()?),
        }))
    }

    /// The receiver that serves a queue. Ports start at different ones, so that single queues spread too.
    pub(super) fn receiver_of(&self, queue: usize) -> usize {
        (self.port.index() + queue) % self.wakeups.len()
    }

    /// Stops all queues, and has the port's thread end the connection. The caller must still hold the
    /// faulty queue, so that the fault cannot be blamed on a later peer.
    #[cold]
    pub(super) fn fail(&self, fault: Fault) {
        self.rx_enabled.store(0, Ordering::Release);
        self.tx_enabled.store(0, Ordering::Release);
        self.fault.store(Some(fault));
        self.waker.wake();
    }
}
