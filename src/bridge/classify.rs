//! The forwarding rules in full, for one frame that the fast path did not take.

use super::batch::BatchState;
use super::control::{Punt, PuntKind};
use super::counters::Counters;
use super::events::Notice;
use super::fdb::{Entry, FdbWriter, Sighting, location, station_of};
use super::mdb::{Listeners, SnoopContext};
use super::multicast;
use super::port_states::PortState;
use super::rules::{PortRule, Rules};
use super::shared::Bridge;
use super::verdict::{DropReason, Flood, Learning, Outcome, Verdict};
use super::vlan::{VlanTagging, packet_in};
use crate::frame::bpdu::Bpdu;
use crate::frame::lacp::BondPdu;
use crate::frame::membership::Message;
use crate::frame::{Frame, FrameSet, Header, Mac, Nanos, PortId, PortMask, Vlan, VtepId};

/// One frame of the batch, and all that its verdict depends on.
pub(super) struct FrameContext<'a, 'bridge> {
    pub(super) batch: &'a mut BatchState,
    pub(super) bridge: &'bridge Bridge,
    pub(super) rules: &'a Rules,
    pub(super) now: Nanos,
    pub(super) position: usize,
    /// For a frame from a member, its bond.
    pub(super) ingress: PortId,
    /// The source's new entry, if the frame has changed it.
    pub(super) learned: Option<Entry>,
}

pub(super) type Classified = Result<Verdict, DropReason>;

