//! Reloading the configuration, and live mirrors and guards.

use serde_json::json;

use crate::harness::frames::{BROADCAST, Membership, frame, igmp, numbered, station, tagged, text};
use crate::harness::{
    Driver, Host, Lab, Signal, Switch, assert_carries, await_path, streaming, wait_until,
};
use crate::pcap::decode;
use crate::support::number;

fn configure(lab: &Lab, ports: &[(&str, &str)], rest: &str) {
    let ports: String = ports
        .iter()
        .map(|(name, keys)| format!("[[port]]\nname = '{name}'\n{keys}\n"))
        .collect();
    lab.folder.write("c.toml", ports + rest);
}

fn launch<'a>(lab: &'a Lab, ports: &[(&str, &str)], rest: &str) -> Switch<'a> {
    configure(lab, ports, rest);
    lab.launch(&format!(
        "guira run --config c.toml --cores {}",
        crate::harness::two_cores()
    ))
}

#[test]
fn untouched_ports_lose_no_frame_while_the_others_change() {
    let lab = lab!();
    let [a, b, c, d] = lab.hosts([Driver::Packet; 4]);
    let fixed = format!(
        "[[static]]\naddress = '{}'\nport = 'p3'\n[table]\nageing = '1h'",
        text(station(9))
    );
    let mut switch = launch(&lab, &[("p1", ""), ("p2", ""), ("p3", "")], "");
    streaming(&a, &b, || {
        for _ in 0..3 {
            configure(
                &lab,
                &[
                    ("p4", "trunk = [10]"),
                    ("p3", "access = 10"),
                    ("p2", ""),
                    ("p1", ""),
                ],
                &fixed,
            );
            let reloaded = switch.ask("reload");
            assert_eq!(
                (&reloaded["added"], &reloaded["changed"]),
                (&json!(["p4"]), &json!(["p3"]))
            );
            let (from, to, hello) = (c.wire(), d.wire(), frame(c.mac, d.mac, 1, 60));
            to.send(&tagged(&frame(d.mac, station(9), 0, 60), 0x8100, 10));
            while from.receive() != frame(d.mac, station(9), 0, 60) {}
            from.send(&hello);
            to.expect(&[tagged(&hello, 0x8100, 10)]);
            assert_eq!(switch.stations("--port p3").len(), 2);

            configure(
                &lab,
                &[("p1", ""), ("p2", ""), ("p3", "driver = 'socket'")],
                "",
            );
            assert_eq!(switch.ask("reload")["removed"], json!(["p4"]));
            assert_eq!(
                (
                    switch.stations("--vlan 10").len(),
                    &switch.port("p3")["driver"]
                ),
                (0, &json!("socket"))
            );
        }
        configure(&lab, &[("p1", ""), ("second", "interface = 'p2'")], "");
        switch.process.signal(Signal::HUP);
        switch
            .process
            .await_log("reloaded: changed second; removed p3");
    });
}

#[test]
fn a_reload_that_cannot_be_made_whole_changes_nothing() {
    let lab = lab!();
    let [a, b, _] = lab.hosts([Driver::Packet; 3]);
    let switch = launch(&lab, &[("p1", ""), ("p2", "")], "");
    lab.folder.write("notes.txt", "mine");
    streaming(&a, &b, || {
        for (rest, cause) in [
            ("[table]\nslot = 5", "c.toml:"),
            ("[table]\nslots = 4096", "table.slots cannot change"),
            ("[[port]]\nname = 'p9'", "p9"),
            ("[[mirror]]\nfile = 'notes.txt'", "not a capture"),
        ] {
            configure(&lab, &[("p1", "access = 5"), ("p2", ""), ("p3", "")], rest);
            lab.run("guira reload")
                .fails(1, &[cause, "goes on with the configuration it had"]);
            assert_eq!(
                switch.ask("show ports")["ports"].as_array().unwrap().len(),
                2
            );
            assert_eq!(lab.link("p3")["promiscuity"], 0);
        }
        lab.folder.write("c.toml", "");
        lab.run("guira reload").fails(1, &["no ports"]);
    });
}

#[test]
fn what_was_added_by_hand_outlasts_a_reload() {
    let lab = lab!();
    let [a, _, c] = lab.hosts([Driver::Packet; 3]);
    let switch = launch(&lab, &[("p1", ""), ("p2", "access = 10")], "");
    lab.sh("guira port add p3; guira fdb add 02:00:00:00:00:77 p2; guira reload");
    lab.run("guira fdb add 02:00:00:00:00:77 p2 --vlan 11")
        .fails(1, &["does not carry VLAN 11"]);
    assert_eq!(switch.stations(""), ["02:00:00:00:00:77 10 p2"]);
    await_path(&a, &c);
}

