//! Linux hosts that join and leave groups.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use crate::harness::frames::{CUSTOMER_TAG, frame, tagged};
use crate::harness::{Driver, Host, Switch, Wire, assert_connected, wait_until};

const GROUPS: [&str; 2] = ["239.1.2.3", "ff05::1:3"];

fn socket(host: &Host, group: IpAddr) -> UdpSocket {
    host.within(|| {
        UdpSocket::bind(if group.is_ipv4() {
            "0.0.0.0:5004"
        } else {
            "[::]:5006"
        })
        .unwrap()
    })
}

/// The host is a member until this is dropped.
fn join(host: &Host, group: IpAddr) -> UdpSocket {
    let socket = socket(host, group);
    match group {
        IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED),
        IpAddr::V6(group) => socket.join_multicast_v6(&group, 0),
    }
    .unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(20)))
        .unwrap();
    socket
}

fn go_online(host: &Host) {
    host.go_online();
    host.sh("ip route add 224.0.0.0/4 dev eth0");
}

/// Sends to the group, and says on which of the wires that arrives.
fn reached<const N: usize>(source: &Host, group: IpAddr, wires: &[Wire; N]) -> [bool; N] {
    let (socket, mark) = (socket(source, group), fastrand::u64(..).to_be_bytes());
    let everyone = if group.is_ipv4() {
        "224.0.0.1"
    } else {
        "ff02::1"
    };
    // The second is flooded, and so shows that the first will not come any more.
    for (to, payload) in [
        (group, mark),
        (everyone.parse().unwrap(), mark.map(|byte| !byte)),
    ] {
        socket
            .send_to(
                &payload,
                SocketAddr::new(to, socket.local_addr().unwrap().port()),
            )
            .unwrap();
    }
    wires.each_ref().map(|wire| {
        let before_last = std::iter::repeat_with(|| wire.receive())
            .take_while(|frame| !frame.ends_with(&mark.map(|byte| !byte)));
        before_last.filter(|frame| frame.ends_with(&mark)).count() == 1
    })
}

fn await_members(switch: &Switch<'_>, group: IpAddr, ports: &[&str]) {
    wait_until(&format!("{group} to be on {ports:?}"), || {
        let mdb = switch.ask("show mdb");
        let members = mdb["groups"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|member| member["group"] == group.to_string());
        members
            .map(|member| member["port"].as_str().unwrap())
            .eq(ports.iter().copied())
    });
}

