//! The IGMP and MLD querier: when the switch itself asks hosts for their groups.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::election::{Election, Rank};
use super::timer::Budget;
use crate::bridge::{MulticastSettings, Settings, VlanSettings};
use crate::frame::membership::{self, query_source};
use crate::frame::{Family, Mac, Nanos, PortId, Vlan};

/// The most queries after leaves that wait to be sent, and to be repeated.
const MOST_WAITING: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Query {
    pub(super) vlan: Vlan,
    /// `None` for all of the VLAN's ports.
    pub(super) port: Option<PortId>,
    pub(super) message: membership::Query,
}

/// A pass over the elections, with a general query for each that needs one.
#[derive(Clone, Copy)]
struct Round {
    /// The one port to ask. Without one, all are asked where that is due.
    port: Option<PortId>,
    next: usize,
}

pub(super) struct Querier {
    settings: MulticastSettings,
    /// The source of the queries' frames.
    address: Mac,
    /// The VLANs to query, ascending. With none the querier is off.
    vlans: Vec<Vlan>,
    /// For each of `vlans`, that of IPv4 and that of IPv6.
    elections: Vec<Election>,
    /// By port index, the VLANs of each port that takes part in switching.
    ports: Vec<Option<VlanSettings>>,
    /// No election has a query due before this.
    next_round: Nanos,
    /// Whether a round is still to follow a topology change. Those are repeated, so their rounds are limited.
    owes_round: bool,
    change_rounds: Budget<1>,
    rounds: VecDeque<Round>,
    after_leaves: VecDeque<Query>,
    /// Each of those is sent once more, at this time, in case it was lost.
    repeats: VecDeque<(Nanos, Query)>,
}

impl Querier {
    pub(super) fn new(address: Mac) -> Querier {
        Querier {
            settings: Settings::default().multicast,
            address,
            vlans: Vec::new(),
            elections: Vec::new(),
            ports: Vec::new(),
            next_round: Nanos::MAX,
            owes_round: false,
            change_rounds: Budget::default(),
            rounds: VecDeque::with_capacity(PortId::LIMIT + 1),
            after_leaves: VecDeque::with_capacity(MOST_WAITING),
            repeats: VecDeque::with_capacity(MOST_WAITING),
        }
    }

    /// The VLANs that `settings` has queried, and that are not yet.
    pub(super) fn new_vlans(&self, settings: &Settings) -> Vec<Vlan> {
        let mut vlans = settings.queried_vlans();
        vlans.retain(|vlan| self.vlans.binary_search(vlan).is_err());
        vlans
    }

    /// Starts afresh in a new VLAN, or in all if the multicast settings have changed. A port whose VLANs have
    /// changed is asked.
    pub(super) fn configure(&mut self, settings: &Settings) {
        let ports = settings
            .switching_ports()
            .map(|port| Some(port?.vlans.clone()));
        let old_ports = std::mem::replace(&mut self.ports, ports.collect());
        let vlans = settings.queried_vlans();
        if vlans != self.vlans || settings.multicast != self.settings {
            let election = |vlan, family| match self.position(vlan, family) {
                Some(kept) if settings.multicast == self.settings => self.elections[kept],
                _ => Election::default(),
            };
            let both = |vlan: &Vlan| Family::BOTH.map(|family| election(*vlan, family));
            self.elections = vlans.iter().flat_map(both).collect();
            self.next_round = if vlans.is_empty() { Nanos::MAX } else { 0 };
            (self.vlans, self.settings) = (vlans, settings.multicast.clone());
            self.rounds.iter_mut().for_each(|round| round.next = 0);
            self.after_leaves.clear();
            self.repeats.clear();
        }
        for index in 0..self.ports.len() {
            if old_ports.get(index) != self.ports.get(index) {
                self.ask(PortId(index as u16));
            }
        }
    }

    fn position(&self, vlan: Vlan, family: Family) -> Option<usize> {
        Some(2 * self.vlans.binary_search(&vlan).ok()? + family as usize)
    }

    fn rank(&self, family: Family) -> Rank {
        Rank::of(
            query_source(family, self.settings.querier_address),
            self.address,
        )
    }

