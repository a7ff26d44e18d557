//! Checks the generator from its frames alone.

use std::collections::{HashMap, HashSet};

use etherparse::{Ipv4Header, UdpHeader};

use super::*;
use crate::frame::Header;

struct Seen {
    sent: Sent,
    header: Header,
    ip: Ipv4Header,
    bytes: Vec<u8>,
}

fn options(change: impl FnOnce(&mut TrafficOptions)) -> TrafficOptions {
    let mut options = TrafficOptions::default();
    change(&mut options);
    options
}

/// Generates `count` frames, and checks the lengths and checksums of each.
fn generate(options: &TrafficOptions, count: usize) -> Vec<Seen> {
    let mut traffic = Traffic::new(options).unwrap();
    let mut bytes = Vec::new();
    let next = |_| {
        let sent = traffic.next(&mut bytes);
        let packet = &bytes[if options.vlans == 0 { 14 } else { 18 }..];
        let (ip, datagram) = Ipv4Header::from_slice(packet).unwrap();
        let (udp, payload) = UdpHeader::from_slice(datagram).unwrap();
        assert_eq!(usize::from(ip.total_len), packet.len());
        assert_eq!(usize::from(udp.length), datagram.len());
        assert_eq!(ip.header_checksum, ip.calc_header_checksum());
        assert_eq!(udp.checksum, udp.calc_checksum_ipv4(&ip, payload).unwrap());
        Seen {
            sent,
            header: Header::parse(&bytes).unwrap(),
            ip,
            bytes: bytes.clone(),
        }
    };
    (0..count).map(next).collect()
}

/// Checks a share against its expectation, to four standard deviations.
#[track_caller]
fn assert_share<T>(items: &[T], expected: f64, matches: impl Fn(&T) -> bool) {
    let count = items.len() as f64;
    let share = items.iter().filter(|item| matches(item)).count() as f64 / count;
    let tolerance = 4.0 * (expected * (1.0 - expected) / count).sqrt();
    assert!(
        (share - expected).abs() <= tolerance,
        "{share}, expected {expected}"
    );
}

#[test]
fn the_seed_alone_decides_the_bytes() {
    let bytes = |seed| -> Vec<_> {
        let options =
            options(|o| (o.seed, o.churn, o.popularity) = (seed, 0.1, Popularity::Zipf(1.0)));
        generate(&options, 2000)
            .into_iter()
            .map(|seen| seen.bytes)
            .collect()
    };
    assert!(bytes(1) == bytes(1));
    assert!(bytes(1) != bytes(2));
}

#[test]
fn every_station_has_its_own_local_addresses() {
    for addresses in [Addresses::Sequential, Addresses::Random] {
        let options = options(|o| (o.hosts, o.addresses, o.churn) = (20_000, addresses, 1.0));
        let frames = generate(&options, 40_000);
        let macs: HashSet<_> = frames.iter().map(|seen| seen.header.source).collect();
        let ips: HashSet<_> = frames.iter().map(|seen| seen.ip.source).collect();
        assert_eq!((macs.len(), ips.len()), (40_000, 40_000));
        assert!(macs.iter().all(|mac| mac.octets()[0] & 3 == 2));
        if addresses == Addresses::Random {
            for bit in (0..40).chain(42..48) {
                assert_share(&frames, 0.5, |seen| {
                    seen.header.source.to_bits() >> bit & 1 == 1
                });
            }
        }
    }
}

#[test]
fn hosts_speak_in_order_then_keep_to_their_vlan_and_cross_sides() {
    for (hosts, vlans, sides) in [(2, 0, 1), (2, 1, 2), (11, 5, 3), (100, 7, 2), (9, 2, 9)] {
        for popularity in [Popularity::Uniform, Popularity::Zipf(4.0)] {
            let options = TrafficOptions {
                hosts,
                vlans,
                sides,
                popularity,
                ..Default::default()
            };
            let frames = generate(&options, 2000);
            let mut places = HashMap::new();
            for (host, seen) in (0..hosts).zip(&frames) {
                assert_eq!(
                    seen.header.source.to_bits(),
                    0x0200_0000_0001 + u64::from(host)
                );
                places.insert(seen.header.source, (seen.header.vlan, host % sides));
            }
            let used: HashSet<_> = places.values().map(|(vlan, _)| vlan.id()).collect();
            assert_eq!(used, (vlans.min(1)..=vlans).collect());
            for Seen {
                sent,
                header,
                bytes,
                ..
            } in &frames
            {
                assert_eq!(bytes.len(), 60);
                assert_ne!(header.source, header.destination);
                assert_eq!(places[&header.source], (header.vlan, sent.side));
                assert_eq!(
                    places[&header.destination],
                    (header.vlan, sent.to_side.unwrap())
                );
                assert!(sides == 1 || sent.to_side != Some(sent.side));
            }
        }
    }
}

