//! One bridge's spanning tree: its inputs, the choice of its root and roles (17.28), and its outputs.

use super::information::aged;
use super::port::{Info, Port};
use super::role::Role;
use crate::bridge::{Notice, PortState, Settings, StpSettings};
use crate::frame::bpdu::{Bpdu, BridgeId, Times, Vector};
use crate::frame::{Mac, Nanos, PortId};
use crate::protocol::action::Action;
use crate::protocol::link::Link;
use crate::protocol::timer::Timer;

#[derive(Default)]
pub(in crate::protocol) struct SpanningTree {
    pub(super) settings: StpSettings,
    pub(super) id: BridgeId,
    /// By port index; `None` for a port that takes no part.
    pub(super) by_index: Vec<Option<Port>>,
    pub(super) root: BridgeId,
    pub(super) root_cost: u32,
    pub(super) root_port: Option<PortId>,
    /// The root's times, with this bridge's hello time.
    pub(super) times: Times,
    pub(super) changes: u64,
    pub(super) last_change: Option<Nanos>,
    /// Runs while further news of a topology change is taken to be of the same one.
    pub(super) recent_change: Timer,
    /// Whether a topology change is still to be reported.
    pub(super) has_changed: bool,
    reported_root: Option<BridgeId>,
    reported_changes: u64,
    /// The index of the port that [`SpanningTree::poll`] asks first.
    next_sender: usize,
}

impl SpanningTree {
    pub(super) fn ports(&self) -> impl Iterator<Item = &Port> {
        self.by_index.iter().flatten()
    }

    pub(super) fn ports_mut(&mut self) -> impl Iterator<Item = &mut Port> {
        self.by_index.iter_mut().flatten()
    }

    pub(super) fn numbered_ports(&self) -> impl Iterator<Item = (PortId, &Port)> {
        let ports = (0..).map(PortId).zip(&self.by_index);
        ports.filter_map(|(id, port)| Some((id, port.as_ref()?)))
    }

    /// A port that is new here has no link yet. Those that stay keep what they know.
    pub(in crate::protocol) fn configure(&mut self, settings: &Settings, address: Mac) {
        self.settings = settings.stp;
        self.id = BridgeId::new(settings.stp.priority, address);
        self.by_index.resize(settings.ports.len(), None);
        for (id, slot) in (0..).map(PortId).zip(&mut self.by_index) {
            if !settings.runs_stp(id) {
                *slot = None;
                continue;
            }
            let (port, configured) = (slot.get_or_insert_default(), &settings.ports[id.index()]);
            let mut own = configured.stp;
            // A guarded port never passes a BPDU on to the tree.
            own.edge = configured.bpdu_guard.then_some(true).or(own.edge);
            if own.edge != port.settings.edge {
                port.is_edge = own.edge == Some(true) && port.info != Info::Received;
            }
            (port.id, port.settings) = (u16::from(own.priority) << 8 | (id.0 + 1), own);
        }
    }

    /// `None` for a port that takes no part.
    pub(in crate::protocol) fn state(&self, id: PortId) -> Option<PortState> {
        self.by_index.get(id.index())?.as_ref().map(Port::state)
    }

    /// The link counts from the next [`SpanningTree::step`].
    pub(in crate::protocol) fn set_link(&mut self, id: PortId, link: Option<Link>, now: Nanos) {
        if let Some(Some(port)) = self.by_index.get_mut(id.index()) {
            port.set_link(link, now);
        }
    }

    pub(in crate::protocol) fn on_bpdu(&mut self, id: PortId, bpdu: &Bpdu, now: Nanos) {
        if let Some(Some(port)) = self.by_index.get_mut(id.index())
            && port.link.is_some()
        {
            port.migration.expire(now);
            port.receive(bpdu, self.id, now);
            self.step(now);
        }
    }

    /// Brings the machines up to `now`, and to their inputs so far.
    pub(in crate::protocol) fn step(&mut self, now: Nanos) {
        self.recent_change.expire(now);
        for port in self.ports_mut() {
            for timer in port.timers() {
                timer.expire(now);
            }
            port.new_info |= port.offers.expire(now) && port.proposing;
            if port.info == Info::Received && !port.received_info.is_running() {
                port.info = Info::Aged;
            }
        }
        self.select_root();
        self.select_roles(now);
        while self.step_roles(now) {}
        self.step_topology(now);
    }

