//! Frames leave as they came, and by the ports that a Linux bridge would choose.

use crate::harness::frames::{
    BROADCAST, CUSTOMER_TAG, Frame, Mac, SERVICE_TAG, frame, numbered, station, tagged,
};
use crate::harness::{Driver, Host, Wire, assert_carries, await_path, two_cores};
use crate::support::{number, per_port};

/// Frames of each length: plain, tagged, priority-tagged, with a tag of zeros, and double-tagged.
fn assortment(from: Mac, to: Mac, lengths: &[usize]) -> Vec<Frame> {
    let variants = |(serial, &len)| {
        let plain = frame(from, to, serial, len);
        let inner = tagged(&plain, CUSTOMER_TAG, 0xb00a);
        [
            tagged(&plain, CUSTOMER_TAG, 0x6000),
            tagged(&plain, CUSTOMER_TAG, 0),
            tagged(&inner, SERVICE_TAG, 0x2ffe),
            tagged(&inner, CUSTOMER_TAG, 20),
            inner,
            plain,
        ]
    };
    (0..).zip(lengths).flat_map(variants).collect()
}

/// Around the sizes of ring slots and buffers.
const LENGTHS: [usize; 16] = [
    18, 59, 60, 61, 1514, 1792, 1793, 2048, 2049, 3840, 4096, 4097, 60, 8192, 9000, 64,
];

test_drivers!(tagged_and_jumbo_frames_arrive_unchanged: Auto, Packet, Xdp, Socket, Tap);
fn tagged_and_jumbo_frames_arrive_unchanged(driver: Driver) {
    let mut lab = lab!();
    lab.mtu = 9000;
    let [a, b] = lab.hosts([driver; 2]);
    let switch = lab.start("");
    let (left, right) = (a.wire(), b.wire());
    let there = assortment(a.mac, b.mac, &LENGTHS.repeat(8));
    assert_carries(&left, &[&right], &there);
    assert_carries(&right, &[&left], &assortment(b.mac, a.mac, &LENGTHS));

    let summary = switch.stop();
    let sent = [there.len() as u64, there.len() as u64 / 8];
    assert_eq!(per_port(&summary, "rx"), sent);
    assert_eq!(per_port(&summary, "tx"), [sent[1], sent[0]]);
    let bytes: usize = there.iter().map(Vec::len).sum();
    assert_eq!(number(&summary, "/ports/0/rx_bytes"), bytes as u64);
    assert_eq!(number(&summary, "/ports/1/tx_bytes"), bytes as u64);
}

test_drivers!(the_smallest_and_largest_frames_of_a_plain_link_pass: Packet, Xdp, Socket, Tap);
fn the_smallest_and_largest_frames_of_a_plain_link_pass(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([driver; 2]);
    let _switch = lab.start("");
    let [least, most] = [14, 1514].map(|len| frame(a.mac, b.mac, 0, len));
    let frames = [tagged(&most, CUSTOMER_TAG, 7), least, most];
    assert_carries(&a.wire(), &[&b.wire()], &frames);
}

fn assert_floods_intact(hosts: &[Host], lengths: &[usize]) {
    let wires: Vec<_> = hosts.iter().map(Host::wire).collect();
    for (index, host) in hosts.iter().enumerate() {
        println!("from {:?}", host.driver);
        let mut others: Vec<_> = wires.iter().collect();
        let sender = others.remove(index);
        assert_carries(sender, &others, &assortment(host.mac, BROADCAST, lengths));
    }
}

#[test]
fn floods_between_mixed_ports_arrive_unchanged_on_one_core_or_two() {
    let mut lab = lab!();
    lab.mtu = 9000;
    let hosts = lab.hosts(Driver::MIX);
    for options in [String::new(), format!("--cores {}", two_cores())] {
        let switch = lab.start(&options);
        assert_floods_intact(&hosts, &LENGTHS);
        assert_eq!(switch.stop()["flooded"], 4 * 6 * LENGTHS.len());
    }
}

#[test]
fn floods_stay_intact_when_xdp_buffers_are_reused() {
    let lab = lab!();
    let hosts = lab.hosts([Driver::Xdp; 3]);
    let lengths: Vec<_> = (0..2000).map(|n| 60 + n * 37 % 1400).collect();
    for options in [String::new(), format!("--cores {}", two_cores())] {
        let switch = lab.start(&options);
        assert_floods_intact(&hosts, &lengths);
        assert_eq!(switch.stop()["flooded"], 3 * 6 * lengths.len());
    }
}

