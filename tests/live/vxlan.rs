//! VXLAN ports with static endpoints, against the kernel's device and against plain UDP sockets.

use std::collections::{HashMap, HashSet};
use std::net::UdpSocket;

use crate::harness::frames::{BROADCAST, CUSTOMER_TAG, Frame, frame, numbered, station, tagged};
use crate::harness::samples::{ACK, Layer, Part, Shape, TCP};
use crate::harness::{
    Driver, Host, Lab, PATIENCE, Signal, Spine, Switch, as_nobody, assert_carries,
    assert_connected, kernel_vxlan, two_cores, wait_until,
};
use crate::support::number;

fn start<'a>(node: &'a Lab, ports: &str, options: &str) -> Switch<'a> {
    node.folder.write("guira.toml", ports);
    node.launch(&format!("guira run --config guira.toml {options}"))
}

fn port(name: &str, keys: &str) -> String {
    format!("[[port]]\nname = '{name}'\n{keys}\n")
}

fn vxlan(vni: u32, remotes: &[u8]) -> String {
    let remotes: Vec<String> = remotes
        .iter()
        .map(|node| format!("198.51.100.{node}"))
        .collect();
    format!("vxlan = {{ vni = {vni}, local = '198.51.100.1', remotes = {remotes:?} }}")
}

fn wrapped(vni: u32, frame: &[u8]) -> Vec<u8> {
    [&[8, 0, 0, 0], &(vni << 8).to_be_bytes(), frame].concat()
}

/// An endpoint that is only a socket.
struct Peer(
    UdpSocket,
    #[expect(dead_code, reason = "it keeps the namespace")] Lab,
);

