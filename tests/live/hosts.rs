//! Real IP stacks talk through the switch, with their offloads as they come.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use crate::harness::{Driver, Host, Lab, PATIENCE, assert_connected, two_cores};
use crate::support::number;

fn assert_all_connected(lab: &Lab, hosts: &[Host], options: &str) {
    let switch = lab.start(options);
    hosts.iter().for_each(Host::go_online);
    for (index, a) in hosts.iter().enumerate() {
        for b in &hosts[index + 1..] {
            assert_connected(a, b);
        }
    }
    // TCP would get by on small retransmissions if offloaded frames were dropped.
    for port in switch.stop()["ports"].as_array().unwrap() {
        assert_eq!(number(port, "/tx_dropped_by/too_big"), 0, "{port}");
        assert_eq!(number(port, "/tx_dropped_by/error"), 0, "{port}");
    }
}

test_drivers!(ping_udp_and_tcp_pass: Auto, Packet, Xdp, Socket, Tap);
fn ping_udp_and_tcp_pass(driver: Driver) {
    let lab = lab!("ping");
    assert_all_connected(&lab, &lab.hosts([driver; 2]), "");
}

#[test]
fn every_kind_of_port_talks_to_every_other() {
    let lab = lab!("ping");
    assert_all_connected(&lab, &lab.hosts(Driver::MIX), "");
}

#[test]
fn mixed_ports_talk_across_two_cores_with_jumbo_frames() {
    let mut lab = lab!("ping");
    lab.mtu = 9000;
    let options = format!("--cores {}", two_cores());
    assert_all_connected(&lab, &lab.hosts(Driver::MIX), &options);
}

test_drivers!(every_queue_is_served_and_each_flow_stays_in_order: Packet, Xdp, Socket);
fn every_queue_is_served_and_each_flow_stays_in_order(driver: Driver) {
    let mut lab = lab!("ping");
    lab.queues = 4;
    let [a, b] = lab.hosts([driver; 2]);
    let cores = two_cores();
    let switch = lab.start(&format!("--cores {cores}"));
    a.go_online();
    b.go_online();
    assert_connected(&a, &b);

    let receiver = b.within(|| UdpSocket::bind((b.ipv4(), 0)).unwrap());
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    // So many flows that the sender's hash leaves no queue out.
    for _ in 0..64 {
        let sender = a.within(|| UdpSocket::bind((a.ipv4(), 0)).unwrap());
        sender.connect(receiver.local_addr().unwrap()).unwrap();
        for serial in 0..16 {
            sender.send(&[serial]).unwrap();
        }
        for serial in 0..16 {
            let mut got = [0];
            let (_, from) = receiver.recv_from(&mut got).unwrap();
            assert_eq!((got, from), ([serial], sender.local_addr().unwrap()));
        }
    }

    let [first, second] = [&a, &b].map(|host| switch.port(&host.port)["workers"].take());
    let queues = [first, second].map(|workers| workers.as_array().unwrap().clone());
    if driver == Driver::Xdp {
        assert_eq!(queues[0].len(), 4);
    }
    let busy: BTreeSet<_> = queues.iter().flatten().map(|w| w.as_u64()).collect();
    assert_eq!(busy.len(), cores.split(',').count());
    assert_eq!(switch.stop()["workers"], busy.len());
}
