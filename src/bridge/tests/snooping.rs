//! Snooping against a plain model, its special cases, and frames of arbitrary bytes.

use std::collections::HashMap;
use std::net::IpAddr;

use fastrand::Rng;
use proptest::prelude::*;

use super::*;
use crate::frame::Vlan;
use crate::testing::seeded;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Says {
    Query,
    /// From a switch, not a router.
    ProxyQuery,
    Hello,
    Join,
    JoinV1,
    Leave,
    /// A record of IGMPv3 or MLDv2, with this type and this many sources.
    Record(u8, u8),
    Data,
}

pub(super) fn with_checksum(mut message: Vec<u8>, at: usize, pseudo_header: &[u8]) -> Vec<u8> {
    let all = [pseudo_header, &message].concat();
    let sum: u32 = all
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]))
        .sum();
    message[at..at + 2].copy_from_slice(&(0xffff - (sum % 0xffff) as u16).to_be_bytes());
    message
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// A frame about `group`, or at least of its family.
pub(super) fn frame(time: Nanos, ingress: usize, says: Says, group: IpAddr) -> Sent {
    let (v4, named) = (group.is_ipv4(), octets(group));
    let pick = |four, six| ip(if v4 { four } else { six });
    let plain = |four, six| {
        [
            &[if v4 { four } else { six }, 0, 0, 0][..],
            &[0; 4][..if v4 { 0 } else { 4 }],
            &named,
        ]
        .concat()
    };
    let (to, protocols, message) = match says {
        Says::Query | Says::ProxyQuery => (pick("224.0.0.1", "ff02::1"), (2, 58), plain(0x11, 130)),
        Says::Hello => (
            pick("224.0.0.13", "ff02::d"),
            (103, 103),
            vec![0x20, 0, 0, 0],
        ),
        Says::Join => (group, (2, 58), plain(0x16, 131)),
        Says::JoinV1 => (group, (2, 58), plain(0x12, 131)),
        Says::Leave => (pick("224.0.0.2", "ff02::2"), (2, 58), plain(0x17, 132)),
        Says::Record(kind, sources) => {
            // Behind one that says nothing, with a source and a word of extra data.
            let head = [if v4 { 0x22 } else { 143 }, 0, 0, 0, 0, 0, 0, 2];
            let records = [
                &[6, 1, 0, 1][..],
                &named,
                &named,
                &[0; 4],
                &[kind, 0, 0, sources],
                &named.repeat(1 + usize::from(sources)),
            ];
            (
                pick("224.0.0.22", "ff02::16"),
                (2, 58),
                [&head[..], &records.concat()].concat(),
            )
        }
        Says::Data => (group, (17, 17), vec![0; 8]),
    };
    let from = if says == Says::ProxyQuery {
        pick("0.0.0.0", "fe80::ffff:ffff:ffff:ffff")
    } else {
        pick("192.0.2.1", "fe80::1")
    };
    let (ends, len) = ([octets(from), octets(to)].concat(), message.len() as u8);
    let packet = if v4 {
        let header = [
            &[0x45, 0, 0, 20 + len, 0, 0, 0, 0, 1, protocols.0, 0, 0][..],
            &ends,
        ]
        .concat();
        [
            vec![8, 0],
            with_checksum(header, 10, &[]),
            with_checksum(message, 2, &[]),
        ]
        .concat()
    } else {
        let message = with_checksum(message, 2, &[&ends[..], &[0, len, 0, protocols.1]].concat());
        [
            &[0x86, 0xdd, 0x60, 0, 0, 0, 0, len + 8, 0, 1][..],
            &ends,
            &[protocols.1, 0, 5, 2, 0, 0, 1, 0],
            &message,
        ]
        .concat()
    };
    let mut frame = sent(
        time,
        ingress,
        station(ingress as u64),
        Mac::of_group(to).unwrap(),
    );
    frame.data.splice(12.., packet);
    frame
}

