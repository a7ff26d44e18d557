//! One port's variables (17.19) and timers (17.17), under the standard's names where those are plain.

use std::time::Duration;

use super::offers::Offers;
use super::role::Role;
use crate::bridge::{PortState, StpPortSettings};
use crate::frame::Nanos;
use crate::frame::bpdu::{Times, Vector};
use crate::protocol::link::Link;
use crate::protocol::timer::{Budget, Timer};

/// How long a port listens before it takes silence for a host, or changes its protocol again.
pub(super) const MIGRATE_TIME: Duration = Duration::from_secs(3);

/// Where a port's vector is from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Info {
    #[default]
    Disabled,
    Aged,
    Mine,
    Received,
}

/// The lasting states of the topology change machine (17.31).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Topology {
    #[default]
    Inactive,
    Learning,
    Active,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Port {
    pub(super) id: u16,
    pub(super) settings: StpPortSettings,
    /// `None` while the port is disabled.
    pub(super) link: Option<Link>,

    pub(super) info: Info,
    /// What the link's designated port says, be it this one.
    pub(super) vector: Vector,
    pub(super) times: Times,
    pub(super) role: Role,
    pub(super) learn: bool,
    pub(super) forward: bool,
    pub(super) is_edge: bool,
    pub(super) sends_rstp: bool,

    pub(super) proposing: bool,
    pub(super) proposed: bool,
    /// Whether this port has agreed, and whether its neighbour has.
    pub(super) agree: bool,
    pub(super) agreed: bool,
    /// Whether a BPDU has come since the link came up, or since the port was last an edge.
    pub(super) has_neighbour: bool,
    pub(super) offers: Offers,
    pub(super) sync: bool,
    pub(super) synced: bool,
    pub(super) re_root: bool,
    pub(super) disputed: bool,
    pub(super) new_info: bool,

    pub(super) topology: Topology,
    pub(super) heard_change: bool,
    pub(super) heard_notification: bool,
    /// Each change that is heard flushes other ports, so no more count than a neighbour may send.
    pub(super) change_budget: Budget<6>,
    pub(super) acknowledges: bool,
    /// Whether the port's stations are to be forgotten.
    pub(super) flush: bool,

    pub(super) edge_delay: Timer,
    pub(super) forward_delay: Timer,
    pub(super) hello: Timer,
    pub(super) migration: Timer,
    pub(super) recent_backup: Timer,
    pub(super) recent_root: Timer,
    pub(super) received_info: Timer,
    pub(super) topology_change: Timer,
    /// Runs while the port's own BPDUs come back to it.
    pub(super) looped: Timer,
    /// The transmit hold count is 6 (table 17-1).
    pub(super) budget: Budget<6>,

    pub(super) bpdus_received: u64,
    pub(super) bpdus_sent: u64,
    /// The role and state that were last reported, and the number of such reports.
    pub(super) reported: Option<(Role, PortState)>,
    pub(super) changes: u64,
    pub(super) was_looped: bool,
}

impl Port {
    /// By table 17-3, unless the cost is configured.
    pub(super) fn cost(&self) -> u32 {
        let by_speed = 20_000_000 / self.link.unwrap_or_default().speed.max(1);
        self.settings.cost.unwrap_or(by_speed.max(1))
    }

    pub(super) fn is_point_to_point(&self) -> bool {
        let is_full_duplex = self.link.is_none_or(|link| !link.is_half_duplex);
        self.settings.point_to_point.unwrap_or(is_full_duplex)
    }

    pub(super) fn state(&self) -> PortState {
        match (self.forward, self.learn) {
            (true, _) => PortState::Forwarding,
            (_, true) => PortState::Learning,
            _ => PortState::Discarding,
        }
    }

    /// How long the port discards, and then learns, if it gets no agreement (17.20.5).
    pub(super) fn delay(&self, tree: &Times) -> Duration {
        if self.sends_rstp {
            tree.hello_time
        } else {
            tree.forward_delay
        }
    }

    pub(super) fn discard(&mut self, tree: &Times, now: Nanos) {
        (self.learn, self.forward) = (false, false);
        self.forward_delay = Timer::after(self.delay(tree), now);
    }

    /// The DISABLED states of all machines, and what they go to once there is a link.
    pub(super) fn set_link(&mut self, link: Option<Link>, now: Nanos) {
        if std::mem::replace(&mut self.link, link).is_some() == link.is_some() {
            return;
        }
        self.info = if link.is_some() {
            Info::Aged
        } else {
            Info::Disabled
        };
        self.is_edge = self.settings.edge == Some(true);
        self.sends_rstp = true;
        self.migration = Timer::after(MIGRATE_TIME, now);
        (self.proposing, self.proposed, self.agree, self.agreed) = Default::default();
        (self.disputed, self.new_info, self.acknowledges) = Default::default();
        (self.has_neighbour, self.offers) = Default::default();
        (self.received_info, self.looped, self.hello) = Default::default();
    }

    pub(super) fn timers(&mut self) -> [&mut Timer; 9] {
        [
            &mut self.edge_delay,
            &mut self.forward_delay,
            &mut self.hello,
            &mut self.migration,
            &mut self.recent_backup,
            &mut self.recent_root,
            &mut self.received_info,
            &mut self.topology_change,
            &mut self.looped,
        ]
    }
}
