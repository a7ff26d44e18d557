//! What a running switch tells its log and its service manager.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::harness::frames::{bpdu, numbered};
use crate::harness::{Driver, Lab, PATIENCE, Process, Signal, assert_carries, wait_until};
use crate::monitoring::{ADDRESS, http};

#[test]
fn flags_and_rust_log_choose_the_lines_that_are_logged() {
    let lab = lab!();
    let [a, _] = lab.hosts([Driver::Packet; 2]);
    for (command, wanted) in [
        ("guira run", &["port", "ready", "warning"][..]),
        ("guira run -q", &["warning"]),
        ("env RUST_LOG=warn guira run", &["warning"]),
        ("guira run -v", &["debug", "port", "ready", "warning"]),
    ] {
        let options = "p1 p2 --set port.p1.bpdu_guard=true --json";
        let mut switch = lab.spawn(&format!("exec {command} {options}"));
        wait_until("the switch to answer", || {
            assert!(!switch.has_ended(), "{}", switch.log());
            lab.run("guira show ports").status == Some(0)
        });
        a.wire().send(&bpdu(a.mac));
        switch.await_log("p1 sent a BPDU");
        switch.signal(Signal::TERM);
        let log = switch.wait().ok().err;
        let mut labels = vec!["debug", "port", "ready", "warning"];
        labels.retain(|label| log.lines().any(|l| l.starts_with(&format!("{label}: "))));
        assert_eq!(labels, wanted, "{command}\n{log}");
    }
}

#[test]
fn the_service_manager_hears_when_frames_flow_and_when_the_switch_stops() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Packet; 2]);
    let manager = UnixDatagram::bind(lab.folder.path("notify.sock")).unwrap();
    let hears = |state: &str, patience: Duration| {
        manager.set_read_timeout(Some(patience)).unwrap();
        let mut message = [0; 4096];
        while let Ok(len) = manager.recv(&mut message) {
            let text = String::from_utf8_lossy(&message[..len]);
            if text.lines().any(|line| line == state) {
                return true;
            }
        }
        false
    };
    let (run, moment) = (
        "exec env NOTIFY_SOCKET=$PWD/notify.sock guira run",
        Duration::from_millis(10),
    );
    lab.run(&format!("{run} p1 p9")).fails(1, &["p9"]);
    assert!(!hears("READY=1", moment), "a failed start was announced");

    let (sender, receiver) = (a.wire(), b.wire());
    let switch = lab.spawn(&format!("{run} p1 p2"));
    assert!(hears("READY=1", PATIENCE), "READY=1 never came");
    assert_carries(&sender, &[&receiver], &numbered(a.mac, b.mac, 1));
    lab.sh("guira show ports");
    assert!(!hears("STOPPING=1", moment));
    switch.signal(Signal::TERM);
    assert!(hears("STOPPING=1", PATIENCE), "STOPPING=1 never came");
    switch.wait().ok();
}

/// Starts a switch on p1 and p2, then fills the pipe that is its standard error.
fn with_full_log(lab: &Lab) -> (Process, File) {
    lab.sh("ip link set lo up; mkfifo log");
    let mut pipe = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(lab.folder.path("log"))
        .unwrap();
    let switch = lab.spawn(&format!("exec guira run p1 p2 --metrics {ADDRESS} 2> log"));
    let mut log = Vec::new();
    wait_until("the switch to be ready", || {
        let _ = pipe.read_to_end(&mut log);
        String::from_utf8_lossy(&log).contains("ready:")
    });
    while pipe.write(b"\n").is_ok() {}
    (switch, pipe)
}

/// Leaves the switch time to block on its log, then checks that it still answers.
fn assert_answers(lab: &Lab) {
    std::thread::sleep(Duration::from_millis(300));
    for command in ["show stats", "show ports"] {
        let status = lab.run(&format!("timeout 10 guira {command}")).status;
        assert_eq!(status, Some(0), "`{command}` got no answer");
    }
    assert!(http(lab, "GET /metrics").1.contains("guira_port_up"));
}

#[test]
fn a_link_that_flaps_under_a_full_log_holds_up_no_query() {
    let lab = lab!();
    let [a, _] = lab.hosts([Driver::Packet; 2]);
    let _running = with_full_log(&lab);
    a.sh("ip link set eth0 down; ip link set eth0 up");
    assert_answers(&lab);
}

#[test]
fn a_port_that_is_added_under_a_full_log_holds_up_no_query() {
    let lab = lab!();
    lab.hosts([Driver::Packet; 3]);
    let (_switch, mut pipe) = with_full_log(&lab);
    let mut adding = lab.spawn("exec guira port add p3");
    wait_until("p3 to be opened", || lab.link("p3")["promiscuity"] == 1);
    assert_answers(&lab);
    wait_until("the command to end once the log is read", || {
        let _ = pipe.read_to_end(&mut Vec::new());
        adding.has_ended()
    });
    adding.wait().ok();
}