    fn select_root(&mut self) {
        let through = |(id, port): (PortId, &Port)| {
            // An echo of this bridge's own vector, under a priority that it no longer has, is no root.
            let is_candidate = port.info == Info::Received
                && port.vector.root.address() != self.id.address()
                && port.vector.bridge.address() != self.id.address()
                && !port.settings.root_guard;
            let cost = port.vector.cost.saturating_add(port.cost());
            let key = (
                Vector {
                    cost,
                    ..port.vector
                },
                port.id,
            );
            is_candidate.then_some((key, id, port.times))
        };
        let best = self
            .numbered_ports()
            .filter_map(through)
            .min_by_key(|(key, ..)| *key);
        let StpSettings {
            hello_time,
            max_age,
            forward_delay,
            ..
        } = self.settings;
        (self.root, self.root_cost, self.root_port, self.times) = match best {
            Some(((vector, _), id, times)) if vector.root < self.id => {
                let times = Times {
                    message_age: aged(&times),
                    hello_time,
                    ..times
                };
                (vector.root, vector.cost, Some(id), times)
            }
            _ => {
                let times = Times {
                    hello_time,
                    max_age,
                    forward_delay,
                    ..Times::default()
                };
                (self.id, 0, None, times)
            }
        };
    }

    /// The vector of a designated port, but for that port's own identifier.
    fn own_vector(&self) -> Vector {
        Vector {
            root: self.root,
            cost: self.root_cost,
            bridge: self.id,
            port: 0,
        }
    }

    fn select_roles(&mut self, now: Nanos) {
        let (vector, times) = (self.own_vector(), self.times);
        for (id, port) in (0..).map(PortId).zip(&mut self.by_index) {
            let Some(port) = port else { continue };
            let own = Vector {
                port: port.id,
                ..vector
            };
            let role = match port.info {
                Info::Disabled => Role::Disabled,
                _ if self.root_port == Some(id) => Role::Root,
                Info::Received if port.vector <= own => {
                    if port.vector.bridge.address() == self.id.address() {
                        Role::Backup
                    } else {
                        Role::Alternate
                    }
                }
                Info::Received | Info::Aged | Info::Mine => Role::Designated,
            };
            if role == Role::Designated {
                port.announce(own, times, now);
            }
            port.set_role(role, &times, now);
        }
    }

    /// Says what has changed since the last call.
    pub(in crate::protocol) fn report(&mut self, act: &mut impl FnMut(Action)) {
        let root = self.settings.enabled.then_some(self.root);
        if std::mem::replace(&mut self.reported_root, root) != root && root.is_some() {
            act(Action::Notify(Notice::Root));
        }
        for (id, port) in (0..).map(PortId).zip(&mut self.by_index) {
            let Some(port) = port else { continue };
            let (role, state) = (port.role, port.state());
            let has_changed = port
                .reported
                .replace((role, state))
                .is_some_and(|old| old != (role, state));
            port.changes += u64::from(has_changed);
            let is_looped = port.looped.is_running();
            if std::mem::replace(&mut port.was_looped, is_looped) != is_looped || has_changed {
                act(Action::Notify(Notice::Role(id)));
            }
            if std::mem::take(&mut port.flush) {
                act(Action::Flush(id));
            }
        }
        if std::mem::take(&mut self.has_changed) {
            act(Action::TopologyChanged);
        }
        if std::mem::replace(&mut self.reported_changes, self.changes) != self.changes {
            act(Action::Notify(Notice::TopologyChange));
        }
    }

    /// The next BPDU that is due.
    pub(in crate::protocol) fn poll(&mut self, now: Nanos) -> Option<(PortId, Bpdu)> {
        let (vector, times, count) = (self.own_vector(), self.times, self.by_index.len());
        (self.next_sender..self.next_sender + count).find_map(|index| {
            self.next_sender = index % count;
            let port = self.by_index[self.next_sender].as_mut()?;
            let bpdu = port.poll(
                Vector {
                    port: port.id,
                    ..vector
                },
                times,
                now,
            )?;
            Some((PortId(self.next_sender as u16), bpdu))
        })
    }

    /// When [`SpanningTree::step`] or [`SpanningTree::poll`] next has work.
    pub(in crate::protocol) fn deadline(&mut self) -> Nanos {
        let of_port = |port: &mut Port| {
            let waits = [
                port.has_news().then(|| port.budget.free_at()),
                port.heard_change.then(|| port.change_budget.free_at()),
                Some(port.offers.deadline()),
            ];
            let timers = port.timers().map(|timer| timer.deadline());
            waits
                .into_iter()
                .flatten()
                .chain(timers)
                .fold(Nanos::MAX, Nanos::min)
        };
        self.ports_mut().map(of_port).min().unwrap_or(Nanos::MAX)
    }
}
