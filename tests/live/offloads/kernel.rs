//! What the kernel hands over under an offload header that does not say what is meant.

use super::{SEGMENT, assert_arrives, between, whole};
use crate::harness::frames::{CUSTOMER_TAG, SERVICE_TAG, frame, noise, tagged};
use crate::harness::samples::{ACK, Layer, Part, SCTP, TCP, UDP};
use crate::harness::{Driver, PATIENCE, Switch, assert_carries, assert_transfer, wait_until};
use crate::support::number;

#[track_caller]
fn assert_none_refused(switch: Switch<'_>) -> serde_json::Value {
    let summary = switch.stop();
    for port in summary["ports"].as_array().unwrap() {
        let refused =
            ["/tx_dropped_by/too_big", "/tx_dropped_by/error"].map(|loss| number(port, loss));
        assert_eq!(refused, [0, 0], "{port}");
    }
    summary
}

#[test]
fn tcp_inside_the_hosts_own_tunnels_reaches_every_driver() {
    let lab = lab!();
    let (a, others) = (lab.host(Driver::Packet), lab.hosts(Driver::MIX));
    let switch = lab.start("");
    a.go_online();
    for b in &others {
        b.go_online();
        let vni = b.number;
        for (host, remote) in [(&a, b.ipv6()), (b, a.ipv6())] {
            host.sh(&format!(
                "ip link add vx{vni} up type vxlan id {vni} dstport 8472 remote {remote} dev eth0
                 ip address add 198.18.{vni}.{}/24 dev vx{vni}",
                host.number
            ));
        }
        assert_transfer(&a, b, [198, 18, vni, b.number].into());
    }
    assert_none_refused(switch);
}

test_drivers!(big_tcp_reaches: Packet, Xdp, Socket, Tap);
fn big_tcp_reaches(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Packet, driver]);
    let switch = lab.start("");
    a.sh("ip link set eth0 gso_max_size 196608");
    let (shape, payload) = (between(&a, &b, &[Layer::Ipv6], TCP), noise(1, 190_000));
    let (receiver, (big, request)) = (b.wire(), shape.unfinished(whole(&payload), SEGMENT));
    a.wire().try_send(&big, request.into()).unwrap();
    assert_arrives(&shape, &payload, Some(SEGMENT), || {
        receiver.receive_within(PATIENCE).unwrap()
    });
    assert_eq!(switch.port("p1")["rx"], 1);
    [&a, &b].into_iter().for_each(|host| host.go_online());
    assert_transfer(&a, &b, b.ipv6());
    assert_none_refused(switch);
}

test_drivers!(frames_that_receive_offload_has_listed_leave_as_they_came: Packet, Xdp, Socket);
fn frames_that_receive_offload_has_listed_leave_as_they_came(driver: Driver) {
    let lab = lab!("ethtool");
    let [a, b] = lab.hosts([Driver::Packet, driver]);
    a.sh("ethtool -K eth0 tso off tx off");
    lab.sh(r#"ethtool -K p2 tx off; ethtool -K p1 gro on rx-gro-list on
              unshare -m sh -c 'mount -t sysfs sys /sys; echo 20000000 > /sys/class/net/p1/gro_flush_timeout'"#);
    let (switch, mut sent) = (lab.start(""), 0);
    for (ip, protocol) in [
        (Layer::Ipv4, UDP),
        (Layer::Ipv6, UDP),
        (Layer::Ipv4, TCP),
        (Layer::Ipv6, TCP),
    ] {
        let segment = |serial: u16| {
            let (sequence, payload) = (1000 * u32::from(serial), &noise(serial.into(), 1000));
            between(&a, &b, &[ip], protocol).finished(Part {
                identification: serial,
                sequence,
                flags: ACK,
                payload,
            })
        };
        assert_carries(
            &a.wire(),
            &[&b.wire()],
            &(0..48).map(segment).collect::<Vec<_>>(),
        );
        sent += 48;
    }
    assert!(
        number(&assert_none_refused(switch), "/frames") < sent,
        "nothing was merged"
    );
}

test_drivers!(sctp_leaves_with_its_crc: Packet, Xdp, Socket, Tap);
fn sctp_leaves_with_its_crc(driver: Driver) {
    let lab = lab!();
    let (a, others) = (lab.host(driver), lab.hosts(Driver::MIX));
    let _switch = lab.start("");
    for (b, layers) in others
        .iter()
        .zip([&[Layer::Ipv4][..], &[Layer::Tag(CUSTOMER_TAG), Layer::Ipv6]].repeat(2))
    {
        let (shape, receiver) = (between(&a, b, layers, SCTP), b.wire());
        let (frame, request) = shape.unfinished(whole(&[7; 40]), SEGMENT);
        a.wire().try_send(&frame, request.into()).unwrap();
        receiver.expect(&[shape.finished(whole(&[7; 40]))]);
    }
}

test_drivers!(a_full_size_frame_leaves_under_either_tag_and_a_refusal_names_the_fix: Packet, Xdp, Socket);
fn a_full_size_frame_leaves_under_either_tag_and_a_refusal_names_the_fix(driver: Driver) {
    for mtu in [1500, 9000] {
        let mut lab = lab!();
        lab.mtu = mtu + 8;
        let a = lab.host(Driver::Packet);
        lab.mtu = mtu;
        let b = lab.host(driver);
        let (mut switch, full) = (lab.start(""), frame(a.mac, b.mac, 0, mtu as usize + 14));
        let [customer, service] = [CUSTOMER_TAG, SERVICE_TAG].map(|kind| tagged(&full, kind, 10));
        let (sender, receiver) = (a.wire(), b.wire());
        sender.send(&tagged(&customer, SERVICE_TAG, 20));
        assert_carries(&sender, &[&receiver], &[customer, service]);
        // A veth pair refuses a second tag on a full-size frame.
        switch.await_port("p2", "/tx_dropped_by/too_big", 1);
        switch
            .process
            .await_log(&format!("ip link set p2 mtu {}", mtu + 8));
        wait_until("the count", || switch.port("p2")["tx"] == 2);
    }
}
