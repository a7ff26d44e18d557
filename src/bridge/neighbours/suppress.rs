//! What ARP and neighbour discovery teach, and which requests need not be flooded (RFC 9161).
//!
//! Probes, announcements and unicast requests always go their usual way, since hosts rely on them to find
//! duplicates, moves and dead neighbours.

use std::net::IpAddr;

use super::binding::{Binding, News, Trust, Update};
use super::table::NeighbourTable;
use super::writer::WriterContext;
use crate::bridge::classify::{Classified, FrameContext};
use crate::bridge::control::{ControlFrame, Injection};
use crate::bridge::rules::PortRule;
use crate::bridge::verdict::DropReason;
use crate::bridge::vlan::{VlanTagging, packet_in};
use crate::frame::neighbour::{Claim, Message, Request};
use crate::frame::{BATCH, Header, Nanos, Vlan};

/// A claim that changes nothing else renews a binding once this share of its life has passed.
const RENEWAL: u64 = 16;
/// In this last share of a binding's life, requests go to its station, so that the answer renews it.
const LAST_SHARE: u64 = 4;

/// One frame's view of the table.
#[derive(Clone, Copy)]
struct Lookup<'a> {
    table: &'a NeighbourTable,
    vlan: Vlan,
    ageing: Nanos,
    now: Nanos,
}

impl Lookup<'_> {
    /// A binding that is being written counts as none, which is always safe.
    fn get(self, ip: IpAddr) -> Option<Binding> {
        let found = self.table.try_get(self.vlan, ip).ok()??;
        (self.age(found) < self.ageing).then_some(found)
    }

    fn age(self, binding: Binding) -> Nanos {
        binding.seen.map_or(0, |seen| self.now.saturating_sub(seen))
    }
}

impl FrameContext<'_, '_> {
    /// Learns from the frame. Gives its verdict if it is a request that need not be flooded.
    pub(in crate::bridge) fn suppress(
        &mut self,
        port: &PortRule,
        tagging: VlanTagging,
        header: Header,
        data: &[u8],
    ) -> Option<Classified> {
        let lookup = Lookup {
            table: self.bridge.neighbours.get()?,
            vlan: tagging.vlan(),
            ageing: self.rules.neighbour_ageing?,
            now: self.now,
        };
        let mut verdict = None;
        match Message::parse(header.source, packet_in(data, tagging.came_tagged))? {
            Message::Claim(claim) => self.note_claim(lookup, port, header, claim),
            Message::Probe(ip) => self.post(lookup, ip, News::Probed(header.source)),
            Message::Request(request) => {
                self.note_claim(lookup, port, header, request.sender);
                if header.destination.is_group() {
                    verdict = self.resolve(lookup, port, (tagging, header), request);
                } else {
                    self.post(
                        lookup,
                        request.target,
                        News::Asked {
                            station: header.destination,
                            asker: header.source,
                        },
                    );
                }
            }
        }
        if lookup.table.deadline(lookup.ageing) <= self.now {
            lookup.table.maintain(&mut WriterContext {
                fdb: &self.bridge.fdb,
                events: &self.bridge.events,
                rules: self.rules,
                counters: &mut self.batch.counters.neighbours,
                now: self.now,
            });
        }
        verdict
    }

    fn post(
        &mut self,
        Lookup {
            table, vlan, now, ..
        }: Lookup<'_>,
        ip: IpAddr,
        news: News,
    ) {
        let is_queued = table.post(Update {
            vlan,
            ip,
            time: now,
            news,
        });
        self.batch.counters.neighbours.refused += u64::from(!is_queued);
    }

    fn note_claim(&mut self, lookup: Lookup<'_>, port: &PortRule, header: Header, claim: Claim) {
        let is_current = |known: Binding| {
            (known.mac, known.port, known.trust) == (claim.mac, self.ingress, Trust::Confirmed)
                && claim.is_router.or(known.is_router) == known.is_router
                && lookup.age(known) < lookup.ageing / RENEWAL
        };
        if lookup.get(claim.ip).is_some_and(is_current) {
            return;
        }
        // A station speaks only for itself, and behind an EVPN port only BGP speaks.
        let teaches =
            claim.overrides && claim.mac == header.source && (port.learning || !port.overlay);
        let news = if teaches {
            News::Learn(claim, self.ingress)
        } else {
            News::Hearsay(claim)
        };
        self.post(lookup, claim.ip, news);
    }

    /// `None` has the request flooded.
    fn resolve(
        &mut self,
        lookup: Lookup<'_>,
        port: &PortRule,
        (tagging, header): (VlanTagging, Header),
        request: Request,
    ) -> Option<Classified> {
        let usable = |binding: &Binding| {
            matches!(binding.trust, Trust::Confirmed | Trust::Asked) && binding.mac != header.source
        };
        let binding = lookup.get(request.target).filter(usable)?;
        let station = self.bridge.fdb.station(lookup.vlan, binding.mac)?;
        // Between isolated ports a router may answer instead, so it must hear the request.
        if !self.rules.members.has(lookup.vlan, station.port)
            || self.rules.are_isolated(self.ingress, station.port)
            || !self.bridge.ports.is_forwarding(station.port)
        {
            return None;
        }
        let may_answer = request.is_plain
            && request.sender.mac == header.source
            && station.port != self.ingress
            && !port.overlay
            && lookup.age(binding) < lookup.ageing - lookup.ageing / LAST_SHARE
            && self.batch.replies.len() < BATCH;
        // An answer with the wrong router flag would cost the host its default route.
        if let Some(is_router) = binding.is_router.filter(|_| may_answer) {
            self.batch.replies.push_back(Injection::Reply {
                tag: tagging.tag,
                port: self.ingress,
                frame: ControlFrame::new(&request.reply(binding.mac, is_router)),
            });
            return Some(Err(DropReason::Suppressed));
        }
        self.post(
            lookup,
            request.target,
            News::Asked {
                station: binding.mac,
                asker: header.source,
            },
        );
        let verdict = self.forward(station.port, station.remote);
        self.batch.counters.neighbours.directed += u64::from(verdict.is_ok());
        Some(verdict)
    }
}
