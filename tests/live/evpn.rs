//! EVPN with FRR, configured by the files in `configs`.

use std::collections::BTreeSet;
use std::ops::Range;

use serde_json::Value;

use crate::harness::frames::{BROADCAST, frame, station, text};
use crate::harness::resolution::{
    assert_finds_duplicates, await_resolution, move_addresses, resolve,
};
use crate::harness::{
    Driver, Frr, Host, Lab, Signal, Spine, Switch, Wire, assert_carries, assert_connected,
    kernel_vxlan, wait_until,
};
use crate::support::number;

fn start(node: &Lab) -> Switch<'_> {
    node.launch("guira run --config evpn.toml")
}

fn nodes<const N: usize>(spine: &Spine) -> ([(Lab, Host); N], [Frr; N]) {
    let nodes: [_; N] = std::array::from_fn(|index| spine.node(index as u8 + 1));
    nodes
        .iter()
        .for_each(|(node, host)| Frr::configure(node, host.number));
    let routers = nodes.each_ref().map(|(node, _)| Frr::start(node));
    (nodes, routers)
}

/// Has the stations speak behind the host, each to itself so that nothing is flooded.
fn appear(host: &Host, stations: Range<u32>) {
    let wire = host.wire();
    for number in stations {
        wire.send(&frame(station(number), station(number), 0, 60));
        if number % 64 == 0 {
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    }
}

/// Of the stations numbered from 100, those that a Guira node has at node `at`.
fn advertised(switch: &Switch<'_>, at: u8) -> BTreeSet<String> {
    let is_there =
        |entry: &&Value| entry["evpn"] == true && entry["remote"] == format!("198.51.100.{at}");
    let table = switch.ask("show fdb");
    let addresses = table["entries"]
        .as_array()
        .unwrap()
        .iter()
        .filter(is_there)
        .map(|entry| entry["address"].as_str().unwrap().to_owned());
    addresses
        .filter(|address| (text(station(100))..text(station(1 << 20))).contains(address))
        .collect()
}

#[track_caller]
fn await_at(switch: &Switch<'_>, at: u8, stations: Range<u32>) {
    let wanted: BTreeSet<String> = stations
        .clone()
        .map(|number| text(station(number)))
        .collect();
    wait_until(&format!("{stations:?} at node {at}"), || {
        advertised(switch, at) == wanted
    });
}

#[track_caller]
fn await_in_kernel(node: &Lab, at: u8, stations: Range<u32>) {
    wait_until(&format!("{stations:?} at node {at} in the kernel"), || {
        let entries = node.sh("bridge fdb show dev vx0");
        stations.clone().all(|number| {
            entries.contains(&format!("{} dst 198.51.100.{at} ", text(station(number))))
        })
    });
}

fn diff(a: &Lab, b: &Lab) -> [u64; 2] {
    let found = a
        .run(&format!(
            "guira diff control.sock {} --json",
            b.folder.path("control.sock").display()
        ))
        .json();
    ["/only_a", "/only_b"].map(|side| number(&found, side))
}

#[test]
fn two_guira_nodes_and_a_linux_one_share_stations_follow_moves_and_heal() {
    let spine = Spine::new(lab!("ping", "nstat", "bridge"));
    if !Frr::is_installed() {
        return;
    }
    let ([(one, a), (two, b), (linux, c)], _routers) = nodes(&spine);
    kernel_vxlan(&linux, &c, "id 10 local 198.51.100.3 nolearning");
    linux.sh("bridge link set dev vx0 learning off");
    let [first, second] = [&one, &two].map(start);

    for (host, stations) in [(&a, 100..150), (&b, 200..250), (&c, 300..350)] {
        appear(host, stations);
    }
    await_at(&first, 2, 200..250);
    await_at(&second, 1, 100..150);
    [&first, &second]
        .into_iter()
        .for_each(|switch| await_at(switch, 3, 300..350));
    await_in_kernel(&linux, 1, 100..150);
    await_in_kernel(&linux, 2, 200..250);
    wait_until("equal tables", || diff(&one, &two) == [0, 0]);

    // Station 149 goes round all three and back, and is reached at each without flooding.
    let hosts = [&a, &b, &c];
    for at in [2, 3, 1] {
        let place = hosts[usize::from(at) - 1];
        appear(place, 149..150);
        for (_, switch) in [(1, &first), (2, &second)]
            .into_iter()
            .filter(|(own, _)| *own != at)
        {
            wait_until("the move", || {
                advertised(switch, at).contains(&text(station(149)))
            });
        }
        if at != 3 {
            await_in_kernel(&linux, at, 149..150);
        }
        let wires = hosts.map(Host::wire);
        for from in (0..3).filter(|from| *from != usize::from(at) - 1) {
            assert_carries(
                &wires[from],
                &[&wires[usize::from(at) - 1]],
                &[frame(hosts[from].mac, station(149), 0, 60)],
            );
        }
        assert!(wires.iter().all(|wire| wire.drain().is_empty()));
    }
    let wires = hosts.map(Host::wire);
    assert_carries(
        &wires[0],
        &[&wires[1], &wires[2]],
        &[frame(a.mac, BROADCAST, 0, 60)],
    );

    first.ask(&format!("fdb del {} --vlan 10", text(station(149))));
    await_at(&second, 1, 100..149);

    wait_until("equal tables", || diff(&one, &two) == [0, 0]);
    spine.0.sh("ip link set n2 nomaster");
    appear(&a, 149..180);
    wait_until("the gap", || diff(&one, &two)[0] >= 30);
    await_at(&second, 1, 0..0);
    await_at(&first, 2, 0..0);
    let [only_one, only_two] = diff(&one, &two);
    assert!(
        (128..136).contains(&only_one) && (49..53).contains(&only_two),
        "{only_one} {only_two}"
    );
    wait_until("the endpoints to go", || {
        second.port("fabric")["vxlan"]["remotes"] == serde_json::json!([])
    });
    spine.0.sh("ip link set n2 master br0");
    await_at(&second, 1, 100..180);
    wait_until("equal tables", || diff(&one, &two) == [0, 0]);
    await_in_kernel(&linux, 2, 200..250);

    hosts.into_iter().for_each(Host::go_online);
    for (from, to) in [(&a, &b), (&b, &c), (&c, &a)] {
        assert_connected(from, to);
    }
    assert_eq!(
        ["guirab10", "guirax10", "guiras10", "guirap10"]
            .map(|name| number(&one.link(name), "/stats64/tx/packets")),
        [0; 4]
    );
    first.stop();
    assert!(!one.sh("ip link").contains("guirab10"));
    await_at(&second, 1, 0..0);
}

/// The second node has `vnis`, and the Linux one suppresses too.
fn three_nodes_answer_for_each_others_hosts(underlay: &str) {
    let spine = Spine::new(lab!("ping", "nstat", "bridge"));
    if !Frr::is_installed() {
        return;
    }
    let nodes = [1, 2, 3].map(|number| spine.node(number));
    let _routers = nodes.each_ref().map(|(node, host)| {
        Frr::configure(node, host.number);
        if underlay.contains(':') {
            Frr::use_ipv6(node);
        }
        Frr::start(node)
    });
    let [(one, a), (two, b), (linux, c)] = &nodes;
    two.sh(r"sed -i '/fabric\x22/{n;d}; s/vni = 10/vnis = { 10 = 10, 20 = 20 }/' evpn.toml");
    kernel_vxlan(linux, c, &format!("id 10 local {underlay}3 nolearning"));
    linux.sysctl("net/ipv6/conf/br0/accept_dad", "0");
    linux.sysctl("net/ipv6/conf/br0/disable_ipv6", "0");
    linux.sh("bridge link set dev vx0 learning off neigh_suppress on; ip address add 192.0.2.253/24 dev br0; ip address add 2001:db8::253/64 dev br0 nodad");
    let switches = [one, two].map(|node| {
        node.launch(
            "guira run --config evpn.toml --state state --set bridge.neighbour_suppression=true",
        )
    });
    for switch in &switches {
        wait_until("the endpoints", || {
            switch.port("fabric")["vxlan"]["remotes"]
                .as_array()
                .unwrap()
                .len()
                == 2
        });
    }
    wait_until("the flood list", || {
        linux
            .sh("bridge fdb show dev vx0")
            .matches("00:00:00:00:00:00 dst")
            .count()
            == 2
    });
    let hosts = [a, b, c];
    hosts.into_iter().for_each(Host::go_online);
    let wires: Vec<_> = nodes
        .iter()
        .flat_map(|(node, host)| [host.wire(), Wire::open(node, "eth0")])
        .collect();
    let watchers: Vec<_> = wires.iter().collect();

    // The Linux node learns only the neighbours that it talks to itself.
    linux.sh(&format!(
        "ping -c 1 -w 15 {}; ping -c 1 -w 15 {}",
        c.ipv4(),
        c.ipv6()
    ));
    for address in [Host::ipv4, Host::ipv6] {
        assert!(resolve(a, address(b), b, &watchers) >= 2);
        resolve(b, address(a), a, &watchers);
    }
    let await_binding = |switch: &Switch<'_>, address: std::net::IpAddr, owner: &Host| {
        let node = if owner.number == 4 { 1 } else { owner.number };
        let is_it = |entry: &Value| {
            entry["ip"] == address.to_string()
                && entry["address"] == text(owner.mac)
                && entry["age"].is_null()
                && entry["remote"] == format!("{underlay}{node}")
        };
        wait_until(&format!("{address} from EVPN"), || {
            switch.ask("show neighbours")["neighbours"]
                .as_array()
                .unwrap()
                .iter()
                .any(is_it)
        });
    };
    for (from, to) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
        for address in [hosts[to].ipv4(), hosts[to].ipv6()] {
            match switches.get(from) {
                Some(switch) => await_binding(switch, address, hosts[to]),
                None => wait_until("the kernel's neighbour", || {
                    linux
                        .sh(&format!("ip neighbour show {address}"))
                        .contains("extern_learn")
                }),
            }
            assert_eq!(
                resolve(hosts[from], address, hosts[to], &watchers),
                0,
                "{from} for {address}"
            );
        }
    }
    assert_connected(a, b);
    assert_finds_duplicates(a, b);

    // The address moves to the asker's own node, and then away again.
    let d = &one.host_numbered(4, Driver::Packet);
    one.sh("printf '[[port]]\\nname = \"p4\"\\naccess = 10\\n' >>evpn.toml; guira reload");
    d.go_online();
    for (from, to) in [(None, b), (Some(b), d), (Some(d), b)] {
        for address in move_addresses(from, to) {
            await_resolution(a, address, to);
            await_binding(&switches[usize::from(to.number == 4)], address, to);
            assert_eq!(resolve(a, address, to, &watchers), 0);
        }
    }
    for subject in ["192.0.2.77".to_owned(), text(b.mac)] {
        let last = one.sh(&format!(
            "guira history {subject} --state state | tail -n 1"
        ));
        assert!(last.contains(&format!("fabric at {underlay}2")), "{last}");
    }
    assert_eq!(
        ["guirab10", "guirax10"].map(|name| number(&one.link(name), "/stats64/tx/packets")),
        [0; 2]
    );

    let [first, second] = switches;
    second.stop();
    wait_until("the bindings to be withdrawn", || {
        !first
            .ask("show neighbours")
            .to_string()
            .contains("192.0.2.2\"")
    });
}

