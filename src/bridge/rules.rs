//! The settings in the form that the data path reads. They never change once built.
//!
//! Every settings struct is destructured whole here, so a new key does not compile until somebody has
//! said what the data path does with it.

use super::group_lists::GroupLists;
use super::mirror::MirrorRule;
use super::port_set::{PortSet, mask_of};
use super::redundancy::Lacp;
use super::settings::{MulticastSettings, NeighbourSettings, PortSettings, Settings, Verbatim};
use super::vlan::{Translation, Untagged, VlanMembers, VlanMode, VlanSettings, VlanTagging};
use crate::frame::{Nanos, PortId, PortMask, Vlan};
use crate::mask::MaskSizeError;

pub(crate) struct Rules {
    /// By port index, vacant ones included.
    pub(super) ports: Box<[PortRule]>,
    /// The number of ports that take part in switching.
    pub(super) switching_ports: usize,
    /// Whether anything but the table can keep a frame from a port, or change it on its way.
    pub(super) filtering: bool,
    pub(super) has_storm_control: bool,
    /// Whether some port has endpoints, members or translated VLANs.
    pub(super) has_special_ports: bool,
    pub(super) has_bonds: bool,
    pub(super) members: VlanMembers,
    pub(super) isolated: PortSet,
    hairpin: PortSet,
    /// The ports that get unknown unicast.
    pub(super) flood: PortSet,
    pub(super) ops_per_packet: u32,
    /// Bit `x` is set if `01:80:c2:00:00:0x` is flooded.
    pub(super) pass_reserved: u16,
    pub(super) lists: Option<GroupLists>,
    pub(super) exact: bool,
    pub(super) snooping: Option<SnoopingRules>,
    /// The life of a binding; `None` without neighbour suppression.
    pub(super) neighbour_ageing: Option<Nanos>,
    pub(super) verbatim: Option<Verbatim>,
    pub(super) mirrors: Box<[MirrorRule]>,
}

pub(super) struct PortRule {
    mode: VlanMode,
    pub(super) untagged: Untagged,
    pub(super) translation: Option<Box<Translation>>,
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
    pub(super) runs_stp: bool,
    pub(super) is_bond: bool,
    pub(super) runs_lacp: bool,
    /// The port that this one's frames are switched as: its bond, or else itself.
    pub(super) logical: PortId,
    pub(super) may_be_router: bool,
    pub(super) fast_leave: bool,
    pub(super) max_groups: u32,
    pub(super) max_neighbours: u32,
    /// Whether this port makes [`Rules::filtering`] true.
    filtering: bool,
}

pub(super) struct SnoopingRules {
    /// The ports that are configured as router ports.
    pub(super) routers: PortSet,
    /// The VLANs in which the switch sends queries of its own, ascending.
    queried: Vec<Vlan>,
    /// RFC 3376's group membership interval, at the default robustness.
    pub(super) membership_time: Nanos,
    pub(super) leave_time: Nanos,
}

impl SnoopingRules {
    pub(super) fn is_any_querier(&self) -> bool {
        !self.queried.is_empty()
    }

    pub(super) fn is_querier(&self, vlan: Vlan) -> bool {
        self.queried.binary_search(&vlan).is_ok()
    }
}

impl PortRule {
    fn new(settings: &Settings, id: PortId) -> PortRule {
        // The fast path takes known unicast and plain floods from a current station. But for storm control it
        // reads only `Rules::flood_mask`, and that only under `filtering`. A key that can keep such a frame
        // from a port belongs in both; `tests::fast_path` checks the result against the full rules.
        let PortSettings {
            // These restrict or change frames that the plain paths would pass as they are.
            overlay,
            ref vlans,
            isolated,
            hairpin,
            flood,
            // `gate` deals with these where nothing else filters.
            bond,
            member_of,
            // These matter only for a source with no current entry.
            learning,
            max_stations,
            sticky,
            locked,
            // These matter only for frames that are not known unicast.
            storm_limit,
            bpdu_guard,
            router,
            fast_leave,
            max_groups,
            // The frames that this matters for never take the fast path.
            max_neighbours,
            // `GroupLists` reads this.
            groups: _,
            // `Settings::switches` and `Settings::runs_stp` read these.
            present: _,
            stp: _,
        } = settings.ports[id.index()];
        PortRule {
            mode: vlans.mode(),
            untagged: vlans.leaving_untagged(),
            translation: (!vlans.translate.is_empty()).then(|| Box::new(vlans.translate.clone())),
            switches: settings.switches(id),
            overlay,
            learning: learning && !locked,
            max_stations: max_stations.unwrap_or(u32::MAX),
            sticky,
            locked,
            isolated,
            storm_interval: storm_limit.map_or(0, |rate| 1_000_000_000u64.div_ceil(rate.into())),
            bpdu_guard,
            runs_stp: settings.runs_stp(id),
            is_bond: bond.is_some(),
            runs_lacp: bond.is_some_and(|bond| bond.lacp != Lacp::Off),
            logical: member_of.map_or(id, |place| place.bond),
            may_be_router: router != Some(false),
            fast_leave,
            max_groups: max_groups.unwrap_or(u32::MAX),
            max_neighbours,
            // A guarded port filters even while it is open, so that its BPDU changes no other port's speed.
            filtering: overlay
                || *vlans != VlanSettings::default()
                || isolated
                || hairpin
                || !flood
                || bpdu_guard,
        }
    }
}

