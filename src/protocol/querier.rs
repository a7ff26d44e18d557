//! The IGMP and MLD querier: when the switch itself asks hosts for their groups.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::timer::Budget;
use crate::bridge::{MulticastSettings, Settings, VlanSettings};
use crate::frame::membership::Family;
use crate::frame::{Nanos, PortId, Vlan};

/// The most queries about single groups that wait to be sent.
const MOST_WAITING: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Query {
    pub(super) vlan: Vlan,
    /// The group asked about; unspecified in a general query.
    pub(super) group: IpAddr,
    /// `None` for all of the VLAN's ports.
    pub(super) port: Option<PortId>,
    pub(super) response_time: Nanos,
}

/// A general query in each VLAN and family, for one port or all.
#[derive(Clone, Copy)]
struct Round {
    port: Option<PortId>,
    /// Twice the index of the next VLAN, plus one for IPv6.
    next: usize,
}

pub(super) struct Querier {
    settings: MulticastSettings,
    /// The VLANs to query, ascending. With none the querier is off.
    vlans: Vec<Vlan>,
    /// By port index, the VLANs of each port that takes part in switching.
    ports: Vec<Option<VlanSettings>>,
    next_round: Nanos,
    is_starting: bool,
    /// Whether a round is still to follow a topology change. Those are repeated, so their rounds are limited.
    owes_round: bool,
    change_rounds: Budget<1>,
    rounds: VecDeque<Round>,
    group_queries: VecDeque<Query>,
}

impl Querier {
    pub(super) fn new() -> Querier {
        Querier {
            settings: Settings::default().multicast,
            vlans: Vec::new(),
            ports: Vec::new(),
            next_round: Nanos::MAX,
            is_starting: true,
            owes_round: false,
            change_rounds: Budget::default(),
            rounds: VecDeque::with_capacity(PortId::LIMIT + 1),
            group_queries: VecDeque::with_capacity(MOST_WAITING),
        }
    }

    /// Starts afresh if the timing or the list of VLANs has changed. Otherwise only the ports whose
    /// VLANs have changed are asked.
    pub(super) fn configure(&mut self, settings: &Settings) {
        let ports = settings
            .switching_ports()
            .map(|port| Some(port?.vlans.clone()));
        let old_ports = std::mem::replace(&mut self.ports, ports.collect());
        let vlans = settings.queried_vlans();
        if vlans != self.vlans || settings.multicast != self.settings {
            self.next_round = if vlans.is_empty() { Nanos::MAX } else { 0 };
            self.is_starting = true;
            self.vlans = vlans;
            self.settings = settings.multicast.clone();
            self.rounds.clear();
            self.group_queries.clear();
            return;
        }
        for index in 0..self.ports.len() {
            if old_ports.get(index) != self.ports.get(index) {
                self.start_round(Some(PortId(index as u16)));
            }
        }
    }

    /// Asks a port that has begun to pass frames, unless the first round is still to come.
    pub(super) fn ask(&mut self, port: PortId) {
        if !self.is_starting {
            self.start_round(Some(port));
        }
    }

    /// Asks all ports again. Returns how long it takes until listeners have answered the querier, be that
    /// this switch or one that it has heard, or `None` if there is none.
    pub(super) fn on_topology_change(&mut self, hears_querier: bool, now: Nanos) -> Option<Nanos> {
        self.owes_round = !self.vlans.is_empty();
        let wait = match hears_querier {
            true => self.settings.query_interval + self.settings.response_time(),
            false if self.vlans.is_empty() => return None,
            false => self.settings.response_time(),
        };
        Some(wait.as_nanos() as Nanos + self.change_rounds.free_at().saturating_sub(now))
    }

    /// Asks the port whether any other host there wants the group.
    pub(super) fn on_leave(&mut self, port: PortId, vlan: Vlan, group: IpAddr) {
        if self.group_queries.len() < MOST_WAITING && self.vlans.binary_search(&vlan).is_ok() {
            let response_time = self.settings.leave_time.as_nanos() as Nanos / 2;
            self.group_queries.push_back(Query {
                vlan,
                group,
                port: Some(port),
                response_time,
            });
        }
    }

    pub(super) fn deadline(&self) -> Nanos {
        if !self.group_queries.is_empty() || !self.rounds.is_empty() {
            0
        } else if self.owes_round {
            self.next_round.min(self.change_rounds.free_at())
        } else {
            self.next_round
        }
    }

    /// The next query that is due.
    pub(super) fn poll(&mut self, now: Nanos) -> Option<Query> {
        if now >= self.next_round && self.next_round != Nanos::MAX {
            // RFC 3376, section 8.6: the second query comes early, in case the first was lost.
            let pause = self.settings.query_interval / if self.is_starting { 4 } else { 1 };
            self.next_round = now.saturating_add(pause.as_nanos() as Nanos);
            self.is_starting = false;
            self.start_round(None);
        }
        if self.owes_round && self.change_rounds.spend(now) {
            self.owes_round = false;
            self.start_round(None);
        }
        self.group_queries
            .pop_front()
            .or_else(|| self.next_general_query())
    }

