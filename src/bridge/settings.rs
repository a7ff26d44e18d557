//! Everything that decides how a bridge behaves, already validated.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::mirror::{Mirror, MirrorTarget};
use super::redundancy::{BondSettings, MemberOf, StpPortSettings, StpSettings};
use super::vlan::VlanSettings;
use crate::cuckoo;
use crate::frame::{Mac, PortId, Vlan};
use crate::hash::AddressHash;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    /// Its `slots` count only if it does not grow. [`Settings::table_options`] gives the table's own.
    pub(crate) table: cuckoo::Options,
    pub(crate) max_slots: usize,
    /// Whether a new station that finds the table's queue full is refused, and does not wait for room.
    pub(crate) refuses_on_full_queue: bool,
    /// Queue steps done for each frame.
    pub(crate) ops_per_packet: u32,
    /// `None` keeps entries for ever.
    pub(crate) ageing: Option<Duration>,
    pub(crate) multicast: MulticastSettings,
    pub(crate) neighbours: NeighbourSettings,
    /// Bit `x` lets `01:80:c2:00:00:0x` through. BPDUs (bit 0) pass unless `stp` is on, and PAUSE (bit 1) never.
    pub(crate) pass_reserved: u16,
    /// How long after its last BPDU a guarded port stays blocked.
    pub(crate) guard_time: Duration,
    /// The switch's address in spanning tree and LACP, if it is configured.
    pub(crate) address: Option<Mac>,
    pub(crate) stp: StpSettings,
    pub(crate) ports: Vec<PortSettings>,
    pub(crate) mirrors: Vec<Mirror>,
    pub(crate) statics: Vec<StaticEntry>,
    /// Only a replay sets this.
    pub(crate) verbatim: Option<Verbatim>,
}

/// Ports whose frames are passed on as they are, by no rule.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Verbatim {
    /// The frames of this many ports, from the first, go to all of `outputs`.
    pub(crate) inputs: usize,
    pub(crate) outputs: Vec<PortId>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            table: cuckoo::Options {
                grows: true,
                ..cuckoo::Options::default()
            },
            max_slots: 1 << 22,
            refuses_on_full_queue: false,
            ops_per_packet: 4,
            ageing: Some(Duration::from_secs(300)),
            multicast: MulticastSettings {
                mask_bits: 512,
                hash: AddressHash::Crc32,
                exact: true,
                snooping: true,
                querier: false,
                querier_address: Ipv4Addr::UNSPECIFIED,
                query_interval: Duration::from_secs(125),
                leave_time: Duration::from_secs(2),
                max_groups: 8192,
                max_sources: 8192,
            },
            neighbours: NeighbourSettings {
                suppression: false,
                ageing: Duration::from_secs(300),
                most: 1 << 17,
            },
            pass_reserved: 0,
            guard_time: Duration::from_secs(300),
            address: None,
            stp: StpSettings::default(),
            ports: Vec::new(),
            mirrors: Vec::new(),
            statics: Vec::new(),
            verbatim: None,
        }
    }
}

impl Settings {
    pub(crate) fn table_options(&self) -> cuckoo::Options {
        cuckoo::Options {
            slots: if self.table.grows {
                self.max_slots
            } else {
                self.table.slots
            },
            ..self.table.clone()
        }
    }

    /// Gives the table this size for good.
    pub(crate) fn fix_slots(&mut self, slots: usize) {
        (self.table.slots, self.table.grows) = (slots, false);
    }

    /// Gives the table's queue this size, as a hard limit like a switch chip's.
    pub(crate) fn fix_queue(&mut self, size: usize) {
        (self.table.queue_size, self.refuses_on_full_queue) = (size, true);
    }

