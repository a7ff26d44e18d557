//! Starting and stopping a live switch, and reading its counters.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tracing::warn;

use super::links::LinkWatcher;
use super::mirrors::Prepared;
use super::ports::{Port, State};
use super::protocol::PortStatus;
use super::{Loader, Result, refused};
use crate::bridge::{Fdb, Forwarder, Reader, Rules};
use crate::config::Config;
use crate::engine::{Crew, Engine, Observer, Timing, Watch, Worker};
use crate::frame::PortId;
use crate::history::{Memory, StateStore};
use crate::port::live::{Attachment, Driver, Opener};
use crate::port::{Notes, Receive, Transmit};
use crate::simd::Simd;
use crate::sys::{clock, process};
use crate::telemetry::groups::Groups;
use crate::telemetry::{NoticeLog, Run, Stats, Summary};

pub(crate) struct Options {
    /// A worker runs on each.
    pub(crate) cores: Vec<usize>,
    pub(crate) driver: Driver,
    pub(crate) busy_poll: bool,
    pub(crate) simd: Simd,
    /// The ports that have no interface, each with the first worker's way out.
    pub(crate) file_sinks: Vec<(PortId, Box<dyn Transmit>)>,
    pub(crate) loader: Option<Loader>,
    pub(crate) state: Option<PathBuf>,
}

/// What the services share.
pub(crate) struct Switch {
    pub(super) fdb: Arc<Fdb>,
    pub(super) crew: Crew,
    pub(super) memory: Option<Arc<Memory>>,
    started: Instant,
    /// Never taken by a worker. It also puts changes to the table in a line.
    state: Mutex<State>,
}

/// Dropping it stops the workers and leaves every interface as it was found.
pub(crate) struct Running {
    pub(crate) switch: Arc<Switch>,
    engine: Option<Engine>,
    watcher: Option<LinkWatcher>,
    keeper: Option<StateStore>,
    stop: Arc<AtomicBool>,
}

/// Those of the ports that `is_live` picks.
pub(super) fn attachments(
    config: &Config,
    is_live: impl Fn(PortId) -> bool,
) -> Result<Vec<(PortId, Attachment)>> {
    let mut all: Vec<(PortId, Attachment)> = Vec::new();
    for (id, port) in (0..)
        .map(PortId)
        .zip(&config.ports)
        .filter(|(id, _)| is_live(*id))
    {
        let attachment = port.attachment().map_err(refused)?;
        if let Some((other, _)) = all
            .iter()
            .find(|(_, other)| other.interface == attachment.interface)
        {
            let (other, interface) = (&config.ports[other.index()].name, attachment.interface);
            return Err(refused(format!(
                "ports {other} and {} both have the interface {interface}; remove one",
                port.name
            )));
        }
        all.push((id, attachment));
    }
    Ok(all)
}

impl Running {
    /// The workers run until `stop` is set. This thread is moved off their cores.
    pub(crate) fn start(
        config: Config,
        options: Options,
        stop: Arc<AtomicBool>,
    ) -> Result<Running> {
        let Options {
            cores,
            driver,
            busy_poll,
            simd,
            file_sinks,
            loader,
            state: folder,
        } = options;
        let attachments =
            attachments(&config, |id| file_sinks.iter().all(|(file, _)| *file != id))?;
        let mut opener = Opener::new(
            cores.len(),
            driver,
            attachments.iter().map(|(_, attachment)| attachment),
        )
        .map_err(refused)?;
        let fdb = Arc::new(Fdb::new(&config.bridge, simd).map_err(refused)?);
        let rules = Arc::new(Rules::new(&config.bridge).map_err(refused)?);
        let keeper = folder
            .map(|folder| StateStore::start(&folder, &fdb, &config, None, &cores))
            .transpose()
            .map_err(refused)?;
        if config
            .ports
            .iter()
            .any(|port| port.vxlan().is_some_and(|vxlan| vxlan.evpn))
        {
            // From now on, so that the first stations to speak are not taken for restored ones.
            fdb.feed(Reader::Evpn).take();
        }
        // Before any interface is looked at, so that no change goes unseen.
        let events = LinkWatcher::subscribe()?;
        let mut opened = Vec::new();
        for (id, attachment) in &attachments {
            opened.push(opener.open(attachment, *id).map_err(refused)?);
        }

        let mut ports: Vec<Port> = config
            .ports
            .iter()
            .map(|port| Port::new(port.name.clone()))
            .collect();
        let mut workers: Vec<Worker> = cores
            .iter()
            .map(|_| {
                Worker::new(
                    Forwarder::new(fdb.clone(), rules.clone()),
                    Timing::Live { busy_poll },
                )
            })
            .collect();
        for (id, sink) in file_sinks {
            workers[0].swap_sink(id, &mut Some(sink));
        }
        let mut mirror_files = Prepared::new(&config.bridge.mirrors, &[], workers.len())?;
        for (worker, handover) in workers.iter_mut().zip(&mut mirror_files.handovers) {
            handover.make(worker);
        }
        let mut loads = vec![0; workers.len()];
        for (opened, (id, attachment)) in opened.into_iter().zip(attachments) {
            let port = &mut ports[id.index()];
            port.attachment = Some(attachment);
            port.take_up(opened.device, opened.receivers.len(), &mut loads);
            for (worker, sender) in workers.iter_mut().zip(opened.senders) {
                worker.swap_sink(id, &mut Some(sender));
            }
            for (receiver, worker) in opened.receivers.into_iter().zip(&port.workers) {
                workers[*worker].add_source(Some(id), receiver);
            }
            port.announce();
            opened
                .warnings
                .iter()
                .for_each(|warning| warn!("{warning}"));
        }

        let engine = Engine::start(workers, &cores, stop.clone()).map_err(refused)?;
        process::keep_off(&cores);
        let mut state = State::new(config.bridge, ports, opener, loads);
        (state.loader, state.state_settings) = (loader, config.state);
        mirror_files.replace(&mut state.mirror_files);
        let switch = Arc::new(Switch {
            fdb,
            crew: engine.crew(),
            memory: keeper.as_ref().map(|keeper| keeper.memory.clone()),
            started: Instant::now(),
            state: Mutex::new(state),
        });
        let mut running = Running {
            switch,
            engine: Some(engine),
            watcher: None,
            keeper,
            stop,
        };
        running.watcher = Some(LinkWatcher::start(events, running.switch.clone())?);
        Ok(running)
    }

