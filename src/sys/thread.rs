//! Threads that run beside the workers.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::process;
use super::waker::Waker;

const PATIENCE: Duration = Duration::from_secs(3);

/// A thread that keeps off the workers' cores. Dropping this stops it, and waits for it.
pub(crate) struct ServiceThread {
    control: Arc<ServiceControl>,
    thread: Option<JoinHandle<()>>,
}

/// The service's own view of its thread.
pub(crate) struct ServiceControl {
    waker: Arc<Waker>,
    stopping: AtomicBool,
}

impl ServiceControl {
    /// Sleeps until a wake, until `descriptor` is readable, or for at most `timeout`. Returns false
    /// once the service is to end.
    pub(crate) fn sleep(&self, descriptor: Option<BorrowedFd<'_>>, timeout: Duration) -> bool {
        if !self.stopping.load(Ordering::Acquire) {
            self.waker.wait(descriptor, timeout);
        }
        !self.stopping.load(Ordering::Acquire)
    }
}

impl ServiceThread {
    pub(crate) fn spawn(
        name: &str,
        worker_cores: &[usize],
        serve: impl FnOnce(&ServiceControl) + Send + 'static,
    ) -> io::Result<ServiceThread> {
        ServiceThread::woken_by(Arc::new(Waker::new()?), name, worker_cores, serve)
    }

    /// Like [`ServiceThread::spawn`], for a service that others wake.
    pub(crate) fn woken_by(
        waker: Arc<Waker>,
        name: &str,
        worker_cores: &[usize],
        serve: impl FnOnce(&ServiceControl) + Send + 'static,
    ) -> io::Result<ServiceThread> {
        let control = Arc::new(ServiceControl {
            waker,
            stopping: AtomicBool::new(false),
        });
        let (own, worker_cores) = (control.clone(), worker_cores.to_vec());
        let thread = thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || {
                process::keep_off(&worker_cores);
                serve(&own);
            })?;
        Ok(ServiceThread {
            control,
            thread: Some(thread),
        })
    }

    fn stop(&self) {
        self.control.stopping.store(true, Ordering::Release);
        self.control.waker.wake();
    }

    /// Stops a thread that another program can hold in a system call, and leaves it behind if that takes long.
    pub(crate) fn stop_or_detach(&mut self) {
        self.stop();
        let start = Instant::now();
        while self
            .thread
            .as_ref()
            .is_some_and(|thread| !thread.is_finished())
        {
            if start.elapsed() > PATIENCE {
                self.thread = None;
            }
            thread::sleep(Duration::from_micros(200));
        }
    }
}

impl Drop for ServiceThread {
    fn drop(&mut self) {
        self.stop();
        if let Some(thread) = self.thread.take() {
            // A panic has been printed already, and this may be running because of another.
            let _ = thread.join();
        }
    }
}
