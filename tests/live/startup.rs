//! Starting with little privilege, and being told the cause and the fix when it fails.

use crate::harness::frames::numbered;
use crate::harness::{Driver, as_nobody, assert_carries};

#[test]
fn missing_privilege_names_the_capabilities() {
    let lab = lab!("setpriv");
    lab.hosts([Driver::Auto; 2]);
    for (capabilities, ports, missing) in [
        ("", "p1 p2", "cap_net_raw"),
        ("", "socket:p1 socket:p2", "cap_net_raw"),
        (",+net_raw", "p1 tap:t0", "cap_net_admin"),
        (",+net_raw,+net_admin", "xdp:p1 p2", "cap_bpf"),
    ] {
        let guira = as_nobody(&lab, capabilities);
        lab.run(&format!("{guira} run {ports}"))
            .fails(1, &["sudo", "setcap", missing]);
    }
}

test_drivers!(the_documented_capabilities_suffice: Packet, Xdp, Socket);
fn the_documented_capabilities_suffice(driver: Driver) {
    let lab = lab!("setpriv");
    let [a, b] = lab.hosts([driver; 2]);
    let capabilities = match driver {
        Driver::Xdp => ",+net_raw,+net_admin,+bpf,+ipc_lock",
        _ => ",+net_raw,+net_admin",
    };
    let (guira, driver) = (as_nobody(&lab, capabilities), driver.name());
    let switch = lab.launch(&format!("{guira} run p1 p2 --driver {driver}"));
    assert_carries(&a.wire(), &[&b.wire()], &numbered(a.mac, b.mac, 50));
    let ports = lab.run(&format!("{guira} show ports --json")).json();
    assert_eq!(ports["ports"][1]["driver"], driver);
    assert_eq!(switch.stop()["frames"], 50);
}

#[test]
fn another_user_is_kept_from_the_control_socket() {
    let lab = lab!("setpriv");
    lab.hosts([Driver::Auto; 2]);
    let _switch = lab.start("");
    lab.run(&format!("{} show stats", as_nobody(&lab, "")))
        .fails(1, &["control.sock", "sudo"]);
}

#[test]
fn a_wrong_interface_is_named_and_the_others_are_left_alone() {
    let lab = lab!();
    lab.hosts([Driver::Auto; 2]);
    lab.sh("ip link set p1 down; ip tuntap add tun0 mode tun");
    let before = lab.sh("ip -details link show p1");
    for (port, phrases) in [
        ("p22", &["p22", "p2"][..]),
        ("tun0", &["tun0", "Ethernet"]),
        ("tap:p2", &["p2", "TAP"]),
    ] {
        lab.run(&format!("guira run p1 {port}")).fails(1, phrases);
        assert_eq!(lab.sh("ip -details link show p1"), before);
        assert!(!lab.folder.path("control.sock").exists());
    }
    lab.run("guira run p1 xdp:p1").fails(2, &["p1"]);
}

#[test]
fn a_core_that_is_not_allowed_is_named_with_those_that_are() {
    let lab = lab!("taskset");
    lab.hosts([Driver::Auto; 2]);
    let allowed = core_affinity::get_core_ids().unwrap()[0].id;
    let other = allowed + 1;
    let ran = lab.run(&format!(
        "taskset -c {allowed} guira run p1 p2 --cores {other}"
    ));
    ran.fails(
        1,
        &[&format!("core {other}"), &allowed.to_string(), "--cores"],
    );
}

#[test]
fn a_control_path_in_use_is_left_to_its_owner() {
    let lab = lab!();
    lab.hosts([Driver::Auto; 2]);
    let switch = lab.launch("guira run p1");
    lab.run("guira run p2")
        .fails(1, &["control.sock", "--control"]);
    assert_eq!(switch.ask("show ports")["ports"][0]["name"], "p1");

    lab.folder.write("notes", "precious");
    lab.run("guira run p2 --control notes")
        .fails(1, &["notes", "--control"]);
    assert_eq!(lab.folder.read("notes"), b"precious");
}
