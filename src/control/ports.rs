//! The ports of a live switch: adding and removing them while the others go on.

use std::sync::Arc;

use tracing::{info, warn};

use super::mirrors::MirrorFile;
use super::protocol::{PortStatus, Ports};
use super::{Loader, Result, Switch, refused};
use crate::bridge::{Edit, Kinds, PortSettings, Rules, Selector, Settings};
use crate::config::{StateSettings, check_port_name};
use crate::fabric::Census;
use crate::frame::PortId;
use crate::port::live::{Attachment, Device, Opened, Opener, Unplugged};
use crate::port::{PortCounters, Transmit};

pub(super) struct State {
    /// `settings.ports` is parallel to `ports`.
    pub(super) settings: Settings,
    pub(super) ports: Vec<Option<Port>>,
    pub(super) opener: Opener,
    /// The receive queues that each worker has.
    loads: Vec<usize>,
    /// The number and port of each capture.
    pub(super) captures: Vec<(u64, PortId)>,
    pub(super) mirror_files: Vec<Option<MirrorFile>>,
    pub(super) loader: Option<Loader>,
    pub(super) state_settings: StateSettings,
    /// Here, so that it is never read in the middle of a flush.
    pub(super) census: Option<Census>,
    pub(super) closed: bool,
}

pub(super) struct Port {
    pub(super) name: String,
    /// False for a port that was added by hand, which a reload leaves alone.
    pub(super) configured: bool,
    /// `None` for a capture file's port.
    pub(super) attachment: Option<Attachment>,
    /// `None` while the interface is absent.
    pub(super) device: Option<Device>,
    pub(super) workers: Vec<usize>,
    rx_dropped: u64,
    /// Why it last failed to open again, so that this is said once.
    pub(super) complaint: String,
}

impl Port {
    pub(super) fn new(name: String) -> Port {
        Port {
            name,
            configured: true,
            attachment: None,
            device: None,
            workers: Vec::new(),
            rx_dropped: 0,
            complaint: String::new(),
        }
    }

    /// Deals the device's queues to the workers that have fewest.
    pub(super) fn take_up(&mut self, device: Device, queues: usize, loads: &mut [usize]) {
        for _ in 0..queues {
            let own = |worker: &usize| self.workers.iter().filter(|taken| *taken == worker).count();
            let worker = (0..loads.len())
                .min_by_key(|worker| (own(worker), loads[*worker]))
                .unwrap_or(0);
            loads[worker] += 1;
            self.workers.push(worker);
        }
        self.device = Some(device);
    }

    pub(super) fn announce(&self) {
        let PortStatus {
            name,
            interface,
            driver,
            mode,
            state,
            mtu,
            ..
        } = self.status(PortCounters::default());
        let place = if name == interface {
            String::new()
        } else {
            format!(" on {interface}")
        };
        info!(
            label = "port",
            "{name}{place}: {driver} ({mode}), MTU {mtu}, {state}"
        );
    }

    pub(super) fn rx_dropped(&mut self) -> u64 {
        self.rx_dropped += self.device.as_mut().map_or(0, Device::take_drops);
        self.rx_dropped
    }

    pub(super) fn status(&self, counters: PortCounters) -> PortStatus {
        let (device, attachment) = (self.device.as_ref(), self.attachment.as_ref());
        let driver = device
            .map(|device| device.driver)
            .or(attachment.and_then(|attachment| attachment.driver));
        PortStatus {
            name: self.name.clone(),
            interface: attachment
                .map(|attachment| attachment.interface.to_string())
                .unwrap_or_default(),
            driver: driver.unwrap_or_default().to_string(),
            mode: device.map(|device| device.mode.clone()).unwrap_or_default(),
            state: device
                .map_or(
                    "absent",
                    |device| if device.link.running { "up" } else { "down" },
                )
                .to_owned(),
            mtu: device.map_or(0, |device| device.link.mtu),
            workers: self.workers.clone(),
            stations: 0,
            vxlan: device.and_then(|device| Some(device.tunnel.as_ref()?.status())),
            counters,
        }
    }
}

