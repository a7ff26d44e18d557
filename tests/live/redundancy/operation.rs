//! Two switches with several links between them: under overload, across restarts, and as an operator sees them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::{arrivals, assert_broadcasts_arrive_once, cable, flow, in_use, node, role, row, run};
use crate::harness::frames::{BROADCAST, Membership, bpdu, frame, igmp, igmp_query, station};
use crate::harness::{Driver, Finish, Host, Lab, Offload, Signal, Spine, Switch, Wire, wait_until};
use crate::monitoring::{ADDRESS, http};
use crate::support::number;

/// Two switches' namespaces, with a cable of each name between them.
fn pair(cables: &[&str]) -> [(Lab, Host); 2] {
    let nodes = [1, 2].map(node);
    cables
        .iter()
        .for_each(|name| cable((&nodes[0].0, name), (&nodes[1].0, name)));
    nodes
}

/// Switch 1 is the root. `ports` follow its host's.
fn toml(number: u16, ports: &str) -> String {
    format!(
        "port = [{{ name = 'p{number}', edge = true }}, {ports}]\nstp = {{ enabled = true, priority = {} }}",
        4096 * number
    )
}

const TWO_LINKS: &str = "{ name = 'one' }, { name = 'two' }";

#[track_caller]
fn await_roles(switch: &Switch<'_>, roles: &[(&str, &str)]) {
    for (port, wanted) in roles {
        wait_until(&format!("{port} to be {wanted}"), || {
            role(switch, port) == *wanted
        });
    }
}

/// How often each port has changed its role or state, and each member its use.
fn changes(switch: &Switch<'_>) -> Vec<Value> {
    let lists = [
        switch.ask("show stp")["ports"].take(),
        switch.ask("show lacp")["bonds"][0]["members"].take(),
    ];
    lists
        .iter()
        .flat_map(|list| list.as_array().unwrap())
        .map(|row| row["changes"].clone())
        .collect()
}

#[test]
fn a_minute_of_overload_in_and_out_changes_no_role_and_no_member() {
    let _needs = lab!("tc");
    let [(root, _), (leaf, b)] = pair(&["m0", "m1", "m2", "spare"]);
    let mut ports =
        "{ name = 'bond0', members = ['m0', 'xdp:m1', 'socket:m2'] }, { name = 'spare' }"
            .to_owned();
    let first = run(&root, &toml(1, &ports), "");
    // Each broadcast costs the second switch many times what it costs its sender.
    for n in 0..12 {
        leaf.sh(&format!(
            "ip link add e{n} up type veth peer name f{n}; ip link set f{n} up"
        ));
        ports += &format!(", {{ name = 'e{n}', edge = true }}");
    }
    let second = run(&leaf, &toml(2, &ports), "");
    wait_until("the bond", || {
        in_use(&first).len() == 3 && in_use(&second).len() == 3
    });
    await_roles(
        &second,
        &[
            ("bond0", "root forwarding"),
            ("spare", "alternate discarding"),
        ],
    );
    await_roles(
        &first,
        &[
            ("bond0", "designated forwarding"),
            ("spare", "designated forwarding"),
        ],
    );
    leaf.sh("for member in m0 m2; do tc qdisc add dev $member root tbf rate 500kbit burst 2k limit 4k; done");
    let before = [&first, &second].map(changes);

    let inbound = ["m0", "m1", "m2", "spare"]
        .map(|link| (Wire::open(&root, link), frame(station(7), BROADCAST, 0, 60)));
    let (outbound, start) = (b.wire(), Instant::now());
    for round in (0..64)
        .cycle()
        .take_while(|_| start.elapsed() < Duration::from_secs(60))
    {
        inbound
            .iter()
            .for_each(|(wire, frame)| _ = wire.try_send(frame, Offload::default()));
        let _ = outbound.try_send(&flow(b.mac, station(7), round), Offload::default());
    }
    assert_eq!([&first, &second].map(changes), before);
    for (member, direction) in [
        ("m0", "rx"),
        ("m1", "rx"),
        ("m2", "rx"),
        ("m0", "tx"),
        ("m2", "tx"),
    ] {
        let port = second.port(member);
        let [passed, lost] =
            ["", "_dropped"].map(|kind| number(&port, &format!("/{direction}{kind}")));
        assert!(2 * lost > passed, "this was no overload: {port}");
    }
}