#[test]
fn resolving_a_known_host_crosses_no_tunnel() {
    three_nodes_answer_for_each_others_hosts("198.51.100.");
}

#[test]
fn resolving_a_known_host_crosses_no_tunnel_over_ipv6() {
    three_nodes_answer_for_each_others_hosts("2001:db8:1::");
}

#[test]
fn restarts_of_frr_and_guira_and_the_loss_of_a_device_are_made_good() {
    let spine = Spine::new(lab!());
    if !Frr::is_installed() {
        return;
    }
    let ([(one, a), (two, b)], [mut router, _other]) = nodes(&spine);
    let [mut first, second] = [&one, &two].map(start);
    appear(&a, 100..110);
    appear(&b, 200..210);
    for (signal, left) in [(Signal::TERM, 201), (Signal::KILL, 202)] {
        await_at(&first, 2, left - 1..210);
        std::thread::sleep(std::time::Duration::from_millis(1100));
        router.end(signal);
        await_at(&second, 1, 0..0);
        second.ask(&format!("fdb del {} --vlan 10", text(station(left - 1))));
        router = Frr::start(&one);
        await_at(&second, 1, 100..110);
        await_at(&first, 2, left..210);
    }

    std::thread::sleep(std::time::Duration::from_millis(1100));
    let _router = router.restart_zebra(&one);
    let in_kernel = || {
        one.sh("bridge fdb show dev guirax10")
            .contains(&text(station(205)))
    };
    wait_until("what zebra left to be cleared", || !in_kernel());
    wait_until("the routes to be given again", in_kernel);
    await_at(&first, 2, 202..210);
    await_at(&second, 1, 100..110);

    first.process.signal(Signal::KILL);
    first.process.wait();
    first = start(&one);
    appear(&a, 105..120);
    await_at(&second, 1, 105..120);
    await_at(&first, 2, 202..210);

    one.sh("ip link set guirap10 down");
    first.process.await_log("it will be taken up again");
    appear(&a, 120..125);
    await_at(&second, 1, 105..125);
    await_at(&first, 2, 202..210);
    wait_until("the flood list", || {
        first.port("fabric")["vxlan"]["remotes"][0] == "198.51.100.2"
    });
    assert_carries(
        &a.wire(),
        &[&b.wire()],
        &[frame(a.mac, station(205), 0, 60)],
    );
}

