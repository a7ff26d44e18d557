//! `guira replay --to`: a capture sent out of live interfaces.

use std::time::{Duration, Instant};

use crate::harness::frames::{Frame, frame, station};
use crate::harness::{Driver, Lab, Signal, wait_until};
use crate::pcap::{Packet, SECOND, decode, encode};
use crate::support::number;

/// Writes a conversation between two stations to `in.pcap`, with one frame at each time.
fn conversation(lab: &Lab, times: impl IntoIterator<Item = u64>) -> Vec<Frame> {
    let packet = |(serial, time): (u32, u64)| {
        let (from, to) = (station(100 + serial % 2), station(101 - serial % 2));
        let data = frame(from, to, serial, 60 + serial as usize * 7 % 1400);
        Packet {
            time,
            wire_len: data.len() as u32,
            data,
        }
    };
    let packets: Vec<_> = (0..).zip(times).map(packet).collect();
    lab.folder.write("in.pcap", encode(&packets));
    packets.into_iter().map(|packet| packet.data).collect()
}

test_drivers!(both_directions_reach_every_interface_in_order: Auto, Xdp, Socket);
fn both_directions_reach_every_interface_in_order(driver: Driver) {
    let lab = lab!();
    let [a, b] = lab.hosts([driver; 2]);
    let wires = [a.wire(), b.wire()];
    // An hour apart, so that only full speed ends in time.
    let frames = conversation(&lab, (0..3000).map(|n| n * 3600 * SECOND));
    let to = format!("--to {} --to {}", a.argument(), b.argument());
    let script = format!("guira replay in.pcap {to} --topspeed --loop 3 --json");
    assert_eq!(lab.run(&script).json()["frames"], 9000);
    for wire in wires {
        (0..3).for_each(|_| wire.expect(&frames));
        assert_eq!(wire.drain().len(), 0);
    }
}

test_drivers!(the_capture_waits_for_a_slow_link: Packet, Socket);
fn the_capture_waits_for_a_slow_link(driver: Driver) {
    let lab = lab!("tc");
    let host = lab.host(driver);
    lab.sh("tc qdisc add dev p1 root tbf rate 100mbit burst 20k limit 100m");
    let (wire, frames) = (host.wire(), conversation(&lab, [0; 10_000]));
    let to = host.argument();
    lab.sh(&format!("guira replay in.pcap --to {to} --topspeed"));
    // The shaper hands frames to whichever core is free, so their order is not the switch's doing.
    let mut got: Vec<_> = frames.iter().map(|_| wire.receive()).collect();
    got.sort_by(|a, b| a[14..18].cmp(&b[14..18]));
    assert!(got == frames);
}

#[test]
fn no_frame_leaves_before_its_time() {
    let lab = lab!();
    let wire = lab.host(Driver::Auto).wire();
    let frames = conversation(&lab, (0..21).map(|n| 1000 * SECOND + n * SECOND / 50));
    for (options, loops, gap) in [
        ("", 1, 20),
        ("--speed 0.5", 1, 40),
        ("--speed 2 --loop 2", 2, 10),
        ("--pps 40", 1, 25),
        ("--pps 200 --loop 3", 3, 5),
    ] {
        // Counted from before the start, so that a busy machine can only help.
        let (start, mut due) = (Instant::now(), Duration::ZERO);
        let replay = lab.spawn(&format!("exec guira replay in.pcap --to p1 {options}"));
        for _ in 0..loops {
            for (index, frame) in frames.iter().enumerate() {
                due += Duration::from_millis(if index == 0 { 0 } else { gap });
                assert_eq!(wire.receive(), *frame);
                assert!(start.elapsed() >= due, "{options}: frame {index}");
            }
        }
        replay.wait().ok();
        assert_eq!(wire.drain().len(), 0);
    }
}

#[test]
fn a_gap_of_years_is_capped_and_time_may_run_backwards() {
    let lab = lab!();
    let wire = lab.host(Driver::Auto).wire();
    let years = [1, 30, 2, 50].map(|year| year * 365 * 86_400 * SECOND);
    let (frames, start) = (conversation(&lab, years), Instant::now());
    lab.sh("guira replay in.pcap --to p1 --max-gap 0.2");
    assert!(start.elapsed() >= Duration::from_millis(400));
    wire.expect(&frames);
}

#[test]
fn answers_are_recorded_and_a_signal_ends_a_long_wait() {
    let lab = lab!();
    let host = lab.host(Driver::Auto);
    let (wire, frames) = (host.wire(), conversation(&lab, [0, 3600 * SECOND]));
    let replay = lab.spawn("exec guira replay in.pcap --to p1 --max-gap 3600 --out out --json");
    wire.expect(&frames[..1]);
    let answer = frame(host.mac, station(100), 0, 60);
    wire.send(&answer);
    wait_until("the answer to be written", || {
        lab.folder.read("out/p0.pcap").ends_with(&answer)
    });
    replay.signal(Signal::INT);
    let ran = replay.wait().fails(1, &["interrupted"]);
    assert_eq!(
        number(&serde_json::from_str(&ran.out).unwrap(), "/frames"),
        2
    );
    assert_eq!(decode(&lab.folder.read("out/p0.pcap")).len(), 1);
    assert_eq!(lab.link("p1")["promiscuity"], 0);
}

#[test]
fn a_dead_link_does_not_hold_the_capture() {
    let lab = lab!();
    let [alive, dead] = lab.hosts([Driver::Auto; 2]);
    dead.sh("ip link set eth0 down");
    let (wire, frames) = (alive.wire(), conversation(&lab, [0; 3000]));
    let summary = lab.run("guira replay in.pcap --to p1 --to p2 --topspeed --json");
    assert_eq!(
        summary.json()["ports"][2]["tx_dropped_by"]["link_down"],
        3000
    );
    wire.expect(&frames);
}
