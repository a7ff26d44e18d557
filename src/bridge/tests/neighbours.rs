//! Neighbour suppression: which requests are answered, and that no answer is out of date.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use fastrand::Rng;
use proptest::prelude::*;

use super::multicast_frames::ip;
use super::*;
use crate::frame::Vlan;
use crate::frame::neighbour::{Claim, Message, Request};
use crate::testing::seeded;

/// What became of a request.
#[derive(Debug, PartialEq)]
enum Fate {
    Answered(Mac),
    Sent(Vec<usize>),
    Dropped(&'static str),
}

use Fate::{Answered, Dropped, Sent as SentTo};

fn request(from: u64, own: IpAddr, target: IpAddr) -> Request {
    let sender = Claim {
        ip: own,
        mac: station(from),
        is_router: None,
        overrides: true,
    };
    Request {
        target,
        sender,
        is_plain: true,
    }
}

fn own_address(host: u64, like: IpAddr) -> IpAddr {
    ip(&if like.is_ipv4() {
        format!("192.0.2.{host}")
    } else {
        format!("2001:db8::{host}")
    })
}

/// Station `n` is on port `n` modulo four.
fn from_host(time: Nanos, host: u64, data: Vec<u8>) -> Sent {
    Sent {
        time,
        ingress: host as usize % 4,
        data,
    }
}

pub(super) fn asking(time: Nanos, host: u64, target: IpAddr) -> Sent {
    from_host(
        time,
        host,
        request(host, own_address(host, target), target).frame(),
    )
}

/// An answer to a station that no table has.
pub(super) fn claiming(time: Nanos, host: u64, address: IpAddr) -> Sent {
    from_host(
        time,
        host,
        request(99, own_address(99, address), address)
            .reply(station(host), false)
            .to_vec(),
    )
}

fn suppressing(change: impl FnOnce(&mut Settings)) -> Bench {
    let mut settings = settings(4, 4096);
    settings.neighbours.suppression = true;
    change(&mut settings);
    Bench::new(&settings)
}

impl Bench {
    pub(super) fn answer(&mut self) -> Option<Claim> {
        let reply = self.forwarder.next_reply()?;
        match Message::parse(Mac::BROADCAST, &reply.frame().data()[12..]) {
            Some(Message::Claim(claim)) => Some(claim),
            other => panic!("{other:?}"),
        }
    }

    fn fate(&mut self, frame: Sent) -> Fate {
        match (self.switch_one(frame), self.answer()) {
            (Err("suppressed"), Some(claim)) => Answered(claim.mac),
            (Ok(ports), None) => SentTo(ports),
            (Err(reason), None) => Dropped(reason),
            other => panic!("{other:?}"),
        }
    }