impl<'bridge> FrameContext<'_, 'bridge> {
    /// Learns from the frame, gives it to its egress ports and counts its verdict. `writer` is filled
    /// in if learning needs it and it is free.
    pub(super) fn switch(&mut self, frame: &Frame<'_>, writer: &mut Option<FdbWriter<'bridge>>) {
        #[cfg(test)]
        {
            self.batch.slow_path_frames += 1;
        }
        let mut learning = Learning::Unchanged;
        let verdict = self
            .classify(frame, writer, &mut learning)
            .unwrap_or_else(Verdict::Drop);
        let counters = &mut self.batch.counters;
        match verdict {
            Verdict::Forward => counters.forwarded += 1,
            Verdict::Flood(_) => counters.flooded += 1,
            Verdict::Drop(reason) => counters.dropped[reason as usize] += 1,
        }
        self.batch.outcomes[self.position] = Outcome { verdict, learning };
        if let Verdict::Drop(DropReason::Runt | DropReason::InvalidSource) = verdict {
            self.batch.admitted = self.batch.admitted & !FrameSet::only(self.position);
        }
    }

    fn classify(
        &mut self,
        frame: &Frame<'_>,
        writer: &mut Option<FdbWriter<'bridge>>,
        learning: &mut Learning,
    ) -> Classified {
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
        let is_from_member = frame.ingress != ingress;
        if is_from_member || header.destination.is_group() {
            self.check_link(port, frame, header.destination)?;
        }
        // A VXLAN member is one link, whichever endpoint sends.
        let remote = if is_from_member {
            VtepId::NONE
        } else {
            frame.remote
        };
        let state = self.bridge.ports.get(ingress);
        if state == PortState::Discarding {
            return Err(self.why_blocked(ingress));
        }
        let tagging = rules
            .admit(ingress, header.tag, frame.data)
            .ok_or(DropReason::Vlan)?;

        let source = self.batch.source(self.position).1;
        if source.is_sticky() && source.port() != location(ingress, remote) {
            return Err(DropReason::Sticky);
        }
        if port.learning && header.destination != Mac::PAUSE {
            *learning = self.learn(port, remote, source, writer);
        }
        if port.locked && !source.is_pinned_to(ingress)
            || port.sticky && *learning == Learning::PortFull
        {
            return Err(DropReason::Locked);
        }
        if state == PortState::Learning {
            return Err(self.why_blocked(ingress));
        }

        if rules.neighbour_ageing.is_some()
            && header.destination.reserved().is_none()
            && let Some(verdict) = self.suppress(port, tagging, header, frame.data)
        {
            return verdict;
        }

        match (header.destination, header.destination.reserved()) {
            (station, _) if !station.is_group() => self.unicast(port, tagging.vlan()),
            (Mac::BROADCAST, _) => self.flood(port, tagging.vlan(), Flood::Broadcast),
            (_, Some(octet)) if rules.pass_reserved >> octet & 1 == 0 => Err(DropReason::Reserved),
            (_, Some(_)) => self.flood(port, tagging.vlan(), Flood::Multicast),
            (_, None) => self.multicast(port, tagging, header, frame.data),
        }
    }

    /// Stops the frames that are for the link's own protocols, and those from a member that is not collecting.
    #[inline]
    fn check_link(
        &mut self,
        port: &PortRule,
        frame: &Frame<'_>,
        destination: Mac,
    ) -> Result<(), DropReason> {
        let malformed = |_| DropReason::MalformedControl;
        if port.runs_lacp
            && destination == Mac::SLOW
            && let Some(pdu) = BondPdu::parse(frame.data).map_err(malformed)?
        {
            self.punt(frame.ingress, PuntKind::Bond(pdu));
            Err(DropReason::Control)
        } else if frame.ingress != self.ingress && !self.bridge.ports.is_forwarding(frame.ingress) {
            Err(DropReason::BondStandby)
        } else if port.bpdu_guard && [Mac::BPDU, Mac::PVST].contains(&destination) {
            self.punt(self.ingress, PuntKind::GuardedBpdu);
            Err(DropReason::BpduGuard)
        } else if port.runs_stp && destination == Mac::BPDU {
            self.punt(
                self.ingress,
                PuntKind::Bpdu(Bpdu::parse(frame.data).map_err(malformed)?),
            );
            Err(DropReason::Control)
        } else {
            Ok(())
        }
    }

    /// For BPDU guard the worker closes the port itself, so that the frames right behind the BPDU do not get
    /// through meanwhile. If that punt is over the port's allowance, an earlier one has closed the port already.
    #[cold]
    fn punt(&mut self, port: PortId, kind: PuntKind) {
        let bridge = self.bridge;
        let punt = Punt {
            port,
            time: self.now,
            kind,
        };
        self.batch.is_cut = bridge.control.punt(punt, || {
            if kind == PuntKind::GuardedBpdu {
                bridge.ports.set(port, PortState::Discarding);
            }
        });
    }

    /// A guarded port is an edge, so whatever blocks it is a BPDU.
    fn why_blocked(&self, port: PortId) -> DropReason {
        match self.rules.ports.get(port.index()) {
            Some(rule) if rule.bpdu_guard => DropReason::BpduGuard,
            _ => DropReason::StpBlocked,
        }
    }

    fn learn(
        &mut self,
        port: &PortRule,
        remote: VtepId,
        old: Entry,
        writer: &mut Option<FdbWriter<'bridge>>,
    ) -> Learning {
        let Bridge { fdb, events, .. } = self.bridge;
        let key = self.batch.source(self.position).0;
        let sighting = Sighting {
            key,
            port: self.ingress,
            remote,
            time: self.now,
            generation: self.batch.generation,
            sticky: port.sticky,
            max_stations: port.max_stations,
        };
        let (new, learning) = fdb.learn(
            sighting,
            old,
            writer,
            &mut self.batch.waiting,
            &mut self.batch.counters,
        );
        self.learned = (new != old).then_some(new);
        match learning {
            // If another worker has just moved the station, `old` does not say where it was.
            Learning::Moved
                if old.port() != new.port() && self.batch.flaps.moved(key, self.now) =>
            {
                let (vlan, address) = station_of(key);
                let from = fdb.overlays.resolve(key, old).port();
                let ports = [from.min(self.ingress), from.max(self.ingress)];
                self.batch.counters.fdb.flaps += 1;
                events.notify(
                    Notice::Flapping {
                        address,
                        vlan,
                        ports,
                    },
                    self.now,
                );
            }
            Learning::PortFull => events.notify(Notice::LearningLimit(self.ingress), self.now),
            _ => {}
        }
        learning
    }

    fn unicast(&mut self, port: &PortRule, vlan: Vlan) -> Classified {
        let fdb = &self.bridge.fdb;
        let (key, looked_up) = self.batch.destination(self.position);
        let is_to_itself = key == self.batch.source(self.position).0;
        let entry = self.learned.filter(|_| is_to_itself).unwrap_or(looked_up);
        let egress = fdb.overlays.resolve(key, entry).port();
        // A reload changes the rules before it flushes the entries that they no longer allow.
        if !fdb.epoch().is_live(entry) || !self.rules.members.has(vlan, egress) {
            return self.flood(port, vlan, Flood::UnknownUnicast);
        }
        self.forward(egress, entry.remote())
    }

    /// Gives the frame to one port of its VLAN.
    #[inline]
    pub(super) fn forward(&mut self, egress: PortId, remote: VtepId) -> Classified {
        if egress == self.ingress && !self.rules.is_hairpin(egress) {
            Err(DropReason::SamePort)
        } else if self.rules.are_isolated(self.ingress, egress) {
            Err(DropReason::Isolated)
        } else if !self.bridge.ports.is_forwarding(egress) {
            Err(self.why_blocked(egress))
        } else {
            self.batch.egress.add(egress, FrameSet::only(self.position));
            if remote != VtepId::NONE {
                self.batch.vteps[self.position] = remote;
                self.batch.to_one_vtep |= FrameSet::only(self.position);
            }
            Ok(Verdict::Forward)
        }
    }

    fn storm_control(&self, port: &PortRule) -> Result<(), DropReason> {
        let admitted = port.storm_interval == 0
            || self
                .bridge
                .ports
                .may_flood(self.ingress, port.storm_interval, self.now);
        admitted.then_some(()).ok_or(DropReason::Storm)
    }

    fn flood(&mut self, port: &PortRule, vlan: Vlan, kind: Flood) -> Classified {
        self.storm_control(port)?;
        let rules = self.rules;
        if self.batch.filtering || rules.switching_ports < 2 {
            return self.replicate(vlan, kind, |word, candidates, _| match kind {
                Flood::UnknownUnicast => candidates & rules.flood.word(word),
                Flood::Broadcast | Flood::Multicast => candidates,
            });
        }
        self.batch.egress.flood(FrameSet::only(self.position));
        self.batch
            .egress
            .add(self.ingress, FrameSet::only(self.position));
        Ok(Verdict::Flood(kind))
    }

    fn multicast(
        &mut self,
        port: &PortRule,
        tagging: VlanTagging,
        header: Header,
        data: &[u8],
    ) -> Classified {
        let group = header.destination;
        let (bridge, rules, vlan) = (self.bridge, self.rules, tagging.vlan());
        let listeners = rules
            .snooping
            .as_ref()
            .map_or(Listeners::Everyone, |snooping| {
                let message = Message::parse(group, packet_in(data, tagging.came_tagged));
                let mut context = SnoopContext {
                    rules,
                    snooping,
                    now: self.now,
                    counters: &mut self.batch.counters.snooping,
                    malformed: &mut self.batch.counters.malformed,
                    events: &bridge.events,
                    control: &bridge.control,
                };
                bridge
                    .mdb
                    .snoop(&message, (vlan, self.ingress, header.source), &mut context);
                bridge
                    .mdb
                    .finder(snooping, self.now)
                    .find(vlan, group, &message)
            });
        if matches!(listeners, Listeners::Everyone) && rules.lists.is_none() {
            return self.flood(port, vlan, Flood::Multicast);
        }
        self.storm_control(port)?;
        self.replicate(
            vlan,
            Flood::Multicast,
            multicast::selector(rules, group, listeners),
        )
    }

    fn replicate(
        &mut self,
        vlan: Vlan,
        kind: Flood,
        select: impl FnMut(usize, PortMask, &mut Counters) -> PortMask,
    ) -> Classified {
        match self.batch.replicate(
            self.rules,
            &self.bridge.ports,
            (self.position, vlan),
            select,
        ) {
            true => Ok(Verdict::Flood(kind)),
            false if kind == Flood::Multicast => Err(DropReason::NoListener),
            false => Err(DropReason::NoEgress),
        }
    }
}