test_drivers!(what_leaves_a_port_is_not_read_back: Packet, Xdp, Socket);
fn what_leaves_a_port_is_not_read_back(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([driver; 2]);
    let switch = lab.start("");
    let (left, right) = (a.wire(), b.wire());
    // The switch's own machine sends on the port as well.
    let local = numbered(station(99), BROADCAST, 10);
    assert_carries(&Wire::open(&lab, &a.port), &[&left], &local);
    assert_carries(&left, &[&right], &numbered(a.mac, BROADCAST, 10));
    assert_eq!(per_port(&switch.stop(), "rx"), [10, 0]);
    assert_eq!(left.drain().len() + right.drain().len(), 0);
}

/// Ingress ports and frames that meet every forwarding rule, with stations that keep moving.
fn scenario(ports: usize) -> Vec<(usize, Frame)> {
    let mut random = fastrand::Rng::with_seed(3);
    let mut homes: Vec<_> = (0..12).map(|index| index % ports).collect();
    let step = |serial| {
        let sender = random.usize(..homes.len());
        if random.u8(..8) == 0 {
            homes[sender] = random.usize(..ports);
        }
        let from = match random.u8(..30) {
            0 => [0; 6],
            1 => [3, 0, 0, 0, 0, 1],
            _ => station(100 + sender as u32),
        };
        let to = match random.u8(..10) {
            0 => BROADCAST,
            1 => [1, 0, 0x5e, 1, 2, random.u8(..)],
            2 => [0x33, 0x33, 0, 0, 0, random.u8(..)],
            3 => [1, 0x80, 0xc2, 0, 0, random.u8(..18)],
            // A plain bridge has one table for all VLANs, so each station keeps to its own.
            _ => station(100 + random.u32(..7) * 2 + sender as u32 % 2),
        };
        let plain = frame(from, to, serial, random.usize(60..1500));
        match sender % 2 {
            0 => (homes[sender], plain),
            _ => (homes[sender], tagged(&plain, CUSTOMER_TAG, 10)),
        }
    };
    (0..600).map(step).collect()
}

/// For each frame of the scenario, the ports by which it left.
fn egresses(hosts: &[Host]) -> Vec<Vec<usize>> {
    let wires: Vec<_> = hosts.iter().map(Host::wire).collect();
    let step = |(ingress, sent): (usize, Frame)| {
        // A broadcast behind the frame shows when there is no more to wait for.
        let marker = frame(hosts[ingress].mac, BROADCAST, 0, 60);
        wires[ingress].send(&sent);
        wires[ingress].send(&marker);
        let mut ports = Vec::new();
        for (port, wire) in wires.iter().enumerate().filter(|(p, _)| *p != ingress) {
            for got in std::iter::repeat_with(|| wire.receive()).take_while(|got| *got != marker) {
                assert_eq!(got, sent);
                ports.push(port);
            }
        }
        assert_eq!(wires[ingress].drain().len(), 0, "a frame came back");
        ports
    };
    scenario(hosts.len()).into_iter().map(step).collect()
}

fn assert_same_as_linux(drivers: [Driver; 4]) {
    let linux = lab!();
    let hosts = linux.hosts([Driver::Auto; 4]);
    linux.sh("ip link add br0 up type bridge mcast_snooping 0
         for port in p1 p2 p3 p4; do ip link set $port master br0; done");
    await_path(&hosts[0], &hosts[3]);
    let wanted = egresses(&hosts);
    for count in [0, 1, 3] {
        assert!(wanted.iter().filter(|ports| ports.len() == count).count() > 50);
    }

    let lab = lab!();
    let hosts = lab.hosts(drivers);
    let _switch = lab.start("");
    for ((got, wanted), (port, sent)) in egresses(&hosts).iter().zip(&wanted).zip(scenario(4)) {
        assert_eq!(got, wanted, "from port {port}: {:02x?}", &sent[..22]);
    }
}

test_drivers!(frames_leave_by_the_same_ports_as_from_a_linux_bridge: Auto, Xdp, Socket, Tap);
fn frames_leave_by_the_same_ports_as_from_a_linux_bridge(driver: Driver) {
    assert_same_as_linux([driver; 4]);
}

#[test]
fn mixed_ports_agree_with_a_linux_bridge_too() {
    assert_same_as_linux(Driver::MIX);
}