impl State {
    pub(super) fn new(
        settings: Settings,
        ports: Vec<Port>,
        opener: Opener,
        loads: Vec<usize>,
    ) -> State {
        State {
            settings,
            ports: ports.into_iter().map(Some).collect(),
            opener,
            loads,
            captures: Vec::new(),
            mirror_files: Vec::new(),
            loader: None,
            state_settings: StateSettings::default(),
            census: None,
            closed: false,
        }
    }

    /// By position; empty where there is no port.
    pub(super) fn names(&self) -> Vec<String> {
        self.ports
            .iter()
            .map(|port| {
                port.as_ref()
                    .map(|port| port.name.clone())
                    .unwrap_or_default()
            })
            .collect()
    }

    pub(super) fn find(&self, name: &str) -> Result<PortId> {
        let position = self
            .ports
            .iter()
            .position(|port| port.as_ref().is_some_and(|port| port.name == name));
        position
            .map(|position| PortId(position as u16))
            .ok_or_else(|| {
                refused(format!(
                    "no port is named {name:?}; `guira show ports` lists them"
                ))
            })
    }

    pub(super) fn ids(&self) -> Vec<PortId> {
        (0..)
            .zip(&self.ports)
            .filter(|(_, port)| port.is_some())
            .map(|(id, _)| PortId(id))
            .collect()
    }

    pub(super) fn port(&mut self, id: PortId) -> &mut Port {
        self.ports[id.index()]
            .as_mut()
            .expect("an id is found under the lock that it is used under")
    }
}

impl Switch {
    pub(super) fn add_port(&self, spelling: &str, name: Option<String>) -> Result<Ports> {
        let attachment: Attachment = spelling.parse().map_err(refused)?;
        let name = name.unwrap_or_else(|| attachment.interface.to_string());
        check_port_name(&name).map_err(refused)?;
        let mut state = self.state();
        let uses_it = |port: &&Port| {
            port.attachment
                .as_ref()
                .is_some_and(|used| used.interface == attachment.interface)
        };
        if let Some(port) = state.ports.iter().flatten().find(uses_it) {
            return Err(refused(format!(
                "{} is already the interface of port {}",
                attachment.interface, port.name
            )));
        }
        if state.find(&name).is_ok() {
            return Err(refused(format!(
                "a port is already named {name:?}; give another with --name"
            )));
        }
        let position = state
            .ports
            .iter()
            .position(Option::is_none)
            .unwrap_or(state.ports.len());
        if position == PortId::LIMIT || state.closed {
            return Err(refused(format!(
                "a switch takes at most {} ports, and none once it is stopping",
                PortId::LIMIT
            )));
        }
        let id = PortId(position as u16);
        let opened = state.opener.open(&attachment, id).map_err(refused)?;
        if position == state.ports.len() {
            state.ports.push(None);
            state.settings.ports.push(PortSettings::default());
        }
        let mut port = Port::new(name.clone());
        (port.attachment, port.configured) = (Some(attachment), false);
        (state.ports[position], state.settings.ports[position]) =
            (Some(port), PortSettings::default());
        let warnings = self.plug(&mut state, id, opened)?;
        let ports = self
            .statuses(&mut state)
            .into_iter()
            .filter(|port| port.name == name)
            .collect();
        Ok(Ports { ports, warnings })
    }

    pub(super) fn remove_port(&self, name: &str) -> Result {
        let mut state = self.state();
        let id = state.find(name)?;
        self.unplug(&mut state, id);
        state.settings.ports[id.index()] = PortSettings::vacant();
        state.settings.statics.retain(|entry| entry.port != id);
        state
            .settings
            .mirrors
            .iter_mut()
            .for_each(|mirror| mirror.renumber(|port| (port != id).then_some(port)));
        self.apply_rules(&state)?;
        self.clear_away(&mut state, id)
    }

    /// Frees the place of an unplugged port that the rules no longer have.
    pub(super) fn clear_away(&self, state: &mut State, id: PortId) -> Result {
        self.edit(
            state,
            Edit::Flush(Selector {
                port: Some(id),
                vlan: None,
                kinds: Kinds::All,
            }),
        )?;
        self.fdb.groups.forget(|_, port| port == id);
        self.fdb.guards.reopen(id);
        self.end_captures(state, |_, port| port == id);
        self.set_sinks(id, std::iter::repeat_with(|| None));
        info!(label = "port", "{}: removed", state.port(id).name);
        state.ports[id.index()] = None;
        Ok(())
    }

