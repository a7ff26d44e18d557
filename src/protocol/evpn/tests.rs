//! The state machine between a plain model of the table and one of the kernel, on a virtual clock.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::*;
use crate::bridge::{Advertisement, Station};
use crate::frame::{Mac, Nanos, PortId, Vlan, VtepId, VtepTable};

const VNI: Vni = Vni {
    id: 7,
    port: PortId(1),
    vlan: Vlan::from_tci(10),
    ipv4: true,
};
const HOST: Mac = Mac::from_bits(0x0200_0000_0001);
const FLOOD_LIST: Mac = Mac::from_bits(0);

fn peer(number: u8) -> IpAddr {
    [192, 0, 2, number].into()
}

#[derive(Default)]
struct Node {
    evpn: Evpn,
    now: Nanos,
    table: BTreeMap<Mac, Station>,
    table_is_full: bool,
    vteps: VtepTable,
    /// The kernel bridge's entries, and the VXLAN device's own.
    sides: BTreeMap<Mac, Side>,
    endpoints: Vec<(Mac, IpAddr)>,
    bounces: usize,
}

fn kernel_entry(address: Mac, side: Side, endpoint: Option<IpAddr>) -> KernelEntry {
    KernelEntry {
        vni: VNI.id,
        side,
        address,
        endpoint,
    }
}

fn learned(address: Mac) -> Station {
    Station {
        vlan: VNI.vlan,
        address,
        port: PortId(0),
        remote: VtepId::NONE,
        age: Some(0),
        sticky: false,
        advertised: false,
    }
}

impl Node {
    fn with(restored: &[Station]) -> Node {
        let mut node = Node {
            table: restored
                .iter()
                .map(|station| (station.address, *station))
                .collect(),
            ..Node::default()
        };
        node.evpn.set_vnis(&[VNI]);
        node.settle();
        node
    }

    fn set_entry(&mut self, address: Mac, entry: Option<Station>) {
        self.table.remove(&address);
        self.table.extend(entry.map(|entry| (address, entry)));
        self.evpn.on_table_change(VNI.vlan, address);
    }

    fn set_side(&mut self, address: Mac, side: Option<Side>) {
        if let Some(old) = self.sides.remove(&address).filter(|_| side.is_none()) {
            self.evpn
                .on_kernel_entry(kernel_entry(address, old, None), false);
        }
        if let Some(side) = side {
            self.sides.insert(address, side);
            self.evpn
                .on_kernel_entry(kernel_entry(address, side, None), true);
        }
    }

    /// What FRR does with a route, or with its withdrawal.
    fn route(&mut self, address: Mac, endpoint: IpAddr, present: bool) {
        self.endpoints.retain(|known| *known != (address, endpoint));
        self.endpoints
            .extend(present.then_some((address, endpoint)));
        self.evpn
            .on_kernel_entry(kernel_entry(address, Side::Remote, Some(endpoint)), present);
        if address != FLOOD_LIST {
            self.set_side(address, present.then_some(Side::Remote));
        }
    }

    fn advertise(
        &mut self,
        Advertisement {
            address,
            remote,
            moved,
            ..
        }: Advertisement,
    ) {
        let old = self.table.get(&address);
        if old.is_none_or(|old| old.advertised || moved && old.age.is_some()) {
            let entry = Station {
                port: VNI.port,
                remote,
                age: None,
                advertised: true,
                ..learned(address)
            };
            self.set_entry(address, (remote != VtepId::NONE).then_some(entry));
        }
    }

    fn apply(&mut self, action: Action) {
        match action {
            Action::SetVteps(_, vteps) => self.vteps = vteps,
            Action::Announce(_, address) => self.set_side(address, Some(Side::Local)),
            Action::Retract(_, address) => self.set_side(address, None),
            Action::Advertise(vni, changes) if self.table_is_full => {
                self.evpn.postpone(vni, &changes)
            }
            Action::Advertise(_, changes) => changes
                .into_iter()
                .for_each(|change| self.advertise(change)),
            Action::Purge(_) => self
                .endpoints
                .clone()
                .into_iter()
                .for_each(|(address, endpoint)| self.route(address, endpoint, false)),
            Action::Bounce(_) => self.bounces += 1,
        }
        let has_endpoint =
            |entry: &Station| !entry.advertised || self.vteps.address(entry.remote).is_some();
        assert!(
            self.table.values().all(has_endpoint),
            "an entry has a free number"
        );
    }

    /// Runs the machine until it has nothing more to do.
    fn settle(&mut self) {
        for _ in 0..20 {
            if self.evpn.stale.kernel {
                let sides = self
                    .sides
                    .iter()
                    .map(|(address, side)| kernel_entry(*address, *side, None));
                let endpoints = self.endpoints.iter().map(|(address, endpoint)| {
                    kernel_entry(*address, Side::Remote, Some(*endpoint))
                });
                self.evpn.on_kernel_listing(sides.chain(endpoints));
            }
            if self.evpn.stale.table {
                self.evpn
                    .on_table_listing(&self.table.values().copied().collect::<Vec<_>>());
            }
            let mut actions = Vec::new();
            let more = self
                .evpn
                .poll(|_, address| self.table.get(&address).copied(), &mut actions);
            if actions.is_empty() && !more {
                return;
            }
            actions.into_iter().for_each(|action| self.apply(action));
        }
        panic!("it never settles");
    }

