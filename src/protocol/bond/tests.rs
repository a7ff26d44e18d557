//! Bonds that are cabled to each other, on a virtual clock.

use super::Bond;
use crate::bridge::{BondSettings, Lacp, MemberOf, PortSettings, Settings};
use crate::frame::lacp::{BondPdu, Flags};
use crate::frame::{Mac, Nanos, PortId};
use crate::protocol::link::Link;

const MILLISECOND: Nanos = 1_000_000;
const SECOND: Nanos = 1_000_000_000;
const MEMBERS: usize = 3;
const BOND: PortId = PortId(MEMBERS as u16);

/// A switch's number, and the index of one of its members.
type End = (usize, usize);

struct Lab {
    bonds: Vec<Bond>,
    links: Vec<[Option<Link>; MEMBERS]>,
    /// Each carries frames one way.
    wires: Vec<(End, End)>,
    sent: Vec<(Nanos, End, BondPdu)>,
    now: Nanos,
}

fn address(switch: usize) -> Mac {
    Mac::from_bits(0x0200_0000_0001 + switch as u64)
}

fn with_members(count: usize) -> Settings {
    let member = |position| PortSettings {
        member_of: Some(MemberOf {
            bond: BOND,
            position,
        }),
        ..PortSettings::default()
    };
    Settings {
        ports: (0..count).map(member).collect(),
        ..Settings::default()
    }
}

fn lacp(lacp: Lacp) -> BondSettings {
    BondSettings {
        lacp,
        ..BondSettings::default()
    }
}

impl Lab {
    /// The first two switches are cabled member to member.
    fn new(switches: &[BondSettings]) -> Lab {
        let bond = |(switch, own): (usize, &BondSettings)| {
            let mut bond = Bond::new(BOND, address(switch));
            bond.configure(*own, &with_members(MEMBERS), address(switch));
            bond
        };
        Lab {
            bonds: switches.iter().enumerate().map(bond).collect(),
            links: vec![[Some(Link::default()); MEMBERS]; switches.len()],
            wires: (0..MEMBERS)
                .flat_map(|member| [((0, member), (1, member)), ((1, member), (0, member))])
                .collect(),
            sent: Vec::new(),
            now: 0,
        }
    }

    fn deliver(&mut self, (switch, member): End, frame: &[u8]) {
        let pdu = BondPdu::parse(frame).unwrap().unwrap();
        self.bonds[switch].on_pdu(PortId(member as u16), &pdu, self.now);
    }

    /// A frame takes a millisecond. The bonds are stepped only when they have said that they are due.
    fn run(&mut self, time: Nanos) {
        let end = self.now + time;
        while self.now < end {
            let first = self.sent.len();
            for (switch, bond) in self.bonds.iter_mut().enumerate() {
                bond.step(&self.links[switch], self.now, &mut |_| {});
                let pdus = std::iter::from_fn(|| bond.poll(self.now));
                self.sent
                    .extend(pdus.map(|(member, pdu)| (self.now, (switch, member.index()), pdu)));
            }
            let due = self.bonds.iter().map(Bond::deadline).min().unwrap();
            assert!(due > self.now);
            self.now = if first < self.sent.len() {
                self.now + MILLISECOND
            } else {
                due.min(end)
            };
            for (_, from, pdu) in self.sent.split_at(first).1.to_vec() {
                for (_, to) in self.wires.clone().into_iter().filter(|wire| wire.0 == from) {
                    self.deliver(to, &pdu.encode(address(from.0)));
                }
            }
        }
    }

    fn in_use(&self, switch: usize) -> Vec<u16> {
        self.bonds[switch]
            .distributing()
            .map(|member| member.0)
            .collect()
    }

    fn reason(&self, (switch, member): End) -> String {
        self.bonds[switch]
            .status(&|port| port.0.to_string())
            .members
            .swap_remove(member)
            .reason
    }

    fn times(&self, from: End) -> Vec<Nanos> {
        self.sent
            .iter()
            .filter(|sent| sent.1 == from)
            .map(|sent| sent.0)
            .collect()
    }
}