#[test]
fn a_warm_restart_announces_its_stations_but_takes_back_none_that_moved() {
    let spine = Spine::new(lab!());
    if !Frr::is_installed() {
        return;
    }
    let ([(one, a), (two, b)], _routers) = nodes(&spine);
    let warm = || one.launch("guira run --config evpn.toml --state state");
    let (first, second) = (warm(), start(&two));
    appear(&a, 100..110);
    await_at(&second, 1, 100..110);
    first.stop();
    await_at(&second, 1, 0..0);
    appear(&b, 100..103);
    let first = warm();
    await_at(&second, 1, 103..110);
    await_at(&first, 2, 100..103);
    // Another listener that ends is not taken for zebra.
    let seen =
        one.sh("timeout 3 bridge monitor fdb & timeout 1.5 ip monitor > /dev/null || true; wait");
    assert!(!seen.contains("Deleted"), "{seen}");
}

/// The test plays `zebra`, while the switch is stopped.
#[test]
fn notifications_that_overrun_the_socket_are_made_good() {
    let spine = Spine::new(lab!("bridge"));
    let (node, _host) = spine.node(1);
    node.sh("sed s/eth1/p1/ $PROJECT/configs/evpn.toml > evpn.toml");
    let switch = start(&node);
    let commands = |verb: &str, stations: Range<u32>| {
        let lines = stations.map(|number| format!("fdb {verb} {0} dev guirax10 dst 198.51.100.2 self\nfdb {verb} {0} dev guirax10 master extern_learn\n", text(station(number))));
        node.folder.write("commands", lines.collect::<String>());
        node.sh("bridge -batch commands");
    };
    commands("add", 100..200);
    await_at(&switch, 2, 100..200);
    switch.process.signal(Signal::STOP);
    commands("add", 200..15_000);
    commands("del", 100..150);
    let dropped = |line: &str| {
        line.split_whitespace()
            .nth(8)
            .is_some_and(|drops| drops != "0")
    };
    assert!(
        node.sh("cat /proc/self/net/netlink")
            .lines()
            .skip(1)
            .any(dropped),
        "there was no overrun"
    );
    switch.process.signal(Signal::CONT);
    await_at(&switch, 2, 150..15_000);
}

#[test]
fn the_demo_brings_up_three_nodes_and_leaves_nothing_behind() {
    let lab = lab!("ping");
    if !Frr::is_installed() {
        return;
    }
    let process = lab.spawn("chmod 755 .; mkdir scratch; TMPDIR=$PWD/scratch GUIRA=guira exec $PROJECT/configs/evpn-demo.sh");
    let prefix = format!("guira-demo-{}-", process.id());
    let out = process.wait().ok().out;
    assert!(
        out.matches(" 0% packet loss").count() == 2 && out.contains("fabric at 198.51.100.3"),
        "{out}"
    );
    assert!(!lab.sh("ip netns list").contains(&prefix));
    assert_eq!(lab.sh("ls -A scratch"), "");
}