    fn wait(&mut self, seconds: u32, zebra: Zebra) {
        for _ in 0..seconds {
            let mut actions = Vec::new();
            self.now += 1_000_000_000;
            self.evpn.on_second(self.now, zebra, &mut actions);
            actions.into_iter().for_each(|action| self.apply(action));
            self.settle();
        }
    }

    /// The endpoint that the table has a station behind, and whether FRR would advertise it.
    fn state_of(&mut self, address: Mac) -> (Option<IpAddr>, bool) {
        self.settle();
        let endpoint = self
            .table
            .get(&address)
            .and_then(|entry| self.vteps.address(entry.remote));
        (
            endpoint.copied(),
            self.sides.get(&address) == Some(&Side::Local),
        )
    }
}

#[test]
fn a_local_station_is_announced_until_it_leaves_the_table() {
    let mut node = Node::with(&[]);
    node.set_entry(HOST, Some(learned(HOST)));
    assert_eq!(node.state_of(HOST), (None, true));
    node.set_entry(HOST, None);
    assert_eq!(node.state_of(HOST), (None, false));
}

#[test]
fn routes_give_entries_and_a_flood_list_and_their_withdrawal_frees_the_endpoint() {
    let mut node = Node::with(&[]);
    node.route(FLOOD_LIST, peer(2), true);
    node.route(FLOOD_LIST, "2001:db8::1".parse().unwrap(), true);
    node.route(HOST, peer(3), true);
    assert_eq!(node.state_of(HOST), (Some(peer(3)), false));
    assert_eq!(node.vteps.flood, [peer(2)]);
    node.route(HOST, peer(3), false);
    assert_eq!(node.state_of(HOST), (None, false));
    assert_eq!(node.vteps.all(), [peer(2)]);
}

#[test]
fn a_station_that_moves_away_and_back_is_followed_unless_it_is_pinned() {
    for (age, away) in [(Some(0), Some(peer(2))), (None, None)] {
        let mut node = Node::with(&[]);
        node.set_entry(
            HOST,
            Some(Station {
                age,
                ..learned(HOST)
            }),
        );
        node.settle();
        node.route(HOST, peer(2), true);
        assert_eq!(node.state_of(HOST), (away, false));
        node.set_entry(
            HOST,
            Some(Station {
                age,
                ..learned(HOST)
            }),
        );
        assert_eq!(node.state_of(HOST), (None, away.is_some()));
    }
}

#[test]
fn restored_stations_wait_for_bgp_to_say_that_they_have_moved() {
    let stayed = Mac::from_bits(0x0200_0000_0002);
    let mut node = Node::with(&[learned(HOST), learned(stayed)]);
    node.wait(60, Zebra::Running);
    node.route(FLOOD_LIST, peer(2), true);
    node.wait(3, Zebra::Running);
    assert_eq!(node.state_of(stayed), (None, false));
    node.route(HOST, peer(2), true);
    node.settle();
    node.wait(1, Zebra::Running);
    assert_eq!(
        [HOST, stayed].map(|host| node.state_of(host)),
        [(Some(peer(2)), false), (None, true)]
    );
}

#[test]
fn entries_outlast_a_zebra_for_the_grace_and_its_successor_is_reminded() {
    let mut node = Node::with(&[]);
    node.route(FLOOD_LIST, peer(2), true);
    node.route(HOST, peer(2), true);
    node.settle();
    node.wait(1, Zebra::Ended);
    node.wait(2, Zebra::Absent);
    assert!(node.endpoints.is_empty());
    assert_eq!(
        (node.state_of(HOST).0, node.vteps.flood.len()),
        (Some(peer(2)), 1)
    );
    node.wait(1, Zebra::Absent);
    assert_eq!(
        (node.state_of(HOST).0, node.vteps.all().len(), node.bounces),
        (None, 0, 0)
    );

    node.wait(10, Zebra::Running);
    node.route(FLOOD_LIST, peer(2), true);
    node.wait(100, Zebra::Running);
    assert_eq!(node.bounces, 2);
}

#[test]
fn a_station_that_did_not_fit_is_tried_again() {
    let mut node = Node::with(&[]);
    node.table_is_full = true;
    node.route(HOST, peer(2), true);
    assert_eq!((node.state_of(HOST).0, node.evpn.postponed()), (None, 1));
    node.table_is_full = false;
    node.wait(1, Zebra::Running);
    assert_eq!(
        (node.state_of(HOST).0, node.evpn.postponed()),
        (Some(peer(2)), 0)
    );
}

#[test]
fn a_listing_mends_whatever_news_was_lost() {
    let mut node = Node::with(&[]);
    node.route(HOST, peer(2), true);
    node.settle();
    let crowd: Vec<Mac> = (2..5000)
        .map(|number| Mac::from_bits(0x0200_0000_0000 + number))
        .collect();
    node.table
        .extend(crowd.iter().map(|address| (*address, learned(*address))));
    node.sides.clear();
    node.endpoints.clear();
    node.evpn.mark_all_stale();
    assert_eq!(node.state_of(HOST), (None, false));
    assert!(node.sides.keys().eq(&crowd));
}