    fn start_round(&mut self, port: Option<PortId>) {
        if !self.vlans.is_empty() {
            self.rounds.retain(|round| round.port != port);
            self.rounds.push_back(Round { port, next: 0 });
        }
    }

    fn next_general_query(&mut self) -> Option<Query> {
        loop {
            let round = self.rounds.front_mut()?;
            let Some(&vlan) = self.vlans.get(round.next / 2) else {
                self.rounds.pop_front();
                continue;
            };
            let family = [Family::V4, Family::V6][round.next % 2];
            round.next += 1;
            let carries = |port: PortId| {
                self.ports
                    .get(port.index())
                    .and_then(Option::as_ref)
                    .is_some_and(|port| port.carries(vlan))
            };
            if round.port.is_none_or(carries) {
                return Some(Query {
                    vlan,
                    group: family.unspecified(),
                    port: round.port,
                    response_time: self.settings.response_time().as_nanos() as Nanos,
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::PortSettings;

    const SECOND: Nanos = 1_000_000_000;

    /// An access port in each of `vlans`.
    fn settings(vlans: &[u16]) -> Settings {
        let mut settings = Settings::default();
        settings.multicast.querier = true;
        for vlan in vlans {
            let mut port = PortSettings::default();
            port.vlans.access = Some(Vlan::from_tci(*vlan));
            settings.ports.push(port);
        }
        settings
    }

    /// The VLAN, group and port of each query that is due.
    fn due(querier: &mut Querier, now: Nanos) -> Vec<String> {
        let describe = |query: Query| match query.port {
            Some(port) => format!("{} {} p{}", query.vlan, query.group, port.0),
            None => format!("{} {}", query.vlan, query.group),
        };
        std::iter::from_fn(|| querier.poll(now))
            .map(describe)
            .collect()
    }

    const ROUND: [&str; 4] = ["10 0.0.0.0", "10 ::", "20 0.0.0.0", "20 ::"];

    fn started() -> Querier {
        let mut querier = Querier::new();
        querier.configure(&settings(&[10, 20, 20]));
        assert_eq!(due(&mut querier, 0), ROUND);
        querier
    }

    #[test]
    fn the_second_round_comes_after_a_quarter_of_the_interval() {
        let mut querier = started();
        for next in [125 * SECOND / 4, 125 * SECOND * 5 / 4] {
            assert_eq!(querier.deadline(), next);
            assert!(due(&mut querier, next - 1).is_empty());
            assert_eq!(due(&mut querier, next), ROUND);
        }
    }

    #[test]
    fn a_link_a_leave_or_a_changed_port_is_asked_alone_and_moves_no_timer() {
        let mut querier = started();
        let next_round = querier.deadline();
        querier.ask(PortId(1));
        assert_eq!(due(&mut querier, 1), ["20 0.0.0.0 p1", "20 :: p1"]);
        querier.on_leave(PortId(0), Vlan::from_tci(10), [239, 1, 1, 1].into());
        assert_eq!(due(&mut querier, 2), ["10 239.1.1.1 p0"]);
        querier.configure(&settings(&[10, 20, 10]));
        assert_eq!(due(&mut querier, 3), ["10 0.0.0.0 p2", "10 :: p2"]);
        assert_eq!(querier.deadline(), next_round);
    }

    #[test]
    fn a_new_interval_starts_afresh_and_turning_it_off_silences_it() {
        let (mut querier, mut settings) = (started(), settings(&[10, 20, 20]));
        settings.multicast.query_interval /= 125;
        querier.configure(&settings);
        assert_eq!(due(&mut querier, SECOND), ROUND);
        assert_eq!(querier.deadline(), SECOND * 5 / 4);

        settings.multicast.querier = false;
        querier.configure(&settings);
        querier.ask(PortId(0));
        assert_eq!(querier.deadline(), Nanos::MAX);
        assert!(due(&mut querier, Nanos::MAX).is_empty());
    }

    #[test]
    fn topology_changes_cause_one_round_a_second_and_the_last_is_not_lost() {
        let mut querier = started();
        assert_eq!(querier.on_topology_change(false, SECOND), Some(10 * SECOND));
        assert_eq!(due(&mut querier, SECOND), ROUND);
        let later = 3 * SECOND / 2;
        assert_eq!(
            querier.on_topology_change(false, later),
            Some(21 * SECOND / 2)
        );
        assert!(due(&mut querier, later).is_empty());
        assert_eq!(querier.deadline(), 2 * SECOND);
        assert_eq!(due(&mut querier, 2 * SECOND), ROUND);
        assert!(querier.deadline() > 10 * SECOND);
    }
}
