//! The commands that inspect and change a running switch.

use crate::harness::frames::{BROADCAST, CUSTOMER_TAG, frame, numbered, station, tagged, text};
use crate::harness::{Driver, assert_carries, streaming, two_cores, wait_until};
use crate::support::{assert_adds_up, number, per_port};

#[test]
fn ports_and_stats_are_shown() {
    let lab = lab!();
    let [a, b, ..] = lab.hosts([Driver::Auto, Driver::Xdp, Driver::Socket, Driver::Tap]);
    let switch = lab.start("");
    assert_carries(&a.wire(), &[&b.wire()], &numbered(a.mac, BROADCAST, 25));
    switch.await_port("p4", "/tx", 25);

    let table = lab.sh("guira show ports");
    for (name, driver) in [
        ("p1", "packet"),
        ("p2", "xdp"),
        ("p3", "socket"),
        ("p4", "tap"),
    ] {
        let port = switch.port(name);
        let fields = ["interface", "driver", "state"].map(|field| &port[field]);
        assert_eq!(fields, [name, driver, "up"]);
        let mode = port["mode"].as_str().unwrap();
        let shown = |line: &str| [name, driver, mode].iter().all(|word| line.contains(word));
        assert!(table.lines().any(shown), "{table}");
    }
    assert_eq!(switch.port("p1")["mtu"], 1500);
    assert!(switch.port("p2")["mode"].as_str().unwrap().contains("copy"));

    let stats = switch.ask("show stats");
    assert_adds_up(&stats);
    assert_eq!(per_port(&stats, "tx"), [0, 25, 25, 25]);
    assert!(lab.sh("guira show stats").contains("25 frames"));
    assert!(lab.sh("guira show fdb").contains(&text(a.mac)));
}

#[test]
fn a_static_entry_steers_traffic_until_it_is_deleted() {
    let lab = lab!();
    let hosts = lab.hosts([Driver::Auto; 3]);
    let switch = lab.start("");
    let [a, b, c] = hosts.each_ref().map(|host| host.wire());
    let (mac, address) = (hosts[1].mac, text(hosts[1].mac));
    let (from_b, to_b) = (numbered(mac, BROADCAST, 1), numbered(hosts[0].mac, mac, 5));
    assert_carries(&b, &[&a, &c], &from_b);

    assert_eq!(switch.ask(&format!("fdb add {address} p3"))["changed"], 1);
    assert_carries(&b, &[&a, &c], &from_b);
    assert_carries(&a, &[&c], &to_b);
    let entry = &switch.ask("show fdb --port p3")["entries"][0];
    assert!(entry["address"] == *address && entry["static"] == true);

    assert_eq!(switch.ask(&format!("fdb del {address}"))["changed"], 1);
    assert_carries(&a, &[&b, &c], &to_b);
    assert_eq!(switch.stop()["forwarded"], 5);
}

#[test]
fn entries_are_listed_and_flushed_by_port_and_vlan() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("");
    for (from, to) in [(&a, &b), (&b, &a)] {
        let plain = frame(from.mac, BROADCAST, 0, 60);
        let [ten, twenty] = [10, 20].map(|vlan| tagged(&plain, CUSTOMER_TAG, vlan));
        assert_carries(&from.wire(), &[&to.wire()], &[plain, ten, twenty]);
    }
    switch.ask("fdb add 02:00:00:00:00:99 p1 --vlan 10");
    wait_until("seven entries", || switch.stations("").len() == 7);
    assert_eq!(
        switch.stations("--port p1 --vlan 10"),
        ["02:00:00:00:00:01 10 p1", "02:00:00:00:00:99 10 p1"]
    );
    for (command, changed, left) in [
        ("del 02:00:00:00:00:02 --vlan 20", 1, 6),
        ("flush --vlan 10", 2, 4),
        ("flush --port p1", 2, 2),
        ("flush", 1, 1),
        ("flush --static", 1, 0),
    ] {
        let answer = switch.ask(&format!("fdb {command}"));
        assert_eq!(answer["changed"], changed, "{command}");
        assert_eq!(switch.stations("").len(), left, "{command}");
    }
}

