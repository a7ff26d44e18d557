//! Giving each protocol its punts, links and deadlines, and applying to the bridge what they decide together.
//!
//! They are stacked: members make a bond's link, BPDU guard can take a link from spanning tree, and the
//! querier asks only on ports that forward.

use super::action::Action;
use super::bond::{Bond, BondStatus};
use super::bpdu_guard::BpduGuard;
use super::link::Link;
use super::querier::{Querier, Query};
use super::stp::{SpanningTree, TreeStatus};
use super::timer::Timer;
use crate::bridge::{Bridge, ControlFrame, Injection, Notice, PortState, Punt, PuntKind, Settings};
use crate::frame::{Mac, Nanos, PortId};

/// The most punts taken in one step. It exceeds the queue's size, and so only ends a step in a flood.
const PUNTS_A_STEP: usize = 8192;

/// What the protocols together have made of one port.
#[derive(Clone, Copy)]
struct PortRecord {
    /// The state that the bridge has been given.
    state: PortState,
    /// For a member, its bond's position in [`Protocols::bonds`].
    bond: Option<usize>,
    /// Whether the port is closed until the next [`Protocols::configure`].
    is_held: bool,
}

/// All the protocols of one switch. Only configuring them and asking for their status allocates.
pub(crate) struct Protocols {
    /// The switch's address in spanning tree and LACP, unless one is configured.
    default_address: Mac,
    address: Mac,
    querier: Querier,
    bpdu_guard: BpduGuard,
    pub(super) tree: SpanningTree,
    bonds: Vec<Bond>,
    /// By port index, as is `links`.
    ports: Vec<PortRecord>,
    links: Vec<Option<Link>>,
    /// The latest time seen. Punts from different workers can be slightly out of order.
    now: Nanos,
    /// The deadline of the tree and the bonds.
    due: Nanos,
}

fn on_link(port: PortId, frame: &[u8]) -> Injection {
    Injection::Link {
        port,
        frame: ControlFrame::new(frame),
    }
}

fn apply(action: Action, bridge: &Bridge, querier: &mut Querier, now: Nanos) {
    match action {
        Action::Notify(notice) => bridge.events.notify(notice, now),
        Action::Flush(port) => bridge.control.request_flush(port),
        Action::TopologyChanged => {
            if let Some(wait) = querier.on_topology_change(bridge.mdb.has_queriers(), now) {
                bridge.mdb.flood_until(now.saturating_add(wait));
            }
        }
    }
}

