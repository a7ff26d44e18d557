//! When frames must be lost they are counted, and only the port at fault loses them.

use std::net::UdpSocket;

use serde_json::Value;

use crate::harness::frames::{BROADCAST, Mac, frame, numbered, station};
use crate::harness::{
    Driver, Host, Offload, Signal, Spine, Switch, Wire, assert_carries, wait_until,
};
use crate::support::number;

/// Sends as fast as it can, and gives the number of frames that the link took.
fn blast(wire: &Wire, from: Mac, to: Mac, count: usize, len: usize) -> u64 {
    let frame = frame(from, to, 0, len);
    let taken = (0..count).filter(|_| wire.try_send(&frame, Offload::default()).is_ok());
    taken.count() as u64
}

fn losses(summary: &Value) -> u64 {
    let ports = summary["ports"].as_array().unwrap().iter();
    let verdicts = summary["dropped"].as_object().unwrap().values();
    ports
        .flat_map(|port| [&port["rx_dropped"], &port["tx_dropped"]])
        .chain(verdicts)
        .map(|count| count.as_u64().unwrap())
        .sum()
}

fn assert_accounts_for_overload(switch: Switch<'_>, sender: &Wire, to: &Host, len: usize) {
    let (mut sent, mut lost) = (0, 0);
    let delivered = || number(&to.link("eth0"), "/stats64/rx/packets");
    // Twice, because the kernel's counts start again whenever they are read.
    for _ in 0..2 {
        // A stopped switch is overloaded on any machine.
        switch.process.signal(Signal::STOP);
        sent += blast(sender, station(1), to.mac, 30_000, len);
        switch.process.signal(Signal::CONT);
        sent += blast(sender, station(1), to.mac, 10_000, len);
        let before = lost;
        wait_until("every frame to be accounted for", || {
            let (stats, delivered) = (switch.ask("show stats"), delivered());
            lost = losses(&stats);
            println!("{sent} sent, {delivered} delivered: {}", stats["ports"]);
            sent == delivered + lost
        });
        assert!(lost > before);
    }
    let summary = switch.stop();
    assert_eq!(losses(&summary), lost);
    assert_eq!(number(&summary, "/ports/1/tx"), sent - lost);
}

test_drivers!(frames_sent_equal_frames_delivered_plus_drops: Packet, Xdp, Socket);
fn frames_sent_equal_frames_delivered_plus_drops(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([driver; 2]);
    assert_accounts_for_overload(lab.start(""), &a.wire(), &b, 1000);
}

test_drivers!(jumbo_frames_are_accounted_for_too: Packet, Xdp);
fn jumbo_frames_are_accounted_for_too(driver: Driver) {
    let mut lab = lab!();
    lab.mtu = 9000;
    let [a, b] = lab.hosts([driver; 2]);
    assert_accounts_for_overload(lab.start(""), &a.wire(), &b, 9000);
}

#[test]
fn overflows_of_a_tap_device_are_accounted_for() {
    let lab = lab!();
    let b = lab.host(Driver::Auto);
    let switch = lab.launch("guira run tap:t0 p1");
    assert_accounts_for_overload(switch, &Wire::open(&lab, "t0"), &b, 1000);
}

test_drivers!(a_full_or_dead_port_stalls_no_other: Packet, Xdp, Socket);
fn a_full_or_dead_port_stalls_no_other(driver: Driver) {
    const FRAMES: u32 = 10_000;
    let lab = lab!("tc");
    let [a, b, slow, dead] = lab.hosts([driver; 4]);
    // Frames pile up behind this shaper, and hold on to the buffers they were sent from.
    lab.sh("tc qdisc add dev p3 root tbf rate 8kbit burst 2k limit 100m");
    let switch = lab.start("");
    dead.sh("ip link set eth0 down");
    switch.await_port("p4", "/state", "down");
    let frames = numbered(a.mac, BROADCAST, FRAMES);
    assert_carries(&a.wire(), &[&b.wire()], &frames);

    switch.await_port("p4", "/tx_dropped_by/link_down", FRAMES);
    let port = switch.port("p3");
    assert_eq!(
        number(&port, "/tx") + number(&port, "/tx_dropped"),
        u64::from(FRAMES)
    );
    assert_eq!(port["tx_dropped"], port["tx_dropped_by"]["full"]);

    lab.sh("tc qdisc del dev p3 root");
    let receiver = slow.wire();
    let (sender, last) = (a.wire(), frame(a.mac, BROADCAST, FRAMES, 60));
    wait_until("the slow port to work again", || {
        sender.send(&last);
        receiver.drain().contains(&last)
    });
    switch.stop();
}