impl Peer {
    fn new(spine: &Spine, number: u8) -> Peer {
        let node = spine.node(number).0;
        let socket = node.within(|| UdpSocket::bind("0.0.0.0:4789").unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Peer(socket, node)
    }

    fn send(&self, datagram: &[u8]) {
        self.0.send_to(datagram, "198.51.100.1:4789").unwrap();
    }

    /// Checks the next datagram, and gives its source port.
    #[track_caller]
    fn expect(&self, vni: u32, frame: &[u8]) -> u16 {
        let mut bytes = [0; 2000];
        let (len, from) = self.0.recv_from(&mut bytes).unwrap();
        assert_eq!(bytes[..len], wrapped(vni, frame));
        from.port()
    }
}

#[test]
fn hosts_behind_guira_and_the_kernels_device_reach_each_other() {
    for (prefix, options) in [
        ("198.51.100.", ""),
        ("2001:db8:1::", ""),
        ("2001:db8:1::", "udp6zerocsumtx"),
    ] {
        let spine = Spine::new(lab!("ping", "nstat"));
        let [(ours, a), (theirs, b)] = [1, 2].map(|number| spine.node(number));
        kernel_vxlan(
            &theirs,
            &b,
            &format!("id 16777215 local {prefix}2 remote {prefix}1 {options}"),
        );
        let keys =
            format!("vxlan = {{ vni = 16777215, local = '{prefix}1', remotes = ['{prefix}2'] }}");
        let switch = start(
            &ours,
            &(port("p1", "") + &port("fabric", &keys)),
            &format!("--cores {}", two_cores()),
        );
        [&a, &b].into_iter().for_each(|host| host.go_online());
        assert_connected(&a, &b);
        assert_eq!(
            switch.ask("show fdb --port fabric")["entries"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|entry| entry["address"] == "02:00:00:00:00:02"
                    && entry["remote"] == format!("{prefix}2"))
                .count(),
            1
        );
        assert_eq!(number(&switch.stop(), "/ports/1/tx_dropped"), 0);
    }
}

#[test]
fn one_port_gives_each_vlan_its_own_vni() {
    let spine = Spine::new(lab!("ping", "nstat"));
    let ([(ours, a), (theirs, b)], peer) = (
        [1, 2].map(|number| spine.node(number)),
        Peer::new(&spine, 3),
    );
    let trunk = ours.host_numbered(9, Driver::Packet);
    kernel_vxlan(&theirs, &b, "id 7 local 198.51.100.2 remote 198.51.100.1");
    let keys = "vxlan = { vnis = { '100-199' = 10100, 300 = 7 }, local = '198.51.100.1', remotes = ['198.51.100.2', '198.51.100.3'] }";
    let switch = start(
        &ours,
        &(port("p1", "access = 300") + &port("p9", "trunk = ['99-200']") + &port("fabric", keys)),
        "",
    );
    let wire = trunk.wire();
    for vlan in [100, 150, 199] {
        let (vni, out, back) = (
            10_000 + u32::from(vlan),
            frame(trunk.mac, station(7), 0, 100),
            frame(station(7), trunk.mac, 1, 100),
        );
        wire.send(&tagged(&out, CUSTOMER_TAG, 200));
        wire.send(&tagged(&out, CUSTOMER_TAG, 0xa000 | vlan));
        peer.expect(vni, &out);
        // A tag inside the tunnel is payload, and chooses no VLAN.
        for back in [tagged(&back, CUSTOMER_TAG, 300), back] {
            peer.send(&wrapped(vni, &back));
            wire.expect(&[tagged(&back, CUSTOMER_TAG, vlan)]);
        }
    }
    // This reload gives VNI 10199 to a new port, and then fails to open another.
    let moved = "vxlan = { vnis = { 199 = 10199 }, local = '198.51.100.1', remotes = [] }";
    let failing = port("new", moved)
        + &port("lo", "tap = 'lo'")
        + &port("fabric", &keys.replace("100-199", "100-198"));
    ours.folder.write("guira.toml", failing);
    ours.run("guira reload").fails(1, &["lo"]);
    let back = frame(station(7), trunk.mac, 3, 100);
    peer.send(&wrapped(10_199, &back));
    wire.expect(&[tagged(&back, CUSTOMER_TAG, 199)]);

    peer.send(&wrapped(10_200, &frame(station(7), BROADCAST, 2, 60)));
    switch.await_port("fabric", "/vxlan/refused/unknown_vni", 1);
    assert_eq!(switch.port("fabric")["vxlan"]["vnis"]["150"], 10_150);
    assert_eq!(
        switch.ask("show fdb --port fabric --vlan 199")["entries"][0]["remote"],
        "198.51.100.3"
    );

    [&a, &b].into_iter().for_each(|host| host.go_online());
    assert_connected(&a, &b);
    assert_eq!(number(&switch.stop(), "/ports/2/tx_dropped"), 0);
}

#[test]
fn floods_are_replicated_endpoints_are_learned_and_nothing_goes_back_into_the_fabric() {
    let spine = Spine::new(lab!());
    let ((node, host), [two, three]) = (
        spine.node(1),
        [2, 3].map(|number| Peer::new(&spine, number)),
    );
    let (ports, wire, roamer) = (
        port("p1", "") + &port("fabric", &vxlan(10, &[1, 2, 3])),
        host.wire(),
        station(7),
    );
    let switch = start(&node, &ports, "--state state");
    let reaches = |peers: &[&Peer], to, serial| {
        wire.send(&frame(host.mac, to, serial, 100));
        peers
            .iter()
            .for_each(|peer| _ = peer.expect(10, &frame(host.mac, to, serial, 100)));
    };
    reaches(&[&two, &three], roamer, 0);
    for (serial, peer) in [(1, &two), (2, &three)] {
        let hello = frame(roamer, BROADCAST, serial, 60);
        peer.send(&wrapped(10, &hello));
        wire.expect(&[hello]);
        reaches(&[peer], roamer, serial);
    }
    two.send(&wrapped(10, &frame(station(8), roamer, 3, 60)));
    switch.await_port("fabric", "/rx", 3);
    let summary = switch.stop();
    assert_eq!(
        ["/dropped/same_port", "/fdb/moved"].map(|count| number(&summary, count)),
        [1, 1]
    );

    // The endpoint is restored by its address, though its number has changed.
    let switch = start(
        &node,
        &ports.replace("\"198.51.100.2\"", "\"198.51.100.4\""),
        "--state state",
    );
    reaches(&[&three], roamer, 4);
    assert_eq!(number(&switch.stop(), "/forwarded"), 1);
    // Had either been sent anything else, it would come first.
    let _switch = start(&node, &ports, "");
    reaches(&[&two, &three], BROADCAST, 5);
}

#[test]
fn only_known_endpoints_and_vnis_are_taken_and_the_rest_is_explained() {
    let spine = Spine::new(lab!());
    let ((node, host), [known, stranger]) = (
        spine.node(1),
        [2, 3].map(|number| Peer::new(&spine, number)),
    );
    let mut switch = start(
        &node,
        &(port("p1", "") + &port("fabric", &vxlan(10, &[2]))),
        "",
    );
    let (wire, hello) = (host.wire(), frame(station(7), BROADCAST, 0, 60));
    stranger.send(&wrapped(10, &hello));
    switch.process.await_log(
        "fabric: refused VXLAN from 198.51.100.3; if it belongs to the fabric, add it to `remotes`",
    );
    for datagram in [
        wrapped(11, &hello),
        vec![0; 70],
        vec![8],
        vec![],
        wrapped(10, &[1; 5]),
        wrapped(10, &tagged(&hello, CUSTOMER_TAG, 5)),
    ] {
        known.send(&datagram);
    }
    let last = frame(station(8), BROADCAST, 1, 60);
    known.send(&wrapped(10, &last));
    wire.expect(&[last]);
    switch.await_port(
        "fabric",
        "/vxlan/refused",
        serde_json::json!({"malformed": 3, "unknown_vni": 1, "unknown_endpoint": 1}),
    );
    assert_eq!(switch.stations(""), ["02:00:00:00:00:08 0 fabric"]);
    node.run("guira run --config guira.toml --control other.sock")
        .fails(
            1,
            &[
                "vni:10: cannot use its `local` address",
                "has that UDP port",
            ],
        );
}

#[test]
fn a_flow_keeps_its_source_port_and_its_order_and_flows_spread() {
    let spine = Spine::new(lab!());
    let ((node, host), peer) = (spine.node(1), Peer::new(&spine, 2));
    let _switch = start(
        &node,
        &(port("p1", "") + &port("fabric", &vxlan(10, &[2]))),
        "",
    );
    let (wire, mut ports) = (host.wire(), HashMap::new());
    for flow in (0..200).map(|flow| flow % 100) {
        let frames: Vec<Frame> = (0..20)
            .map(|serial| {
                frame(
                    host.mac,
                    station(100 + flow),
                    serial,
                    60 + serial as usize / 8 % 2 * 900,
                )
            })
            .collect();
        frames.iter().for_each(|frame| wire.send(frame));
        for port in frames.iter().map(|frame| peer.expect(10, frame)) {
            assert!(port >= 49_152 && port == *ports.entry(flow).or_insert(port));
        }
    }
    assert!(ports.values().collect::<HashSet<_>>().len() > 35);
}

#[test]
fn a_frame_over_the_underlays_mtu_is_counted_and_explained() {
    let spine = Spine::new(lab!());
    let ((node, host), peer) = (spine.node(1), Peer::new(&spine, 2));
    node.sh("ip link set eth0 mtu 1500");
    let mut switch = start(
        &node,
        &(port("p1", "") + &port("fabric", &vxlan(10, &[2]))),
        "",
    );
    let wire = host.wire();
    [1465, 1514, 1514, 1464]
        .into_iter()
        .for_each(|len| wire.send(&frame(host.mac, BROADCAST, 0, len)));
    peer.expect(10, &frame(host.mac, BROADCAST, 0, 1464));
    switch.await_port("fabric", "/tx_dropped_by/too_big", 3);
    switch.process.await_log("or lower the hosts' to 1450");
    assert_eq!(switch.port("fabric")["mtu"], 1450);
}

#[test]
fn each_vlan_has_its_vni_through_reloads() {
    let spine = Spine::new(lab!());
    let ((node, host), peer) = (spine.node(1), Peer::new(&spine, 2));
    let other = node.host_numbered(9, Driver::Packet);
    let hosts = port("p1", "") + &port("p9", "");
    let tunnel = |vni: u32, vlan: u16| {
        port(
            &format!("v{vni}"),
            &format!("access = {vlan}\n{}", vxlan(vni, &[2])),
        )
    };
    let switch = start(
        &node,
        &(hosts.clone() + &tunnel(100, 10) + &tunnel(200, 20)),
        "",
    );
    let (wire, hello) = (host.wire(), frame(station(7), BROADCAST, 0, 60));
    let carries = |vni, vlan| {
        peer.send(&wrapped(vni, &hello));
        wire.expect(&[tagged(&hello, CUSTOMER_TAG, vlan)]);
        let answer = frame(host.mac, station(7), vni, 60);
        wire.send(&tagged(&answer, CUSTOMER_TAG, vlan));
        peer.expect(vni, &answer);
    };
    carries(100, 10);
    carries(200, 20);
    node.folder.write(
        "guira.toml",
        hosts.clone()
            + &tunnel(100, 10)
                .replace("198.51.100.1'", "fe80::1%gone'")
                .replace("198.51.100.2", "fe80::2"),
    );
    node.run("guira reload")
        .fails(1, &["there is no interface gone"]);
    assert_eq!(switch.stations("--port v100").len(), 1);
    // The port that read for both goes, and then another takes its VLAN.
    for (ports, vni, vlan, left) in [
        (tunnel(200, 20), 200, 20, 1),
        (tunnel(200, 10), 200, 10, 0),
        (tunnel(300, 10), 300, 10, 0),
    ] {
        node.folder.write("guira.toml", hosts.clone() + &ports);
        switch.ask("reload");
        assert_eq!(switch.stations(&format!("--port v{vni}")).len(), left);
        carries(vni, vlan);
        wait_until("one station", || {
            switch.port(&format!("v{vni}"))["stations"] == 1
        });
    }
    assert_carries(&wire, &[&other.wire()], &numbered(host.mac, BROADCAST, 3));
}

#[test]
fn link_local_endpoints_work_with_their_interface_named_or_found() {
    for (local, remote) in [
        ("fe80::1%eth0", "fe80::2"),
        ("fe80::1", "fe80::2%eth0"),
        ("fe80::1", "fe80::2"),
    ] {
        let spine = Spine::new(lab!("ping", "nstat"));
        let [(ours, a), (theirs, b)] = [1, 2].map(|number| spine.node(number));
        ours.sh("ip address add fe80::1/64 dev eth0 nodad");
        theirs.sh("ip address add fe80::2/64 dev eth0 nodad");
        kernel_vxlan(&theirs, &b, "id 10 local fe80::2 remote fe80::1 dev eth0");
        let keys = format!("vxlan = {{ vni = 10, local = '{local}', remotes = ['{remote}'] }}");
        let switch = start(&ours, &(port("p1", "") + &port("fabric", &keys)), "");
        [&a, &b].into_iter().for_each(|host| host.go_online());
        assert_connected(&a, &b);
        // Devices' warnings are logged five times a second.
        std::thread::sleep(std::time::Duration::from_millis(300));
        let log = switch.process.log();
        assert!(!log.contains("warning"), "{log}");
        assert_eq!(number(&switch.stop(), "/ports/1/tx_dropped"), 0);
    }
}

#[test]
fn a_port_is_down_while_the_machine_lacks_its_local_address() {
    for (local, remote, prefix) in [
        ("198.51.100.9", "198.51.100.2", 24),
        ("2001:db8:1::9", "2001:db8:1::2", 64),
    ] {
        let spine = Spine::new(lab!("ping", "nstat"));
        let [(ours, a), (theirs, b)] = [1, 2].map(|number| spine.node(number));
        kernel_vxlan(&theirs, &b, &format!("id 10 local {remote} remote {local}"));
        let keys = format!("vxlan = {{ vni = 10, local = '{local}', remotes = ['{remote}'] }}");
        let switch = start(&ours, &(port("p1", "") + &port("fabric", &keys)), "");
        assert!(
            switch
                .process
                .log()
                .contains("give `local` an address of this machine")
        );
        a.wire().send(&frame(a.mac, BROADCAST, 0, 60));
        switch.await_port("fabric", "/tx_dropped_by/link_down", 1);
        [&a, &b].into_iter().for_each(|host| host.go_online());
        for _ in 0..2 {
            switch.await_port("fabric", "/state", "down");
            ours.sh(&format!("ip address add {local}/{prefix} dev eth0"));
            switch.await_port("fabric", "/state", "up");
            assert_connected(&a, &b);
            ours.sh(&format!("ip address del {local}/{prefix} dev eth0"));
        }
    }
}

fn tcp(from: [u8; 6], to: [u8; 6]) -> Shape {
    Shape {
        addresses: [to, from],
        layers: vec![Layer::Ipv4],
        protocol: TCP,
    }
}

/// Sends ten segments in one frame, and returns how many the port counted for it.
fn send_unsegmented(switch: &Switch<'_>, host: &Host) -> u64 {
    let count = || {
        ["/tx", "/tx_dropped"]
            .map(|count| number(&switch.port("fabric"), count))
            .iter()
            .sum::<u64>()
    };
    let (before, part) = (
        count(),
        Part {
            flags: ACK,
            payload: &[7; 10_000],
            ..Part::default()
        },
    );
    let (large, request) = tcp(host.mac, station(7)).unfinished(part, 1000);
    host.wire().try_send(&large, request.into()).unwrap();
    wait_until("the frame to be counted", || count() > before);
    count() - before
}

#[test]
fn tcp_goes_whole_through_a_kernel_device_that_leaves_no_trace_and_counts_its_losses() {
    let spine = Spine::new(lab!("tc", "setpriv"));
    let ((node, host), peer) = (spine.node(1), Peer::new(&spine, 2));
    let machine = || node.sh("ip -brief link; ss -Hlun");
    let (before, ports) = (
        machine(),
        port("p1", "") + &port("fabric", &vxlan(10, &[2])),
    );
    let learn = |switch: &Switch<'_>| {
        peer.send(&wrapped(10, &frame(station(7), BROADCAST, 0, 60)));
        switch.await_port("fabric", "/stations", 1);
    };
    let switch = start(&node, &ports, "");
    learn(&switch);
    assert_eq!(send_unsegmented(&switch, &host), 10);
    wait_until("a frame to go whole", || {
        send_unsegmented(&switch, &host) == 1
    });
    node.sh("tc qdisc add dev eth0 root pfifo limit 0");
    send_unsegmented(&switch, &host);
    switch.await_port("fabric", "/tx_dropped", 1);
    node.sh("tc qdisc del dev eth0 root");
    switch.process.signal(Signal::KILL);
    wait_until("the machine to be as it was", || machine() == before);