impl Rules {
    pub(crate) fn new(settings: &Settings) -> Result<Rules, MaskSizeError> {
        // With no spanning tree of our own, neighbours must get each other's BPDUs to see loops.
        const BPDU: u16 = 1 << 0;
        const PAUSE: u16 = 1 << 1;
        let Settings {
            ops_per_packet,
            multicast,
            neighbours:
                NeighbourSettings {
                    suppression,
                    ageing: neighbour_ageing,
                    // The neighbour table holds this.
                    most: _,
                },
            pass_reserved,
            stp,
            ports,
            mirrors,
            verbatim,
            // The forwarding table holds these.
            table: _,
            max_slots: _,
            refuses_on_full_queue: _,
            ageing: _,
            statics: _,
            // The protocols hold these.
            guard_time: _,
            address: _,
        } = settings;
        let MulticastSettings {
            exact,
            snooping,
            query_interval,
            leave_time,
            // `Settings::queried_vlans` and the querier read these.
            querier: _,
            querier_address: _,
            // The multicast table and `GroupLists` hold these.
            mask_bits: _,
            hash: _,
            max_groups: _,
            max_sources: _,
        } = *multicast;
        let ports_with = |test: fn(&PortSettings) -> bool| {
            let all = (0..).map(PortId).zip(ports);
            all.filter(|(_, port)| test(port))
                .map(|(id, _)| id)
                .collect()
        };
        let switching: Vec<_> = settings
            .switching_ports()
            .map(|port| Some(&port?.vlans))
            .collect();
        let port_rules: Box<[PortRule]> = (0..ports.len() as u16)
            .map(|id| PortRule::new(settings, PortId(id)))
            .collect();
        Ok(Rules {
            filtering: port_rules.iter().any(|port| port.filtering) || !mirrors.is_empty(),
            has_storm_control: port_rules.iter().any(|port| port.storm_interval > 0),
            has_special_ports: port_rules
                .iter()
                .any(|port| port.overlay || port.is_bond || port.translation.is_some()),
            has_bonds: port_rules.iter().any(|port| port.is_bond),
            ports: port_rules,
            switching_ports: switching.iter().flatten().count(),
            members: VlanMembers::new(&switching),
            isolated: ports_with(|port| port.isolated),
            hairpin: ports_with(|port| port.hairpin),
            flood: ports_with(|port| port.flood),
            ops_per_packet: *ops_per_packet,
            pass_reserved: (pass_reserved | if stp.enabled { 0 } else { BPDU }) & !PAUSE,
            lists: GroupLists::new(settings)?,
            exact,
            snooping: snooping.then(|| SnoopingRules {
                routers: ports_with(|port| port.router == Some(true)),
                queried: settings.queried_vlans(),
                membership_time: (2 * query_interval + multicast.response_time()).as_nanos()
                    as Nanos,
                leave_time: leave_time.as_nanos() as Nanos,
            }),
            neighbour_ageing: suppression.then_some(neighbour_ageing.as_nanos() as Nanos),
            verbatim: verbatim.clone(),
            mirrors: mirrors
                .iter()
                .map(|mirror| MirrorRule::new(mirror, ports.len()))
                .collect(),
        })
    }

    /// The bond of a member, and any other port itself.
    #[inline(always)]
    pub(super) fn logical(&self, port: PortId) -> PortId {
        self.ports
            .get(port.index())
            .map_or(port, |rule| rule.logical)
    }

    /// Puts a frame that came with `tag`, or zero, in its VLAN. `None` unless that is one that its port carries.
    #[inline(always)]
    pub(super) fn admit(&self, ingress: PortId, tag: u32, data: &[u8]) -> Option<VlanTagging> {
        let port = self.ports.get(ingress.index())?;
        let mut tagging = port.mode.assign(tag, data)?;
        if let Some(translation) = &port.translation {
            tagging = translation.inward(tagging)?;
        }
        self.members.has(tagging.vlan(), ingress).then_some(tagging)
    }

    #[inline(always)]
    pub(super) fn is_hairpin(&self, port: PortId) -> bool {
        self.hairpin.contains(port)
    }

    #[inline(always)]
    pub(super) fn are_isolated(&self, one: PortId, other: PortId) -> bool {
        let is_isolated = |port: PortId| {
            self.ports
                .get(port.index())
                .is_some_and(|port| port.isolated)
        };
        is_isolated(one) && is_isolated(other)
    }

    /// One word of the set of ports that a frame from `ingress` may go to, whatever their states.
    #[inline]
    pub(super) fn flood_mask(&self, vlan: Vlan, ingress: PortId, word: usize) -> PortMask {
        let barred = if self.isolated.contains(ingress) {
            self.isolated.word(word)
        } else {
            PortMask::EMPTY
        };
        let own = mask_of(ingress, word) & !self.hairpin.word(word);
        self.members.word(vlan, word) & !barred & !own
    }
}