    /// The key that limits the table's size.
    pub(crate) fn slots_key(&self) -> &'static str {
        if self.table.grows {
            "table.max_slots"
        } else {
            "table.slots"
        }
    }

    /// Whether the port is there, and is not given over to a bond or a mirror.
    pub(crate) fn switches(&self, port: PortId) -> bool {
        self.ports
            .get(port.index())
            .is_some_and(|port| port.present && port.member_of.is_none())
            && self
                .mirrors
                .iter()
                .all(|mirror| mirror.target != MirrorTarget::Port(port))
    }

    /// The bond of which the port is a member.
    pub(crate) fn bond_of(&self, port: PortId) -> Option<PortId> {
        Some(self.ports.get(port.index())?.member_of?.bond)
    }

    /// In the configuration's order.
    pub(crate) fn members_of(&self, bond: PortId) -> Vec<PortId> {
        let all = (0..self.ports.len() as u16).map(PortId);
        let mut members: Vec<_> = all
            .filter(|port| self.bond_of(*port) == Some(bond))
            .collect();
        members.sort_by_key(|port| {
            self.ports[port.index()]
                .member_of
                .map(|place| place.position)
        });
        members
    }

    /// Whether the port takes part in spanning tree. A VXLAN port must be asked to.
    pub(crate) fn runs_stp(&self, port: PortId) -> bool {
        self.stp.enabled && self.switches(port) && {
            let own = &self.ports[port.index()];
            own.stp.enabled.unwrap_or(!own.overlay)
        }
    }

    /// Whether spanning tree or a bond depends on the port's link and its control frames.
    pub(crate) fn has_link_protocol(&self, port: PortId) -> bool {
        self.runs_stp(port) || self.bond_of(port).is_some()
    }

    /// Each port's settings by index, with `None` where it takes no part in switching.
    pub(crate) fn switching_ports(&self) -> impl Iterator<Item = Option<&PortSettings>> {
        let ports = (0..).map(PortId).zip(&self.ports);
        ports.map(|(id, port)| self.switches(id).then_some(port))
    }

    /// The VLANs in which the switch sends queries, ascending: those that some port names.
    pub(crate) fn queried_vlans(&self) -> Vec<Vlan> {
        if !self.multicast.querier || !self.multicast.snooping {
            return Vec::new();
        }
        let ports = self.switching_ports().flatten();
        let named: BTreeSet<_> = ports.flat_map(|port| port.vlans.named()).collect();
        named.into_iter().collect()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MulticastSettings {
    /// A power of two from 2 to 65,536.
    pub(crate) mask_bits: usize,
    pub(crate) hash: AddressHash,
    /// Whether a group that passes a port's mask must also be on its list.
    pub(crate) exact: bool,
    pub(crate) snooping: bool,
    pub(crate) querier: bool,
    /// The source of IGMP queries.
    pub(crate) querier_address: Ipv4Addr,
    /// The interval of whichever querier there is, from which memberships get their life.
    pub(crate) query_interval: Duration,
    /// How long a group goes on after a leave, for other members to speak up.
    pub(crate) leave_time: Duration,
    /// The most memberships, over all ports.
    pub(crate) max_groups: usize,
    /// The most entries in all their lists of sources.
    pub(crate) max_sources: usize,
}

impl MulticastSettings {
    /// The time that a general query gives hosts to answer.
    pub(crate) fn response_time(&self) -> Duration {
        (self.query_interval / 2).min(Duration::from_secs(10))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct NeighbourSettings {
    /// Whether bindings are learned, and requests for them answered.
    pub(crate) suppression: bool,
    /// How long a binding outlasts its station's last claim.
    pub(crate) ageing: Duration,
    /// The most bindings, over all ports.
    pub(crate) most: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PortSettings {
    /// False at the index of a port that has been removed.
    pub(crate) present: bool,
    /// Whether it leads to several endpoints, as a VXLAN port does. Such ports share no VLAN.
    pub(crate) overlay: bool,
    pub(crate) vlans: VlanSettings,
    pub(crate) learning: bool,
    pub(crate) max_stations: Option<u32>,
    /// Its stations neither age nor move.
    pub(crate) sticky: bool,
    /// Only stations with a static entry on it may send.
    pub(crate) locked: bool,
    /// Whether it gets unknown unicast.
    pub(crate) flood: bool,
    pub(crate) isolated: bool,
    /// Whether its frames may leave by it again.
    pub(crate) hairpin: bool,
    /// The frames a second that it may have flooded.
    pub(crate) storm_limit: Option<u32>,
    pub(crate) bpdu_guard: bool,
    /// The multicast groups the port wants; `None` wants them all.
    pub(crate) groups: Option<Vec<Mac>>,
    /// Whether it leads to a multicast router; `None` goes by what is heard.
    pub(crate) router: Option<bool>,
    pub(crate) fast_leave: bool,
    pub(crate) max_groups: Option<u32>,
    pub(crate) max_neighbours: u32,
    pub(crate) stp: StpPortSettings,
    /// Only a bond has this.
    pub(crate) bond: Option<BondSettings>,
    /// A member's frames are its bond's, and its other settings do not count.
    pub(crate) member_of: Option<MemberOf>,
}

impl Default for PortSettings {
    fn default() -> PortSettings {
        PortSettings {
            present: true,
            overlay: false,
            vlans: VlanSettings::default(),
            learning: true,
            max_stations: None,
            sticky: false,
            locked: false,
            flood: true,
            isolated: false,
            hairpin: false,
            storm_limit: None,
            bpdu_guard: false,
            groups: None,
            router: None,
            fast_leave: false,
            max_groups: None,
            max_neighbours: 1 << 14,
            stp: StpPortSettings::default(),
            bond: None,
            member_of: None,
        }
    }
}

impl PortSettings {
    pub(crate) fn vacant() -> PortSettings {
        PortSettings {
            present: false,
            ..PortSettings::default()
        }
    }
}

/// A station that neither ages nor moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct StaticEntry {
    pub(crate) address: Mac,
    pub(crate) vlan: Vlan,
    pub(crate) port: PortId,
}
