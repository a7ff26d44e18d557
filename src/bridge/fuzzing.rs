//! What `fuzz/` runs on IGMP, MLD, ARP and neighbour discovery: their parsers, and the tables behind them.
//!
//! An input is a list of records: a byte of port and pause, two bytes of length, and a frame.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Bridge, Forwarder, PortSettings, PortState, Rules, Settings};
use crate::frame::membership::Query;
use crate::frame::neighbour::{Claim, Message, Request};
use crate::frame::{Family, Frame, Mac, Nanos, PortId, with_sound_checksums};
use crate::simd::Simd;

const PORTS: u16 = 4;
const MOST: usize = 8;

/// One bridge serves all inputs, since making one takes far longer than an input does.
pub struct Target {
    forwarder: Forwarder,
    now: Nanos,
}

impl Default for Target {
    fn default() -> Target {
        let mut settings = Settings {
            ports: vec![PortSettings::default(); PORTS.into()],
            ..Settings::default()
        };
        settings.fix_slots(4096);
        settings.ports[0].fast_leave = true;
        (
            settings.multicast.max_groups,
            settings.multicast.max_sources,
        ) = (MOST, MOST);
        (settings.neighbours.suppression, settings.neighbours.most) = (true, MOST);
        let bridge =
            Bridge::new(&settings, Simd::select().expect("a vector path")).expect("valid settings");
        (0..PORTS).for_each(|port| bridge.ports.set(PortId(port), PortState::Forwarding));
        let rules = Rules::new(&settings).expect("valid settings");
        Target {
            forwarder: Forwarder::new(Arc::new(bridge), Arc::new(rules)),
            now: 0,
        }
    }
}

impl Target {
    /// Returns the number of requests that were answered, and the most memberships that there were.
    pub fn run(&mut self, mut input: &[u8]) -> (usize, usize) {
        if self.now > Nanos::MAX / 2 {
            *self = Target::default();
        }
        let (mut answers, mut memberships) = (0, 0);
        while let Some((&[head, high, low], rest)) = input.split_first_chunk() {
            let data;
            (data, input) = rest.split_at(rest.len().min(u16::from_be_bytes([high, low]).into()));
            self.now += Nanos::from(head >> 3).pow(2) * 100_000_000;
            // Few mutations would get past a checksum.
            let data = if head & 4 == 0 {
                with_sound_checksums(data)
            } else {
                data.to_vec()
            };
            while self.forwarder.advance(self.now) {}
            self.forwarder.switch(
                &[Frame::new(&data, self.now, PortId(u16::from(head) % PORTS))],
                Nanos::MAX,
            );
            if let Some(reply) = self.forwarder.next_reply() {
                let reply = reply.frame().data();
                assert_eq!(reply[..6], data[6..12]);
                assert!(matches!(
                    Message::parse(Mac::BROADCAST, &reply[12..]),
                    Some(Message::Claim(_))
                ));
                answers += 1;
            }
            memberships = self.forwarder.bridge().mdb.joined().max(memberships);
            assert!(memberships <= MOST && self.neighbours() <= MOST);
        }
        // Everything ages out, so no input depends on the last.
        self.now += 1_000_000_000_000;
        while self.forwarder.advance(self.now) {}
        while self.forwarder.bridge().control.next_punt().is_some() {}
        assert_eq!(
            (self.forwarder.bridge().mdb.joined(), self.neighbours()),
            (0, 0)
        );
        (answers, memberships)
    }

    fn neighbours(&self) -> usize {
        self.forwarder
            .bridge()
            .neighbours
            .get()
            .map_or(0, |table| table.len())
    }
}

/// In each IP version: a query, a report with a source, a claim, and a request for what was claimed.
pub fn seeds() -> Vec<Vec<u8>> {
    let stations = [2, 4].map(|number| Mac::from_bits(0x0200_0000_0000 + number));
    let seed = |addresses: [&str; 3]| {
        let [group, ip, target] = addresses.map(|text| text.parse::<IpAddr>().expect("an address"));
        let query = |group, source| {
            let query = Query {
                group,
                source,
                response_time: Duration::from_millis(100),
                interval: Duration::from_secs(125),
            };
            query.encode(stations[0], [192, 0, 2, 1].into()).to_vec()
        };
        // A query about one source has the headers that a report needs, and room for one record.
        let mut report = query(group, Some(ip));
        let (start, kind, addresses) = match (group, ip) {
            (IpAddr::V4(group), IpAddr::V4(ip)) => {
                (38, 0x22, [group.octets(), ip.octets()].concat())
            }
            _ => (
                62,
                143,
                [group, ip]
                    .map(|address| crate::frame::ip_bits(address).to_be_bytes())
                    .concat(),
            ),
        };
        report.splice(
            start..,
            [kind, 0, 0, 0, 0, 0, 0, 1, 5, 0, 0, 1]
                .into_iter()
                .chain(addresses),
        );
        let (at, len) = if ip.is_ipv4() {
            (16, report.len() - 14)
        } else {
            (18, report.len() - 54)
        };
        report[at..at + 2].copy_from_slice(&(len as u16).to_be_bytes());
        let sender = Claim {
            ip,
            mac: stations[0],
            is_router: None,
            overrides: true,
        };
        let request = Request {
            target,
            sender,
            is_plain: true,
        };
        let frames = [
            (0, query(Family::of(ip).unspecified(), None)),
            (0, report),
            (1, request.reply(stations[1], true).to_vec()),
            (0, request.frame()),
        ];
        frames
            .map(|(port, frame)| {
                [&[8 | port][..], &(frame.len() as u16).to_be_bytes(), &frame].concat()
            })
            .concat()
    };
    vec![
        seed(["232.1.1.1", "192.0.2.2", "192.0.2.4"]),
        seed(["ff35::1:1", "2001:db8::2", "2001:db8::4"]),
    ]
}

#[test]
fn the_seeds_reach_both_tables_and_damaged_ones_cause_no_panic() {
    let (mut target, mut random) = (Target::default(), fastrand::Rng::with_seed(1));
    for seed in seeds() {
        assert_eq!(target.run(&seed), (1, 1));
        for _ in 0..5000 {
            let mut input = seed.repeat(3);
            (0..4).for_each(|_| input[random.usize(..3 * seed.len())] = random.u8(..));
            target.run(&input);
        }
    }
}