    /// Frames can leave by the port before any is taken from it. Gives the driver's warnings.
    pub(super) fn plug(
        &self,
        state: &mut State,
        id: PortId,
        mut opened: Opened,
    ) -> Result<Vec<String>> {
        self.set_sinks(id, opened.senders.drain(..).map(Some));
        self.apply_rules(state)?;
        Ok(self.start_receiving(state, id, opened))
    }

    pub(super) fn start_receiving(
        &self,
        state: &mut State,
        id: PortId,
        opened: Opened,
    ) -> Vec<String> {
        let mut loads = std::mem::take(&mut state.loads);
        let port = state.port(id);
        port.take_up(opened.device, opened.receivers.len(), &mut loads);
        for (receiver, worker) in opened.receivers.into_iter().zip(&port.workers) {
            self.crew
                .visit(*worker, (id, Some(receiver)), |worker, (id, receiver)| {
                    receiver
                        .take()
                        .into_iter()
                        .for_each(|receiver| worker.add_source(Some(*id), receiver));
                });
        }
        port.announce();
        opened
            .warnings
            .iter()
            .for_each(|warning| warn!("{warning}"));
        state.loads = loads;
        opened.warnings
    }

    /// Closes the port's device. The workers hand their halves back, to be closed on this thread.
    pub(super) fn unplug(&self, state: &mut State, id: PortId) {
        let had_endpoints = state.tunnel(id).is_some();
        drop(self.take_back(state, id));
        if had_endpoints {
            // Their numbers mean nothing now. A flush cannot fail.
            let _ = self.edit(
                state,
                Edit::Flush(Selector {
                    port: Some(id),
                    vlan: None,
                    kinds: Kinds::AllButStatic,
                }),
            );
        }
    }

    fn take_back(&self, state: &mut State, id: PortId) -> impl Send + use<> {
        let mut receivers = Vec::new();
        for worker in std::mem::take(&mut state.port(id).workers) {
            state.loads[worker] -= 1;
            receivers.push(self.crew.visit(worker, (id, None), |worker, (id, taken)| {
                *taken = worker.remove_source(*id)
            }));
        }
        let senders = self.set_sinks(
            id,
            std::iter::repeat_with(|| Some(Box::new(Unplugged) as _)),
        );
        state.port(id).rx_dropped();
        (receivers, senders, state.port(id).device.take())
    }

    /// Gives each worker the next of `sinks`, and returns those they had.
    pub(super) fn set_sinks(
        &self,
        id: PortId,
        sinks: impl Iterator<Item = Option<Box<dyn Transmit>>>,
    ) -> Vec<Option<Box<dyn Transmit>>> {
        let swap = |(worker, sink)| {
            self.crew
                .visit(worker, (id, sink), |worker, (id, sink)| {
                    worker.swap_sink(*id, sink)
                })
                .1
        };
        (0..self.crew.len()).zip(sinks).map(swap).collect()
    }

    pub(super) fn tell_history(&self, state: &State) {
        let tunnels = || {
            state
                .ports
                .iter()
                .map(|port| port.as_ref()?.attachment.as_ref()?.vxlan.as_ref())
        };
        self.memory
            .iter()
            .for_each(|memory| memory.follow(state.names(), tunnels(), &state.settings));
    }

    fn apply_rules(&self, state: &State) -> Result {
        self.tell_history(state);
        let rules = Arc::new(Rules::new(&state.settings).map_err(refused)?);
        for worker in 0..self.crew.len() {
            self.crew.visit(worker, rules.clone(), |worker, rules| {
                worker.forwarder().swap_rules(rules)
            });
        }
        Ok(())
    }

    pub(super) fn close(&self) {
        /// Each socket waits tens of milliseconds in the kernel to close.
        const CLOSED_AT_ONCE: usize = 64;
        let mut state = self.state();
        state.closed = true;
        state.mirror_files.clear();
        self.end_captures(&mut state, |_, _| true);
        for ids in state.ids().chunks(CLOSED_AT_ONCE) {
            std::thread::scope(|scope| {
                for id in ids {
                    let parts = self.take_back(&mut state, *id);
                    // If no thread can be had, they are dropped here.
                    let _ = std::thread::Builder::new().spawn_scoped(scope, || drop(parts));
                }
            });
        }
    }
}
