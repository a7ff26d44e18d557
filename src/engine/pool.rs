//! The workers of one switch: starting their threads, reaching them, and waiting for their end.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tracing::warn;

use super::mailbox::Mailbox;
use super::protocols::ProtocolRunner;
use super::worker::Worker;
use crate::port::PortError;
use crate::sync::lock;
use crate::sys::{ServiceThread, process};

/// Reaches the workers before, during and after their run.
#[derive(Clone)]
pub(crate) struct WorkerPool(Arc<[Mailbox<Worker>]>);

impl WorkerPool {
    pub(crate) fn new(workers: impl Iterator<Item = io::Result<Worker>>) -> io::Result<WorkerPool> {
        workers
            .map(|worker| Mailbox::new(worker?))
            .collect::<io::Result<_>>()
            .map(WorkerPool)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Has one worker run `function`, which must be brief and neither allocate nor free, and waits for
    /// that. Returns `state` as the function left it.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        worker: usize,
        state: T,
        function: fn(&mut Worker, &mut T),
    ) -> T {
        self.0[worker].call(state, function)
    }

    /// Calls each worker in turn, passing the state on.
    pub(crate) fn call_all<T: Send + 'static>(
        &self,
        state: T,
        function: fn(&mut Worker, &mut T),
    ) -> T {
        (0..self.len()).fold(state, |state, worker| self.call(worker, state, function))
    }

    /// Starts the thread on which a live switch's protocols run. The first worker sends their frames.
    pub(crate) fn start_protocols(
        &self,
        protocols: Arc<ProtocolRunner>,
        cores: &[usize],
    ) -> io::Result<ServiceThread> {
        let pool = self.clone();
        self.call(0, (), |worker, ()| worker.serve_protocols());
        protocols.spawn(cores, move || pool.wake(0))
    }

    /// Waits until the first worker has made a whole pass, and so has sent what the protocols had for it.
    pub(crate) fn await_pass(&self) {
        for _ in 0..2 {
            self.call(0, (), |_, ()| {});
        }
    }

    fn wake(&self, worker: usize) {
        self.0[worker].waker.wake();
    }

    /// Runs each worker, on its core if `cores` has one, until its input ends or `stop` is set. A
    /// worker that fails sets `stop`.
    pub(crate) fn start(
        &self,
        cores: &[usize],
        stop: &Arc<AtomicBool>,
    ) -> io::Result<WorkerThreads> {
        let (running, all_ended) = mpsc::channel();
        let mut threads = WorkerThreads {
            pool: self.clone(),
            stop: stop.clone(),
            threads: Vec::new(),
            all_ended,
        };
        for number in 0..self.len() {
            let guard = ExitGuard {
                pool: self.clone(),
                number,
                stop: stop.clone(),
                _running: running.clone(),
            };
            let core = cores.get(number).copied();
            match thread::Builder::new()
                .name(format!("worker-{number}"))
                .spawn(move || guard.run(core))
            {
                Ok(thread) => threads.threads.push(thread),
                Err(error) => {
                    threads.stop();
                    return Err(error);
                }
            }
        }
        Ok(threads)
    }
}

/// Announces the end of a worker's thread, even in a panic.
struct ExitGuard {
    pool: WorkerPool,
    number: usize,
    stop: Arc<AtomicBool>,
    _running: Sender<()>,
}

impl ExitGuard {
    /// Returns when the worker ended.
    fn run(self, core: Option<usize>) -> Result<Instant, PortError> {
        if let Some(core) = core.filter(|core| !process::pin_to(*core)) {
            warn!(
                "a worker could not be pinned to core {core}, and runs wherever the system puts it"
            );
        }
        let mailbox = &self.pool.0[self.number];
        let mut worker = lock(&mailbox.parked)
            .take()
            .expect("a pool is started once");
        // After a panic in a supplied queue, the worker must still hand its queues back.
        let result = catch_unwind(AssertUnwindSafe(|| worker.run(&self.stop, mailbox)))
            .unwrap_or_else(|_| Err(PortError::new("a worker has panicked")));
        self.stop.fetch_or(result.is_err(), Ordering::Relaxed);
        *lock(&mailbox.parked) = Some(worker);
        result.map(|()| Instant::now())
    }
}

impl Drop for ExitGuard {
    fn drop(&mut self) {
        self.stop.fetch_or(thread::panicking(), Ordering::Relaxed);
        self.pool.0[self.number]
            .has_ended
            .store(true, Ordering::Release);
    }
}

/// The threads of a pool that has been started.
pub(crate) struct WorkerThreads {
    pool: WorkerPool,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<Instant, PortError>>>,
    /// Nothing is sent here; it disconnects when the last worker ends.
    all_ended: Receiver<()>,
}

impl WorkerThreads {
    pub(crate) fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
        (0..self.pool.len()).for_each(|worker| self.pool.wake(worker));
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Waits at most `timeout` for all workers to end, and returns whether they have.
    pub(crate) fn wait(&self, timeout: Duration) -> bool {
        // A signal handler can set the flag, but cannot wake a worker that sleeps.
        if self.is_stopping() {
            self.stop();
        }
        self.all_ended.recv_timeout(timeout) == Err(RecvTimeoutError::Disconnected)
    }

    /// Returns when the last worker ended, or the first worker's fault.
    pub(crate) fn join(self) -> Result<Instant, PortError> {
        let join = |thread: JoinHandle<_>| {
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        let results: Vec<_> = self.threads.into_iter().map(join).collect();
        let ends = results.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(ends.into_iter().max().unwrap_or_else(Instant::now))
    }
}