impl Protocols {
    /// `seed` makes the switch's addresses the same on every run.
    pub(crate) fn new(seed: Option<u64>) -> Protocols {
        let address =
            Mac::random(&mut seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed));
        Protocols {
            default_address: address,
            address,
            querier: Querier::new(address),
            bpdu_guard: BpduGuard::new(),
            tree: SpanningTree::default(),
            bonds: Vec::new(),
            ports: Vec::new(),
            links: vec![None; PortId::LIMIT],
            now: 0,
            due: Nanos::MAX,
        }
    }

    /// The address counts from the next [`Protocols::configure`].
    pub(crate) fn set_default_address(&mut self, address: Mac) {
        self.default_address = address;
    }

    /// Closes the ports that `settings` puts under another protocol, before any worker has its rules. A
    /// member that leaves its bond tells its partner, and a VLAN that gets a querier floods until hosts have answered.
    pub(crate) fn prepare(&mut self, bridge: &Bridge, settings: &Settings, now: Nanos) {
        let answered = Timer::after(settings.multicast.response_time(), now).deadline();
        for vlan in self.querier.new_vlans(settings) {
            bridge.mdb.await_answers(vlan, answered);
        }
        let vacant = PortRecord {
            state: PortState::Forwarding,
            bond: None,
            is_held: false,
        };
        self.ports
            .resize(self.ports.len().max(settings.ports.len()), vacant);
        for (id, port) in (0..).map(PortId).zip(&mut self.ports) {
            let joins_tree = settings.runs_stp(id) && self.tree.state(id).is_none();
            let old_bond = port.bond.map(|position| self.bonds[position].id);
            port.is_held = joins_tree || settings.bond_of(id) != old_bond;
        }
        for bond in &mut self.bonds {
            bond.release(settings, |member, pdu| {
                bridge
                    .control
                    .inject(on_link(member, &pdu.encode(self.address)));
            });
        }
        self.settle(bridge, now);
    }

    /// Follows [`Protocols::prepare`] with the same settings, once the workers have their rules.
    pub(crate) fn configure(&mut self, bridge: &Bridge, settings: &Settings, now: Nanos) {
        self.address = settings.address.unwrap_or(self.default_address);
        self.querier.configure(settings);
        self.bpdu_guard.configure(settings);
        self.tree.configure(settings, self.address);
        let mut old = std::mem::take(&mut self.bonds);
        for (id, port) in (0..).map(PortId).zip(&settings.ports) {
            let Some(own) = port.bond else { continue };
            let kept = old.iter().position(|bond| bond.id == id);
            let mut bond = kept.map_or_else(
                || Bond::new(id, self.address),
                |position| old.swap_remove(position),
            );
            bond.configure(own, settings, self.address);
            self.bonds.push(bond);
        }
        for (id, port) in (0..).map(PortId).zip(&mut self.ports) {
            let own = settings.bond_of(id);
            (port.bond, port.is_held) = (
                self.bonds.iter().position(|bond| Some(bond.id) == own),
                false,
            );
        }
        self.settle(bridge, now);
    }

    /// Tells of a device's link, which is `None` while that is down. A bond's own link comes from its members.
    pub(crate) fn set_link(
        &mut self,
        bridge: &Bridge,
        port: PortId,
        link: Option<Link>,
        now: Nanos,
    ) {
        if self.bonds.iter().any(|bond| bond.id == port) {
            return;
        }
        // What the port punted before the event must not be taken to have come after it.
        self.take_punts(bridge);
        self.change_link(port, link);
        self.due = 0;
        // A link that comes straight back must still start afresh.
        if link.is_none() {
            self.settle(bridge, now);
        }
    }

    /// Returns whether the link has come up or gone down.
    fn change_link(&mut self, port: PortId, link: Option<Link>) -> bool {
        let was_up = std::mem::replace(&mut self.links[port.index()], link).is_some();
        match link {
            Some(_) if !was_up => self.querier.ask(port),
            // Whatever sent a BPDU may have been unplugged.
            None if was_up => self.bpdu_guard.reopen(port),
            _ => return false,
        }
        true
    }

    /// When [`Protocols::step`] next has work, unless a punt comes first.
    pub(crate) fn deadline(&self) -> Nanos {
        self.due
            .min(self.querier.deadline())
            .min(self.bpdu_guard.deadline())
    }

    /// Handles the punts and deadlines that are due. Frames that do not fit the bridge's queue stay due.
    pub(crate) fn step(&mut self, bridge: &Bridge, now: Nanos) {
        // Links that have come up count before the frames that they have brought.
        if self.due == 0 {
            self.settle(bridge, now);
        }
        self.take_punts(bridge);
        self.settle(bridge, now);
        // The states are in force by now, as a BPDU that agrees to a proposal promises.
        while bridge.control.can_inject()
            && let Some(injection) = self.next_link_frame().or_else(|| self.next_query(bridge))
        {
            bridge.control.inject(injection);
        }
        self.note_deadline();
    }

    fn take_punts(&mut self, bridge: &Bridge) {
        for Punt { port, time, kind } in (0..PUNTS_A_STEP).map_while(|_| bridge.control.next_punt())
        {
            self.now = self.now.max(time);
            let Some(record) = self.ports.get_mut(port.index()) else {
                continue;
            };
            match kind {
                PuntKind::GuardedBpdu => {
                    // The worker has closed the port, but the guard's timer may have opened it since.
                    record.state = PortState::Discarding;
                    bridge.ports.set(port, record.state);
                    if self.bpdu_guard.on_bpdu(port, time) {
                        bridge.events.notify(Notice::Blocked(port), time);
                    }
                }
                PuntKind::Bpdu(bpdu) => self.tree.on_bpdu(port, &bpdu, self.now),
                PuntKind::Bond(pdu) => {
                    if let Some(position) = record.bond {
                        self.bonds[position].on_pdu(port, &pdu, self.now);
                    }
                }
                PuntKind::Leave {
                    vlan,
                    group,
                    source,
                } => self.querier.on_leave((port, vlan), group, source),
                PuntKind::Query {
                    vlan,
                    querier,
                    sender,
                } => self.querier.on_query((port, vlan), (querier, sender), time),
            }
        }
    }

    /// Steps each protocol in the order in which they are stacked, and gives the bridge the result.
    pub(crate) fn settle(&mut self, bridge: &Bridge, now: Nanos) {
        self.now = self.now.max(now);
        let now = self.now;
        for position in 0..self.bonds.len() {
            let bond = &mut self.bonds[position];
            bond.step(&self.links, now, &mut |action| {
                apply(action, bridge, &mut self.querier, now)
            });
            let (id, link) = (bond.id, bond.link());
            // What the tree has agreed with one switch says nothing of another.
            if bond.take_new_neighbour() {
                self.tree.set_link(id, None, now);
                self.tree.step(now);
                self.set_states(bridge);
                self.querier.ask(id);
            }
            if let Some(members) = self.bonds[position].take_buckets() {
                bridge.bonds.set(id, members);
            }
            if self.change_link(id, link) {
                bridge.events.link_changed(id, link.is_some());
                bridge.events.notify(Notice::Bond(id), now);
                if link.is_none() {
                    bridge.control.request_flush(id);
                }
            }
        }
        self.bpdu_guard.step(now);
        for id in (0..self.ports.len() as u16).map(PortId) {
            let link = self.links[id.index()].filter(|_| !self.bpdu_guard.is_blocked(id));
            self.tree.set_link(id, link, now);
        }
        self.tree.step(now);
        self.set_states(bridge);
        self.tree
            .report(&mut |action| apply(action, bridge, &mut self.querier, now));
        self.note_deadline();
    }

    fn state_of(&self, id: PortId) -> PortState {
        let port = self.ports[id.index()];
        match port.bond {
            _ if port.is_held || self.bpdu_guard.is_blocked(id) => PortState::Discarding,
            Some(position) if self.bonds[position].is_collecting(id) => PortState::Forwarding,
            Some(_) => PortState::Discarding,
            // A guarded port is an edge, which forwards from the moment that its link comes up.
            None if self.bpdu_guard.is_guarded(id) && self.links[id.index()].is_none() => {
                PortState::Forwarding
            }
            None => self.tree.state(id).unwrap_or(PortState::Forwarding),
        }
    }

    /// Ports close before others open, so that no worker sees both ways of a loop.
    fn set_states(&mut self, bridge: &Bridge) {
        for opens in [false, true] {
            for id in (0..self.ports.len() as u16).map(PortId) {
                let state = self.state_of(id);
                if (state == PortState::Forwarding) == opens
                    && std::mem::replace(&mut self.ports[id.index()].state, state) != state
                {
                    bridge.ports.set(id, state);
                    if opens {
                        self.querier.ask(id);
                    }
                }
            }
        }
    }

    fn note_deadline(&mut self) {
        self.due = self
            .bonds
            .iter()
            .map(Bond::deadline)
            .fold(self.tree.deadline(), Nanos::min);
    }

    fn next_link_frame(&mut self) -> Option<Injection> {
        if let Some((member, pdu)) = self.bonds.iter_mut().find_map(|bond| bond.poll(self.now)) {
            return Some(on_link(member, &pdu.encode(self.address)));
        }
        let (port, bpdu) = self.tree.poll(self.now)?;
        let bond = self.bonds.iter().find(|bond| bond.id == port);
        let member = bond.and_then(|bond| bond.distributing().next());
        Some(on_link(member.unwrap_or(port), &bpdu.encode(self.address)))
    }

    fn next_query(&mut self, bridge: &Bridge) -> Option<Injection> {
        let is_wanted = |query: &Query| {
            query
                .port
                .is_none_or(|port| bridge.ports.get(port) == PortState::Forwarding)
        };
        let query = std::iter::from_fn(|| self.querier.poll(self.now)).find(is_wanted)?;
        let frame = self.querier.encode(&query);
        Some(Injection::Query {
            vlan: query.vlan,
            port: query.port,
            frame: ControlFrame::new(&frame),
        })
    }

    pub(crate) fn tree_status(&self, name: &dyn Fn(PortId) -> String, now: Nanos) -> TreeStatus {
        self.tree
            .status(name, |port| self.bpdu_guard.is_blocked(port), now)
    }

    pub(crate) fn bond_statuses(&self, name: &dyn Fn(PortId) -> String) -> Vec<BondStatus> {
        self.bonds.iter().map(|bond| bond.status(name)).collect()
    }
}
