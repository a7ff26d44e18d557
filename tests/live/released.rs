//! Everything released that needs root still works. `tests/released` has the lists.

use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;

use serde_json::Value;

use crate::harness::frames::{BROADCAST, Membership, frame, igmp, igmp_query, station};
use crate::harness::{Driver, Host, Lab, PATIENCE, Spine, Switch, wait_until};
use crate::monitoring::{ADDRESS, http};
use crate::support::number;
use crate::support::released::{Offered, read};

const CONFIGURATION: &str = "
    [[port]]
    name = 'p1'
    [[port]]
    name = 'p3'
    groups = ['239.1.0.9']
    [[port]]
    name = 'fabric'
    vxlan = { vni = 10, local = '198.51.100.1', remotes = ['198.51.100.2'] }
";

/// Starts a switch that has something in each of its lists: stations, groups, routers and events.
fn populated<'a>(spine: &Spine, lab: &'a Lab, host: &Host) -> Switch<'a> {
    lab.host_numbered(3, Driver::Packet);
    lab.folder.write("c.toml", CONFIGURATION);
    let switch = lab.launch(&format!(
        "guira run --config c.toml --state state --metrics {ADDRESS} --share addresses"
    ));
    host.wire().send(&igmp_query(host.mac));
    host.wire().send(&igmp(host.mac, Membership::Join, 1));
    let remote = spine.node(2).0;
    let socket = remote.within(|| UdpSocket::bind("0.0.0.0:4789").unwrap());
    let header = [8, 0, 0, 0, 0, 0, 10, 0];
    let datagram = [&header[..], &frame(station(2), BROADCAST, 0, 60)].concat();
    socket.send_to(&datagram, "198.51.100.1:4789").unwrap();
    wait_until("two stations and a membership", || {
        let stats = switch.ask("show stats");
        number(&stats, "/history/events") == 2 && number(&stats, "/snooping/memberships") == 1
    });
    switch
}

/// Sends one request, and gives the lines that answer it.
fn request(lab: &Lab, line: &str) -> impl Iterator<Item = Value> + use<> {
    let mut socket = UnixStream::connect(lab.folder.path("control.sock")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    writeln!(socket, "{line}").unwrap();
    let lines = BufReader::new(socket).lines();
    lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}

fn add_commands(lab: &Lab, switch: &Switch<'_>, host: &Host, offered: &mut Offered) {
    for (name, command) in [
        ("show-stats", "show stats"),
        ("show-ports", "show ports"),
        ("show-fdb", "show fdb"),
        ("show-mdb", "show mdb"),
        ("show-events", "show events"),
        ("top", "top --interval 0.1"),
        ("sketch", "sketch --out table.sketch"),
        ("fdb-add", "fdb add 02:00:00:00:01:02 p1"),
        ("fdb-del", "fdb del 02:00:00:00:01:02"),
        ("fdb-flush", "fdb flush --port p3"),
        ("port-add", "port add tap:t1"),
        ("port-del", "port del t1"),
        ("reload", "reload"),
    ] {
        offered.add_fields(name, &switch.ask(command));
    }
    let mut capture = lab.spawn("exec guira capture --port p1 -w seen.pcap --count 1 --json");
    wait_until("a captured frame", || {
        host.wire().send(&frame(host.mac, host.mac, 0, 60));
        capture.has_ended()
    });
    offered.add_fields("capture", &capture.wait().json());
}

fn add_requests(lab: &Lab, host: &Host, offered: &mut Offered) {
    // An interface with an address draws a warning, and the reload has a port to add.
    lab.sh("ip link add addressed up type veth peer name unused; ip address add 203.0.113.1/24 dev addressed");
    let another = "[[port]]\nname = 't2'\ntap = 't2'";
    lab.folder
        .write("c.toml", [CONFIGURATION, another].concat());
    for line in read("requests.txt").lines() {
        let sent: Value = serde_json::from_str(line).unwrap();
        let name = format!("socket-{}", sent["command"].as_str().unwrap());
        let mut replies = request(lab, line);
        let reply = replies.next().unwrap();
        assert!(reply.get("result").is_some(), "{line}: {reply}");
        offered.add_fields(&name, &reply);
        if name == "socket-capture" {
            host.wire().send(&frame(host.mac, host.mac, 0, 60));
            offered.add_fields("socket-capture-chunk", &replies.next().unwrap());
        }
    }
    let refusal = request(lab, r#"{"command": "port_del", "port": "none"}"#).next();
    offered.add_fields("socket-error", &refusal.unwrap());
}

#[test]
fn every_request_is_answered_and_every_json_field_keeps_its_path_and_type() {
    let (spine, mut offered) = (Spine::new(lab!()), Offered::default());
    let (lab, host) = spine.node(1);
    let switch = populated(&spine, &lab, &host);
    add_commands(&lab, &switch, &host, &mut offered);
    add_requests(&lab, &host, &mut offered);
    offered.add_fields("run", &switch.stop());

    let sender = "guira replay $PROJECT/pcaps/left.pcap --to p1 --topspeed --json";
    offered.add_fields("replay-to", &lab.run(sender).json());

    let bridge = lab!();
    let tester = crate::bench::cabled(&bridge);
    bridge.sh(crate::bench::BRIDGE);
    let tests = "guira bench wire t1 t2 t3 --sizes 64 --seconds 0.05 --addresses 400 --json";
    offered.add_fields("bench-wire", &tester.run(tests).json());
    offered.assert_covers("live-fields.txt");
}

#[test]
fn every_route_metric_and_label_is_still_served() {
    let (spine, mut offered) = (Spine::new(lab!()), Offered::default());
    let (lab, host) = spine.node(1);
    let _switch = populated(&spine, &lab, &host);
    for route in [
        "/metrics",
        "/keys",
        "/sketch",
        "/sketch?method=tug-of-war&cells=64&seed=1",
    ] {
        for method in ["GET", "HEAD"] {
            let (head, _) = http(&lab, &format!("{method} {route}"));
            let status = head.split(' ').nth(1).unwrap();
            let kind = head.lines().find(|line| line.starts_with("content-type"));
            offered.add(format!("{method} {route} {status} {}", kind.unwrap()));
        }
    }
    for line in http(&lab, "GET /metrics").1.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            offered.add(name_and_type.to_owned());
        } else if !line.starts_with('#') {
            offered.add(line.rsplit_once(' ').unwrap().0.to_owned());
        }
    }
    offered.assert_covers("http.txt");
}
