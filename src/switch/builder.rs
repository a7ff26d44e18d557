//! Putting a switch together. Nothing else does.

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock, mpsc};

use arc_swap::ArcSwap;

use super::error::{Error, Result};
use super::fdb_sketch::FdbSketch;
use super::handle::Handle;
use super::layout::{Layout, PortEntry};
use super::manager::{DeviceInbox, Manager, SuppliedDevices};
use super::running::Switch;
use super::shared::{Shared, Snapshot};
use crate::bridge::{Bridge, Forwarder, Rules};
use crate::config::Config;
use crate::engine::{Clock, ProtocolRunner, Worker, WorkerPool};
use crate::frame::{Mac, Nanos};
use crate::history::{HistoryHandle, StateStore};
use crate::port::{Device, Driver, Drivers, PortSpec};
use crate::protocol::Protocols;
use crate::simd::Simd;
use crate::sys::link::Link;
use crate::sys::{Waker, process};
use crate::telemetry::EventHub;

/// A port beside those that the configuration opens.
enum ExtraPort {
    BuiltIn(String),
    Supplied(String, Box<dyn Device>),
}

/// Gathers a switch's ports and options. [`Switch::builder`] makes one.
#[must_use]
pub struct Builder {
    config: Config,
    ports: Vec<ExtraPort>,
    workers: usize,
    /// `None` spreads the workers over the cores that the process may use.
    cores: Option<Vec<usize>>,
    clock: Clock,
    first_frame: Option<Nanos>,
    driver: Driver,
    state: Option<PathBuf>,
    stop: Arc<AtomicBool>,
    sends_captures: bool,
}

impl Switch {
    /// Starts on a switch with this configuration, and with one worker.
    pub fn builder(config: Config) -> Builder {
        Builder {
            config,
            ports: Vec::new(),
            workers: 1,
            cores: None,
            clock: Clock::Live { busy_poll: false },
            first_frame: None,
            driver: Driver::Auto,
            state: None,
            stop: Arc::default(),
            sends_captures: false,
        }
    }
}

impl Builder {
    /// Adds a built-in port with the default settings, named after its interface. `spec` is spelled
    /// as for `guira run`, such as `eth0`, `xdp:eth0` or `tap:tap0`.
    pub fn port(mut self, spec: &str) -> Builder {
        self.ports.push(ExtraPort::BuiltIn(spec.to_owned()));
        self
    }

    /// Puts a port on a device of the caller's. It has the settings of the `[[port]]` with this name,
    /// or else the defaults.
    pub fn device(mut self, name: &str, device: impl Device) -> Builder {
        self.ports
            .push(ExtraPort::Supplied(name.to_owned(), Box::new(device)));
        self
    }

    /// Runs this many workers, each pinned to one of the cores that the process may use.
    pub fn workers(mut self, count: usize) -> Builder {
        (self.workers, self.cores) = (count, None);
        self
    }

    /// Runs one worker on each of these cores. The switch's other threads keep off them.
    pub fn cores(mut self, cores: impl IntoIterator<Item = usize>) -> Builder {
        self.workers = self.cores.insert(cores.into_iter().collect()).len();
        self
    }

    /// Whether the workers never sleep. Otherwise one sleeps after 100 µs without a frame.
    pub fn busy_poll(mut self, busy_poll: bool) -> Builder {
        self.clock = Clock::Live { busy_poll };
        self
    }

    /// Keeps the table and a history of its stations in this folder, as `--state` does.
    pub fn state_folder(mut self, folder: impl Into<PathBuf>) -> Builder {
        self.state = Some(folder.into());
        self
    }

    /// Opens the ports and starts switching. After an error every interface is as it was found.
    pub fn start(self) -> Result<Switch> {
        let mut switch = self.build()?;
        switch.start().map(|()| switch)
    }

    /// The driver of the interfaces that name none.
    pub(crate) fn default_driver(mut self, driver: Driver) -> Builder {
        self.driver = driver;
        self
    }

    /// The switch stops when this is set, and sets it when a worker fails.
    pub(crate) fn stop_flag(mut self, stop: Arc<AtomicBool>) -> Builder {
        self.stop = stop;
        self
    }

    /// Has the links keep a frame that finds their queue full, since the inputs can wait.
    pub(crate) fn sending_captures(mut self) -> Builder {
        self.sends_captures = true;
        self
    }

    /// Runs the switch on the clock of its frames, of which the first, if any, is at `first_frame`.
    pub(crate) fn replay(mut self, first_frame: Option<Nanos>) -> Builder {
        (self.clock, self.first_frame) = (Clock::Captured, first_frame);
        self
    }