#[test]
fn after_a_warm_restart_no_port_forwards_before_the_tree_allows_it() {
    let _needs = lab!();
    let [(root, a), (leaf, b)] = pair(&["one", "two"]);
    let _first = run(&root, &toml(1, TWO_LINKS), "");
    let start = || run(&leaf, &toml(2, TWO_LINKS), "--state state");
    let (mut second, (sender, receiver), is_done) =
        (start(), (a.wire(), b.wire()), AtomicBool::new(false));
    assert_broadcasts_arrive_once(&[&a, &b]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for serial in (1 << 30..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                sender.send(&frame(a.mac, BROADCAST, serial, 60));
                std::thread::sleep(Duration::from_micros(100));
            }
        });
        let _finish = Finish(&is_done);
        for signal in [Signal::TERM, Signal::KILL, Signal::TERM] {
            second.process.signal(signal);
            second.process.wait();
            second = start();
            await_roles(
                &second,
                &[("one", "root forwarding"), ("two", "alternate discarding")],
            );
            // The silent host is on an edge, which no topology change flushes.
            assert_eq!(second.stations("--port p2"), ["02:00:00:00:00:02 0 p2"]);
            assert!(number(&second.ask("show stats"), "/flooded") > 0);
        }
    });
    let mut got = receiver.drain();
    got.retain(|frame| frame[..12] == [BROADCAST, a.mac].concat());
    assert!(got.len() > 100 && got.windows(2).all(|pair| pair[0][14..18] < pair[1][14..18]));
    assert!(sender.drain().iter().all(|frame| frame[6..12] != a.mac));
}

#[test]
fn changes_show_in_the_log_the_listings_the_metrics_and_top() {
    let _needs = lab!("promtool");
    let [(root, _), (leaf, b)] = pair(&["m0", "m1", "spare"]);
    let ports = "{ name = 'bond0', members = ['m0', 'm1'] }, { name = 'spare' }";
    let _first = run(
        &root,
        &(toml(1, ports) + "\nbridge.address = '02:00:00:00:01:01'"),
        "",
    );
    leaf.sh("ip link set lo up");
    let mut second = run(&leaf, &toml(2, ports), &format!("--metrics {ADDRESS}"));
    await_roles(
        &second,
        &[
            ("bond0", "root forwarding"),
            ("spare", "alternate discarding"),
        ],
    );
    second
        .process
        .await_log("port: bond0: up, with 2 of 2 members");
    let text = |command: &str| {
        leaf.sh(command)
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    for (command, phrase) in [
        (
            "guira show stp",
            "Root 1000.020000000101, through bond0 at cost 1,000",
        ),
        (
            "guira show stp",
            "spare 8003 alternate discarding 2,000 RSTP a way through 1000.020000000101 at cost 2000",
        ),
        (
            "guira show lacp",
            "m1 distributing 02:00:00:00:01:01 key 2 port 5 its partner is in sync",
        ),
        ("guira show ports", "m0 m0 packet (rings) up, in bond0"),
        ("guira top -i 0.05", "bond0 root 2/2"),
    ] {
        assert!(text(command).contains(phrase), "{}", leaf.sh(command));
    }
    let lowest = ["p2", "spare", "m0", "m1"].map(|port| {
        leaf.link(port)["address"]
            .as_str()
            .unwrap()
            .replace(':', "")
    });
    assert_eq!(
        second.ask("show stp")["bridge"],
        format!("2000.{}", lowest.iter().min().unwrap())
    );

    root.sh("ip link set m0 down; ip link set m1 down");
    for line in [
        "bond: m1 in bond0 is down: its link is down",
        "port: bond0: down",
        "stp: spare is root and forwarding",
        "stp: topology change",
    ] {
        second.process.await_log(line);
    }
    assert!(text("guira top -i 0.05").contains("the root is 1000.020000000101, through spare"));
    b.wire().send(&bpdu(b.mac)[..30]);
    wait_until("the flawed BPDU to be counted", || {
        second.ask("show stats")["dropped"]["malformed_control"] == 1
    });
    assert_eq!(row(&second.ask("show stp")["ports"], "p2")["edge"], true);
    let (_, body) = http(&leaf, "GET /metrics");
    leaf.folder.write("metrics", &body);
    leaf.sh("promtool check metrics < metrics");
    for sample in [
        r#"guira_stp_root_cost{root="1000.020000000101"} 2000"#,
        r#"guira_stp_port_role{port="spare",role="root"} 1"#,
        r#"guira_stp_port_state{port="bond0",state="forwarding"} 0"#,
        r#"guira_bond_member_distributing{bond="bond0",port="m0"} 0"#,
        r#"guira_bond_member_changes_total{bond="bond0",port="m1"} 2"#,
        r#"guira_port_up{port="bond0"} 0"#,
        r#"guira_dropped_frames_total{reason="malformed_control"} 1"#,
    ] {
        assert!(body.lines().any(|line| line == sample), "{sample}\n{body}");
    }
}

#[test]
fn a_loop_is_warned_of_with_its_fix_and_a_reload_then_ends_it() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    cable((&lab, "one"), (&lab, "two"));
    let ports = format!("port = [{{ name = 'p1' }}, {{ name = 'p2' }}, {TWO_LINKS}]\n");
    let mut switch = run(&lab, &ports, "");
    assert!(lab.sh("guira show stp").starts_with("Spanning tree is off"));
    a.wire().send(&frame(a.mac, BROADCAST, 0, 60));
    switch.process.await_log("flapping between one and two");
    assert!(switch.process.log().contains("set stp.enabled = true"));
    lab.folder.write("c.toml", ports + "stp.enabled = true");
    switch.ask("reload");
    await_roles(
        &switch,
        &[
            ("one", "designated forwarding"),
            ("two", "backup discarding"),
        ],
    );
    assert_broadcasts_arrive_once(&[&a, &b]);
}