fn tagged(mut frame: Sent, vlan: u8) -> Sent {
    frame.data.splice(12..12, [0x81, 0, 0, vlan]);
    frame
}

/// When each role of a port in a VLAN ends.
#[derive(Default)]
struct Model(HashMap<(u8, String, usize), Nanos>);

impl Model {
    fn switch(
        &mut self,
        settings: &Settings,
        (now, vlan, port): (Nanos, u8, usize),
        says: Says,
        group: IpAddr,
    ) -> Vec<usize> {
        let [router, querier] =
            ["router", "querier"].map(|role| format!("{role} {}", group.is_ipv4()));
        self.0.retain(|_, end| *end > now);
        let mut renew = |role: &str| {
            self.0
                .insert((vlan, role.to_owned(), port), now + 260 * SECOND)
        };
        let may_route = settings.ports[port].router != Some(false);
        match says {
            Says::Query if may_route => _ = (renew(&router), renew(&querier)),
            Says::ProxyQuery if may_route => _ = renew(&querier),
            Says::Hello if may_route => _ = renew(&router),
            Says::Join | Says::Record(2 | 4, _) | Says::Record(1 | 3 | 5, 1..) => {
                _ = renew(&group.to_string())
            }
            Says::Leave | Says::Record(1 | 3, 0) => {
                let wait = if settings.ports[port].fast_leave {
                    0
                } else {
                    2 * SECOND
                };
                self.0
                    .entry((vlan, group.to_string(), port))
                    .and_modify(|end| *end = (*end).min(now + wait));
            }
            _ => {}
        }
        let is = |role: &str, port| self.0.contains_key(&(vlan, role.to_owned(), port));
        let active = (0..settings.ports.len()).any(|port| is(&querier, port));
        let takes = |other: &usize| {
            let routes = is(&router, *other) || settings.ports[*other].router == Some(true);
            match says {
                _ if !active => true,
                Says::Query | Says::ProxyQuery | Says::Hello => true,
                Says::Data => routes || is(&group.to_string(), *other),
                _ => routes || is(&querier, *other),
            }
        };
        (0..settings.ports.len())
            .filter(|other| *other != port)
            .filter(takes)
            .collect()
    }
}

/// Some share an Ethernet address, and with small masks many share a bit.
fn any_group(random: &mut Rng) -> IpAddr {
    let (first, last) = (random.u8(..2), random.u8(3..7));
    ip(&if random.bool() {
        format!("23{first}.1.1.{last}")
    } else {
        format!("ff05:{first}::{last}")
    })
}