#[test]
fn a_bond_forms_at_once_unless_both_ends_are_passive() {
    for (ends, forms) in [
        ([Lacp::Active; 2], true),
        ([Lacp::Passive, Lacp::Active], true),
        ([Lacp::Passive; 2], false),
    ] {
        let mut lab = Lab::new(&ends.map(lacp));
        lab.run(MILLISECOND);
        assert_eq!(lab.in_use(0), [0; 0]);
        lab.run(10 * MILLISECOND);
        let wanted = if forms { vec![0, 1, 2] } else { Vec::new() };
        assert_eq!(
            [lab.in_use(0), lab.in_use(1)],
            [wanted.clone(), wanted],
            "{ends:?}"
        );
        lab.run(200 * SECOND);
        assert_eq!(lab.sent.is_empty(), !forms);
        assert!(
            lab.bonds[0]
                .members
                .iter()
                .all(|member| member.changes == u64::from(forms))
        );
    }
}

#[test]
fn each_end_sends_at_the_rate_that_the_other_asks_for_and_times_out_by_its_own() {
    let mut lab = Lab::new(&[
        lacp(Lacp::Active),
        BondSettings {
            is_fast: false,
            ..lacp(Lacp::Active)
        },
    ]);
    lab.run(10 * SECOND);
    lab.sent.clear();
    lab.run(300 * SECOND);
    assert_eq!(
        [lab.times((0, 0)).len(), lab.times((1, 0)).len()],
        [10, 300]
    );

    lab.wires.retain(|(from, _)| from.1 != 1);
    for (seconds, first, second) in [(1, 3, 3), (3, 2, 3), (50, 2, 3), (40, 2, 2)] {
        lab.run(seconds * SECOND);
        assert_eq!([lab.in_use(0).len(), lab.in_use(1).len()], [first, second]);
    }
}

#[test]
fn a_link_that_works_one_way_is_left_by_both_ends_and_taken_back() {
    let mut lab = Lab::new(&[lacp(Lacp::Active); 2]);
    lab.run(5 * SECOND);
    let wire = lab.wires.remove(0);
    lab.run(3 * SECOND + 10 * MILLISECOND);
    assert_eq!([lab.in_use(0), lab.in_use(1)], [[1, 2]; 2]);
    assert_eq!(
        [lab.reason((0, 0)), lab.reason((1, 0))],
        ["its partner is not in sync", "its partner has gone silent"]
    );
    lab.run(60 * SECOND);
    lab.wires.push(wire);
    lab.run(2 * SECOND);
    assert_eq!([lab.in_use(0), lab.in_use(1)], [[0, 1, 2]; 2]);
}

#[test]
fn below_min_members_both_ends_stop() {
    let mut lab = Lab::new(&[
        BondSettings {
            min_members: 2,
            ..lacp(Lacp::Active)
        },
        lacp(Lacp::Active),
    ]);
    for (member, link, in_use) in [
        (0, None, &[1, 2][..]),
        (1, None, &[]),
        (0, Some(Link::default()), &[0, 2]),
    ] {
        lab.run(5 * SECOND);
        (lab.links[0][member], lab.links[1][member]) = (link, link);
        lab.run(10 * MILLISECOND);
        assert_eq!([lab.in_use(0), lab.in_use(1)], [in_use; 2]);
        assert_eq!(
            lab.bonds[0].link().map_or(0, |link| link.speed),
            10_000 * in_use.len() as u32
        );
    }
}

#[test]
fn a_member_that_leads_to_another_switch_or_back_to_this_one_is_not_used() {
    let mut lab = Lab::new(&[lacp(Lacp::Active); 3]);
    lab.wires.drain(..2);
    lab.wires.extend([((0, 0), (2, 0)), ((2, 0), (0, 0))]);
    lab.run(10 * SECOND);
    assert_eq!([lab.in_use(0), lab.in_use(2)], [vec![1, 2], vec![]]);
    assert!(lab.reason((0, 0)).contains("another system"));

    lab.wires = vec![((0, 0), (0, 1)), ((0, 1), (0, 0)), ((0, 2), (0, 2))];
    lab.run(10 * SECOND);
    assert_eq!(lab.in_use(0), [0; 0]);
    assert!((0..MEMBERS).all(|member| lab.reason((0, member)).contains("own LACPDUs")));
}

#[test]
fn active_backup_keeps_to_one_member_until_that_fails() {
    for mode in [Lacp::Off, Lacp::Active] {
        let mut lab = Lab::new(&[
            BondSettings {
                is_active_backup: true,
                ..lacp(mode)
            },
            lacp(mode),
        ]);
        for (link, in_use) in [
            (Some(Link::default()), 0),
            (None, 1),
            (Some(Link::default()), 1),
        ] {
            (lab.links[0][0], lab.links[1][0]) = (link, link);
            lab.run(5 * SECOND);
            assert_eq!(lab.in_use(0), [in_use]);
            // A partner that has negotiated sends each frame once, by any member.
            assert_eq!(lab.bonds[0].is_collecting(PortId(2)), mode == Lacp::Active);
        }
        assert_eq!(lab.sent.is_empty(), mode == Lacp::Off);
    }
}