#[test]
fn a_stream_follows_its_listener_to_the_new_way() {
    let _needs = lab!();
    let [(root, a), (leaf, b)] = pair(&["one", "two"]);
    let _first = run(&root, &toml(1, TWO_LINKS), "");
    let second = run(&leaf, &toml(2, TWO_LINKS), "");
    assert_broadcasts_arrive_once(&[&a, &b]);
    // The news of the start is over by then, and the querier will not ask again.
    std::thread::sleep(Duration::from_secs(4));
    let (router, listener) = (a.wire(), b.wire());
    let stream = |group| {
        let (link, mut frame) = (
            etherparse::PacketBuilder::ethernet2(a.mac, [1, 0, 0x5e, 1, 0, group]),
            Vec::new(),
        );
        link.ipv4([192, 0, 2, 1], [239, 1, 0, group], 9)
            .udp(9, 9)
            .write(&mut frame, &[0; 18])
            .unwrap();
        frame
    };
    let reaches = |group| {
        router.send(&stream(group));
        arrivals(&listener).contains(&stream(group))
    };
    wait_until("only the joined group to arrive", || {
        router.send(&igmp_query(a.mac));
        listener.send(&igmp(b.mac, Membership::Join, 1));
        reaches(1) && !reaches(2)
    });
    root.sh("ip link set one down");
    await_roles(&second, &[("two", "root forwarding")]);
    wait_until("the stream to come back", || reaches(1));
}

#[test]
fn a_vxlan_port_takes_part_only_when_asked() {
    let spine = Spine::new(lab!());
    let nodes = [1, 2].map(|number| spine.node(number));
    let tunnel = |own: u16, key| {
        toml(
            own,
            &format!(
                "{{ name = 'fabric', {key} vxlan = {{ vni = 10, local = '198.51.100.{own}', remotes = ['198.51.100.{}'] }} }}",
                3 - own
            ),
        )
    };
    let first = run(&nodes[0].0, &tunnel(1, "stp = true,"), "");
    let second = run(&nodes[1].0, &tunnel(2, ""), "");
    wait_until("a BPDU to be ignored", || {
        number(&second.ask("show stats"), "/dropped/reserved") > 0
    });
    let tree = second.ask("show stp");
    assert!(tree["root"] == tree["bridge"] && tree["ports"].as_array().unwrap().len() == 1);
    assert_eq!(
        row(&first.ask("show stp")["ports"], "fabric")["bpdus_received"],
        0
    );

    nodes[1].0.folder.write("c.toml", tunnel(2, "stp = true,"));
    second.ask("reload");
    await_roles(&second, &[("fabric", "root forwarding")]);
    assert_broadcasts_arrive_once(&nodes.each_ref().map(|(_, host)| host));
}
