//! The settings in the form that the data path reads. They never change once built.

use std::collections::BTreeSet;

use super::mirror::MirrorRule;
use super::multicast::GroupLists;
use super::ports::{PortSet, bit};
use super::settings::{PortSettings, Settings};
use super::vlan::{Members, Mode, Placed, VlanSettings};
use crate::frame::{Header, Nanos, PortId, Vlan};
use crate::mask::MaskSizeError;

const LONGEST_RESPONSE: Nanos = 10_000_000_000;

pub(crate) struct Rules {
    /// Vacant places included.
    pub(super) ports: Box<[PortRule]>,
    pub(super) present_ports: usize,
    /// Whether anything but the table can keep a frame from a port, or change it on its way.
    pub(super) guarded: bool,
    pub(super) members: Members,
    pub(super) isolated: PortSet,
    pub(super) take_unknown: PortSet,
    pub(super) ops_per_packet: u32,
    /// Bit `x` is set if `01:80:c2:00:00:0x` is flooded.
    pub(super) pass_reserved: u16,
    pub(super) guard_time: Nanos,
    pub(super) lists: Option<GroupLists>,
    pub(super) exact: bool,
    pub(super) snooping: Option<SnoopingRules>,
    pub(super) mirrors: Box<[MirrorRule]>,
}

pub(super) struct PortRule {
    pub(super) mode: Mode,
    pub(super) switches: bool,
    pub(super) overlay: bool,
    pub(super) learning: bool,
    pub(super) max_stations: u32,
    pub(super) sticky: bool,
    pub(super) locked: bool,
    pub(super) isolated: bool,
    /// The time that each flooded frame costs; zero without storm control.
    pub(super) storm_interval: Nanos,
    pub(super) bpdu_guard: bool,
    pub(super) may_be_router: bool,
    pub(super) fast_leave: bool,
    pub(super) max_groups: u32,
}

pub(super) struct SnoopingRules {
    pub(super) routers: PortSet,
    /// Where the switch sends queries of its own, ascending.
    pub(super) queried: Box<[Vlan]>,
    pub(super) query_interval: Nanos,
    pub(super) leave_time: Nanos,
}

impl SnoopingRules {
    pub(super) fn response_time(&self) -> Nanos {
        (self.query_interval / 2).min(LONGEST_RESPONSE)
    }

    /// RFC 3376's group membership interval, at the default robustness.
    pub(super) fn membership_time(&self) -> Nanos {
        2 * self.query_interval + self.response_time()
    }
}

impl PortRule {
    fn new(port: &PortSettings, switches: bool) -> PortRule {
        PortRule {
            mode: port.vlans.mode(),
            switches,
            overlay: port.overlay,
            learning: port.learning && !port.locked,
            max_stations: port.max_stations.unwrap_or(u32::MAX),
            sticky: port.sticky,
            locked: port.locked,
            isolated: port.isolated,
            storm_interval: port
                .storm_limit
                .map_or(0, |rate| 1_000_000_000u64.div_ceil(rate.into())),
            bpdu_guard: port.bpdu_guard,
            may_be_router: port.router != Some(false),
            fast_leave: port.fast_leave,
            max_groups: port.max_groups.unwrap_or(u32::MAX),
        }
    }
}

/// Those that some port has untagged or lists. A port with no list names only VLAN 0.
fn named_vlans<'a>(ports: impl Iterator<Item = &'a VlanSettings>) -> Box<[Vlan]> {
    let mut named = BTreeSet::new();
    for port in ports {
        named.extend(port.trunk.iter().flatten());
        named.extend(Some(port.untagged()).filter(|vlan| port.carries(*vlan)));
    }
    named.into_iter().collect()
}

impl Rules {
    pub(crate) fn new(settings: &Settings) -> Result<Rules, MaskSizeError> {
        // With no spanning tree of our own, neighbours must get each other's BPDUs to see loops.
        const BPDU: u16 = 1 << 0;
        const PAUSE: u16 = 1 << 1;
        let (multicast, all) = (&settings.multicast, || {
            (0..).map(PortId).zip(&settings.ports)
        });
        let those = |test: fn(&PortSettings) -> bool| {
            all()
                .filter(|(_, port)| test(port))
                .map(|(id, _)| id)
                .collect()
        };
        let switching: Vec<_> = all()
            .map(|(id, port)| settings.switches(id).then_some(port))
            .collect();
        let is_guarded = |port: &PortSettings| {
            port.vlans != VlanSettings::default()
                || port.overlay
                || !port.flood
                || port.isolated
                || port.locked
                || port.sticky
                || port.bpdu_guard
        };
        let querying = switching.iter().flatten().filter(|_| multicast.querier);
        Ok(Rules {
            ports: all()
                .map(|(id, port)| PortRule::new(port, settings.switches(id)))
                .collect(),
            present_ports: switching.iter().flatten().count(),
            guarded: settings.ports.iter().any(is_guarded) || !settings.mirrors.is_empty(),
            members: Members::new(&switching),
            isolated: those(|port| port.isolated),
            take_unknown: those(|port| port.flood),
            ops_per_packet: settings.ops_per_packet,
            pass_reserved: (settings.pass_reserved | BPDU) & !PAUSE,
            guard_time: settings.guard_time.as_nanos() as Nanos,
            lists: GroupLists::new(settings)?,
            exact: multicast.exact,
            snooping: multicast.snooping.then(|| SnoopingRules {
                routers: those(|port| port.router == Some(true)),
                queried: named_vlans(querying.map(|port| &port.vlans)),
                query_interval: multicast.query_interval.as_nanos() as Nanos,
                leave_time: multicast.leave_time.as_nanos() as Nanos,
            }),
            mirrors: settings
                .mirrors
                .iter()
                .map(|mirror| MirrorRule::new(mirror, settings.ports.len()))
                .collect(),
        })
    }

    /// `None` unless the frame is in a VLAN that its port carries.
    #[inline(always)]
    pub(super) fn admit(&self, ingress: PortId, header: &Header, data: &[u8]) -> Option<Placed> {
        let placed = self.ports.get(ingress.index())?.mode.place(header, data)?;
        self.members.has(placed.vlan(), ingress).then_some(placed)
    }

    #[inline(always)]
    pub(super) fn keeps_apart(&self, one: PortId, other: PortId) -> bool {
        let is_isolated = |port: PortId| {
            self.ports
                .get(port.index())
                .is_some_and(|port| port.isolated)
        };
        is_isolated(one) && is_isolated(other)
    }

    /// One word of the set of ports that a frame from `ingress` may be flooded to.
    #[inline]
    pub(super) fn reach(&self, vlan: Vlan, ingress: PortId, word: usize) -> u64 {
        let barred = if self.isolated.contains(ingress) {
            self.isolated.word(word)
        } else {
            0
        };
        self.members.word(vlan, word) & !barred & !bit(ingress, word)
    }
}
