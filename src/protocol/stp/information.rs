//! What a port makes of a BPDU: the receive, protocol migration and information machines (17.23, 17.24, 17.27).

use std::time::Duration;

use super::offers::ROUND_TRIP;
use super::port::{Info, MIGRATE_TIME, Port};
use crate::frame::Nanos;
use crate::frame::bpdu::{Bpdu, BridgeId, Configuration, SenderRole, Times, Vector};
use crate::protocol::timer::Timer;

const PORT_NUMBER: u16 = 0x0fff;

/// The message age that the next bridge gives: a second more, in whole seconds.
pub(super) fn aged(times: &Times) -> Duration {
    Duration::from_secs((times.message_age + Duration::from_millis(1500)).as_secs())
}

/// Whether both vectors are from one port, whatever its priorities.
fn is_same_sender(one: Vector, other: Vector) -> bool {
    one.bridge.address() == other.bridge.address() && (one.port ^ other.port) & PORT_NUMBER == 0
}

impl Port {
    pub(super) fn receive(&mut self, bpdu: &Bpdu, bridge: BridgeId, now: Nanos) {
        // The stations from before a restart were learned under a tree that may be gone.
        self.flush |= self.bpdus_received == 0;
        self.bpdus_received += 1;
        (self.is_edge, self.has_neighbour) = (false, true);
        self.edge_delay = Timer::after(MIGRATE_TIME, now);
        let is_rapid = matches!(bpdu, Bpdu::Configuration(message) if message.is_rapid);
        if !self.migration.is_running() && is_rapid != self.sends_rstp {
            self.sends_rstp = is_rapid;
            self.migration = Timer::after(MIGRATE_TIME, now);
        }
        let Bpdu::Configuration(message) = bpdu else {
            self.heard_notification = true;
            return;
        };
        let own = Vector {
            bridge,
            port: self.id,
            ..message.vector
        };
        if is_same_sender(message.vector, own) {
            self.looped = Timer::after(3 * message.times.hello_time, now);
            return;
        }
        match message.role {
            SenderRole::Designated
                if message.vector <= self.vector || is_same_sender(message.vector, self.vector) =>
            {
                self.record_designated(message, now)
            }
            SenderRole::Designated if self.info == Info::Mine => {
                // A neighbour that learns on a worse vector cannot be hearing this port.
                self.disputed = message.learning;
                self.agreed &= !self.disputed;
                // One that has only just started would otherwise wait for the next hello.
                self.new_info |= message.proposal;
                return;
            }
            // The standard would keep the vector of a port that has given the link up until it aged.
            SenderRole::Root | SenderRole::AlternateOrBackup
                if is_same_sender(message.vector, self.vector) =>
            {
                self.info = Info::Aged
            }
            SenderRole::Root | SenderRole::AlternateOrBackup if message.vector >= self.vector => {
                self.record_agreement(message)
            }
            _ => return,
        }
        self.heard_change |= message.topology_change;
        if message.acknowledgement {
            self.topology_change = Timer::STOPPED;
        }
    }

    /// SUPERIOR_DESIGNATED and REPEATED_DESIGNATED.
    fn record_designated(&mut self, message: &Configuration, now: Nanos) {
        // Shorter times than any bridge allows would have ports forward before a loop is found.
        let times = Times {
            hello_time: message.times.hello_time.max(Duration::from_secs(1)),
            forward_delay: message.times.forward_delay.max(Duration::from_secs(2)),
            ..message.times
        };
        self.agree &= self.info == Info::Received && message.vector <= self.vector;
        (self.agreed, self.proposing) = (false, false);
        // The link's old designated port may still forward, until this BPDU has reached it too.
        if !self.is_point_to_point() && !is_same_sender(message.vector, self.vector) {
            self.discard(&times, now);
            self.recent_backup.extend(ROUND_TRIP, now);
        }
        self.proposed |= message.proposal;
        (self.vector, self.times) = (message.vector, times);
        (self.info, self.received_info) = if aged(&times) <= times.max_age {
            (Info::Received, Timer::after(3 * times.hello_time, now))
        } else {
            (Info::Aged, Timer::STOPPED)
        };
    }

    /// An agreement that names another root answers an earlier proposal, and is ignored like a doubtful one.
    fn record_agreement(&mut self, message: &Configuration) {
        let is_fresh =
            message.vector.root == self.vector.root && !self.offers.is_doubtful(message.vector);
        self.agreed = message.agreement
            && self.is_point_to_point()
            && self.info == Info::Mine
            && (self.agreed || is_fresh);
        self.proposing &= !self.agreed;
    }

    /// UPDATE: the port is designated, and says this from now on.
    ///
    /// The standard lets a port go on forwarding when its vector gets worse. While news of a lost root still
    /// circles, that closes loops. So here it discards until a rapid neighbour has agreed again.
    pub(super) fn announce(&mut self, vector: Vector, times: Times, now: Nanos) {
        if (self.info, self.vector, self.times) == (Info::Mine, vector, times) {
            return;
        }
        let is_worse = self.info != Info::Mine || vector > self.vector;
        self.agreed &= !is_worse;
        self.synced &= self.agreed;
        if is_worse {
            self.offers.on_worse(now);
            if self.has_neighbour && self.sends_rstp {
                self.discard(&times, now);
            }
        }
        (self.proposing, self.proposed, self.agree) = (false, false, false);
        (self.info, self.vector, self.times) = (Info::Mine, vector, times);
        self.received_info = Timer::STOPPED;
        self.new_info = true;
    }
}
