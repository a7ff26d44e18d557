//! One member's exchange with its partner: the receive, periodic and transmit machines (6.4.12, 6.4.13,
//! 6.4.16) and the marker responder (6.5.4).

use std::time::Duration;

use crate::frame::lacp::{BondPdu, End, Flags, Lacpdu, Marker};
use crate::frame::{Mac, Nanos, PortId};
use crate::protocol::link::Link;
use crate::protocol::timer::{Budget, Timer};

/// The time between the LACPDUs that an end with these flags asks for.
fn period(flags: Flags) -> Duration {
    Duration::from_secs(if flags.has(Flags::FAST) { 1 } else { 30 })
}

/// How fresh the member's knowledge of its partner is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Receive {
    /// The link is down, or LACP is off.
    Disabled,
    /// The partner is late, or the link has just come up.
    Expired,
    Defaulted,
    Current,
}

/// How far a member has come. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mux {
    Detached,
    Attached,
    Collecting,
    Distributing,
}

/// What the partners of members must have in common. A link that cannot be bonded has its port here too.
pub(super) type Group = (u16, Mac, u16, Option<u16>);

pub(super) struct Member {
    pub(super) id: PortId,
    pub(super) link: Option<Link>,
    pub(super) receive: Receive,
    pub(super) mux: Mux,
    /// This end, with only the flags that are configured.
    own: End,
    pub(super) partner: End,
    /// What the partner has last been told of this end.
    told: Option<End>,
    /// When the partner's last LACPDU came.
    heard: Nanos,
    current: Timer,
    periodic: Timer,
    /// Runs while the switch's own LACPDUs arrive here.
    pub(super) looped: Timer,
    /// Runs while those are not of the bond's other members, which a plain switch may pass on harmlessly.
    pub(super) closes_loop: Timer,
    budget: Budget<3>,
    marker: Option<Marker>,
    /// All slow protocols together may send ten frames a second.
    marker_budget: Budget<5>,
    pub(super) lacpdus_received: u64,
    pub(super) lacpdus_sent: u64,
    pub(super) markers_answered: u64,
    /// How often the member has begun or ceased to distribute.
    pub(super) changes: u64,
    /// What the log has last been told.
    pub(super) reported: (bool, bool),
}

impl Member {
    pub(super) fn new(id: PortId) -> Member {
        Member {
            id,
            link: None,
            receive: Receive::Disabled,
            mux: Mux::Detached,
            own: End::UNKNOWN,
            partner: End::UNKNOWN,
            told: None,
            heard: 0,
            current: Timer::STOPPED,
            periodic: Timer::STOPPED,
            looped: Timer::STOPPED,
            closes_loop: Timer::STOPPED,
            budget: Budget::default(),
            marker: None,
            marker_budget: Budget::default(),
            lacpdus_received: 0,
            lacpdus_sent: 0,
            markers_answered: 0,
            changes: 0,
            reported: (false, false),
        }
    }

    /// A partner that was in sync with another system or key is so no longer.
    pub(super) fn configure(&mut self, own: End) {
        if (self.own.system, self.own.key) != (own.system, own.key) {
            self.partner.flags = self.partner.flags.with(Flags::IN_SYNC, false);
        }
        self.own = own;
        // A partner that is asked to slow down does so without an answer.
        if self.receive == Receive::Current {
            self.current.extend(3 * period(own.flags), self.heard);
        }
    }

    pub(super) fn actor(&self) -> End {
        let flags = (self.own.flags)
            .with(
                Flags::IN_SYNC,
                self.mux >= Mux::Attached && self.receive == Receive::Current,
            )
            .with(Flags::COLLECTING, self.mux >= Mux::Collecting)
            .with(Flags::DISTRIBUTING, self.mux == Mux::Distributing)
            .with(Flags::DEFAULTED, !self.has_partner())
            .with(Flags::EXPIRED, self.receive == Receive::Expired);
        End { flags, ..self.own }
    }

    pub(super) fn has_partner(&self) -> bool {
        self.partner.system != End::UNKNOWN.system || self.receive == Receive::Current
    }

    /// `None` unless the member could join a bond.
    pub(super) fn group(&self) -> Option<Group> {
        let End {
            system_priority,
            system,
            key,
            port,
            flags,
            ..
        } = self.partner;
        let alone = (!flags.has(Flags::AGGREGATABLE)).then_some(port);
        let is_usable = self.receive == Receive::Current && !self.looped.is_running();
        is_usable.then_some((system_priority, system, key, alone))
    }