    node.sh("rm control.sock");
    let mut switch = node.launch(&format!(
        "{} run --config guira.toml",
        as_nobody(&node, ",+net_raw,+net_admin")
    ));
    learn(&switch);
    send_unsegmented(&switch, &host);
    switch.process.await_log("This needs cap_sys_admin");
    assert_eq!(send_unsegmented(&switch, &host), 10);
}

#[test]
fn segments_that_wait_together_are_merged_and_a_damaged_one_is_not() {
    let spine = Spine::new(lab!("ethtool"));
    let ((node, host), peer) = (spine.node(1), Peer::new(&spine, 2));
    node.sh("ethtool -K p1 tx off");
    let switch = start(
        &node,
        &(port("p1", "") + &port("fabric", &vxlan(10, &[2]))),
        "",
    );
    let segment = |serial: u16| {
        let (sequence, payload) = (1400 * u32::from(serial), &[serial as u8; 1400]);
        tcp(station(7), host.mac).finished(Part {
            identification: serial,
            sequence,
            flags: ACK,
            payload,
        })
    };
    let (wire, mut segments) = (host.wire(), (0..21).map(segment).collect::<Vec<_>>());
    segments[10][500] ^= 1;
    peer.send(&wrapped(10, &segments[20]));
    wire.expect(&segments[20..]);
    switch.process.signal(Signal::STOP);
    wait_until("the switch to stop", || {
        node.sh(&format!(
            "cut -d ' ' -f 3 /proc/{}/task/*/stat | sort -u",
            switch.process.id()
        )) == "T\n"
    });
    segments
        .iter()
        .for_each(|segment| peer.send(&wrapped(10, segment)));
    switch.process.signal(Signal::CONT);
    wire.expect(&segments);
    switch.await_port("fabric", "/rx", 1 + 3);
}
