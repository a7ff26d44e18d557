//! Snooping against a plain model, its special cases, and frames of arbitrary bytes.

use std::net::IpAddr;

use fastrand::Rng;
use proptest::prelude::*;

use super::multicast_frames::{Says, frame, ip, source, tagged};
use super::snooping_model::Model;
use super::*;
use crate::counters::Count;
use crate::frame::Vlan;
use crate::testing::seeded;

/// Some share an Ethernet address, and with small masks many share a bit.
fn any_group(random: &mut Rng, count: u8) -> IpAddr {
    let (first, last) = (random.u8(..2), random.u8(3..3 + count));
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
        3 => Says::GroupQuery,
        4..10 => Says::Join,
        10..20 => Says::Leave,
        20..90 => Says::Record(random.u8(..8), random.u64(..8) & random.u64(..16)),
        _ => Says::DataFrom(random.u8(..4)),
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn streams_and_reports_go_where_the_model_sends_them(ports in prop_oneof![4 => 2..6usize, 1 => 65..140usize], batch in 1..=64usize, groups in 1..5u8, seed: u64) {
        let (mut random, mut settings) = (Rng::with_seed(seed), settings(ports, 4096));
        settings.multicast.mask_bits = 1 << random.u32(1..10);
        for port in &mut settings.ports {
            (port.fast_leave, port.router) = (random.bool(), (random.u8(..4) == 0).then(|| random.bool()));
        }
        let (mut bench, mut model, mut time) = (Bench::new(&settings), Model::default(), 0);
        for _ in 0..3000 / batch {
            let (frames, expected): (Vec<_>, Vec<_>) = (0..batch).map(|_| {
                time += random.u64(..SECOND / u64::from(groups).pow(2)) * if random.u16(..500) == 0 { 300 } else { 1 };
                let (vlan, port, says, group) = (random.u8(..2), random.usize(..ports), any_saying(&mut random), any_group(&mut random, groups));
                let takers = model.switch(&settings, (time, vlan, port), says, group);
                (tagged(frame(time, port, says, group), vlan), Some(takers).filter(|takers| !takers.is_empty()).ok_or("no_listener"))
            }).unzip();
            prop_assert_eq!(bench.switch(&frames), expected);
        }
        bench.switch(&[frame(time + 261 * SECOND, 0, Says::Data, ip("239.1.1.1"))]);
        prop_assert_eq!((bench.memberships(), bench.bridge.mdb.joined()), (vec![], 0));
    }

    #[test]
    fn no_bytes_make_the_switch_panic(seed: u64) {
        let (mut random, mut settings) = (Rng::with_seed(seed), settings(5, 256));
        let ten = Some(Vlan::from_tci(10));
        (settings.ports[0].vlans.access, settings.ports[1].vlans.native, settings.ports[2].vlans.tunnel) = (ten, ten, ten);
        (settings.ports[3].groups, settings.multicast.max_groups, settings.multicast.querier) = (Some(Vec::new()), 4, random.bool());
        let mut bench = Bench::new(&settings);
        let frames: Vec<_> = (0..5000).map(|_| {
            let mut frame = frame(random.u64(..) >> random.u32(..64), random.usize(..5), any_saying(&mut random), any_group(&mut random, 4));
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

impl Bench {
    /// Of sources 0 to 63, those whose stream reaches port 1.
    fn sources_at(&mut self, seconds: u64, group: &str) -> u64 {
        let reaches = |number: &u8| {
            self.say(seconds, 0, Says::DataFrom(*number), group)
                .contains(&1)
        };
        (0..64)
            .filter(reaches)
            .fold(0, |all, number| all | 1 << number)
    }
}

const ALLOW: u8 = 5;
const BLOCK: u8 = 6;
const TO_EXCLUDE: u8 = 4;

#[test]
fn a_box_that_zaps_through_channels_keeps_only_the_last() {
    for group in ["232.1.1.1", "ff3e::8000:1"] {
        let mut bench = queried(|_| {});
        bench.say(0, 1, Says::Record(ALLOW, 1), group);
        for channel in 1..50 {
            bench.say(channel, 1, Says::Record(ALLOW, 1 << channel), group);
            bench.say(channel, 1, Says::Record(BLOCK, 1 << (channel - 1)), group);
        }
        assert_eq!(bench.sources_at(50, group), 0b11 << 48);
        assert_eq!(bench.sources_at(51, group), 1 << 49);
        let listed: Vec<_> = bench
            .memberships()
            .into_iter()
            .filter(|part| part.port == PortId(1))
            .map(|part| part.sources)
            .collect();
        assert_eq!(listed, [Sources::Included(source(ip(group), 49))]);
    }
}

#[test]
fn a_port_that_lists_more_sources_than_there_is_room_for_loses_none() {
    const MANY: u64 = (1 << 40) - 1;
    for group in ["232.1.1.1", "ff3e::8000:1"] {
        for (max_sources, records, wanted) in [
            (100, &[(ALLOW, MANY >> 8)][..], MANY >> 8),
            (100, &[(ALLOW, MANY)], u64::MAX),
            (100, &[(ALLOW, MANY >> 8), (ALLOW, 1 << 50)], u64::MAX),
            (100, &[(TO_EXCLUDE, MANY)], !(MANY >> 8)),
            (2, &[(3, 0b111)], u64::MAX),
            (2, &[(TO_EXCLUDE, 0b111)], !0b11),
        ] {
            let mut bench = queried(|settings| settings.multicast.max_sources = max_sources);
            for (kind, sources) in records {
                bench.say(0, 1, Says::Record(*kind, *sources), group);
            }
            assert_eq!(bench.sources_at(10, group), wanted, "{records:?}");
            let ignored = bench.forwarder.counters().snooping.sources_ignored;
            assert_eq!(ignored > 0, wanted != MANY >> 8);
        }
    }
}

#[test]
fn the_switch_s_own_querier_filters_once_hosts_have_had_time_to_answer() {
    let mut bench = three_ports(|settings| settings.multicast.querier = true);
    bench.say(3, 1, Says::Join, "239.1.1.1");
    bench.say(5, 1, Says::Query, "239.1.1.1");
    assert_eq!(bench.say(9, 0, Says::Data, "239.1.1.1"), [1, 2]);
    assert_eq!(bench.say(10, 0, Says::Data, "239.1.1.1"), [1]);
}

#[test]
fn each_flaw_is_counted_and_an_unfinished_ip_checksum_is_none() {
    let join = |group| frame(0, 1, Says::Record(TO_EXCLUDE, 0), ip(group));
    let query = frame(0, 1, Says::Query, ip("::"));
    type Damage = fn(&mut Vec<u8>);
    let cases: [(_, Damage, _); 8] = [
        (join("239.1.1.1"), |data| data[24..26].fill(0), None),
        (join("239.1.1.1"), |data| data[24] ^= 1, Some("ip_checksum")),
        (join("239.1.1.1"), |data| data[36] ^= 1, Some("checksum")),
        (join("ff05::1"), |data| data[64] ^= 1, Some("checksum")),
        (join("ff05::1"), |data| data.truncate(80), Some("truncated")),
        // The count of records and the reserved word before it trade a unit, which keeps the checksum.
        (
            join("239.1.1.1"),
            |data| data[38..42].copy_from_slice(&[0xff, 0xfe, 0, 3]),
            Some("truncated"),
        ),
        (
            join("239.1.1.1"),
            |data| (data[20], data[24], data[25]) = (0x20, 0, 0),
            Some("fragment"),
        ),
        (
            query,
            |data| data[22..26].rotate_left(2),
            Some("query_source"),
        ),
    ];
    for (mut sent, damage, flaw) in cases {
        let mut bench = queried(|_| {});
        damage(&mut sent.data);
        bench.switch_one(sent).unwrap();
        let counted = bench.forwarder.counters().malformed.labelled();
        let found = counted.into_iter().find(|(_, count)| *count > 0);
        assert_eq!(found.map(|(name, _)| name), flaw);
        assert_eq!(bench.bridge.mdb.joined(), usize::from(flaw.is_none()));
    }
}