#[test]
fn fallback_uses_one_member_until_a_partner_speaks() {
    let mut lab = Lab::new(&[
        BondSettings {
            fallback: true,
            min_members: 2,
            ..lacp(Lacp::Active)
        },
        lacp(Lacp::Off),
    ]);
    for (seconds, in_use) in [(2, &[][..]), (2, &[0])] {
        lab.run(seconds * SECOND);
        assert_eq!(lab.in_use(0), in_use);
        assert!(!lab.bonds[0].is_collecting(PortId(1)));
    }
    lab.bonds[1].configure(lacp(Lacp::Passive), &with_members(MEMBERS), address(1));
    lab.run(2 * SECOND);
    assert_eq!(lab.in_use(0), [0, 1, 2]);
}

#[test]
fn a_member_that_is_taken_out_tells_its_partner() {
    let mut lab = Lab::new(&[lacp(Lacp::Active); 2]);
    lab.run(5 * SECOND);
    let mut last = Vec::new();
    lab.bonds[0].release(&with_members(2), |member, pdu| {
        last.push((member.index(), pdu))
    });
    for (member, pdu) in last {
        lab.deliver((1, member), &pdu.encode(address(0)));
    }
    lab.run(MILLISECOND);
    assert_eq!([lab.in_use(0), lab.in_use(1)], [[0, 1]; 2]);
}

#[test]
fn floods_are_answered_within_the_standards_limits() {
    let mut lab = Lab::new(&[lacp(Lacp::Active); 2]);
    lab.run(MILLISECOND);
    let Some((.., BondPdu::Lacp(mut stale))) = lab.sent.pop() else {
        panic!()
    };
    let requester = [0, 7, 2, 0, 0, 0, 0, 9, 1, 2, 3, 4];
    let marker = |kind| {
        [
            &Mac::SLOW.octets()[..],
            &address(0).octets(),
            &[0x88, 9, 2, 1, kind, 16],
            &requester,
            &[0; 94],
        ]
        .concat()
    };
    for _ in 0..5000 {
        stale.actor.flags.0 ^= Flags::FAST.0;
        lab.deliver((0, 0), &BondPdu::Lacp(stale).encode(address(1)));
        lab.deliver((0, 0), &marker(1));
        lab.run(MILLISECOND);
    }
    let (lacpdus, responses): (Vec<&(Nanos, End, BondPdu)>, Vec<_>) = lab
        .sent
        .iter()
        .filter(|sent| sent.1 == (0, 0))
        .partition(|sent| matches!(sent.2, BondPdu::Lacp(_)));
    for (sent, most) in [(&lacpdus, 3), (&responses, 5)] {
        assert!(
            sent.len() >= 5 * most
                && sent
                    .windows(most + 1)
                    .all(|run| run[most].0 - run[0].0 >= SECOND)
        );
    }
    assert_eq!(responses[0].2.encode(address(0))[..], marker(2));
}

#[test]
fn asking_for_the_slow_rate_needs_no_answer() {
    let mut lab = Lab::new(&[lacp(Lacp::Active); 2]);
    lab.run(10 * SECOND);
    lab.wires.retain(|(from, _)| from.0 == 0);
    let slow = BondSettings {
        is_fast: false,
        ..lacp(Lacp::Active)
    };
    lab.bonds[0].configure(slow, &with_members(MEMBERS), address(0));
    for (seconds, in_use) in [(88, &[0, 1, 2][..]), (3, &[])] {
        lab.run(seconds * SECOND);
        assert_eq!(lab.in_use(0), in_use);
    }
}

#[test]
fn fallback_shuns_a_member_that_hears_itself_but_not_one_that_hears_another() {
    let mut lab = Lab::new(&[BondSettings {
        fallback: true,
        ..lacp(Lacp::Active)
    }]);
    lab.wires = vec![((0, 0), (0, 0)), ((0, 1), (0, 2)), ((0, 2), (0, 1))];
    lab.run(10 * SECOND);
    assert_eq!(lab.in_use(0), [1]);
}
