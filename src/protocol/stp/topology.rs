//! Detecting topology changes, passing them on, and forgetting the stations that they may have moved (17.31).

use std::time::Duration;

use super::port::{Port, Topology};
use super::role::Role;
use super::tree::SpanningTree;
use crate::frame::Nanos;
use crate::frame::bpdu::Times;
use crate::protocol::timer::Timer;

impl SpanningTree {
    pub(super) fn step_topology(&mut self, now: Nanos) {
        let times = self.times;
        // A change goes to all ports but its source, so with two sources it goes to every port.
        let (mut sources, mut last_source) = (0, 0);
        for port in self.ports_mut() {
            if port.step_topology(&times, now) {
                (sources, last_source) = (sources + 1, port.id);
            }
        }
        if sources == 0 {
            return;
        }
        let is_told = |port: &&mut Port| sources > 1 || port.id != last_source;
        for port in self.ports_mut().filter(is_told) {
            if port.topology == Topology::Active {
                port.announce_change(&times, now);
                port.flush = true;
            }
        }
        // A bridge repeats its news for a few seconds, and classic STP for over half a minute.
        if !self.recent_change.is_running() {
            self.changes += 1;
        }
        self.recent_change = Timer::after(2 * times.hello_time, now);
        (self.last_change, self.has_changed) = (Some(now), true);
    }
}

impl Port {
    /// Returns whether the port has detected a change, or heard of one.
    fn step_topology(&mut self, times: &Times, now: Nanos) -> bool {
        let notified = std::mem::take(&mut self.heard_notification);
        self.heard_change |= notified;
        let heard = self.heard_change && self.change_budget.spend(now);
        self.heard_change &= !heard;
        if !matches!(self.role, Role::Root | Role::Designated) {
            self.flush |= std::mem::take(&mut self.topology) != Topology::Inactive;
            (self.topology_change, self.acknowledges) = (Timer::STOPPED, false);
            return false;
        }
        if self.topology == Topology::Active && !self.is_edge {
            if notified {
                self.announce_change(times, now);
                self.acknowledges = self.role == Role::Designated;
                self.new_info |= self.acknowledges;
            }
            return heard;
        }
        let detects = self.forward && !self.is_edge;
        if detects {
            self.topology = Topology::Active;
            self.announce_change(times, now);
            self.new_info = true;
        } else if self.learn {
            self.topology = Topology::Learning;
        }
        detects
    }

    /// newTcWhile (17.21.7).
    fn announce_change(&mut self, times: &Times, now: Nanos) {
        if self.topology_change.is_running() {
            return;
        }
        let time = if self.sends_rstp {
            times.hello_time + Duration::from_secs(1)
        } else {
            times.max_age + times.forward_delay
        };
        self.topology_change = Timer::after(time, now);
        self.new_info = true;
    }
}
