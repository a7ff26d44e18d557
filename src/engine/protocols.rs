//! Running the protocols beside the workers.
//!
//! A live switch steps them on a thread of their own, which a worker wakes after a punt. A replay's
//! clock is its frames', so there the workers step them, and the result depends on no scheduling.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::bridge::{Bridge, Settings};
use crate::frame::{Nanos, PortId};
use crate::protocol::Protocols;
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
}

impl ProtocolRunner {
    pub(crate) fn new(bridge: Arc<Bridge>, protocols: Protocols) -> io::Result<ProtocolRunner> {
        Ok(ProtocolRunner {
            bridge,
            deadline: AtomicU64::new(protocols.deadline()),
            protocols: Mutex::new(protocols),
            waker: Arc::new(Waker::new()?),
        })
    }

    pub(crate) fn configure(&self, settings: &Settings) {
        self.with(|protocols| protocols.configure(&self.bridge, settings, clock::now()));
        self.wake();
    }

    pub(crate) fn on_link(&self, port: PortId, up: bool) {
        self.with(|protocols| protocols.on_link(&self.bridge, port, up, clock::now()));
        self.wake();
    }

    /// Starts a live switch's thread. `wake_worker` is called when there are frames to inject.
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
                    if self.bridge.control.has_injections() {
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