fn any_saying(random: &mut Rng) -> Says {
    match random.u8(..200) {
        0 => Says::Query,
        1 => Says::ProxyQuery,
        2 => Says::Hello,
        3..30 => Says::Join,
        30..55 => Says::Leave,
        55..90 => Says::Record(random.u8(..8), random.u8(..3)),
        _ => Says::Data,
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn streams_and_reports_go_where_the_model_sends_them(ports in prop_oneof![4 => 2..6usize, 1 => 65..140usize], batch in 1..=64usize, seed: u64) {
        let (mut random, mut settings) = (Rng::with_seed(seed), settings(ports, 4096));
        settings.multicast.mask_bits = 1 << random.u32(1..10);
        for port in &mut settings.ports {
            (port.fast_leave, port.router) = (random.bool(), (random.u8(..4) == 0).then(|| random.bool()));
        }
        let (mut bench, mut model, mut time) = (Bench::new(&settings), Model::default(), 0);
        for _ in 0..3000 / batch {
            let (frames, expected): (Vec<_>, Vec<_>) = (0..batch).map(|_| {
                time += random.u64(..SECOND) * if random.u16(..500) == 0 { 300 } else { 1 };
                let (vlan, port, says, group) = (random.u8(..2), random.usize(..ports), any_saying(&mut random), any_group(&mut random));
                let takers = model.switch(&settings, (time, vlan, port), says, group);
                (tagged(frame(time, port, says, group), vlan), Some(takers).filter(|takers| !takers.is_empty()).ok_or("no_listener"))
            }).unzip();
            prop_assert_eq!(bench.switch(&frames), expected);
        }
        prop_assert_eq!(bench.memberships().len(), model.0.values().filter(|end| **end > time).count());
    }

    #[test]
    fn no_bytes_make_the_switch_panic(seed: u64) {
        let (mut random, mut settings) = (Rng::with_seed(seed), settings(5, 256));
        let ten = Some(Vlan::from_tci(10));
        (settings.ports[0].vlans.access, settings.ports[1].vlans.native, settings.ports[2].vlans.tunnel) = (ten, ten, ten);
        (settings.ports[3].groups, settings.multicast.max_groups, settings.multicast.querier) = (Some(Vec::new()), 4, random.bool());
        let mut bench = Bench::new(&settings);
        let frames: Vec<_> = (0..5000).map(|_| {
            let mut frame = frame(random.u64(..) >> random.u32(..64), random.usize(..5), any_saying(&mut random), any_group(&mut random));
            let len = frame.data.len();
            match random.u8(..6) {
                0 => frame.data = (0..random.usize(..200)).map(|_| random.u8(..)).collect(),
                1 => frame.data.truncate(random.usize(..len)),
                2 => frame = tagged(frame, random.u8(..12)),
                // Swapping words keeps the checksums, so that the damage gets past them.
                3 => {
                    let [one, other] = [(); 2].map(|()| len - 2 * random.usize(1..=len / 2 - 17));
                    (0..2).for_each(|byte| frame.data.swap(one + byte, other + byte));
                }
                _ => (0..random.u8(..4)).for_each(|_| frame.data[random.usize(..len)] = random.u8(..)),
            }
            frame
        }).collect();
        prop_assert_eq!(bench.switch(&frames).len(), 5000);
        let counters = bench.forwarder.counters();
        prop_assert!(counters.frames() == 5000 && counters.snooping.malformed > 0 && counters.snooping.joins > 0);
    }
}

/// Four ports, with a router that queries in both families on the last.
fn queried(change: impl FnOnce(&mut Settings)) -> Bench {
    let mut settings = settings(4, 4096);
    change(&mut settings);
    let mut bench = Bench::new(&settings);
    bench.switch(&["0.0.0.0", "::"].map(|any| frame(0, 3, Says::Query, ip(any))));
    bench
}

impl Bench {
    fn say(&mut self, seconds: u64, port: usize, says: Says, group: &str) -> Vec<usize> {
        self.switch_one(frame(seconds * SECOND, port, says, ip(group)))
            .unwrap_or_default()
    }
}

#[test]
fn what_hosts_need_without_joining_is_always_flooded() {
    let mut bench = queried(|_| {});
    for group in ["224.0.0.251", "ff02::1", "ff02::2", "ff02::1:ff00:1"] {
        bench.say(0, 1, Says::Join, group);
        assert_eq!(bench.say(0, 0, Says::Data, group), [1, 2, 3], "{group}");
    }
    // Not IP; IP to a cluster's shared address; and a customer's frame behind a second tag.
    let data = frame(0, 0, Says::Data, ip("239.1.1.1"));
    let (mut other, mut cluster) = (data.clone(), data.clone());
    (other.data[12], cluster.data[30]) = (0x88, 192);
    for frame in [other, cluster, tagged(tagged(data.clone(), 5), 0)] {
        assert_eq!(bench.switch_one(frame), Ok(vec![1, 2, 3]));
    }
    assert_eq!(bench.switch_one(data), Ok(vec![3]));
}

#[test]
fn a_shared_mask_bit_outlasts_one_of_its_groups_and_not_both() {
    let mut bench = queried(|settings| {
        (settings.multicast.exact, settings.ports[1].fast_leave) = (false, true)
    });
    let twins = ["239.1.1.1", "238.1.1.1"];
    twins
        .iter()
        .for_each(|group| _ = bench.say(0, 1, Says::Join, group));
    for (left, takers) in twins.into_iter().zip([vec![1, 3], vec![3]]) {
        bench.say(0, 1, Says::Leave, left);
        assert_eq!(bench.say(0, 0, Says::Data, twins[0]), takers);
    }
    let counters = bench.forwarder.counters();
    assert_eq!(
        [&counters.falsely_accepted_by, &counters.rejected_by].map(|counts| counts.of(PortId(1))),
        [1, 1]
    );
}

#[test]
fn a_leave_is_ignored_beside_an_igmpv1_host_and_a_damaged_report_always() {
    let mut bench = queried(|_| {});
    bench.say(0, 1, Says::JoinV1, "239.1.1.1");
    bench.say(1, 1, Says::Leave, "239.1.1.1");
    let mut damaged = frame(0, 2, Says::Join, ip("239.1.1.1"));
    damaged.data[36] ^= 1;
    bench.switch_one(damaged).unwrap();
    assert_eq!(bench.say(100, 0, Says::Data, "239.1.1.1"), [1, 3]);
}

#[test]
fn a_port_s_limit_refuses_joins_and_the_switch_s_limit_floods() {
    let mut bench = queried(|settings| {
        (settings.ports[1].max_groups, settings.multicast.max_groups) = (Some(1), 2)
    });
    bench.say(0, 1, Says::Join, "239.1.1.1");
    bench.say(0, 1, Says::Join, "239.1.1.2");
    bench.say(0, 2, Says::Join, "239.1.1.2");
    assert_eq!(bench.say(0, 0, Says::Data, "239.1.1.2"), [2, 3]);
    bench.say(0, 2, Says::Join, "239.1.1.3");
    assert_eq!(bench.say(0, 0, Says::Data, "239.1.1.3"), [1, 2, 3]);
    bench.say(200, 3, Says::Query, "0.0.0.0");
    assert_eq!(bench.say(260, 0, Says::Data, "239.1.1.3"), [3]);
    assert_eq!(bench.forwarder.counters().snooping.refused, 2);
}

#[test]
fn a_port_with_a_list_goes_by_that_alone() {
    let mut bench = queried(|settings| {
        settings.ports[1].groups = Some(Mac::of_group(ip("239.1.1.1")).into_iter().collect())
    });
    bench.say(0, 1, Says::Join, "239.1.1.2");
    assert_eq!(
        ["239.1.1.1", "239.1.1.2"].map(|group| bench.say(0, 0, Says::Data, group)),
        [vec![1, 3], vec![3]]
    );
}

#[test]
fn a_membership_under_a_shorter_interval_ends_before_an_older_one() {
    let mut bench = queried(|_| {});
    bench.say(0, 1, Says::Join, "239.1.1.1");
    let mut shorter = settings(4, 4096);
    shorter.multicast.query_interval = std::time::Duration::from_millis(200);
    bench
        .forwarder
        .swap_rules(&mut Arc::new(Rules::new(&shorter).unwrap()));
    bench.say(1, 2, Says::Join, "239.1.1.1");
    assert_eq!(bench.say(1, 0, Says::Data, "239.1.1.1"), [1, 2, 3]);
    assert_eq!(bench.say(2, 0, Says::Data, "239.1.1.1"), [1, 3]);
}

#[test]
fn a_leave_has_the_querier_ask_that_port_alone() {
    let mut settings = settings(3, 4096);
    settings.multicast.querier = true;
    let mut bench = Bench::new(&settings);
    let mut injected_on = |says| {
        bench.say(1, 1, says, "239.1.1.1");
        let mut ports = Vec::new();
        while let Some(injection) = bench.bridge.control.next_injection() {
            bench.forwarder.inject(&injection);
            ports.extend(bench.forwarder.egress().ports().map(|(port, _)| port.0));
        }
        ports
    };
    assert_eq!(injected_on(Says::Join), [0, 1, 2, 0, 1, 2]);
    assert_eq!(injected_on(Says::Leave), [1]);
}