#[test]
fn mirrors_feed_a_port_and_a_file_across_a_reload_and_a_restart() {
    let lab = lab!();
    let hosts = lab.hosts([Driver::Packet; 3]);
    let [a, b, monitor] = hosts.each_ref().map(Host::wire);
    let (ports, frames) = (
        [("p1", ""), ("p2", ""), ("p3", "")],
        numbered(hosts[0].mac, BROADCAST, 100),
    );
    let (to_port, to_file) = (
        "[[mirror]]\nports = ['p2']\nto = 'p3'\n",
        "[[mirror]]\nports = ['p1']\nfile = 'seen.pcap'\n",
    );
    for _ in 0..2 {
        let switch = launch(&lab, &ports, &[to_port, to_file].concat());
        assert_carries(&a, &[&b, &monitor], &frames);
        monitor.send(&frame(hosts[2].mac, BROADCAST, 0, 60));
        wait_until("the monitor's frame to be dropped", || {
            switch.ask("show stats")["dropped"]["mirror_port"] == 1
        });
        configure(&lab, &ports, &[to_file, to_port].concat());
        switch.ask("reload");
        assert_carries(&a, &[&b, &monitor], &frames);
        switch.stop();
        // As if the switch had been killed in the middle of a record.
        lab.sh("cp seen.pcap whole.pcap; head -c 50 whole.pcap | tail -c 26 >> seen.pcap");
    }
    let seen = decode(&lab.folder.read("whole.pcap"));
    assert!(
        seen.len() == 400
            && seen
                .iter()
                .zip(frames.iter().cycle())
                .all(|(seen, sent)| seen.data == *sent)
    );
}

#[test]
fn a_port_that_sends_a_bpdu_is_blocked_until_its_link_is_reset() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Packet; 2]);
    let mut switch = lab.start("--set port.p1.bpdu_guard=true");
    a.wire()
        .send(&frame(a.mac, [1, 0x80, 0xc2, 0, 0, 0], 0, 60));
    switch.process.await_log("p1 sent a BPDU");
    assert_eq!(switch.port("p1")["state"], "blocked");
    a.sh("ip link set eth0 down; ip link set eth0 up");
    await_path(&a, &b);
}

#[test]
fn a_membership_under_a_shorter_query_interval_expires_before_an_older_one() {
    let lab = lab!();
    let [a, _] = lab.hosts([Driver::Packet; 2]);
    let ports = [("p1", ""), ("p2", "")];
    let switch = launch(&lab, &ports, "[multicast]\nquery_interval = '125s'");
    let count = |name: &str| number(&switch.ask("show stats")["snooping"], name);
    a.wire().send(&igmp(a.mac, Membership::Join, 1));
    wait_until("the first join", || count("/joins") == 1);
    configure(&lab, &ports, "[multicast]\nquery_interval = '200ms'");
    switch.ask("reload");
    a.wire().send(&igmp(a.mac, Membership::Join, 2));
    wait_until("the second join", || count("/joins") == 2);
    // The second lasts half a second, and the first far longer than a test waits.
    wait_until("the second membership to expire", || {
        count("/expired") >= 1 && count("/memberships") <= 1
    });
    assert!(!switch.ask("show mdb").to_string().contains("239.1.0.2"));
}

#[test]
fn a_failed_reload_makes_no_mirror_file_and_keeps_those_that_exist() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Packet; 2]);
    let ports = [("p1", ""), ("p2", "")];
    let mirror = |file: &str| format!("[[mirror]]\nfile = '{file}'\n");
    let switch = launch(&lab, &ports, &mirror("old.pcap"));
    assert_carries(&a.wire(), &[&b.wire()], &numbered(a.mac, b.mac, 3));
    switch.stop();
    let old = lab.folder.read("old.pcap");
    assert_eq!(decode(&old).len(), 3);

    let _switch = launch(&lab, &ports, "");
    lab.folder.write("notes.txt", "mine");
    for (fault, cause) in [
        ("[[port]]\nname = 'p9'".to_owned(), "p9"),
        (mirror("notes.txt"), "not a capture"),
    ] {
        let rest = [mirror("old.pcap"), mirror("new.pcap"), fault].concat();
        configure(&lab, &ports, &rest);
        lab.run("guira reload").fails(1, &[cause]);
        assert!(!lab.folder.path("new.pcap").exists(), "{cause}");
        assert_eq!(lab.folder.read("old.pcap"), old);
        assert_eq!(lab.folder.read("notes.txt"), b"mine");
    }
}