#[test]
fn stations_age_out_of_an_idle_switch() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("--set table.ageing=300ms --set table.slots=4096");
    assert_carries(&a.wire(), &[&b.wire()], &numbered(a.mac, b.mac, 1));
    wait_until("the station to age", || {
        switch.ask("show stats")["fdb"]["aged"] == 1
    });
    assert!(switch.stations("").is_empty());
}

#[test]
fn a_wrong_command_is_explained_and_changes_nothing() {
    let lab = lab!();
    lab.hosts([Driver::Auto; 3]);
    let switch = lab.launch("guira run p1 p2");
    for (command, phrase) in [
        ("show fdb --port nowhere", "nowhere"),
        ("fdb add 02:00:00:00:00:99 nowhere", "nowhere"),
        ("fdb del 02:00:00:00:00:99", "02:00:00:00:00:99"),
        ("fdb flush --port nowhere", "nowhere"),
        ("port add nowhere", "nowhere"),
        ("port add p1", "p1"),
        ("port add p1 --name again", "p1"),
        ("port add p3 --name p1", "p1"),
        ("port del nowhere", "nowhere"),
        ("capture --port nowhere -w x.pcap", "nowhere"),
    ] {
        lab.run(&format!("guira {command}")).fails(1, &[phrase]);
    }
    assert!(!lab.folder.path("x.pcap").exists());
    assert_eq!(lab.link("p3")["promiscuity"], 0);
    assert_eq!(per_port(&switch.stop(), "rx").len(), 2);
    lab.run("guira show stats")
        .fails(1, &["control.sock", "guira run"]);
}

test_drivers!(ports_come_and_go_and_the_others_lose_nothing: Packet, Xdp, Socket, Tap);
fn ports_come_and_go_and_the_others_lose_nothing(driver: Driver) {
    let lab = lab!();
    let [a, b, c] = lab.hosts([driver; 3]);
    let switch = lab.start(&format!("--cores {}", two_cores()));
    let guest = lab.host(driver);
    streaming(&a, &b, || {
        for _ in 0..3 {
            let added = switch.ask(&format!("port add {} --name guest", guest.argument()));
            assert_eq!(added["ports"][0]["driver"], driver.name());
            if driver == Driver::Tap {
                lab.plug(&guest);
            }
            let (near, far) = (c.wire(), guest.wire());
            assert_carries(&far, &[&near], &numbered(guest.mac, c.mac, 20));
            assert_carries(&near, &[&far], &numbered(c.mac, guest.mac, 20));
            // Nothing is inherited from the port that was here before.
            switch.await_port("guest", "/rx", 20);
            switch.ask("fdb add 02:00:00:00:00:99 guest");
            assert_eq!(switch.ask("port del guest")["changed"], 1);
            assert_eq!(switch.stations("").len(), 3);
        }
    });
    let ports = switch.ask("show ports");
    assert_eq!(per_port(&ports, "rx_dropped"), [0; 3]);
    assert_eq!(per_port(&ports, "tx_dropped"), [0; 3]);
}

#[test]
fn a_large_table_is_listed_whole_and_flushed_under_traffic() {
    const STATIONS: u32 = 50_000;
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("");
    let crowd = (1000..1000 + STATIONS).map(station);
    let frames: Vec<_> = crowd.clone().map(|mac| frame(mac, a.mac, 0, 60)).collect();
    assert_carries(&b.wire(), &[&a.wire()], &frames);
    streaming(&a, &b, || {
        let wanted = std::iter::once(b.mac).chain(crowd);
        let wanted = wanted.map(|mac| format!("{} 0 p2", text(mac)));
        assert!(switch.stations("--port p2").into_iter().eq(wanted));
        assert_eq!(lab.sh("guira show fdb | grep -c ' p2'").trim(), "50001");
        assert_eq!(lab.run("guira show fdb | head -1").ok().err, "");
        let flushed = switch.ask("fdb flush --port p2");
        assert_eq!(number(&flushed, "/changed"), u64::from(STATIONS) + 1);
    });
    assert_eq!(switch.stations("").len(), 1);
}
