//! The forwarding rules in full, for one frame.

use super::batch::{PORT_FIELD, Work};
use super::entry::{Entry, place, station_of};
use super::fdb::{Arrival, Fdb, Writer};
use super::multicast;
use super::notice::Notice;
use super::rules::{PortRule, Rules};
use super::snooping::{Audience, Visit};
use super::verdict::{DropReason, Flood, Learning, Outcome, Verdict};
use super::vlan::Placed;
use crate::frame::{Frame, Header, Mac, Nanos, PortId, Vlan, VtepId, ones};

/// One frame of the batch, and all that deciding it needs.
pub(super) struct Case<'a, 'fdb> {
    pub(super) work: &'a mut Work,
    pub(super) fdb: &'fdb Fdb,
    pub(super) rules: &'a Rules,
    pub(super) now: Nanos,
    pub(super) position: usize,
    pub(super) ingress: PortId,
}

type Decided = Result<Verdict, DropReason>;

impl<'fdb> Case<'_, 'fdb> {
    pub(super) fn decide(mut self, frame: &Frame<'_>, writer: &mut Option<Writer<'fdb>>) {
        let mut learning = Learning::Unchanged;
        let verdict = self
            .judge(frame, writer, &mut learning)
            .unwrap_or_else(Verdict::Drop);
        let counters = &mut self.work.counters;
        match verdict {
            Verdict::Forward => counters.forwarded += 1,
            Verdict::Flood(_) => counters.flooded += 1,
            Verdict::Drop(reason) => counters.dropped[reason as usize] += 1,
        }
        self.work.outcomes[self.position] = Outcome { verdict, learning };
    }

    fn judge(
        &mut self,
        frame: &Frame<'_>,
        writer: &mut Option<Writer<'fdb>>,
        learning: &mut Learning,
    ) -> Decided {
        let (rules, ingress) = (self.rules, self.ingress);
        let header = Header::parse(frame.data).ok_or(DropReason::Runt)?;
        if !header.source.is_station() {
            return Err(DropReason::InvalidSource);
        }
        let port = rules
            .ports
            .get(ingress.index())
            .filter(|port| port.switches)
            .ok_or(DropReason::MirrorPort)?;
        self.guard_against_bpdu(port, header.destination)?;
        let placed = rules
            .admit(ingress, &header, frame.data)
            .ok_or(DropReason::Vlan)?;

        let source = Entry(self.work.sources.entries[self.position]);
        if source.is_sticky() && source.port() != place(ingress, frame.remote) {
            return Err(DropReason::Sticky);
        }
        if port.learning && header.destination != Mac::PAUSE {
            *learning = self.learn(port, frame.remote, source, writer);
        }
        if port.locked && !source.is_pinned_to(ingress)
            || port.sticky && *learning == Learning::PortFull
        {
            return Err(DropReason::Locked);
        }

        match (header.destination, header.destination.reserved()) {
            (station, _) if !station.is_group() => self.unicast(port, placed.vlan()),
            (Mac::BROADCAST, _) => self.flood(port, placed.vlan(), Flood::Broadcast),
            (_, Some(octet)) if rules.pass_reserved >> octet & 1 == 0 => Err(DropReason::Reserved),
            (_, Some(_)) => self.flood(port, placed.vlan(), Flood::Multicast),
            (group, None) => self.multicast(port, placed, group, frame.data),
        }
    }

    fn notify(&self, notice: Notice) {
        // The log can do without what does not fit.
        let _ = self.fdb.notices.push(notice);
    }

    fn guard_against_bpdu(&self, port: &PortRule, destination: Mac) -> Result<(), DropReason> {
        /// Cisco's per-VLAN spanning tree.
        const PVST: Mac = Mac::from_bits(0x0100_0ccc_cccd);
        let guards = &self.fdb.guards;
        let (blocked, offends) = (
            guards.is_blocked(self.ingress, self.now),
            port.bpdu_guard && [Mac::BPDU, PVST].contains(&destination),
        );
        if offends {
            guards.block(self.ingress, self.now.saturating_add(self.rules.guard_time));
            if !blocked {
                self.notify(Notice::Blocked(self.ingress));
            }
        }
        if blocked || offends {
            Err(DropReason::BpduGuard)
        } else {
            Ok(())
        }
    }

    fn learn(
        &mut self,
        port: &PortRule,
        remote: VtepId,
        old: Entry,
        writer: &mut Option<Writer<'fdb>>,
    ) -> Learning {
        let key = self.work.sources.keys[self.position];
        let arrival = Arrival {
            key,
            port: self.ingress,
            remote,
            time: self.now,
            sticky: port.sticky,
            max_stations: port.max_stations,
        };
        let (new, learning) = self
            .fdb
            .learn(arrival, old, writer, &mut self.work.counters);
        if new != old {
            self.work.sources.correct(key, new);
            self.work.destinations.correct(key, new);
        }
        match learning {
            Learning::Moved if self.work.flaps.moved(key, self.now) => {
                let ((vlan, address), old) = (station_of(key), self.fdb.overlays.on_port(key, old));
                self.work.counters.flaps += 1;
                self.notify(Notice::Flapping {
                    address,
                    vlan,
                    ports: [old.port().min(self.ingress), old.port().max(self.ingress)],
                });
            }
            Learning::PortFull => self.notify(Notice::LearningLimit(self.ingress)),
            _ => {}
        }
        learning
    }

    fn unicast(&mut self, port: &PortRule, vlan: Vlan) -> Decided {
        let entry = Entry(self.work.destinations.entries[self.position]);
        let egress = self
            .fdb
            .overlays
            .on_port(self.work.destinations.keys[self.position], entry)
            .port();
        // After a reload, an entry outlasts its port's VLAN until the flush reaches it.
        if !self.fdb.epoch().is_live(entry) || !self.rules.members.has(vlan, egress) {
            self.flood(port, vlan, Flood::UnknownUnicast)
        } else if egress == self.ingress {
            Err(DropReason::SamePort)
        } else if self.rules.keeps_apart(self.ingress, egress) {
            Err(DropReason::Isolated)
        } else if self.fdb.guards.is_blocked(egress, self.now) {
            Err(DropReason::BpduGuard)
        } else {
            self.work.egress[egress.index()] |= 1 << self.position;
            if entry.remote() != VtepId::NONE {
                self.work.remotes[self.position] = entry.remote();
                self.work.addressed |= 1 << self.position;
            }
            Ok(Verdict::Forward)
        }
    }

    fn control_storm(&self, port: &PortRule) -> Result<(), DropReason> {
        let calm = port.storm_interval == 0
            || self
                .fdb
                .guards
                .may_flood(self.ingress, port.storm_interval, self.now);
        calm.then_some(()).ok_or(DropReason::Storm)
    }

    fn flood(&mut self, port: &PortRule, vlan: Vlan, kind: Flood) -> Decided {
        self.control_storm(port)?;
        let rules = self.rules;
        if rules.guarded || rules.present_ports < 2 {
            let takers = |word| {
                if kind == Flood::UnknownUnicast {
                    rules.take_unknown.word(word)
                } else {
                    u64::MAX
                }
            };
            return self.spread(vlan, kind, |word, offered, _| offered & takers(word));
        }
        self.work.flooded |= 1 << self.position;
        self.work.egress[self.ingress.index() % PORT_FIELD] |= 1 << self.position;
        Ok(Verdict::Flood(kind))
    }

    fn multicast(&mut self, port: &PortRule, placed: Placed, group: Mac, data: &[u8]) -> Decided {
        let (fdb, rules, vlan) = (self.fdb, self.rules, placed.vlan());
        let audience = rules
            .snooping
            .as_ref()
            .map_or(Audience::Everyone, |snooping| {
                // Behind any further tag is a customer's network, whose groups are its own affair.
                let packet = data
                    .get(if placed.came_tagged { 16 } else { 12 }..)
                    .unwrap_or_default();
                let mut visit = Visit {
                    rules,
                    snooping,
                    now: self.now,
                    counters: &mut self.work.counters,
                    notices: &fdb.notices,
                };
                fdb.groups
                    .hear(snooping, &mut visit, (vlan, self.ingress), group, packet)
            });
        if matches!(audience, Audience::Everyone) && rules.lists.is_none() {
            return self.flood(port, vlan, Flood::Multicast);
        }
        self.control_storm(port)?;
        let select = multicast::selector(rules, group, &audience);
        self.spread(vlan, Flood::Multicast, |word, offered, work| {
            select(word, offered, &mut work.counters)
        })
    }

    /// Gives the frame to the ports that `select` picks from each word of those within its reach.
    pub(super) fn spread(
        &mut self,
        vlan: Vlan,
        kind: Flood,
        select: impl Fn(usize, u64, &mut Work) -> u64,
    ) -> Decided {
        let mut verdict = Err(if kind == Flood::Multicast {
            DropReason::NoListener
        } else {
            DropReason::NoEgress
        });
        for word in 0..self.rules.members.words() {
            for bit in ones(select(
                word,
                self.rules.reach(vlan, self.ingress, word),
                self.work,
            )) {
                let port = PortId((word * 64 + bit) as u16);
                if !self.fdb.guards.is_blocked(port, self.now) {
                    self.work.egress[port.index() % PORT_FIELD] |= 1 << self.position;
                    verdict = Ok(Verdict::Flood(kind));
                }
            }
        }
        verdict
    }
}