#[test]
fn multicast_broadcast_and_churn_have_their_shares() {
    let options = options(|o| (o.multicast, o.broadcast, o.churn) = (0.2, 0.05, 0.1));
    let frames = generate(&options, 30_000);
    assert_share(&frames, 0.25, |seen| seen.sent.to_side.is_none());
    assert_share(&frames, 0.05, |seen| {
        seen.header.destination == Mac::BROADCAST
    });
    let mut groups = HashSet::new();
    for seen in frames.iter().filter(|seen| seen.ip.destination[0] == 239) {
        let [_, second, third, fourth] = seen.ip.destination;
        assert_eq!(
            seen.header.destination,
            Mac::new([1, 0, 0x5e, second & 0x7f, third, fourth])
        );
        assert!(!seen.header.destination.is_link_control());
        groups.insert(seen.header.destination);
    }
    assert_eq!(groups.len(), 16);
    let mut known = HashSet::new();
    let is_new: Vec<_> = frames
        .iter()
        .map(|seen| known.insert(seen.header.source))
        .collect();
    assert_share(&is_new[1000..], 0.1, |&is_new| is_new);
}

#[test]
fn senders_follow_the_popularity() {
    for (text, exponent) in [
        ("uniform", 0.0),
        ("zipf:0", 0.0),
        ("zipf", 0.99),
        ("zipf:1", 1.0),
        ("zipf:2.5", 2.5),
    ] {
        let frames = generate(
            &options(|o| (o.hosts, o.popularity) = (10, text.parse().unwrap())),
            30_000,
        );
        let weight = |rank: u8| f64::from(rank).powf(-exponent);
        let total: f64 = (1..=10).map(weight).sum();
        for rank in 1..=10 {
            assert_share(&frames[10..], weight(rank) / total, |seen| {
                seen.ip.source[3] == rank
            });
        }
    }
}

#[test]
fn sizes_count_the_check_sequence() {
    let cases: [(&str, &[(usize, f64)]); 4] = [
        ("9216", &[(9216, 1.0)]),
        ("64-65", &[(64, 0.5), (65, 0.5)]),
        ("64, 512,512,1518", &[(64, 0.25), (512, 0.5), (1518, 0.25)]),
        (
            "IMIX",
            &[(64, 7.0 / 12.0), (594, 4.0 / 12.0), (1518, 1.0 / 12.0)],
        ),
    ];
    for (text, shares) in cases {
        let frames = generate(&options(|o| o.sizes = text.parse().unwrap()), 3000);
        for &(size, share) in shares {
            assert_share(&frames, share, |seen| seen.bytes.len() == size - 4);
        }
    }
}

#[test]
fn bad_options_are_refused_with_their_range() {
    for (options, message) in [
        (
            options(|o| o.hosts = 1),
            "hosts must be from 2 to 16777216, not 1",
        ),
        (options(|o| o.churn = f64::NAN), "churn must be from 0 to 1"),
        (
            options(|o| (o.multicast, o.broadcast) = (0.6, 0.6)),
            "multicast plus broadcast",
        ),
        (
            options(|o| (o.multicast, o.groups) = (0.1, 0)),
            "groups must be from 1",
        ),
        (options(|o| o.vlans = 501), "vlans must be at most 500"),
        (options(|o| o.sides = 0), "sides must be from 1"),
        (
            options(|o| o.sizes = Sizes::List(Vec::new())),
            "sizes must be",
        ),
    ] {
        let error = Traffic::new(&options).err().unwrap().to_string();
        assert!(error.starts_with(message), "{error}");
    }
    for text in ["", "63", "9217", "70000", "128-64", "64-", "64,,128", "big"] {
        assert!(text.parse::<Sizes>().is_err(), "{text}");
    }
    for text in ["", "zipf:", "zipf:-1", "zipf:nan", "zipf:5", "normal"] {
        assert!(text.parse::<Popularity>().is_err(), "{text}");
    }
}