#[test]
fn overflows_of_a_tap_device_in_another_namespace_are_accounted_for() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Tap, Driver::Auto]);
    let switch = lab.start("");
    assert_accounts_for_overload(switch, &a.wire(), &b, 1000);
}

test_drivers!(frames_that_a_tap_device_drops_for_its_slow_reader_are_lost_and_not_sent: Packet, Socket);
fn frames_that_a_tap_device_drops_for_its_slow_reader_are_lost_and_not_sent(driver: Driver) {
    let lab = lab!("tc");
    let a = lab.host(Driver::Auto);
    let mut reader = lab.spawn("exec guira run tap:t0 --control reader.sock");
    reader.await_log("ready:");
    // This queue takes every frame, and drops an older one instead.
    lab.sh("tc qdisc add dev t0 root handle 1 tbf rate 1mbit burst 2k limit 2k; tc qdisc add dev t0 parent 1:1 pfifo_head_drop limit 5");
    let switch = lab.launch(&format!("guira run p1 {}:t0", driver.name()));
    for queue in [
        "tc qdisc show",
        "tc qdisc replace dev t0 root pfifo limit 1",
    ] {
        lab.sh(queue);
        reader.signal(Signal::STOP);
        let before = number(&switch.port("t0"), "/tx_dropped");
        blast(&a.wire(), a.mac, station(9), 1500, 1000);
        wait_until("losses", || {
            number(&switch.port("t0"), "/tx_dropped") > before
        });
        reader.signal(Signal::CONT);
        wait_until("every frame to be accounted for", || {
            let read = number(
                &lab.run("guira show ports --json --control reader.sock")
                    .json(),
                "/ports/0/rx",
            );
            let (received, port) = (number(&switch.port("p1"), "/rx"), switch.port("t0"));
            println!("{received} received, {read} read: {port}");
            port["tx"] == read && port["tx_dropped"] == received - read
        });
    }
}

#[test]
fn datagrams_that_the_underlay_drops_are_lost_and_not_sent() {
    for keys in [
        "vxlan = { vni = 1, local = '198.51.100.1', remotes = ['198.51.100.2'] }",
        "dgram = { local = '198.51.100.1:4789', remote = '198.51.100.2:4789' }",
    ] {
        let spine = Spine::new(lab!("tc", "ping"));
        let [(node, host), (far, _)] = [1, 2].map(|number| spine.node(number));
        node.sh("ping -c 1 -w 15 198.51.100.2");
        node.folder.write(
            "c.toml",
            format!("port = [{{ name = 'p1' }}, {{ name = 'out', {keys} }}]"),
        );
        let (switch, wire) = (node.launch("guira run --config c.toml"), host.wire());
        switch.await_port("out", "/state", "up");
        // Nobody listens yet, and the ICMP error about one datagram must not cost another.
        for sent in 1..=3 {
            blast(&wire, host.mac, BROADCAST, 1, 60);
            switch.await_port("out", "/tx", sent);
        }
        let receiver = far.within(|| UdpSocket::bind("0.0.0.0:4789").unwrap());
        receiver.set_nonblocking(true).unwrap();
        node.sh("tc qdisc add dev eth0 root tbf rate 1mbit burst 3000 limit 3000");
        // Frames of one size would go as one message.
        (1000..1100).for_each(|len| _ = blast(&wire, host.mac, BROADCAST, 1, len));
        let mut arrived = 0;
        wait_until("every datagram to be accounted for", || {
            arrived += std::iter::from_fn(|| receiver.recv(&mut [0; 2000]).ok()).count();
            let port = switch.port("out");
            println!("{arrived} arrived: {port}");
            port["tx"] == 3 + arrived && port["tx_dropped"] == 100 - arrived
        });
        assert!(arrived < 100);
    }
}
