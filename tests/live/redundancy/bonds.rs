//! Bonds with Open vSwitch, with a guest's Linux bond, and over tunnels.

use super::{arrivals, assert_broadcasts_arrive_once, cable, decode, flow, in_use, node, row, run};
use crate::harness::frames::{Frame, station};
use crate::harness::guest::{Guest, SHARED_MEMORY};
use crate::harness::{
    Driver, Host, OpenVswitch, Spine, Switch, Wire, assert_connected, wait_until,
};
use crate::support::number;

const MEMBERS: [&str; 3] = ["m0", "m1", "m2"];
const FLOWS: u16 = 100;

#[track_caller]
fn await_in_use(switch: &Switch<'_>, lost: Option<&str>) {
    let wanted: Vec<_> = MEMBERS
        .into_iter()
        .filter(|member| Some(*member) != lost)
        .collect();
    wait_until(&format!("{wanted:?} to be in use"), || {
        in_use(switch) == wanted
    });
}

/// Waits until each of many flows gets through, once.
#[track_caller]
fn assert_flows_cross(from: &Host, to: &Host) {
    let (sender, receiver) = (from.wire(), to.wire());
    let flows: Vec<Frame> = (0..FLOWS)
        .map(|number| flow(from.mac, to.mac, number))
        .collect();
    wait_until("every flow to arrive once", || {
        flows.iter().for_each(|frame| sender.send(frame));
        let got = arrivals(&receiver);
        flows
            .iter()
            .all(|frame| got.iter().filter(|got| *got == frame).count() == 1)
    });
}

/// Each member has carried a fair part of the flows in this direction.
#[track_caller]
fn assert_all_used(switch: &Switch<'_>, direction: &str, traffic: impl FnOnce()) {
    let counts = || MEMBERS.map(|member| number(&switch.port(member), direction));
    let before = counts();
    traffic();
    let after = counts();
    assert!(
        (0..3).all(|member| after[member] >= before[member] + 12),
        "{before:?} {after:?}"
    );
}

#[test]
fn a_bond_with_open_vswitch_uses_every_member_and_survives_each() {
    let _needs = lab!("ovs-vswitchd", "tshark", "tc");
    let [(own, a), (other, b)] = [1, 2].map(node);
    MEMBERS
        .into_iter()
        .for_each(|member| cable((&own, member), (&other, member)));
    let heard = [&own, &other].map(|lab| Wire::open(lab, "m0"));
    let peer = OpenVswitch::start(&other, "");
    peer.vsctl(
        "add-br br0 -- set bridge br0 datapath_type=netdev -- add-port br0 p2 -- add-bond br0 bond m0 m1 m2 \
         lacp=active bond_mode=balance-tcp other_config:lacp-time=fast other_config:lacp-system-id=02:00:00:00:01:02",
    );
    let toml = "port = [{ name = 'p1' }, { name = 'bond0', members = ['m0', 'xdp:m1', 'socket:m2'], lacp = 'passive' }]";
    let mut switch = run(&own, toml, "");
    await_in_use(&switch, None);
    assert_broadcasts_arrive_once(&[&a, &b]);
    assert_all_used(&switch, "/tx", || assert_flows_cross(&a, &b));
    assert_all_used(&switch, "/rx", || assert_flows_cross(&b, &a));
    assert_eq!(
        switch.stations("--port bond0"),
        ["02:00:00:00:00:02 0 bond0"]
    );
    let member = row(&switch.ask("show lacp")["bonds"][0]["members"], "m0");
    assert_eq!(member["partner"]["system"], "02:00:00:00:01:02");
    let view = peer.call("lacp/show", &[]);
    let known = format!(
        "partner sys_id: {}",
        member["actor"]["system"].as_str().unwrap()
    );
    assert_eq!(
        [
            view.matches("current attached").count(),
            view.matches(&known).count()
        ],
        [3; 2],
        "{view}"
    );

    let (marker, requester) = (
        Wire::open(&other, "m0"),
        [0, 7, 2, 0, 0, 0, 0, 9, 0, 0, 0, 42],
    );
    marker.send(
        &[
            &[1, 0x80, 0xc2, 0, 0, 2][..],
            &station(9),
            &[0x88, 9, 2, 1, 1, 16],
            &requester,
            &[0; 94],
        ]
        .concat(),
    );
    wait_until("the marker's response", || {
        marker.receive()[14..30] == [&[2, 1, 2, 16][..], &requester].concat()
    });
    let frames: Vec<_> = heard.iter().flat_map(Wire::drain).collect();

    let failures = [
        ("ip link set MEMBER down", "ip link set MEMBER up"),
        // The link stays up, and nothing more comes from it.
        (
            "tc qdisc add dev MEMBER root pfifo limit 0",
            "tc qdisc del dev MEMBER root",
        ),
    ];
    for ((fail, mend), member) in failures
        .into_iter()
        .flat_map(|failure| MEMBERS.map(|member| (failure, member)))
    {
        other.sh(&fail.replace("MEMBER", member));
        await_in_use(&switch, Some(member));
        assert_flows_cross(&a, &b);
        assert_flows_cross(&b, &a);
        other.sh(&mend.replace("MEMBER", member));
        await_in_use(&switch, None);
    }
    assert_broadcasts_arrive_once(&[&a, &b]);
    switch
        .process
        .await_log("bond: m2 in bond0 is detached: its partner has gone silent");
    assert!(!switch.process.log().contains("bond0: down"));
    assert_eq!(switch.stop()["dropped"]["malformed_control"], 0);

    let pdus = decode(
        &own,
        frames,
        &["lacp.actor.sysid", "lacp.actor.key", "lacp.actor.port"],
    );
    assert!(
        pdus.iter()
            .any(|(pdu, _)| pdu[0] == member["actor"]["system"])
    );
    for (pdu, trace) in pdus {
        let wanted = match &*pdu[0] {
            "" => "42 of 02:00:00:00:00:09 port 7".to_owned(),
            system => format!("LACP actor {system} key {} port {} ", pdu[1], pdu[2]),
        };
        assert!(trace.contains(&wanted), "{trace}");
    }
}

