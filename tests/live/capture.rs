//! `guira capture`.

use crate::harness::frames::{CUSTOMER_TAG, Frame, frame, numbered, tagged};
use crate::harness::{Driver, Lab, Process, Signal, assert_carries, wait_until};
use crate::pcap::{SECOND, decode};
use crate::support::number;

/// Starts a script around `guira capture`, and waits until that is recording.
fn record(lab: &Lab, script: &str) -> Process {
    let mut process = lab.spawn(script);
    process.await_log("capturing");
    process
}

fn recorded(lab: &Lab, file: &str) -> Vec<Frame> {
    let packets = decode(&lab.folder.read(file));
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(
        packets
            .iter()
            .all(|p| (p.time / SECOND).abs_diff(now) < 600)
    );
    packets.into_iter().map(|packet| packet.data).collect()
}

test_drivers!(each_direction_is_recorded_byte_for_byte: Packet, Xdp, Socket, Tap);
fn each_direction_is_recorded_byte_for_byte(driver: Driver) {
    let mut lab = lab!();
    lab.mtu = 9000;
    let [a, b] = lab.hosts([driver; 2]);
    let _switch = lab.start("");
    let captures = [("in", 2), ("out", 3), ("both", 5)].map(|(way, count)| {
        let options = format!("--direction {way} --count {count} -w {way}.pcap");
        record(&lab, &format!("exec guira capture --port p1 {options}"))
    });
    let inward = [60, 9000].map(|len| tagged(&frame(a.mac, b.mac, 0, len), CUSTOMER_TAG, 5));
    let outward = numbered(b.mac, a.mac, 3);
    let (left, right) = (a.wire(), b.wire());
    assert_carries(&left, &[&right], &inward);
    assert_carries(&right, &[&left], &outward);
    for capture in captures {
        capture.wait().ok();
    }
    assert_eq!(recorded(&lab, "in.pcap"), inward);
    assert_eq!(recorded(&lab, "out.pcap"), outward);
    assert_eq!(
        recorded(&lab, "both.pcap"),
        [&inward, &outward[..]].concat()
    );
}

#[test]
fn tcpdump_shows_frames_from_a_pipe_as_they_pass() {
    let lab = lab!("tcpdump", "ping");
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let _switch = lab.start("");
    let mut pipeline = record(&lab, "guira capture --port p2 -w - | tcpdump -lnr - >&2");
    a.go_online();
    b.go_online();
    a.sh("ping -c 1 -w 15 192.0.2.2");
    pipeline.await_log("192.0.2.1 > 192.0.2.2: ICMP echo request");
    pipeline.await_log("192.0.2.2 > 192.0.2.1: ICMP echo reply");
}

#[test]
fn four_captures_run_at_once_and_each_ending_leaves_a_whole_file() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("");
    let script = |port: &str, file: &str| format!("exec guira capture --port {port} -w {file}");
    let files = ["interrupted", "killed", "removed", "stopped"];
    let [interrupted, killed, removed, stopped] = files.map(|file| {
        let port = if file == "removed" { "p2" } else { "p1" };
        record(&lab, &script(port, file))
    });
    lab.run(&script("p1", "fifth")).fails(1, &["captures"]);
    let frames = numbered(a.mac, b.mac, 100);
    assert_carries(&a.wire(), &[&b.wire()], &frames);
    wait_until("the frames to be written", || {
        let whole = |file: &&str| lab.folder.read(file).len() == 24 + 100 * 76;
        files.iter().all(whole)
    });

    // A client that dies gives up its place, though no frame is sent to it.
    drop(killed);
    wait_until("a place for a capture", || {
        let fifth = lab.spawn(&script("p1", "fifth"));
        wait_until("an answer", || fifth.log().ends_with('\n'));
        fifth.log().contains("capturing")
    });
    interrupted.signal(Signal::INT);
    interrupted.wait().ok();
    switch.ask("port del p2");
    removed.wait().ok();
    switch.stop();
    stopped.wait().ok();
    for file in files {
        assert_eq!(recorded(&lab, file), frames, "{file}");
    }
}

#[test]
fn a_stalled_reader_misses_frames_and_forwarding_does_not() {
    const FRAMES: u32 = 30_000;
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("");
    let capture = record(&lab, "exec guira capture --port p1 -w slow.pcap --json");
    capture.signal(Signal::STOP);
    let frames: Vec<_> = (0..FRAMES).map(|n| frame(a.mac, b.mac, n, 1514)).collect();
    assert_carries(&a.wire(), &[&b.wire()], &frames);
    capture.signal(Signal::CONT);
    switch.ask("port del p1");
    let missed = number(&capture.wait().json(), "/missed") as usize;
    assert!(missed > 0);
    assert_eq!(recorded(&lab, "slow.pcap").len() + missed, frames.len());
}
