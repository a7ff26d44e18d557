//! Giving each protocol its punts, link events and deadlines, and applying its actions to the bridge.

use super::action::Action;
use super::bpdu_guard::BpduGuard;
use super::querier::{Querier, Query};
use crate::bridge::{Bridge, ControlFrame, Injection, InjectionKind, Punt, PuntKind, Settings};
use crate::frame::membership::{self, Family};
use crate::frame::{Mac, Nanos, PortId};

/// The most punts taken in one step. It exceeds the queue's size, and so only ends a step in a flood.
const PUNTS_A_STEP: usize = 8192;

/// All the protocols of one switch. After [`Protocols::configure`], nothing here allocates.
pub(crate) struct Protocols {
    /// The source address of the switch's own frames.
    address: Mac,
    querier: Querier,
    bpdu_guard: BpduGuard,
}

/// Returns a function that carries out actions.
fn applier(bridge: &Bridge, now: Nanos) -> impl FnMut(Action) {
    move |action| match action {
        Action::Send(injection) => bridge.control.inject(injection),
        Action::SetState(port, state) => bridge.ports.set(port, state),
        Action::Notify(notice) => bridge.events.notify(notice, now),
    }
}

impl Protocols {
    /// `seed` makes the switch's address the same on every run.
    pub(crate) fn new(seed: Option<u64>) -> Protocols {
        let mut random = seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
        Protocols {
            address: Mac::from_bits(0x02 << 40 | random.u64(..1 << 40)),
            querier: Querier::new(),
            bpdu_guard: BpduGuard::new(),
        }
    }

    pub(crate) fn configure(&mut self, bridge: &Bridge, settings: &Settings, now: Nanos) {
        self.querier.configure(settings);
        self.bpdu_guard
            .configure(settings, &mut applier(bridge, now));
    }

    pub(crate) fn on_link(&mut self, bridge: &Bridge, port: PortId, up: bool, now: Nanos) {
        // What the port punted before the event must not be taken to have come after it.
        self.take_punts(bridge, now);
        if up {
            self.querier.on_link_up(port);
        } else {
            self.bpdu_guard
                .on_link_down(port, &mut applier(bridge, now));
        }
    }

    /// When [`Protocols::step`] next has work, unless a punt comes first.
    pub(crate) fn deadline(&self) -> Nanos {
        self.querier.deadline().min(self.bpdu_guard.deadline())
    }

    /// Handles the punts and deadlines that are due. Frames that do not fit the bridge's queue stay due.
    pub(crate) fn step(&mut self, bridge: &Bridge, now: Nanos) {
        self.take_punts(bridge, now);
        let mut act = applier(bridge, now);
        self.bpdu_guard.on_deadline(now, &mut act);
        while bridge.control.can_inject()
            && let Some(query) = self.querier.poll(now)
        {
            // The switch keeps quiet where a router is querying.
            let is_superseded = bridge
                .mdb
                .has_querying_router(query.vlan, Family::of(query.group));
            if !is_superseded
                && !query
                    .port
                    .is_some_and(|port| self.bpdu_guard.is_blocked(port))
            {
                act(Action::Send(self.encode(query)));
            }
        }
    }

    fn take_punts(&mut self, bridge: &Bridge, now: Nanos) {
        let mut act = applier(bridge, now);
        for Punt { port, time, kind } in (0..PUNTS_A_STEP).map_while(|_| bridge.control.next_punt())
        {
            match kind {
                PuntKind::Bpdu(_) => self.bpdu_guard.on_bpdu(port, time, &mut act),
                PuntKind::Leave { vlan, group } => self.querier.on_leave(port, vlan, group),
            }
        }
    }

    fn encode(&self, query: Query) -> Injection {
        Injection {
            kind: InjectionKind::Query,
            vlan: query.vlan,
            port: query.port,
            frame: ControlFrame::new(&membership::query(
                self.address,
                query.group,
                query.response_time,
            )),
        }
    }
}
