//! When a port may learn and forward: the role transitions (17.29) and bridge detection (17.25).

use super::port::{MIGRATE_TIME, Port};
use super::role::Role;
use super::tree::SpanningTree;
use crate::frame::Nanos;
use crate::frame::bpdu::Times;
use crate::protocol::timer::Timer;

/// What one port needs to know of the others.
#[derive(Clone, Copy)]
struct Others {
    /// Whether every port but the root port is discarding, an edge or agreed to.
    are_synced: bool,
    /// Whether none was the root port lately and still forwards.
    have_retired: bool,
}

/// What one port asks of the others.
#[derive(Default)]
struct Requests {
    sync: bool,
    re_root: bool,
}

impl SpanningTree {
    /// Makes the steps that each port can. Returns whether that may have enabled more.
    pub(super) fn step_roles(&mut self, now: Nanos) -> bool {
        let not_root = || self.ports().filter(|port| port.role != Role::Root);
        let others = Others {
            are_synced: not_root().all(|port| port.synced),
            have_retired: not_root().all(|port| !port.recent_root.is_running()),
        };
        let (times, mut requests, mut has_stepped) = (self.times, Requests::default(), false);
        for port in self.ports_mut() {
            has_stepped |= match port.role {
                Role::Root => port.step_root(others, &mut requests, &times, now),
                Role::Designated => port.step_designated(&times, now),
                Role::Alternate | Role::Backup => port.answer_proposal(others, &mut requests),
                Role::Disabled => false,
            };
        }
        for port in self.ports_mut() {
            let is_designated = port.role == Role::Designated;
            port.sync |= requests.sync && is_designated;
            port.re_root |= requests.re_root && is_designated;
        }
        has_stepped
    }
}

impl Port {
    /// The standard holds some timers at their full value while a role lasts. Here they start when it ends.
    pub(super) fn set_role(&mut self, role: Role, times: &Times, now: Nanos) {
        let old = std::mem::replace(&mut self.role, role);
        if old == role {
            return;
        }
        let after = |time| Timer::after(time, now);
        match old {
            Role::Disabled => self.forward_delay = after(times.max_age),
            Role::Root => self.recent_root = after(times.forward_delay),
            Role::Alternate | Role::Backup => self.forward_delay = after(self.delay(times)),
            Role::Designated => {}
        }
        if old == Role::Backup {
            self.recent_backup = after(2 * times.hello_time);
        }
        match role {
            Role::Root => (self.sync, self.re_root) = (false, false),
            Role::Designated => {}
            Role::Alternate | Role::Backup | Role::Disabled => {
                (self.learn, self.forward) = (false, false);
                (self.synced, self.sync, self.re_root) = (true, false, false);
                (self.forward_delay, self.recent_root) = Default::default();
            }
        }
    }

    /// The PROPOSED and AGREED states of a root, alternate or backup port.
    fn answer_proposal(&mut self, others: Others, requests: &mut Requests) -> bool {
        if self.proposed && !self.agree {
            (requests.sync, self.proposed) = (true, false);
        } else if self.proposed || others.are_synced && !self.agree {
            (self.proposed, self.agree, self.new_info) = (false, true, true);
        } else {
            return false;
        }
        true
    }

    fn step_root(
        &mut self,
        others: Others,
        requests: &mut Requests,
        times: &Times,
        now: Nanos,
    ) -> bool {
        if self.answer_proposal(others, requests) {
            return true;
        }
        if self.forward {
            return std::mem::take(&mut self.re_root);
        }
        if !self.re_root {
            (requests.re_root, self.re_root) = (true, true);
        } else if !self.forward_delay.is_running()
            || others.have_retired && !self.recent_backup.is_running()
        {
            self.advance(times, now);
        } else {
            return false;
        }
        true
    }

    fn step_designated(&mut self, times: &Times, now: Nanos) -> bool {
        let is_retiring = self.re_root && self.recent_root.is_running();
        let is_looped = self.looped.is_running();
        let must_discard = self.sync && !self.synced || is_retiring || self.disputed || is_looped;
        let is_safe = !self.learn || self.agreed || self.is_edge;
        let may_advance = !self.forward_delay.is_running() || self.agreed || self.is_edge;
        if must_discard && !self.is_edge && self.learn {
            self.discard(times, now);
        } else if self.disputed {
            // The wait starts again with each disputing BPDU, so a one-way link never opens.
            self.disputed = false;
            self.forward_delay = Timer::after(times.forward_delay, now);
        } else if !self.forward && !self.agreed && !self.proposing && !self.is_edge {
            (self.proposing, self.new_info) = (true, true);
            let silence = if self.is_point_to_point() {
                MIGRATE_TIME
            } else {
                times.max_age
            };
            self.edge_delay = Timer::after(silence, now);
        } else if is_safe && !self.synced || self.sync && self.synced {
            (self.synced, self.sync, self.recent_root) = (true, false, Timer::STOPPED);
        } else if self.re_root && !is_retiring {
            self.re_root = false;
        } else if self.hears_no_bridge() {
            (self.is_edge, self.has_neighbour) = (true, false);
        } else if may_advance && !must_discard && !self.sync && !self.forward {
            self.advance(times, now);
            self.agreed |= self.forward && self.sends_rstp;
        } else {
            return false;
        }
        true
    }

    /// On a shared link the other bridges are silent once they have agreed, so silence shows nothing there.
    fn hears_no_bridge(&self) -> bool {
        let is_automatic = self.settings.edge.is_none() && !self.is_edge && self.sends_rstp;
        let is_silent =
            self.proposing && !self.edge_delay.is_running() && !self.looped.is_running();
        is_automatic && is_silent && (self.is_point_to_point() || !self.has_neighbour)
    }

    /// From discarding to learning, or from learning to forwarding.
    fn advance(&mut self, times: &Times, now: Nanos) {
        self.forward = std::mem::replace(&mut self.learn, true);
        self.forward_delay = if self.forward {
            Timer::STOPPED
        } else {
            Timer::after(self.delay(times), now)
        };
    }
}