    /// Shows `observer` the first worker's frames.
    pub(crate) fn watch(&self, observer: Box<dyn Observer>) {
        self.switch.crew.visit(
            0,
            Some(Watch {
                number: 0,
                observer,
            }),
            |worker, watch| *watch = watch.take().and_then(|watch| worker.add_watch(watch)),
        );
    }

    /// Gives the first worker an input, whose end is that worker's end.
    pub(crate) fn play(&self, input: Box<dyn Receive>) {
        self.switch.crew.visit(0, Some(input), |worker, input| {
            input
                .take()
                .into_iter()
                .for_each(|input| worker.add_source(None, input));
        });
    }

    /// Waits for the workers to end, calling `tick` meanwhile, and sums up.
    pub(crate) fn finish(mut self, mut tick: impl FnMut(&Switch)) -> Result<(Summary, Notes)> {
        let engine = self
            .engine
            .take()
            .expect("only this and `drop` take the engine");
        let (mut log, mut ended) = (NoticeLog::new(), false);
        while !ended {
            ended = engine.wait(Duration::from_millis(100));
            tick(&self.switch);
            if !self.switch.fdb.notices.is_empty() {
                let names = self.switch.state().names();
                log.catch_up(&self.switch.fdb, &names);
            }
        }
        let mut outcome = engine.join().map_err(refused)?;
        let unsaved = self
            .keeper
            .take()
            .and_then(|keeper| keeper.finish(Some(clock::now())).1.err());
        outcome.notes.fault = outcome.notes.fault.or(unsaved);
        let mut summary = self.switch.summary();
        summary.set_elapsed(outcome.elapsed);
        Ok((summary, outcome.notes))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(engine) = self.engine.take() {
            self.stop.store(true, Ordering::Relaxed);
            engine.wait(Duration::from_secs(5));
        }
        self.watcher = None;
        self.switch.close();
    }
}

impl Switch {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// With the kernel's drops added to the workers' counts.
    fn stats(&self, state: &mut State) -> Stats {
        let mut stats = self
            .crew
            .visit_all(Stats::new(), |worker, stats| worker.add_to(stats));
        for (port, counters) in state.ports.iter_mut().zip(&mut stats.ports) {
            counters.rx_dropped = port.as_mut().map_or(0, Port::rx_dropped);
        }
        stats
    }

    pub(crate) fn summary(&self) -> Summary {
        let mut state = self.state();
        let stats = self.stats(&mut state);
        let run = Run {
            fdb: &self.fdb,
            port_names: &state.names(),
            mask_bits: state.settings.multicast.mask_bits,
            workers: self.crew.len(),
            elapsed: self.started.elapsed(),
        };
        Summary {
            history: self.memory.as_ref().map(|memory| memory.counts()),
            ..Summary::new(&run, &stats, &Notes::default())
        }
    }

    pub(super) fn statuses(&self, state: &mut State) -> Vec<PortStatus> {
        let stats = self.stats(state);
        let status = |((id, port), counters): ((PortId, &Option<Port>), _)| {
            let mut status = port.as_ref()?.status(counters);
            status.stations = self.fdb.guards.stations(id);
            if status.state == "up" && self.fdb.guards.is_blocked(id, clock::now()) {
                status.state = "blocked".to_owned();
            }
            Some(status)
        };
        (0..)
            .map(PortId)
            .zip(&state.ports)
            .zip(stats.ports)
            .filter_map(status)
            .collect()
    }

    pub(crate) fn groups(&self) -> Groups {
        let mut state = self.state();
        let stats = self.stats(&mut state);
        Groups::new(
            &self.fdb,
            &state.settings,
            &state.names(),
            &stats.bridge,
            clock::now(),
        )
    }
}
