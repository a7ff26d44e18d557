//! Which BPDU a port sends, and when (17.26).

use super::port::Port;
use super::role::Role;
use crate::frame::Nanos;
use crate::frame::bpdu::{Bpdu, Configuration, SenderRole, Times, Vector};
use crate::protocol::timer::Timer;

impl Port {
    /// Whether the port has a BPDU to send as soon as its budget allows.
    pub(super) fn has_news(&self) -> bool {
        let notifies = self.role == Role::Root && self.topology_change.is_running();
        let is_periodic = self.role == Role::Designated || notifies;
        let may_speak = is_periodic || self.sends_rstp && self.role != Role::Disabled;
        self.new_info && may_speak || is_periodic && !self.hello.is_running()
    }

    /// `own` is the vector that the port would have as a designated one.
    pub(super) fn poll(&mut self, own: Vector, times: Times, now: Nanos) -> Option<Bpdu> {
        if !self.has_news() || !self.budget.spend(now) {
            return None;
        }
        (self.new_info, self.hello) = (false, Timer::after(times.hello_time, now));
        self.bpdus_sent += 1;
        if self.role == Role::Designated {
            self.offers.on_offer_sent(own, now);
        } else {
            self.offers.on_agreement_sent(now);
        }
        let role = match self.role {
            Role::Root if !self.sends_rstp => return Some(Bpdu::Notification),
            Role::Root => SenderRole::Root,
            Role::Designated => SenderRole::Designated,
            Role::Alternate | Role::Backup | Role::Disabled => SenderRole::AlternateOrBackup,
        };
        Some(Bpdu::Configuration(Configuration {
            is_rapid: self.sends_rstp,
            role,
            topology_change: self.topology_change.is_running(),
            acknowledgement: std::mem::take(&mut self.acknowledges) && !self.sends_rstp,
            proposal: self.proposing && !self.forward,
            agreement: self.agree,
            learning: self.learn,
            forwarding: self.forward,
            vector: own,
            times,
        }))
    }
}
