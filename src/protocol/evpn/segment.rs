//! One VNI under EVPN: what the kernel's devices say of it, and what follows for each station.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use crate::bridge::Station;
use crate::frame::{Mac, PortId, Vlan, VtepTable};

/// The seconds that BGP gets, once it is up, to say that an inherited station is now elsewhere.
const HOLD_SECONDS: u32 = 3;

/// One VNI of a VXLAN port with `evpn`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vni {
    /// The index of its kernel VXLAN device, which is a new one whenever the port has been opened.
    pub(crate) id: u32,
    pub(crate) port: PortId,
    pub(crate) vlan: Vlan,
    /// Whether its underlay is IPv4. Endpoints of the other version cannot be reached.
    pub(crate) ipv4: bool,
}

/// Which port of the kernel's bridge has a station.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Side {
    #[default]
    Neither,
    /// The veth, whose stations FRR advertises.
    Local,
    /// The VXLAN device, on which FRR installs the other nodes' stations.
    Remote,
}

/// What the kernel's devices say of one station.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Record {
    side: Side,
    endpoint: Option<IpAddr>,
    /// Whether the station has been `Local` since the table learned it. Then `Remote` is the newer word.
    announced: bool,
}

/// What brings the table and the kernel into line for one station.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Adds the station to the veth.
    Announce,
    /// Removes the station from the veth.
    Retract,
    /// Enters the station in the table, behind this endpoint.
    Install { endpoint: IpAddr, moved: bool },
    /// Removes the station's advertised entry from the table.
    Withdraw,
}

#[derive(Default)]
pub(super) struct Segment {
    records: HashMap<Mac, Record>,
    /// The endpoints on the VXLAN device's flood list.
    pub(super) flood: BTreeSet<IpAddr>,
    /// How many records have each endpoint.
    uses: HashMap<IpAddr, usize>,
    /// The endpoints that the port was last given.
    pub(super) vteps: VtepTable,
    /// The stations that may need a step.
    pub(super) unsettled: HashSet<Mac>,
    pub(super) endpoints_changed: bool,
    /// The stations that the table had before the segment began, as after a warm restart. Announcing
    /// one at once would take it back from a node that it has moved to meanwhile.
    inherited: HashSet<Mac>,
    /// Whether the table has been listed once.
    listed: bool,
    seconds_with_peers: u32,
    /// The seconds left in which to remind a new `zebra` of this VNI.
    pub(super) reminding: u32,
}

impl Segment {
    fn change(&mut self, address: Mac, change: impl FnOnce(&mut Record)) {
        let record = self.records.entry(address).or_default();
        let before = record.endpoint;
        change(record);
        if before != record.endpoint {
            if let Some(endpoint) = record.endpoint {
                *self.uses.entry(endpoint).or_default() += 1;
            }
            if let Some(endpoint) = before {
                *self.uses.entry(endpoint).or_default() -= 1;
            }
            self.endpoints_changed = true;
        }
        self.unsettled.insert(address);
    }

    /// The bridge has put a station on a side, or taken it off.
    pub(super) fn on_bridge_entry(&mut self, address: Mac, side: Side, present: bool) {
        self.change(address, |record| {
            if present {
                (record.side, record.announced) = (side, record.announced || side == Side::Local);
            } else if record.side == side {
                record.side = Side::Neither;
            }
        });
    }

    /// The VXLAN device has gained or lost an endpoint for a station, or for flooding.
    pub(super) fn on_vxlan_entry(&mut self, address: Mac, endpoint: IpAddr, present: bool) {
        if address.to_bits() == 0 {
            self.endpoints_changed |= if present {
                self.flood.insert(endpoint)
            } else {
                self.flood.remove(&endpoint)
            };
        } else if address.is_station() {
            self.change(address, |record| {
                record.endpoint = if present {
                    Some(endpoint)
                } else {
                    record.endpoint.filter(|known| *known != endpoint)
                }
            });
        }
    }

    /// The table's entry has changed.
    pub(super) fn on_table_change(&mut self, address: Mac) {
        self.inherited.remove(&address);
        self.unsettled.insert(address);
    }

    pub(super) fn on_listed(&mut self, address: Mac) {
        self.inherited.extend((!self.listed).then_some(address));
        self.unsettled.insert(address);
    }

    pub(super) fn end_listing(&mut self) {
        self.listed = true;
        self.unsettled.extend(self.records.keys());
    }

    /// Called once a second.
    pub(super) fn tick(&mut self) {
        self.seconds_with_peers += u32::from(!self.flood.is_empty() && !self.inherited.is_empty());
        if self.seconds_with_peers > HOLD_SECONDS {
            self.unsettled.extend(std::mem::take(&mut self.inherited));
        }
    }

    /// Called before the kernel's entries are listed again.
    pub(super) fn clear_kernel_state(&mut self) {
        for (address, record) in &mut self.records {
            (record.side, record.endpoint) = (Side::Neither, None);
            self.unsettled.insert(*address);
        }
        (self.flood, self.uses, self.endpoints_changed) =
            (BTreeSet::new(), HashMap::default(), true);
    }

    /// The endpoints that have a station or are on the flood list.
    pub(super) fn endpoints(&mut self) -> BTreeSet<IpAddr> {
        self.uses.retain(|_, uses| *uses > 0);
        self.uses.keys().chain(&self.flood).copied().collect()
    }

    /// The steps that a station needs. `entry` is the table's, and is `local` unless it is on the VXLAN port.
    pub(super) fn settle(
        &mut self,
        address: Mac,
        entry: Option<&Station>,
        local: bool,
    ) -> [Option<Step>; 2] {
        let record = self.records.entry(address).or_default();
        let far = record.endpoint.filter(|_| record.side == Side::Remote);
        let install = |moved| far.map(|endpoint| Step::Install { endpoint, moved });
        let inherited = self.inherited.contains(&address);
        let steps = match (local, record.side) {
            (true, Side::Local) => [None, None],
            // A station that cannot move is not announced again either, or two nodes would take turns for ever.
            (true, Side::Remote)
                if record.announced && entry.is_some_and(|entry| entry.age.is_none()) =>
            {
                [None, None]
            }
            (true, Side::Remote) if record.announced => {
                record.announced = far.is_none();
                [None, install(true)]
            }
            (true, _) if inherited => [None, install(true)],
            (true, _) => {
                record.announced = false;
                [Some(Step::Announce), None]
            }
            (false, side) => {
                record.announced = false;
                let withdraw = entry
                    .filter(|entry| entry.advertised)
                    .map(|_| Step::Withdraw);
                [
                    (side == Side::Local).then_some(Step::Retract),
                    install(false).or(withdraw),
                ]
            }
        };
        if *record == Record::default() {
            self.records.remove(&address);
        }
        steps
    }
}
