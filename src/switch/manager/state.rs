//! What the manager owns, and the steps that both kinds of change are made of.

use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};

use crate::bridge::{Edit, Kinds, Settings};
use crate::engine::Clock;
use crate::frame::PortId;
use crate::port::{
    Device, DeviceEvent, Driver, Drivers, EventSender, OpenError, OpenParams, PortSpec, Queues,
};
use crate::switch::layout::PortEntry;
use crate::switch::log::DeferredLog;
use crate::switch::mirrors::OpenMirrors;
use crate::switch::port::{self, Port, PortStatus, Returned};
use crate::switch::sflow::Exporter;
use crate::switch::shared::Shared;
use crate::sync::lock;
use crate::sys::Waker;

/// Each socket waits tens of milliseconds in the kernel to close, so this many are closed side by side.
const CLOSED_AT_ONCE: usize = 64;

/// A device's event, with the port and the opening that it is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::switch) struct DeviceReport {
    pub(super) id: PortId,
    pub(super) serial: u64,
    pub(super) event: DeviceEvent,
}

/// Where devices' reports go.
#[derive(Clone)]
pub(in crate::switch) struct DeviceInbox {
    pub(in crate::switch) sender: Sender<DeviceReport>,
    pub(in crate::switch) waker: Arc<Waker>,
}

pub(in crate::switch) struct Manager {
    pub(super) shared: Arc<Shared>,
    pub(super) clock: Clock,
    pub(super) drivers: Drivers,
    pub(super) inbox: DeviceInbox,
    /// The number of attempts to open a device.
    serial: u64,
    /// The number of receive queues that each worker has.
    pub(super) loads: Vec<usize>,
    pub(super) mirrors: OpenMirrors,
    pub(super) sflow: Option<Exporter>,
    pub(super) log: DeferredLog,
    pub(super) is_closed: bool,
    pub(in crate::switch) sends_captures: bool,
}

impl Manager {
    pub(in crate::switch) fn new(
        shared: Arc<Shared>,
        clock: Clock,
        drivers: Drivers,
        inbox: DeviceInbox,
    ) -> Manager {
        Manager {
            loads: vec![0; shared.workers.len()],
            shared,
            clock,
            drivers,
            inbox,
            serial: 0,
            mirrors: OpenMirrors::default(),
            sflow: None,
            log: DeferredLog::default(),
            is_closed: false,
            sends_captures: false,
        }
    }

    /// Runs `change` under the lock, and writes its log lines once that has been released.
    pub(in crate::switch) fn with<T>(
        manager: &Mutex<Manager>,
        change: impl FnOnce(&mut Manager) -> T,
    ) -> T {
        let mut manager = lock(manager);
        let result = change(&mut manager);
        let log = std::mem::take(&mut manager.log);
        drop(manager);
        log.write();
        result
    }

    pub(in crate::switch) fn default_driver(&self) -> Driver {
        self.drivers.default_driver
    }

    /// Returns the attempt's serial number too, since a device that fails may still send events.
    pub(super) fn open(
        &mut self,
        (id, entry): (PortId, &PortEntry),
        settings: &Settings,
        device: &mut dyn Device,
    ) -> (u64, Result<Queues, OpenError>) {
        self.serial += 1;
        let (serial, inbox) = (self.serial, self.inbox.clone());
        let events = EventSender::new(move |event| {
            // Sending fails only once the switch has stopped.
            let _ = inbox.sender.send(DeviceReport { id, serial, event });
            inbox.waker.wake();
        });
        let params = OpenParams {
            port: id,
            workers: self.shared.workers.len(),
            events,
            busy_poll: self.clock == Clock::Live { busy_poll: true },
            has_link_protocol: settings.has_link_protocol(id),
            waits_for_room: self.sends_captures,
        };
        (serial, port::open(device, &entry.name, &params))
    }

    /// Starts taking frames from a port whose senders are attached. Returns its driver's warnings.
    pub(super) fn start_receiving(
        &mut self,
        (id, port): (PortId, &mut Port),
        entry: &PortEntry,
        mut queues: Queues,
    ) -> Vec<String> {
        let warnings = std::mem::take(&mut queues.warnings);
        port.attach_receivers(&self.shared.workers, queues, &mut self.loads);
        port.last_error = None;
        self.shared.protocols.set_link(id, port.link());
        let PortStatus {
            name,
            interface,
            driver,
            mode,
            state,
            mtu,
            workers,
            ..
        } = port.status(entry);
        // Whoever supplies a device knows of it, and a replay has up to a thousand.
        // A bond's protocol says when that comes up.
        if !matches!(entry.spec, None | Some(PortSpec::Bond(_))) {
            let on = if name == interface {
                String::new()
            } else {
                format!(" on {interface}")
            };
            self.log
                .port(format!("{name}{on}: {driver} ({mode}), MTU {mtu}, {state}"));
        }
        self.log.debug(format!(
            "{name}: {driver} is open, with its receive queues on workers {workers:?}"
        ));
        for warning in &warnings {
            self.log.warning(warning.clone());
        }
        warnings
    }

    /// Takes a port's queues from the workers and closes its device.
    pub(super) fn close(&mut self, id: PortId, port: &mut Port) {
        self.shared.protocols.set_link(id, None);
        let had_vteps = port.tunnel().is_some();
        drop(port.detach(&self.shared.workers, &mut self.loads));
        port.device.close();
        self.shared
            .workers
            .call_all((), |worker, ()| worker.recheck_receivers());
        if had_vteps {
            // The numbers of the endpoints mean nothing now.
            self.shared
                .edit_infallibly(Edit::FlushPort(id, Kinds::AllButStatic));
        }
    }

    pub(super) fn replace_exporter(&mut self, new: Option<Exporter>) {
        if let Some(old) = std::mem::replace(&mut self.sflow, new) {
            old.finish();
        }
        if let Some(new) = &mut self.sflow {
            new.swap_samplers();
        }
    }

    /// Closes every port and file, and refuses later changes. The workers must have ended.
    pub(in crate::switch) fn close_all(&mut self) {
        if std::mem::replace(&mut self.is_closed, true) {
            return;
        }
        let shared = self.shared.clone();
        let (snapshot, pool) = (shared.snapshot(), &shared.workers);
        shared.remove_observers(|_| true);
        self.replace_exporter(None);
        for worker in 0..pool.len() {
            while pool
                .call(worker, None, |worker, taken| {
                    *taken = worker.remove_receiver(None)
                })
                .is_some()
            {}
            pool.call(worker, Vec::new(), |worker, files| {
                std::mem::swap(worker.mirror_files(), files)
            });
        }
        self.mirrors.close(&mut self.log);
        let ports: Vec<_> = snapshot.ports.iter().flatten().collect();
        for ports in ports.chunks(CLOSED_AT_ONCE) {
            std::thread::scope(|scope| {
                for port in ports {
                    let closing = Closing {
                        queues: Some(lock(port).detach(pool, &mut self.loads)),
                        port,
                    };
                    // If no thread can be had, the port is closed here.
                    let _ = std::thread::Builder::new().spawn_scoped(scope, || drop(closing));
                }
            });
        }
    }
}

/// A detached port. Dropping this drops its queues, and then closes its device.
struct Closing<'a> {
    queues: Option<Returned>,
    port: &'a Mutex<Port>,
}

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.queues = None;
        lock(self.port).device.close();
    }
}