    /// Asks a port that has begun to pass frames.
    pub(super) fn ask(&mut self, port: PortId) {
        self.start_round(Some(port));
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

    /// Another querier's general query has come by `port`.
    pub(super) fn on_query(
        &mut self,
        (port, vlan): (PortId, Vlan),
        (querier, sender): (IpAddr, Mac),
        now: Nanos,
    ) {
        let family = Family::of(querier);
        let own = self.rank(family);
        if let Some(position) = self
            .position(vlan, family)
            .filter(|_| Rank::of(querier, sender) < own)
        {
            let election = &mut self.elections[position];
            election.lose(own, port, &self.settings, now);
            self.next_round = self.next_round.min(election.next_query);
        }
    }

    /// Asks the port whether any other host there wants the group, or this source of it.
    pub(super) fn on_leave(
        &mut self,
        (port, vlan): (PortId, Vlan),
        group: IpAddr,
        source: Option<IpAddr>,
    ) {
        let position = self.position(vlan, Family::of(group));
        if self.after_leaves.len() < MOST_WAITING
            && position.is_some_and(|position| self.elections[position].answers_leaves())
        {
            self.after_leaves.push_back(Query {
                vlan,
                port: Some(port),
                message: membership::Query {
                    group,
                    source,
                    response_time: self.settings.leave_time / 2,
                    interval: self.settings.query_interval,
                },
            });
        }
    }

    pub(super) fn deadline(&self) -> Nanos {
        if !self.after_leaves.is_empty() || !self.rounds.is_empty() {
            return 0;
        }
        let repeat = self.repeats.front().map(|(time, _)| *time);
        let change = self.owes_round.then(|| self.change_rounds.free_at());
        repeat
            .into_iter()
            .chain(change)
            .fold(self.next_round, Nanos::min)
    }

    /// The next query that is due.
    pub(super) fn poll(&mut self, now: Nanos) -> Option<Query> {
        if self.owes_round && self.change_rounds.spend(now) {
            self.owes_round = false;
            self.elections
                .iter_mut()
                .for_each(|election| election.hasten(now));
            self.next_round = now;
        }
        if now >= self.next_round && self.next_round != Nanos::MAX {
            // The round finds the time of the next.
            self.next_round = Nanos::MAX;
            self.start_round(None);
        }
        if let Some(query) = self.after_leaves.pop_front() {
            if self.repeats.len() < MOST_WAITING {
                let pause = query.message.response_time.as_nanos() as Nanos;
                self.repeats.push_back((now.saturating_add(pause), query));
            }
            return Some(query);
        }
        match self.repeats.front() {
            Some((time, _)) if *time <= now => Some(self.repeats.pop_front()?.1),
            _ => self.next_general_query(now),
        }
    }

    pub(super) fn encode(&self, query: &Query) -> impl std::ops::Deref<Target = [u8]> {
        query
            .message
            .encode(self.address, self.settings.querier_address)
    }

    fn start_round(&mut self, port: Option<PortId>) {
        if !self.vlans.is_empty() {
            self.rounds.retain(|round| round.port != port);
            self.rounds.push_back(Round { port, next: 0 });
        }
    }

    fn next_general_query(&mut self, now: Nanos) -> Option<Query> {
        loop {
            let round = self.rounds.front_mut()?;
            let Some(election) = self.elections.get_mut(round.next) else {
                self.rounds.pop_front();
                continue;
            };
            let (vlan, family) = (self.vlans[round.next / 2], Family::BOTH[round.next % 2]);
            round.next += 1;
            let is_due = match round.port {
                Some(port) => {
                    let vlans = self.ports.get(port.index()).and_then(Option::as_ref);
                    vlans.is_some_and(|vlans| vlans.carries(vlan)) && election.ask(port, now)
                }
                None => {
                    let is_due = election.take_query(&self.settings, now);
                    self.next_round = self.next_round.min(election.next_query);
                    is_due
                }
            };
            if is_due {
                return Some(Query {
                    vlan,
                    port: round.port,
                    message: membership::Query {
                        group: family.unspecified(),
                        source: None,
                        response_time: self.settings.response_time(),
                        interval: self.settings.query_interval,
                    },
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
    const OWN: Mac = Mac::from_bits(0x0200_0000_0005);
    const TEN: Vlan = Vlan::from_tci(10);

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
            Some(port) => format!("{} {} p{}", query.vlan, query.message.group, port.0),
            None => format!("{} {}", query.vlan, query.message.group),
        };
        std::iter::from_fn(|| querier.poll(now))
            .map(describe)
            .collect()
    }

    const ROUND: [&str; 4] = ["10 0.0.0.0", "10 ::", "20 0.0.0.0", "20 ::"];

    fn started() -> Querier {
        let mut querier = Querier::new(OWN);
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
        querier.on_leave((PortId(0), TEN), [239, 1, 1, 1].into(), None);
        assert_eq!(due(&mut querier, 2), ["10 239.1.1.1 p0"]);
        querier.configure(&settings(&[10, 20, 10]));
        assert_eq!(due(&mut querier, 3), ["10 0.0.0.0 p2", "10 :: p2"]);
        assert_eq!(querier.deadline(), SECOND + 2);
        assert_eq!(due(&mut querier, SECOND + 2), ["10 239.1.1.1 p0"]);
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

    /// A querier in VLAN 10 that sends from `own`, and has heard `other` on port 0 at the time given.
    fn having_heard(own: &str, (other, sender): (&str, u64), now: Nanos) -> Querier {
        let (mut querier, mut settings) = (Querier::new(OWN), settings(&[10, 10]));
        settings.multicast.querier_address = own.parse().unwrap();
        querier.configure(&settings);
        assert_eq!(due(&mut querier, 0), ROUND[..2]);
        let other = (
            other.parse().unwrap(),
            Mac::from_bits(0x0200_0000_0000 + sender),
        );
        querier.on_query((PortId(0), TEN), other, now);
        querier
    }

    #[test]
    fn the_lowest_address_queries_and_a_switch_without_one_comes_last() {
        let anonymous = "fe80::ffff:ffff:ffff:ffff";
        for (own, other, left) in [
            ("192.0.2.5", ("192.0.2.4", 9), &["10 ::"][..]),
            ("192.0.2.5", ("192.0.2.6", 1), &ROUND[..2]),
            ("192.0.2.5", ("0.0.0.0", 1), &ROUND[..2]),
            ("0.0.0.0", ("223.0.0.1", 9), &["10 ::"]),
            ("0.0.0.0", ("0.0.0.0", 4), &["10 ::"]),
            ("0.0.0.0", ("0.0.0.0", 5), &ROUND[..2]),
            ("0.0.0.0", ("0.0.0.0", 6), &ROUND[..2]),
            ("0.0.0.0", ("fe80::1", 9), &["10 0.0.0.0"]),
            ("0.0.0.0", (anonymous, 4), &["10 0.0.0.0"]),
            ("0.0.0.0", (anonymous, 6), &ROUND[..2]),
        ] {
            let mut querier = having_heard(own, other, 5 * SECOND);
            assert_eq!(due(&mut querier, 40 * SECOND), left, "{own} {other:?}");
        }
    }

    /// When it next sends an IPv4 query to all ports.
    fn takeover(querier: &mut Querier) -> Nanos {
        loop {
            let now = querier.deadline();
            if due(querier, now).contains(&ROUND[0].to_owned()) {
                return now;
            }
        }
    }

    #[test]
    fn a_loser_asks_only_new_ports_and_takes_over_as_soon_as_the_winner_has_gone() {
        let mut querier = having_heard("0.0.0.0", ("192.0.2.1", 1), 5 * SECOND);
        querier.on_leave((PortId(1), TEN), [239, 1, 1, 1].into(), None);
        querier.ask(PortId(0));
        querier.ask(PortId(1));
        assert_eq!(
            due(&mut querier, 6 * SECOND),
            ["10 :: p0", "10 0.0.0.0 p1", "10 :: p1"]
        );
        assert_eq!(takeover(&mut querier), 260 * SECOND);
        querier.on_leave((PortId(1), TEN), [239, 1, 1, 1].into(), None);
        assert_eq!(due(&mut querier, 261 * SECOND), ["10 239.1.1.1 p1"]);
    }

    #[test]
    fn after_queries_that_crossed_it_does_not_rely_on_the_winner() {
        let mut querier = having_heard("0.0.0.0", ("192.0.2.1", 1), 0);
        querier.on_leave((PortId(1), TEN), [239, 1, 1, 1].into(), None);
        assert_eq!(due(&mut querier, 1), ["10 239.1.1.1 p1"]);
        assert_eq!(takeover(&mut querier), 135 * SECOND);
    }
}