    fn ask(&mut self, time: Nanos, target: IpAddr) -> Fate {
        self.fate(asking(time, 4, target))
    }
}

fn flooded() -> Fate {
    SentTo(vec![1, 2, 3])
}

fn each_family(test: impl Fn(IpAddr)) {
    ["192.0.2.77", "2001:db8::77"]
        .into_iter()
        .map(ip)
        .for_each(test);
}

#[test]
fn a_known_host_is_answered_for_only_while_it_can_be_reached() {
    each_family(|address| {
        let mut bench = suppressing(|settings| {
            (settings.ports[1].isolated, settings.ports[2].isolated) = (true, true)
        });
        assert_eq!(bench.ask(0, address), flooded());
        bench.fate(claiming(0, 1, address));
        assert_eq!(bench.ask(0, address), Answered(station(1)));
        assert_eq!(bench.fate(asking(0, 2, address)), SentTo(vec![0, 3]));
        bench.fate(claiming(0, 3, own_address(3, address)));
        assert_eq!(
            bench.fate(asking(0, 7, own_address(3, address))),
            Dropped("same_port")
        );
        bench.bridge.ports.set(PortId(1), PortState::Discarding);
        assert_eq!(bench.ask(0, address), SentTo(vec![2, 3]));
        bench.bridge.ports.set(PortId(1), PortState::Forwarding);
        bench.edit(Edit::Remove(Vlan::default(), station(1)));
        assert_eq!(bench.ask(0, address), flooded());
    });
}

#[test]
fn probes_and_unicast_requests_pass_and_cast_doubt_until_the_station_answers() {
    each_family(|address| {
        let mut bench = suppressing(|_| {});
        bench.fate(claiming(0, 1, address));
        let nobody = crate::frame::Family::of(address).unspecified();
        assert_eq!(
            bench.fate(from_host(0, 4, request(4, nobody, address).frame())),
            flooded()
        );
        assert_eq!(bench.ask(0, address), flooded());
        bench.fate(claiming(0, 1, address));

        for (time, next) in [(SECOND, Answered(station(1))), (2 * SECOND, flooded())] {
            let mut unicast = asking(time, 4, address);
            unicast.data[..6].copy_from_slice(&station(1).octets());
            assert_eq!(bench.fate(unicast), SentTo(vec![1]));
            assert_eq!(bench.ask(time, address), next);
        }
        bench.fate(claiming(2 * SECOND, 2, address));
        assert_eq!(bench.ask(2 * SECOND, address), Answered(station(2)));
    });
}

#[test]
fn an_old_binding_is_renewed_by_its_station_or_ends() {
    each_family(|address| {
        let mut bench =
            suppressing(|settings| settings.neighbours.ageing = Duration::from_secs(100));
        bench.fate(claiming(0, 1, address));
        assert_eq!(bench.ask(74 * SECOND, address), Answered(station(1)));
        assert_eq!(bench.ask(75 * SECOND, address), SentTo(vec![1]));
        bench.fate(claiming(75 * SECOND, 1, address));
        assert_eq!(bench.ask(149 * SECOND, address), Answered(station(1)));
        assert_eq!(bench.ask(175 * SECOND, address), flooded());
        assert_eq!(
            bench
                .bridge
                .neighbours
                .get()
                .unwrap()
                .get(Vlan::default(), address),
            None
        );
    });
}

#[test]
fn only_the_host_says_whether_it_is_a_router() {
    let (mut bench, address) = (suppressing(|_| {}), ip("2001:db8::1"));
    bench.fate(asking(0, 1, ip("2001:db8::9")));
    assert_eq!(bench.ask(0, address), SentTo(vec![1]));
    for is_router in [true, false] {
        let answer = request(4, ip("2001:db8::4"), address).reply(station(1), is_router);
        bench.fate(from_host(0, 1, answer.to_vec()));
        bench.fate(asking(0, 1, ip("2001:db8::9")));
        bench.switch_one(asking(0, 4, address)).unwrap_err();
        assert_eq!(bench.answer().unwrap().is_router, Some(is_router));
    }
    let mut router_advertisement = asking(0, 1, address);
    router_advertisement.data[54] = 134;
    bench.fate(router_advertisement);
    bench.switch_one(asking(0, 4, address)).unwrap_err();
    assert_eq!(bench.answer().unwrap().is_router, Some(true));
}

#[test]
fn answers_that_never_pass_the_switch_cast_no_doubt_but_a_retry_does() {
    each_family(|address| {
        let mut bench = suppressing(|_| {});
        bench.fate(claiming(0, 1, address));
        for (second, host) in [(1, 5), (2, 9), (3, 13), (10, 5), (20, 5)] {
            assert_eq!(
                bench.fate(asking(second * SECOND, host, address)),
                Dropped("same_port")
            );
            assert_eq!(bench.ask(second * SECOND, address), Answered(station(1)));
        }
        bench.fate(asking(21 * SECOND, 5, address));
        assert_eq!(bench.ask(21 * SECOND, address), flooded());
    });
}

#[test]
fn a_claim_for_another_station_teaches_nothing_and_a_duplicate_is_flooded() {
    each_family(|address| {
        let mut bench = suppressing(|_| {});
        bench.fate(claiming(0, 1, address));
        let mut forged = claiming(0, 2, address);
        forged.data[6..12].copy_from_slice(&station(6).octets());
        bench.fate(forged);
        assert_eq!(bench.ask(0, address), flooded());

        for moves in 1..=5 {
            let host = 1 + moves % 2;
            bench.fate(claiming(SECOND, host, address));
            assert_eq!(
                bench.ask(SECOND, address),
                if moves < 5 {
                    Answered(station(host))
                } else {
                    flooded()
                }
            );
        }
        assert!(matches!(
            bench.notices()[..],
            [Notice::DuplicateAddress { .. }]
        ));
        for (time, fate) in [
            (180 * SECOND, flooded()),
            (181 * SECOND, Answered(station(2))),
        ] {
            bench.fate(claiming(time, 2, address));
            assert_eq!(bench.ask(time, address), fate);
        }
    });
}

#[test]
fn each_port_and_the_table_hold_exactly_their_limits() {
    let mut bench = suppressing(|settings| {
        (
            settings.ports[1].max_neighbours,
            settings.ports[2].max_neighbours,
        ) = (10, 1 << 20)
    });
    let address = |number: u32| IpAddr::from(Ipv4Addr::from_bits(0x0a00_0000 + number));
    let most = Settings::default().neighbours.most as u32;
    bench.switch(
        &(0..20)
            .map(|number| claiming(0, 1, address(number)))
            .collect::<Vec<_>>(),
    );
    bench.switch(
        &(20..most + 20)
            .map(|number| claiming(0, 2, address(number)))
            .collect::<Vec<_>>(),
    );
    let table = bench.bridge.neighbours.get().unwrap();
    assert_eq!(
        (table.len(), table.bindings().len()),
        (most as usize, most as usize)
    );
    assert_eq!(bench.forwarder.counters().neighbours.refused, 20);
    assert_eq!(
        [9, 10, 20].map(|number| bench.ask(0, address(number))),
        [Answered(station(1)), flooded(), Answered(station(2))]
    );
    // A claim that finds no room must still stop the answers for the former station.
    bench.fate(claiming(0, 1, address(20)));
    assert_eq!(bench.ask(0, address(20)), flooded());
    assert!(
        bench
            .notices()
            .contains(&Notice::NeighbourLimit(Some(PortId(1))))
    );
}

proptest! {
    #![proptest_config(seeded(8))]

    #[test]
    fn every_answer_is_the_latest_claim_whatever_the_batches(seed: u64) {
        let (mut random, mut time, mut owners, mut answers) = (Rng::with_seed(seed), 0, HashMap::new(), 0);
        let short = |settings: &mut Settings| settings.neighbours.ageing = Duration::from_secs(60);
        let (mut singly, mut batched) = (suppressing(short), suppressing(short));
        let (mut frames, mut verdicts) = (Vec::new(), Vec::new());
        for _ in 0..4000 {
            time += random.u64(..SECOND / 4);
            let (host, number) = (random.u64(1..9), random.u64(100..120));
            let address = own_address(number, ip(["192.0.2.0", "::"][random.usize(..2)]));
            let frame = match random.u8(..10) {
                0..3 => {
                    let owner = if random.u8(..5) == 0 { host } else { 1 + number % 8 };
                    owners.insert(address, (station(owner), time));
                    claiming(time, owner, address)
                }
                3..8 => asking(time, host, address),
                _ => sent(time, host as usize % 4, station(host), station(random.u64(1..9))),
            };
            verdicts.push(singly.switch_one(frame.clone()));
            if let Some(claim) = singly.answer() {
                let (owner, claimed) = owners[&address];
                prop_assert_eq!((claim.ip, claim.mac, time - claimed < 60 * SECOND), (address, owner, true));
                answers += 1;
            }
            frames.push(frame);
        }
        prop_assert!(answers > 300, "{}", answers);
        prop_assert_eq!(batched.switch(&frames), verdicts);
    }
}