fn streams_follow_joins_and_leaves(igmp: &str, mld: &str, options: &str) {
    let lab = lab!("ping");
    let [source, member, other, router] = lab.hosts([Driver::Packet; 4]);
    member.sysctl("net/ipv4/conf/eth0/force_igmp_version", igmp);
    member.sysctl("net/ipv6/conf/eth0/force_mld_version", mld);
    let switch = lab.start(&format!(
        "--set multicast.leave_time=500ms --set multicast.query_interval=2s {options}"
    ));
    let wires = [&member, &other].map(Host::wire);
    [&source, &member, &other].into_iter().for_each(go_online);
    if !options.contains("querier") {
        router.sh("ip link add br0 type bridge mcast_querier 1 mcast_query_use_ifaddr 1 mcast_startup_query_interval 20 mcast_startup_query_count 1000 mcast_query_response_interval 10
            ip link set eth0 master br0; ip address add 192.0.2.9/24 dev br0");
        router.sysctl("net/ipv6/conf/br0/accept_dad", "0");
        router.sysctl("net/ipv6/conf/br0/disable_ipv6", "0");
        router.sh("ip link set br0 up");
        wait_until("both queriers", || {
            switch.ask("show mdb")["routers"].as_array().unwrap().len() == 2
        });
    }
    for group in GROUPS.map(|group| group.parse().unwrap()) {
        wait_until("filtering to begin", || {
            reached(&source, group, &wires) == [false, false]
        });
        let membership = join(&member, group);
        await_members(&switch, group, &["p2"]);
        assert_eq!(reached(&source, group, &wires), [true, false]);
        assert_eq!(membership.recv(&mut [0; 99]).unwrap(), 8);
        drop(membership);
        await_members(&switch, group, &[]);
        assert_eq!(reached(&source, group, &wires), [false, false]);
    }
    assert_connected(&source, &other);
    let masks = switch.ask("show mdb")["masks"].take();
    assert!(
        masks
            .as_array()
            .unwrap()
            .iter()
            .any(|mask| mask["port"] == "p3" && mask["rejected"].as_u64() > Some(0)),
        "{masks}"
    );
}

#[test]
fn igmpv3_and_mldv2_hosts_get_their_streams_under_the_linux_bridge_s_queries() {
    streams_follow_joins_and_leaves("3", "2", "");
}

#[test]
fn igmpv2_and_mldv1_hosts_get_their_streams_under_guira_s_queries_in_a_vlan() {
    let access: String = (1..=4)
        .map(|port| format!(" --set port.p{port}.access=10"))
        .collect();
    streams_follow_joins_and_leaves("2", "1", &format!("--set multicast.querier=true{access}"));
}

#[test]
fn guira_s_queries_find_members_and_keep_them() {
    let lab = lab!();
    let [member, _] = lab.hosts([Driver::Packet; 2]);
    go_online(&member);
    let groups = GROUPS.map(|group| group.parse().unwrap());
    let _memberships = groups.map(|group| join(&member, group));
    let switch = lab.start("--set multicast.querier=true --set multicast.query_interval=500ms");
    // By then the reports that a host sends unasked would have expired.
    wait_until("eight rounds", || {
        switch.ask("show stats")["snooping"]["queries"].as_u64() >= Some(16)
    });
    groups
        .into_iter()
        .for_each(|group| await_members(&switch, group, &["p1"]));
}

#[test]
fn with_no_querier_everyone_gets_the_streams() {
    let lab = lab!("ping");
    let [source, member, other] = lab.hosts([Driver::Packet; 3]);
    let switch = lab.start("");
    let wires = [&member, &other].map(Host::wire);
    [&source, &member, &other].into_iter().for_each(go_online);
    for group in GROUPS.map(|group| group.parse().unwrap()) {
        let _membership = join(&member, group);
        await_members(&switch, group, &["p2"]);
        assert_eq!(reached(&source, group, &wires), [true, true]);
    }
    assert_connected(&source, &other);
}

/// The VLAN and IP version of a general query, which must be what the tagged frame is.
fn general_query(frame: &[u8]) -> (u8, u8) {
    assert_eq!(frame[12..15], [0x81, 0, 0], "{frame:02x?}");
    match frame[..6] {
        [1, 0, 0x5e, 0, 0, 1] => (frame[15], 4),
        [0x33, 0x33, 0, 0, 0, 1] => (frame[15], 6),
        _ => panic!("not a general query: {frame:02x?}"),
    }
}

#[track_caller]
fn expect_general_queries(wire: &Wire, vlans: &[u8]) {
    let wanted: Vec<_> = vlans.iter().flat_map(|id| [(*id, 4), (*id, 6)]).collect();
    let mut got: Vec<_> = (wanted.iter().map(|_| general_query(&wire.receive()))).collect();
    got.sort();
    assert_eq!(got, wanted);
}

#[test]
fn a_link_that_returns_is_queried_alone_and_has_lost_its_stations() {
    let lab = lab!();
    let hosts = lab.hosts([Driver::Packet; 3]);
    let wires = hosts.each_ref().map(Host::wire);
    let switch = lab.start(
        "--set multicast.querier=true --set multicast.query_interval=1h \
         --set port.p1.trunk=10,20 --set port.p2.trunk=10 --set port.p3.trunk=30",
    );
    for ((wire, host), vlans) in wires.iter().zip(&hosts).zip([&[10, 20][..], &[10], &[30]]) {
        expect_general_queries(wire, vlans);
        let to_itself = frame(host.mac, host.mac, 0, 60);
        wire.send(&tagged(&to_itself, CUSTOMER_TAG, vlans[0].into()));
    }
    wait_until("three stations", || switch.stations("").len() == 3);

    // The switch's end goes down, since a socket on the host's end would fail with its interface.
    lab.sh("ip link set p1 down");
    switch.await_port("p1", "/state", "down");
    lab.sh("ip link set p1 up");
    switch.await_port("p1", "/state", "up");
    std::thread::sleep(Duration::from_millis(500));
    let others = [&wires[1], &wires[2]].map(|wire| wire.drain().len());
    assert_eq!(others, [0, 0], "ports whose links stayed up were queried");
    expect_general_queries(&wires[0], &[10, 20]);
    assert_eq!(wires.each_ref().map(|wire| wire.drain().len()), [0; 3]);
    assert_eq!(
        switch.stations(""),
        ["02:00:00:00:00:02 10 p2", "02:00:00:00:00:03 30 p3"]
    );
}

#[test]
fn of_two_queriers_only_the_better_goes_on_and_the_other_takes_over_when_it_ends() {
    for addresses in [
        ["0.0.0.0"; 2],
        ["192.0.2.8", "192.0.2.9"],
        ["192.0.2.9", "0.0.0.0"],
    ] {
        let lab = lab!();
        let hosts = lab.hosts([Driver::Packet; 2]);
        lab.sh("ip link add t1 up type veth peer name t2; ip link set t2 up");
        let mut switches = Vec::from([1, 2].map(|n| {
            let mut switch = lab.spawn(&format!(
                "exec guira run p{n} t{n} --control {n}.sock --set multicast.querier=true --set multicast.query_interval=400ms --set multicast.querier_address={}",
                addresses[n - 1]
            ));
            switch.await_log("ready:");
            switch
        }));
        // The Ethernet and IP sources of the IGMP queries that a host hears from now on.
        let heard = |host: &Host, count| {
            let wire = host.wire();
            let queries =
                std::iter::repeat_with(|| wire.receive()).filter(|frame| frame[12..14] == [8, 0]);
            let sources = queries.map(|frame| {
                (
                    frame[6..12].to_vec(),
                    Ipv4Addr::new(frame[26], frame[27], frame[28], frame[29]).to_string(),
                )
            });
            sources
                .take(count)
                .collect::<std::collections::BTreeSet<_>>()
        };
        heard(&hosts[0], 4);
        let winners = heard(&hosts[1], 4);
        assert_eq!(
            winners.iter().map(|(_, ip)| ip).collect::<Vec<_>>(),
            [addresses[0]]
        );
        if addresses[0] != addresses[1] {
            switches.remove(0);
            wait_until("the other's query", || {
                heard(&hosts[1], 1).first().unwrap().1 == addresses[1]
            });
        }
    }
}