    /// Follows the link and the timers. `runs_lacp` is false for a static bond.
    pub(super) fn step(&mut self, runs_lacp: bool, now: Nanos) {
        self.looped.expire(now);
        self.closes_loop.expire(now);
        if self.periodic.expire(now) {
            self.told = None;
        }
        let has_timed_out = self.current.expire(now);
        match self.receive {
            _ if self.link.is_none() || !runs_lacp => {
                (self.receive, self.partner) = (Receive::Disabled, End::UNKNOWN);
                (self.current, self.periodic, self.looped, self.closes_loop) = Default::default();
                (self.told, self.marker) = (None, None);
            }
            Receive::Disabled => self.expire(now),
            Receive::Current if has_timed_out => self.expire(now),
            Receive::Expired if has_timed_out => {
                (self.receive, self.partner) = (Receive::Defaulted, End::UNKNOWN)
            }
            _ => {}
        }
        if self.may_speak() && !self.periodic.is_running() {
            self.periodic = Timer::after(self.period(), now);
        }
    }

    fn expire(&mut self, now: Nanos) {
        self.receive = Receive::Expired;
        self.partner.flags = self
            .partner
            .flags
            .with(Flags::IN_SYNC, false)
            .with(Flags::FAST, true);
        (self.current, self.periodic) =
            (Timer::after(3 * period(Flags::FAST), now), Timer::STOPPED);
    }

    /// The partner sets the rate. With none, it is fast, so that a passive one soon hears.
    fn period(&self) -> Duration {
        period(if self.has_partner() {
            self.partner.flags
        } else {
            Flags::FAST
        })
    }

    fn may_speak(&self) -> bool {
        let is_active = self.own.flags.has(Flags::ACTIVE) || self.partner.flags.has(Flags::ACTIVE);
        is_active && self.receive != Receive::Disabled
    }

    pub(super) fn on_pdu(&mut self, pdu: &BondPdu, now: Nanos) {
        match pdu {
            _ if self.receive == Receive::Disabled => {}
            BondPdu::Lacp(lacpdu) => self.on_lacpdu(lacpdu, now),
            BondPdu::Marker(marker) => self.marker = Some(*marker),
            BondPdu::MarkerResponse(_) => {}
        }
    }

    /// recordPDU and update_NTT (6.4.9).
    fn on_lacpdu(
        &mut self,
        Lacpdu {
            actor,
            partner: view,
        }: &Lacpdu,
        now: Nanos,
    ) {
        self.lacpdus_received += 1;
        if actor.system == self.own.system {
            self.looped = Timer::after(3 * self.period(), now);
            if actor.port == self.own.port || actor.key != self.own.key {
                self.closes_loop = self.looped;
            }
            return;
        }
        self.heard = now;
        let own = self.actor();
        let agree_in = |one: &End, other: &End, flags: &[Flags]| {
            End {
                flags: other.flags,
                ..*one
            } == *other
                && flags
                    .iter()
                    .all(|flag| one.flags.has(*flag) == other.flags.has(*flag))
        };
        let knows_us =
            agree_in(view, &own, &[Flags::AGGREGATABLE]) || !actor.flags.has(Flags::AGGREGATABLE);
        let is_maintained = actor.flags.has(Flags::ACTIVE)
            || own.flags.has(Flags::ACTIVE) && view.flags.has(Flags::ACTIVE);
        let in_sync = actor.flags.has(Flags::IN_SYNC) && knows_us && is_maintained;
        if !agree_in(
            view,
            &own,
            &[
                Flags::ACTIVE,
                Flags::FAST,
                Flags::AGGREGATABLE,
                Flags::IN_SYNC,
            ],
        ) {
            self.told = None;
        }
        if !agree_in(actor, &self.partner, &[Flags::FAST]) {
            (self.told, self.periodic) = (None, Timer::STOPPED);
        }
        self.partner = End {
            flags: actor.flags.with(Flags::IN_SYNC, in_sync),
            ..*actor
        };
        (self.receive, self.current) = (Receive::Current, Timer::after(3 * period(own.flags), now));
    }

    fn has_news(&self) -> bool {
        self.may_speak() && self.told != Some(self.actor())
    }

    fn lacpdu(&self) -> BondPdu {
        BondPdu::Lacp(Lacpdu {
            actor: self.actor(),
            partner: self.partner,
        })
    }

    /// The next frame that is due.
    pub(super) fn poll(&mut self, now: Nanos) -> Option<BondPdu> {
        if self.has_news() && self.budget.spend(now) {
            self.told = Some(self.actor());
            self.lacpdus_sent += 1;
            return Some(self.lacpdu());
        }
        let marker = self.marker.take_if(|_| self.marker_budget.spend(now))?;
        self.markers_answered += 1;
        Some(BondPdu::MarkerResponse(marker))
    }

    /// The frame that has the partner stop using the link at once, and not after its timeout.
    pub(super) fn leave(mut self) -> Option<BondPdu> {
        self.mux = Mux::Detached;
        (self.may_speak() && self.has_partner()).then(|| self.lacpdu())
    }

    pub(super) fn deadline(&self) -> Nanos {
        let sending = [
            self.has_news().then(|| self.budget.free_at()),
            self.marker.map(|_| self.marker_budget.free_at()),
        ];
        let timers =
            [self.current, self.periodic, self.looped, self.closes_loop].map(Timer::deadline);
        sending
            .into_iter()
            .flatten()
            .chain(timers)
            .fold(Nanos::MAX, Nanos::min)
    }
}
