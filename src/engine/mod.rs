//! Pinned workers, all running the one loop on the one table.

mod worker;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub(crate) use worker::{Observer, Worker};

use crate::port::{Notes, PortError};
use crate::sys::{Bell, process};
use crate::telemetry::Stats;

/// Running workers.
pub(crate) struct Engine {
    workers: Vec<JoinHandle<Finished>>,
    bells: Vec<Arc<Bell>>,
    stop: Arc<AtomicBool>,
    started: Instant,
}

struct Finished {
    worker: Worker,
    result: Result<(), PortError>,
    unpinned: Option<usize>,
    at: Instant,
}

/// What the workers did, together.
pub(crate) struct Outcome {
    pub(crate) stats: Stats,
    pub(crate) notes: Notes,
    pub(crate) elapsed: Duration,
}

impl Engine {
    /// Runs each worker on its core until its sources end or `stop` is set. A worker that fails
    /// sets `stop`.
    pub(crate) fn start(
        workers: Vec<Worker>,
        cores: &[usize],
        stop: Arc<AtomicBool>,
    ) -> io::Result<Engine> {
        let mut engine = Engine {
            workers: Vec::new(),
            bells: Vec::new(),
            stop,
            started: Instant::now(),
        };
        let starter = thread::current();
        for (number, mut worker) in workers.into_iter().enumerate() {
            let (core, stop, bell, starter) = (
                cores.get(number).copied(),
                engine.stop.clone(),
                Arc::new(Bell::new()?),
                starter.clone(),
            );
            engine.bells.push(bell.clone());
            engine.workers.push(
                thread::Builder::new()
                    .name(format!("worker-{number}"))
                    .spawn(move || {
                        let unpinned = core.filter(|core| !process::pin_to(*core));
                        let result = worker.run(&stop, &bell);
                        stop.fetch_or(result.is_err(), Ordering::Relaxed);
                        starter.unpark();
                        Finished {
                            worker,
                            result,
                            unpinned,
                            at: Instant::now(),
                        }
                    })?,
            );
        }
        Ok(engine)
    }

    /// Waits at most `patience` for all workers to end; says whether they have.
    pub(crate) fn wait(&self, patience: Duration) -> bool {
        if self.stop.load(Ordering::Relaxed) {
            self.bells.iter().for_each(|bell| bell.ring());
        }
        let deadline = Instant::now() + patience;
        let mut nap = patience;
        while !self.workers.iter().all(JoinHandle::is_finished) {
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                return false;
            };
            thread::park_timeout(left.min(nap));
            // A worker wakes this thread a moment before it has ended.
            nap = Duration::from_millis(1);
        }
        true
    }

    pub(crate) fn join(self) -> Result<Outcome, PortError> {
        let mut outcome = Outcome {
            stats: Stats::new(0),
            notes: Notes::default(),
            elapsed: Duration::ZERO,
        };
        let join = |worker: JoinHandle<_>| {
            worker
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        let finished: Vec<Finished> = self.workers.into_iter().map(join).collect();
        for Finished {
            mut worker,
            result,
            unpinned,
            at,
        } in finished
        {
            result?;
            // With no rival for the table any more, what was left undone for that reason gets done.
            worker.settle();
            worker.add_to(&mut outcome.stats, &mut outcome.notes);
            outcome.elapsed = outcome.elapsed.max(at - self.started);
            outcome.notes.warnings.extend(unpinned.map(|core| format!("a worker could not be pinned to core {core}, and ran wherever the system put it")));
        }
        Ok(outcome)
    }
}
