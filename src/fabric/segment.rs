//! One VNI under EVPN: what the kernel's devices say of it, and what follows for each station.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use crate::bridge::Station;
use crate::frame::Mac;

/// The seconds that BGP gets, once it is up, to say that an inherited station is now elsewhere.
const HOLD: u32 = 3;

/// Which device of the shadow bridge has a station.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Side {
    #[default]
    Neither,
    Here,
    There,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Record {
    pub(super) side: Side,
    pub(super) endpoint: Option<IpAddr>,
    /// Whether it has been `Here` since the table learned it. Then `There` is the newer word.
    announced: bool,
}

/// What brings the table and the kernel into line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Announce,
    Retract,
    Install { endpoint: IpAddr, moved: bool },
    Withdraw,
}

#[derive(Default)]
pub(super) struct Segment {
    pub(super) records: HashMap<Mac, Record>,
    pub(super) flood: BTreeSet<IpAddr>,
    /// How many records have each endpoint.
    uses: HashMap<IpAddr, usize>,
    /// The stations that may need a step.
    pub(super) unsettled: HashSet<Mac>,
    pub(super) endpoints_changed: bool,
    /// Those that the table had before the segment began, as after a warm restart. Announcing one at
    /// once would take it back from a node that it has moved to meanwhile.
    inherited: HashSet<Mac>,
    listed: bool,
    seconds_with_peers: u32,
    /// The seconds left in which to remind a new daemon of it.
    pub(super) reminding: u32,
}

impl Segment {
    fn change(&mut self, address: Mac, change: impl FnOnce(&mut Record)) {
        let record = self.records.entry(address).or_default();
        let before = record.endpoint;
        change(record);
        if before != record.endpoint {
            record
                .endpoint
                .into_iter()
                .for_each(|endpoint| *self.uses.entry(endpoint).or_default() += 1);
            before
                .into_iter()
                .for_each(|endpoint| *self.uses.entry(endpoint).or_default() -= 1);
            self.endpoints_changed = true;
        }
        self.unsettled.insert(address);
    }

    /// The bridge has put a station on a side, or taken it off.
    pub(super) fn hear_side(&mut self, address: Mac, side: Side, present: bool) {
        self.change(address, |record| {
            if present {
                (record.side, record.announced) = (side, record.announced || side == Side::Here);
            } else if record.side == side {
                record.side = Side::Neither;
            }
        });
    }

    /// The VXLAN device has gained or lost an endpoint for a station, or for flooding.
    pub(super) fn hear_endpoint(&mut self, address: Mac, endpoint: IpAddr, present: bool) {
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
    pub(super) fn hear_change(&mut self, address: Mac) {
        self.inherited.remove(&address);
        self.unsettled.insert(address);
    }

    pub(super) fn hear_listed(&mut self, address: Mac) {
        self.inherited.extend((!self.listed).then_some(address));
        self.unsettled.insert(address);
    }

    pub(super) fn end_listing(&mut self) {
        self.listed = true;
        self.unsettled.extend(self.records.keys());
    }

    /// Once a second.
    pub(super) fn tick(&mut self) {
        self.seconds_with_peers += u32::from(!self.flood.is_empty() && !self.inherited.is_empty());
        if self.seconds_with_peers > HOLD {
            self.unsettled.extend(std::mem::take(&mut self.inherited));
        }
    }

    /// Before all is heard again.
    pub(super) fn forget(&mut self) {
        for (address, record) in &mut self.records {
            (record.side, record.endpoint) = (Side::Neither, None);
            self.unsettled.insert(*address);
        }
        (self.flood, self.uses, self.endpoints_changed) =
            (BTreeSet::new(), HashMap::default(), true);
    }

    pub(super) fn endpoints(&mut self) -> BTreeSet<IpAddr> {
        self.uses.retain(|_, uses| *uses > 0);
        self.uses.keys().chain(&self.flood).copied().collect()
    }

    /// `entry` is the table's, and is `local` unless it is on the VXLAN port.
    pub(super) fn settle(
        &mut self,
        address: Mac,
        entry: Option<&Station>,
        local: bool,
    ) -> [Option<Step>; 2] {
        let record = self.records.entry(address).or_default();
        let far = record.endpoint.filter(|_| record.side == Side::There);
        let install = |moved| far.map(|endpoint| Step::Install { endpoint, moved });
        let inherited = self.inherited.contains(&address);
        let steps = match (local, record.side) {
            (true, Side::Here) => [None, None],
            // One that cannot move is not announced again either, or two nodes would take turns for ever.
            (true, Side::There)
                if record.announced && entry.is_some_and(|entry| entry.age.is_none()) =>
            {
                [None, None]
            }
            (true, Side::There) if record.announced => {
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
                    (side == Side::Here).then_some(Step::Retract),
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
