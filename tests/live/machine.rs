//! The machine that the switch runs on: its IP stack, and its names and kinds of interface.

use std::time::Duration;

use crate::harness::frames::{BROADCAST, Frame, Mac, numbered, text};
use crate::harness::{
    Driver, Host, Lab, Signal, Wire, as_nobody, assert_carries, await_path, two_cores, wait_until,
};

/// The hardware addresses that answer an ARP request for 192.0.2.9.
fn arp_answers(host: &Host) -> Vec<String> {
    let (wire, fixed) = (host.wire(), [8, 6, 0, 1, 8, 0, 6, 4, 0, 1]);
    let ends = [
        &host.mac[..],
        &[192, 0, 2, host.number],
        &[0; 6],
        &[192, 0, 2, 9],
    ]
    .concat();
    wire.send(&[&BROADCAST[..], &host.mac, &fixed, &ends].concat());
    let frames = std::iter::from_fn(|| Some(wire.receive_within(Duration::from_millis(200))?.0));
    let source = |frame: Frame| text(Mac::try_from(&frame[6..12]).unwrap());
    frames
        .filter(|frame| frame[12..14] == [8, 6] && frame[21] == 2)
        .map(source)
        .collect()
}

#[track_caller]
fn await_answers(lab: &Lab, host: &Host, interfaces: &[&str]) {
    let mut wanted: Vec<_> = interfaces
        .iter()
        .map(|name| lab.link(name)["address"].as_str().unwrap().to_owned())
        .collect();
    wanted.sort();
    wait_until(&format!("{interfaces:?} to answer"), || {
        let mut answers = arp_answers(host);
        answers.sort();
        answers == wanted
    });
}

test_drivers!(the_stack_is_kept_off_a_port_until_the_machine_uses_it_or_the_switch_dies: Packet, Socket);
fn the_stack_is_kept_off_a_port_until_the_machine_uses_it_or_the_switch_dies(driver: Driver) {
    // Without `CAP_BPF`, netfilter does the work.
    for capabilities in [
        ",+net_raw,+net_admin,+bpf,+dac_override",
        ",+net_raw,+net_admin,+dac_override",
    ] {
        let lab = lab!("setpriv", "ping");
        let a = lab.host(driver);
        lab.sh("ip tuntap add t0 mode tap; ip address add 192.0.2.9/24 dev t0; ip link set t0 up");
        let mut switch = lab.launch(&format!(
            "{} run {} tap:t0",
            as_nobody(&lab, capabilities),
            a.argument()
        ));
        await_answers(&lab, &a, &["t0"]);
        assert!(!switch.process.log().contains("warning"));
        a.go_online();

        for (change, answers, works) in [
            (
                "address add 198.18.0.1/24 dev p1",
                &["t0", "p1"][..],
                "ip address add 198.18.0.2/24 dev eth0; ping -c 1 -w 15 198.18.0.1",
            ),
            ("address flush dev p1", &["t0"], "ping -c 1 -w 15 192.0.2.9"),
            ("link add upper link p1 type macvlan", &["t0", "p1"], ":"),
            ("link del upper", &["t0"], ":"),
        ] {
            lab.sh(&format!("ip {change}"));
            await_answers(&lab, &a, answers);
            a.sh(&format!("ip neighbour flush dev eth0; {works}"));
        }
        switch.process.await_log("p1 has the address 198.18.0.1");
        lab.sysctl("net/ipv6/conf/p1/disable_ipv6", "0");
        lab.sh("ip address add fe80::9/64 dev p1 nodad");
        a.sh("ping -c 1 -w 15 fe80::9%eth0");
        await_answers(&lab, &a, &["t0"]);

        switch.process.signal(Signal::KILL);
        await_answers(&lab, &a, &["p1"]);
    }
}

#[test]
fn a_member_of_a_bridge_is_named_whenever_it_joins() {
    let lab = lab!();
    lab.hosts([Driver::Packet, Driver::Xdp]);
    lab.sh(
        "ip link add early type bridge; ip link add late type bridge; ip link set p1 master early",
    );
    let mut switch = lab.start("");
    assert!(
        switch
            .process
            .log()
            .contains("p1 is still a member of early")
    );
    lab.sh("ip link set p2 master late");
    switch.process.await_log("p2 is still a member of late");
}

#[test]
fn an_interface_is_one_port_under_any_of_its_names() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let longest = "n".repeat(127);
    let name = || {
        lab.sh(&format!(
            "ip link property add dev p1 altname {longest} altname short"
        ))
    };
    name();
    lab.sh("ip tuntap add t0 mode tap; ip link property add dev t0 altname the-tap-device-by-a-long-name");
    lab.run("guira run p1 short")
        .fails(1, &["p1 and short are the same interface"]);
    lab.run("guira run tap:a-new-name-that-is-too-long")
        .fails(1, &["at most 15 bytes"]);
    let switch = lab.launch(&format!(
        "guira run {longest} p2 tap:the-tap-device-by-a-long-name"
    ));
    assert_carries(&a.wire(), &[&b.wire()], &numbered(a.mac, b.mac, 5));
    assert_eq!(switch.ask("show ports")["ports"][0]["interface"], longest);
    for other in ["p1", "xdp:short", "t0"] {
        lab.run(&format!("guira port add {other}"))
            .fails(1, &["the same interface"]);
    }
    lab.sh("ip link del p1");
    lab.plug(&a);
    name();
    await_path(&a, &b);
}

#[test]
fn a_tap_device_has_a_queue_for_each_worker_unless_it_was_made_with_one() {
    let lab = lab!();
    let a = lab.host(Driver::Auto);
    lab.sh("ip tuntap add multi mode tap multi_queue; ip tuntap add single mode tap");
    for cores in [
        two_cores(),
        two_cores().split(',').next().unwrap().to_owned(),
    ] {
        let switch = lab.launch(&format!(
            "guira run p1 tap:multi tap:single tap:made --cores {cores}"
        ));
        let workers = cores.split(',').count();
        for (name, queues) in [("multi", workers), ("single", 1), ("made", workers)] {
            switch.await_port(name, "/state", "up");
            assert_eq!(
                switch.port(name)["workers"].as_array().unwrap().len(),
                queues
            );
            let (tap, host) = (Wire::open(&lab, name), a.wire());
            assert_carries(&host, &[&tap], &numbered(a.mac, BROADCAST, 20));
            assert_carries(
                &tap,
                &[&host],
                &numbered([2, 0, 0, 0, 9, name.as_bytes()[1]], a.mac, 20),
            );
            lab.run(&format!("guira run tap:{name} --control other.sock"))
                .fails(1, &["another program holds"]);
        }
        switch.stop();
    }
}