    /// Does all but start the threads, so that inputs and observers can be added before the first frame.
    pub(crate) fn build(self) -> Result<Switch> {
        let Builder {
            config,
            ports,
            workers,
            cores,
            clock,
            first_frame,
            driver,
            state,
            stop,
            sends_captures,
        } = self;
        if workers == 0 {
            return Err(Error::new("a switch needs at least one worker"));
        }
        let cores = cores.map_or_else(|| Ok(process::spread_over_cores(workers)), check_cores)?;
        let (layout, supplied) = lay_out(config, ports)?;
        let replay_start = (clock == Clock::Captured).then(|| first_frame.unwrap_or(0));
        let shared = Arc::new(assemble(
            &layout,
            workers,
            cores,
            (clock, replay_start),
            state.is_some(),
        )?);

        // A wrong name is found before the state folder is touched.
        let drivers = Drivers::new(workers, &shared.worker_cores, driver);
        for spec in layout.entries().filter_map(|(_, port)| port.spec.as_ref()) {
            drivers.device(spec).check().map_err(Error::new)?;
        }

        if replay_start.is_none() {
            shared
                .protocols
                .set_default_address(default_address(&layout));
        }

        let state = state.zip(shared.history.clone()).map(|(folder, history)| {
            history.configure(layout.history_ports(), &layout.settings.statics);
            let settings = (&layout.settings, layout.state);
            StateStore::start(
                &folder,
                (&shared.bridge, &shared.events),
                history,
                settings,
                replay_start,
                &shared.worker_cores,
            )
        });
        let state = state.transpose().map_err(Error::new)?;

        let (sender, events) = mpsc::channel();
        let waker = Arc::new(Waker::new().map_err(Error::new)?);
        let mut manager = Manager::new(
            shared.clone(),
            clock,
            drivers,
            DeviceInbox {
                sender,
                waker: waker.clone(),
            },
        );
        manager.sends_captures = sends_captures;
        let handle = Handle {
            manager: Arc::new(Mutex::new(manager)),
            sketch: Arc::new(FdbSketch::new(shared.clone())),
            flush_turn: Arc::default(),
            shared,
        };
        Manager::with(&handle.manager, |manager| {
            manager.change(supplied, |_| Ok(layout))
        })?;
        Ok(Switch {
            handle,
            clock,
            first_frame,
            stop,
            state,
            device_events: Some((events, waker)),
            workers: None,
            services: Vec::new(),
            is_stuck: false,
        })
    }
}

/// The lowest address of the switch's interfaces, as on a Linux bridge, so that it outlasts a restart. With no
/// interface it is random, whatever the seed: switches may share that.
fn default_address(layout: &Layout) -> Mac {
    let address = |(_, port): (_, &PortEntry)| match &port.spec {
        Some(PortSpec::Interface(name, _)) => {
            Link::named(name).ok()??.hardware_address.map(Mac::new)
        }
        _ => None,
    };
    let lowest = layout
        .entries()
        .filter_map(address)
        .filter(|address| address.is_station())
        .min();
    lowest.unwrap_or_else(|| Mac::random(&mut fastrand::Rng::new()))
}

fn check_cores(cores: Vec<usize>) -> Result<Vec<usize>> {
    let allowed = process::allowed_cores();
    let Some(core) = cores.iter().find(|core| !allowed.contains(core)) else {
        return Ok(cores);
    };
    let allowed: Vec<_> = allowed.iter().map(usize::to_string).collect();
    Err(Error::new(format!(
        "core {core} does not exist, or this process may not use it; give --cores some of {}",
        allowed.join(",")
    )))
}

/// The configuration's ports come first, and then the others in the order given.
fn lay_out(config: Config, ports: Vec<ExtraPort>) -> Result<(Layout, SuppliedDevices)> {
    let has_device = |name: &str| {
        ports
            .iter()
            .any(|port| matches!(port, ExtraPort::Supplied(own, _) if own == name))
    };
    let mut layout = Layout::new(config, has_device)?;
    let mut supplied = SuppliedDevices::new();
    for port in ports {
        match port {
            ExtraPort::BuiltIn(spec) => {
                let spec: PortSpec = spec.parse().map_err(Error::new)?;
                layout.add_port(&spec.default_name(), Some(spec))?;
            }
            ExtraPort::Supplied(name, device) => {
                let is_configured = layout
                    .entries()
                    .any(|(_, port)| port.is_configured && port.name == name);
                if !is_configured || supplied.contains_key(&name) {
                    layout.add_port(&name, None)?;
                }
                supplied.insert(name, device);
            }
        }
    }
    Ok((layout, supplied))
}

/// The bridge, its protocols and its workers, with no ports yet.
fn assemble(
    layout: &Layout,
    workers: usize,
    worker_cores: Vec<usize>,
    (clock, replay_start): (Clock, Option<Nanos>),
    has_history: bool,
) -> Result<Shared> {
    let bridge = Arc::new(
        Bridge::new(&layout.settings, Simd::select().map_err(Error::new)?).map_err(Error::new)?,
    );
    let empty = layout.before_start();
    let rules = Arc::new(Rules::new(&empty.settings).map_err(Error::new)?);
    let protocols = ProtocolRunner::new(
        bridge.clone(),
        Protocols::new(layout.settings.table.seed),
        replay_start,
    );
    let protocols = Arc::new(protocols.map_err(Error::new)?);
    let table_waker = Arc::new(Waker::new().map_err(Error::new)?);
    let worker = |_| {
        Worker::new(
            Forwarder::new(bridge.clone(), rules.clone()),
            protocols.clone(),
            table_waker.clone(),
            clock,
        )
    };
    Ok(Shared {
        workers: WorkerPool::new((0..workers).map(worker)).map_err(Error::new)?,
        worker_cores,
        protocols,
        table_waker,
        events: EventHub::new(bridge.events.clone()),
        history: has_history.then(Arc::<HistoryHandle>::default),
        samples: Arc::default(),
        snapshot: ArcSwap::from_pointee(Snapshot {
            layout: empty,
            ports: Vec::new(),
            last_names: Vec::new(),
        }),
        started: OnceLock::new(),
        ended: OnceLock::new(),
        has_stopped: AtomicBool::new(false),
        bridge,
    })
}

impl fmt::Debug for Builder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Builder")
            .field("config", &self.config)
            .field("workers", &self.workers)
            .finish_non_exhaustive()
    }
}
