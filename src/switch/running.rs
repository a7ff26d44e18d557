//! A switch's threads, from their start to its last summary.

use std::fmt;
use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::error::{Error, Result};
use super::handle::Handle;
use super::manager::{DeviceReport, Manager};
use super::{evpn, monitor};
use crate::bridge::{Forwarder, Rules};
use crate::engine::{Clock, WorkerThreads, table_memory};
use crate::frame::Nanos;
use crate::history::StateStore;
use crate::port::Receive;
use crate::sys::{ServiceThread, Waker, clock};
use crate::telemetry::Summary;

/// How often a thread that waits for the workers looks at the stop flag.
const TICK: Duration = Duration::from_millis(100);
/// How long a stopped switch waits for a worker that is stuck, as on a pipe.
const PATIENCE: Duration = Duration::from_secs(2);
/// How often a port that failed to open is tried again.
const RETRY_PERIOD: Duration = Duration::from_secs(1);

/// A running switch. It derefs to its [`Handle`].
///
/// Dropping it stops the workers and leaves every interface as it was found, but only
/// [`Switch::stop`] saves the table in a state folder.
pub struct Switch {
    pub(super) handle: Handle,
    pub(super) clock: Clock,
    /// In a replay, the time of the first frame, if there is one.
    pub(super) first_frame: Option<Nanos>,
    pub(super) stop: Arc<AtomicBool>,
    pub(super) state: Option<StateStore>,
    /// The devices' events and their waker, until the thread that handles them starts.
    pub(super) device_events: Option<(Receiver<DeviceReport>, Arc<Waker>)>,
    pub(super) workers: Option<WorkerThreads>,
    pub(super) services: Vec<ServiceThread>,
    /// Whether a worker would not end. Nothing that needs it is done then.
    pub(super) is_stuck: bool,
}

/// What a switch did, once it has stopped.
pub(crate) struct Finished {
    pub(crate) summary: Summary,
    /// What is wrong with its state folder.
    pub(crate) state_error: Option<Error>,
}

impl Switch {
    /// The handle, which can be cloned for other threads.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Waits at most `timeout` for the switch to end by itself, as it does when a port
    /// [fails](super::device::PortError). Returns whether it has; [`Switch::stop`] then tells why.
    pub fn wait(&self, timeout: Duration) -> bool {
        self.workers
            .as_ref()
            .is_none_or(|workers| workers.wait(timeout))
    }

    /// Switches the frames that have arrived, closes the ports, saves any state, and sums up.
    pub fn stop(self) -> Result<Summary> {
        if let Some(workers) = &self.workers {
            workers.stop();
        }
        let Finished {
            summary,
            state_error,
        } = self.finish(|| {})?;
        state_error.map_or(Ok(summary), Err)
    }

    /// Gives a worker an input, such as a capture, whose end is that worker's end.
    pub(crate) fn add_input(&self, worker: usize, input: Box<dyn Receive>) {
        self.shared
            .workers
            .call(worker, Some(input), |worker, input| {
                if let Some(input) = input.take() {
                    worker.add_receiver(None, input);
                }
            });
    }

    /// One more path through the bridge, whose frames go nowhere and count in no summary.
    pub(crate) fn spare_forwarder(&self) -> Result<Forwarder> {
        let rules = Rules::new(&self.shared.snapshot().layout.settings).map_err(Error::new)?;
        Ok(Forwarder::new(self.shared.bridge.clone(), Arc::new(rules)))
    }

    pub(crate) fn worker_cores(&self) -> &[usize] {
        &self.shared.worker_cores
    }

    /// Starts the threads of a switch that has been built.
    pub(crate) fn start(&mut self) -> Result {
        self.spawn_threads()
            .map_err(|error| Error::new(format!("cannot start the switch's threads: {error}")))
    }

    fn spawn_threads(&mut self) -> io::Result<()> {
        let Handle {
            shared,
            manager,
            sketch,
            ..
        } = self.handle.clone();
        let cores = &shared.worker_cores;
        self.services.push(monitor::spawn(&shared, &sketch)?);
        if let (Clock::Live { .. }, Some((events, waker))) = (self.clock, self.device_events.take())
        {
            self.services.push(
                shared
                    .workers
                    .start_protocols(shared.protocols.clone(), cores)?,
            );
            self.services.push(table_memory::spawn(
                shared.bridge.clone(),
                shared.table_waker.clone(),
                cores,
            )?);
            self.services.push(evpn::spawn(&shared)?);
            self.services.push(ServiceThread::woken_by(
                waker,
                "ports",
                cores,
                move |control| {
                    let (mut pause, mut last_retry) = (Duration::ZERO, Instant::now());
                    while control.sleep(None, pause) {
                        let events: Vec<_> = events.try_iter().collect();
                        let is_due = last_retry.elapsed() >= RETRY_PERIOD;
                        let may_have_absent = Manager::with(&manager, |manager| {
                            manager.on_device_events(&events);
                            !is_due || manager.retry_absent_ports()
                        });
                        if is_due {
                            last_retry = Instant::now();
                        }
                        pause = if may_have_absent {
                            RETRY_PERIOD.saturating_sub(last_retry.elapsed())
                        } else {
                            Duration::MAX
                        };
                    }
                },
            )?);
        }
        shared.started.get_or_init(Instant::now);
        self.workers = Some(shared.workers.start(cores, &self.stop)?);
        Ok(())
    }

    /// Waits until the inputs end or the stop flag is set, calling `tick` meanwhile, and sums up.
    pub(crate) fn finish(mut self, mut tick: impl FnMut()) -> Result<Finished> {
        while !self.wait(TICK) {
            tick();
            let is_stopping = self
                .workers
                .as_ref()
                .is_some_and(WorkerThreads::is_stopping);
            if self.clock == Clock::Captured && is_stopping && !self.wait(PATIENCE) {
                self.is_stuck = true;
                return Err(Error::new(
                    "stopped while waiting on a pipe; the output may lack its last frames",
                ));
            }
        }
        let ended = self
            .workers
            .take()
            .map_or(Ok(Instant::now()), WorkerThreads::join)
            .map_err(Error::new)?;
        let shared = self.shared.clone();
        shared.ended.get_or_init(|| ended);
        let last_frame = shared.workers.call_all(0, |worker, last_frame| {
            worker.forwarder().settle();
            *last_frame = worker.forwarder().now().max(*last_frame);
        });
        self.services.clear();

        // A replay with no frame has no time to save the table at, and has not changed it.
        let now = if self.clock == Clock::Captured {
            self.first_frame.map(|_| last_frame)
        } else {
            Some(clock::now())
        };
        let state_error = self
            .state
            .take()
            .and_then(|state| state.finish(now).err())
            .map(Error::new);
        let mut summary = shared.summary();
        if self.clock == Clock::Captured {
            summary.mdb = Some(shared.groups(last_frame));
        }
        Ok(Finished {
            summary,
            state_error,
        })
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        if let Some(workers) = self.workers.take().filter(|_| !self.is_stuck) {
            workers.stop();
            // A live worker may take a second to empty its links.
            self.is_stuck = !workers.wait(2 * PATIENCE);
        }
        self.shared.ended.get_or_init(Instant::now);
        self.shared.has_stopped.store(true, Ordering::Release);
        if self.is_stuck {
            // The services may be waiting for that worker, so joining them could hang too.
            std::mem::forget((std::mem::take(&mut self.services), self.manager.clone()));
        } else {
            self.services.clear();
            Manager::with(&self.manager, Manager::close_all);
        }
    }
}

impl Deref for Switch {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl fmt::Debug for Switch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Switch").field(&self.handle).finish()
    }
}
