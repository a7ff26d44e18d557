//! Pinned workers, all running the one loop on the one table.

mod crew;
mod path;
mod retag;
mod worker;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

pub(crate) use crew::Crew;
pub(crate) use path::{MirrorFiles, Observer, Watch};
pub(crate) use worker::{Timing, Worker};

use self::crew::Post;
use crate::frame::Nanos;
use crate::port::{Notes, PortError};
use crate::sys::process;
use crate::telemetry::Stats;

/// Running workers.
pub(crate) struct Engine {
    threads: Vec<JoinHandle<Finished>>,
    crew: Crew,
    stop: Arc<AtomicBool>,
    started: Instant,
}

struct Finished {
    result: Result<(), PortError>,
    unpinned: Option<usize>,
    at: Instant,
}

/// What the workers did, together.
pub(crate) struct Outcome {
    pub(crate) stats: Stats,
    pub(crate) notes: Notes,
    pub(crate) elapsed: Duration,
    /// On the switch's clock.
    pub(crate) end: Nanos,
}

/// Announces the end of a worker's thread, however that comes.
struct Farewell<'a> {
    post: &'a Post,
    stop: &'a AtomicBool,
    starter: Thread,
}

impl Drop for Farewell<'_> {
    fn drop(&mut self) {
        self.stop.fetch_or(thread::panicking(), Ordering::Relaxed);
        self.post.ended.store(true, Ordering::Release);
        self.starter.unpark();
    }
}

impl Engine {
    /// Runs each worker on its core until its input ends or `stop` is set. A worker that fails
    /// sets `stop`.
    pub(crate) fn start(
        workers: Vec<Worker>,
        cores: &[usize],
        stop: Arc<AtomicBool>,
    ) -> io::Result<Engine> {
        let crew = Crew(
            workers
                .iter()
                .map(|_| Post::new())
                .collect::<io::Result<_>>()?,
        );
        let (started, mut threads) = (Instant::now(), Vec::new());
        for (number, mut worker) in workers.into_iter().enumerate() {
            let (core, stop, crew, starter) = (
                cores.get(number).copied(),
                stop.clone(),
                crew.clone(),
                thread::current(),
            );
            let work = move || {
                let post = &crew.0[number];
                let _farewell = Farewell {
                    post,
                    stop: &stop,
                    starter,
                };
                let unpinned = core.filter(|core| !process::pin_to(*core));
                let result = worker.run(&stop, post);
                stop.fetch_or(result.is_err(), Ordering::Relaxed);
                *post.retired.lock().unwrap_or_else(PoisonError::into_inner) = Some(worker);
                Finished {
                    result,
                    unpinned,
                    at: Instant::now(),
                }
            };
            threads.push(
                thread::Builder::new()
                    .name(format!("worker-{number}"))
                    .spawn(work)?,
            );
        }
        Ok(Engine {
            threads,
            crew,
            stop,
            started,
        })
    }

    pub(crate) fn crew(&self) -> Crew {
        self.crew.clone()
    }

    /// Waits at most `patience` for all workers to end; says whether they have.
    pub(crate) fn wait(&self, patience: Duration) -> bool {
        if self.stop.load(Ordering::Relaxed) {
            self.crew.0.iter().for_each(|post| post.waker.wake());
        }
        let deadline = Instant::now() + patience;
        while !self
            .crew
            .0
            .iter()
            .all(|post| post.ended.load(Ordering::Acquire))
        {
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                return false;
            };
            thread::park_timeout(left);
        }
        true
    }

    pub(crate) fn join(self) -> Result<Outcome, PortError> {
        let join = |thread: JoinHandle<_>| {
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        let finished: Vec<Finished> = self.threads.into_iter().map(join).collect();
        let mut outcome = Outcome {
            stats: Stats::new(),
            notes: Notes::default(),
            elapsed: Duration::ZERO,
            end: 0,
        };
        for Finished {
            result,
            unpinned,
            at,
        } in finished
        {
            result?;
            outcome.elapsed = outcome.elapsed.max(at - self.started);
            outcome.notes.warnings.extend(unpinned.map(|core| format!("a worker could not be pinned to core {core}, and ran wherever the system put it")));
        }
        Ok(self.crew.visit_all(outcome, |worker, outcome| {
            // With no rival for the table any more, what was left undone for that reason gets done.
            worker.settle();
            outcome.end = outcome.end.max(worker.forwarder().now());
            worker.add_to(&mut outcome.stats);
            worker.add_notes(&mut outcome.notes);
        }))
    }
}
