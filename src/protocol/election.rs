//! The election of the querier in one VLAN and IP version, by RFC 3376 section 6.6.2.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use super::timer::Timer;
use crate::bridge::MulticastSettings;
use crate::frame::membership::is_anonymous;
use crate::frame::{Mac, Nanos, PortId};

/// Two queries this close may each have been sent before the other was heard.
const CROSSING_TIME: Duration = Duration::from_secs(1);

/// The lowest wins. Switches without an address come last, and their Ethernet addresses decide between them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank(bool, IpAddr, Mac);

impl Rank {
    pub(super) fn of(querier: IpAddr, sender: Mac) -> Rank {
        Rank(is_anonymous(querier), querier, sender)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Election {
    /// When the switch next asks all ports, unless a better querier does first.
    pub(super) next_query: Nanos,
    has_started: bool,
    /// The port of the better querier, while there is one.
    winner: Option<PortId>,
    /// Whether the winner may think that it has lost too.
    is_in_doubt: bool,
    /// This runs just after each of the switch's own general queries.
    crossing: Timer,
}

impl Election {
    /// A better querier than `own` has sent a general query by `port`.
    pub(super) fn lose(
        &mut self,
        own: Rank,
        port: PortId,
        settings: &MulticastSettings,
        now: Nanos,
    ) {
        // The Linux bridge gives way to a query from 0.0.0.0, so after two have crossed nobody might query.
        self.is_in_doubt = own.1 == Ipv4Addr::UNSPECIFIED && self.crossing.runs_at(now);
        let patience = if self.is_in_doubt {
            settings.query_interval + settings.response_time()
        } else {
            2 * settings.query_interval + settings.response_time() / 2
        };
        self.next_query = Timer::after(patience, now).deadline();
        (self.has_started, self.winner) = (true, Some(port));
    }

    pub(super) fn answers_leaves(&self) -> bool {
        self.winner.is_none() || self.is_in_doubt
    }

    /// Makes a query to all ports due, unless there is a better querier.
    pub(super) fn hasten(&mut self, now: Nanos) {
        if self.answers_leaves() {
            self.next_query = self.next_query.min(now);
        }
    }

    /// Whether to ask a port that has just opened. A loser does too, since the winner cannot know of that port.
    pub(super) fn ask(&mut self, port: PortId, now: Nanos) -> bool {
        let is_wanted = self.has_started && self.winner != Some(port);
        if is_wanted {
            self.crossing = Timer::after(CROSSING_TIME, now);
        }
        is_wanted
    }

    /// Whether a query to all ports is due. If so, it counts as sent.
    pub(super) fn take_query(&mut self, settings: &MulticastSettings, now: Nanos) -> bool {
        let is_due = self.next_query <= now && self.next_query != Nanos::MAX;
        if is_due {
            // RFC 3376, section 8.6: the second query comes early, in case the first was lost.
            let pause = settings.query_interval / if self.has_started { 1 } else { 4 };
            *self = Election {
                next_query: Timer::after(pause, now).deadline(),
                has_started: true,
                crossing: Timer::after(CROSSING_TIME, now),
                ..Election::default()
            };
        }
        is_due
    }
}
