//! Links flap, interfaces vanish and the switch is killed; forwarding resumes unaided.

use crate::harness::frames::{numbered, text};
use crate::harness::{
    Driver, Host, Signal, assert_carries, await_path, streaming, two_cores, wait_until,
};

fn assert_recovers(a: &Host, b: &Host) {
    for (from, to) in [(a, b), (b, a)] {
        await_path(from, to);
        assert_carries(&from.wire(), &[&to.wire()], &numbered(from.mac, to.mac, 50));
    }
}

test_drivers!(a_link_flap_forgets_only_that_ports_stations: Packet, Xdp, Socket);
fn a_link_flap_forgets_only_that_ports_stations(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([driver; 2]);
    let switch = lab.start("");
    switch.ask("fdb add 02:00:00:00:00:99 p2");
    let kept = [
        format!("{} 0 p1", text(a.mac)),
        "02:00:00:00:00:99 0 p2".to_owned(),
    ];
    assert_recovers(&a, &b);
    for (end, interface) in [(&*b, "eth0"), (&*lab, "p2")] {
        assert_eq!(switch.stations("").len(), 3);
        end.sh(&format!("ip link set {interface} down"));
        switch.await_port("p2", "/state", "down");
        wait_until("the station to go", || switch.stations("") == kept);
        end.sh(&format!("ip link set {interface} up"));
        switch.await_port("p2", "/state", "up");
        assert_recovers(&a, &b);
    }
    // Faster than the switch can follow.
    lab.sh("for _ in 1 2 3 4 5; do ip link set p2 down; ip link set p2 up; done");
    assert_recovers(&a, &b);
    switch.stop();
}

#[test]
fn a_tap_port_survives_its_host_going_down() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto, Driver::Tap]);
    let switch = lab.start("");
    b.sh("ip link set eth0 down");
    a.wire().send(&numbered(a.mac, b.mac, 1)[0]);
    switch.await_port("p2", "/tx_dropped_by/link_down", 1);
    b.sh("ip link set eth0 up");
    assert_recovers(&a, &b);
}

test_drivers!(an_interface_made_again_is_taken_up_and_others_lose_nothing: Packet, Xdp, Socket);
fn an_interface_made_again_is_taken_up_and_others_lose_nothing(driver: Driver) {
    let lab = lab!();
    let [a, b, c, d] = lab.hosts([driver; 4]);
    let switch = lab.start(&format!("--cores {}", two_cores()));
    assert_recovers(&a, &b);
    streaming(&c, &d, || {
        lab.sh("ip link del p2");
        switch.await_port("p2", "/state", "absent");
        wait_until("the station to go", || {
            switch.stations("--port p2").is_empty()
        });
        lab.plug(&b);
        assert_recovers(&a, &b);

        // This time the switch never sees the name missing.
        switch.process.signal(Signal::STOP);
        lab.sh("ip link del p2");
        lab.plug(&b);
        switch.process.signal(Signal::CONT);
        assert_recovers(&a, &b);
    });
    assert_eq!(lab.link("p2")["promiscuity"], 1);
    switch.stop();
}

test_drivers!(a_restart_after_sigkill_just_works: Packet, Xdp, Socket, Tap);
fn a_restart_after_sigkill_just_works(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto, driver]);
    for _ in 0..3 {
        let switch = lab.start("");
        assert_recovers(&a, &b);
        switch.process.signal(Signal::KILL);
        assert_eq!(switch.process.wait().status, None);
    }
    wait_until("the kernel to tidy up", || {
        let links = lab.run("ip -json -details link").json();
        let mut links = links.as_array().unwrap().iter();
        links.all(|link| link["promiscuity"] == 0 && link["xdp"].is_null())
    });
}