#[test]
fn a_bond_with_a_guests_linux_bond_uses_every_member_and_survives_each() {
    let lab = lab!(
        "qemu-system-x86_64",
        "busybox",
        "cpio",
        "modinfo",
        "xz",
        "strip"
    );
    let [host] = lab.hosts([Driver::Auto]);
    host.go_online();
    let toml = "port = [{ name = 'p1' }, { name = 'bond0', members = ['vhost:m0.sock', 'stream:m1.sock', 'm2'] }]";
    lab.sh("ip tuntap add m2 mode tap; ip link set m2 up");
    let switch = run(&lab, toml, "");
    let cache = concat!(env!("CARGO_TARGET_TMPDIR"), "/cards");
    lab.folder
        .run(&format!(
            r#"$PROJECT/tests/card-image {cache} "$(command -v guira)" ."#
        ))
        .ok();
    let memory = SHARED_MEMORY.replace("256M", "512M");
    let mut qemu = format!("./qemu -m 512M {memory} -chardev socket,id=c,path=m0.sock");
    let back_ends = [
        "vhost-user,chardev=c",
        "stream,addr.type=unix,addr.path=m1.sock",
        "tap,ifname=m2,script=no,downscript=no",
    ];
    for (n, back_end) in back_ends.into_iter().enumerate() {
        qemu += &format!(
            " -netdev {back_end},id=n{n} -device virtio-net-pci,netdev=n{n},romfile=,vectors=0,speed=1000,duplex=full"
        );
    }
    let mut guest = Guest::spawn(&lab, "console", &qemu);
    guest.await_boot();
    guest.sh(
        "ip link add team type bond mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer2+3",
    );
    guest.sh("for n in 0 1 2; do ip link set eth$n master team; done; ip link set team up");
    guest.sh("for n in $(seq 100 159); do ip address add 192.0.2.$n/24 dev team; done");
    await_in_use(&switch, None);
    let system = switch.ask("show lacp")["bonds"][0]["members"][0]["actor"]["system"].take();
    let view = guest.sh("cat /proc/net/bonding/team");
    let known = format!("Partner Mac Address: {}", system.as_str().unwrap());
    assert!(
        view.contains(&known) && view.contains("Number of ports: 3"),
        "{view}"
    );

    // Each address is a flow of its own, both ways.
    let ping_all = || {
        let script = "for n in $(seq 100 159); do ping -c 1 -W 2 192.0.2.$n || exit; done";
        wait_until("every address to answer", || {
            host.run(script).status == Some(0)
        });
    };
    ping_all();
    assert_all_used(&switch, "/tx", || (0..2).for_each(|_| ping_all()));
    assert_all_used(&switch, "/rx", || (0..2).for_each(|_| ping_all()));
    for (n, member) in MEMBERS.into_iter().enumerate() {
        // The `stream` and TAP back ends keep their links up, and only go silent.
        guest.sh(&format!("ip link set eth{n} down"));
        await_in_use(&switch, Some(member));
        ping_all();
        guest.sh(&format!("ip link set eth{n} up"));
        await_in_use(&switch, None);
    }
    lab.sh("ip link set m2 down");
    await_in_use(&switch, Some("m2"));
    ping_all();
    assert_eq!(switch.stop()["dropped"]["malformed_control"], 0);
}

#[test]
fn tunnels_are_members_like_any_other_and_offloaded_traffic_crosses() {
    let spine = Spine::new(lab!());
    let nodes = [1, 2].map(|number| spine.node(number));
    cable((&nodes[0].0, "m2"), (&nodes[1].0, "m2"));
    let switches = [(1, 2), (2, 1)].map(|(own, other)| {
        let tunnel = |vni| format!("{{ name = 'm{vni}', vxlan = {{ vni = 1{vni}, local = '198.51.100.{own}', remotes = ['198.51.100.{other}'] }} }}");
        let toml = format!(
            "port = [{{ name = 'p{own}' }}, {}, {}, {{ name = 'bond0', members = ['m0', 'm1', 'm2'] }}]",
            tunnel(0),
            tunnel(1)
        );
        run(&nodes[own - 1].0, &toml, "")
    });
    switches
        .iter()
        .for_each(|switch| await_in_use(switch, None));
    let [a, b] = nodes.each_ref().map(|(_, host)| host);
    assert_broadcasts_arrive_once(&[a, b]);
    assert_all_used(&switches[1], "/rx", || assert_flows_cross(a, b));
    assert_eq!(
        switches[1].stations("--port bond0"),
        ["02:00:00:00:00:01 0 bond0"]
    );
    a.go_online();
    b.go_online();
    assert_connected(a, b);
}
