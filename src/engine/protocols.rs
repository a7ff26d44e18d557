//! Running the protocols beside the workers.
//!
//! A live switch steps them on a thread of their own, which a worker wakes after a punt. A replay's
//! clock is its frames', so there the workers step them, and the result depends on no scheduling.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::bridge::{Bridge, Settings};
use crate::frame::{Mac, Nanos, PortId};
use crate::protocol::{BondStatus, Link, Protocols, TreeStatus};
use crate::sync::lock;
use crate::sys::{ServiceThread, Waker, clock};

/// How long the thread waits while the workers empty the queue of injected frames.
const INJECTION_PAUSE: Nanos = 200_000;

pub(crate) struct ProtocolRunner {
    bridge: Arc<Bridge>,
    /// No live worker takes this lock.
    protocols: Mutex<Protocols>,
    /// A copy of the protocols' deadline, which workers in a replay read for every batch.
    deadline: AtomicU64,
    waker: Arc<Waker>,
    /// In a replay, the time of the first frame. Its ports are all set up by then.
    replay_start: Option<Nanos>,
}

impl ProtocolRunner {
    pub(crate) fn new(
        bridge: Arc<Bridge>,
        protocols: Protocols,
        replay_start: Option<Nanos>,
    ) -> io::Result<ProtocolRunner> {
        Ok(ProtocolRunner {
            bridge,
            deadline: AtomicU64::new(protocols.deadline()),
            protocols: Mutex::new(protocols),
            waker: Arc::new(Waker::new()?),
            replay_start,
        })
    }

    fn now(&self) -> Nanos {
        self.replay_start.unwrap_or_else(clock::now)
    }

    pub(crate) fn set_default_address(&self, address: Mac) {
        self.with(|protocols| protocols.set_default_address(address));
    }

    pub(crate) fn prepare(&self, settings: &Settings) {
        self.with(|protocols| protocols.prepare(&self.bridge, settings, self.now()));
    }

    pub(crate) fn configure(&self, settings: &Settings) {
        self.with(|protocols| protocols.configure(&self.bridge, settings, self.now()));
        self.wake();
    }

    pub(crate) fn set_link(&self, port: PortId, link: Option<Link>) {
        self.with(|protocols| protocols.set_link(&self.bridge, port, link, self.now()));
        self.wake();
    }

    /// Puts in force what follows from the links so far, such as an edge port's forwarding.
    pub(crate) fn settle(&self) {
        self.with(|protocols| protocols.settle(&self.bridge, self.now()));
        self.wake();
    }

    pub(crate) fn tree_status(&self, name: &dyn Fn(PortId) -> String) -> TreeStatus {
        lock(&self.protocols).tree_status(name, self.now())
    }

    pub(crate) fn bond_statuses(&self, name: &dyn Fn(PortId) -> String) -> Vec<BondStatus> {
        lock(&self.protocols).bond_statuses(name)
    }

    /// Starts a live switch's thread. `wake_worker` is called when they have work for a worker.
    pub(super) fn spawn(
        self: Arc<Self>,
        worker_cores: &[usize],
        wake_worker: impl Fn() + Send + 'static,
    ) -> io::Result<ServiceThread> {
        ServiceThread::woken_by(
            self.waker.clone(),
            "protocols",
            worker_cores,
            move |control| {
                let mut pause = 0;
                while control.sleep(None, Duration::from_nanos(pause)) {
                    let now = clock::now();
                    self.step(now);
                    if self.bridge.control.has_requests() {
                        wake_worker();
                    }
                    pause = self.deadline().saturating_sub(now).max(INJECTION_PAUSE);
                }
            },
        )
    }

    /// `Nanos::MAX` if nothing will ever be due.
    #[inline]
    pub(super) fn deadline(&self) -> Nanos {
        self.deadline.load(Ordering::Relaxed)
    }

    pub(super) fn wake(&self) {
        self.waker.wake();
    }

    pub(super) fn step(&self, now: Nanos) {
        self.with(|protocols| protocols.step(&self.bridge, now));
    }

    fn with(&self, change: impl FnOnce(&mut Protocols)) {
        let mut protocols = lock(&self.protocols);
        change(&mut protocols);
        self.deadline.store(protocols.deadline(), Ordering::Relaxed);
    }
}
