//! The options that `guira replay` shares with tcpreplay, judged by what each puts on a veth.

use std::time::{Duration, Instant};

use etherparse::{PacketBuilder, SlicedPacket};

use crate::harness::frames::{BROADCAST, CUSTOMER_TAG, Frame, frame, station, tagged};
use crate::harness::{Driver, Lab, Wire};
use crate::pcap::{Packet, SECOND, encode};
use crate::support::Ran;

const FRAMES: usize = 40;
const LEN: usize = 250;

/// Both directions of an IPv4 and an IPv6 flow, some frames tagged.
fn conversations() -> Vec<Frame> {
    let frame = |serial: u8| {
        let (from, to) = (1 + serial % 2, 2 - serial % 2);
        let link = PacketBuilder::ethernet2(station(from.into()), station(to.into()));
        let packet = match serial % 4 {
            0 | 1 => link.ipv4([192, 0, 2, 50 * from], [192, 0, 2, 50 * to], 9),
            _ => link.ipv6([from; 16], [to; 16], 9),
        };
        let (packet, mut frame, tag) = (
            packet.udp(from.into(), to.into()),
            Vec::new(),
            if serial.is_multiple_of(5) { 4 } else { 0 },
        );
        let payload = vec![serial; LEN - tag - packet.size(0)];
        packet.write(&mut frame, &payload).unwrap();
        if tag > 0 {
            tagged(&frame, CUSTOMER_TAG, 7)
        } else {
            frame
        }
    };
    (0..FRAMES as u8).map(frame).collect()
}

/// The frames are a minute apart, so a run ends in time only if it heeds its pace.
fn write(lab: &Lab, frames: &[Frame], snap_len: usize) {
    let packet = |(minute, data): (u64, &Frame)| Packet {
        time: minute * 60 * SECOND,
        wire_len: data.len() as u32,
        data: data[..data.len().min(snap_len)].to_vec(),
    };
    lab.folder.write(
        "in.pcap",
        encode(&(1..).zip(frames).map(packet).collect::<Vec<_>>()),
    );
}

struct Sent {
    frames: Vec<Frame>,
    took: Duration,
    ran: Ran,
}

/// Guira's run, and then tcpreplay's.
fn both(lab: &Lab, wire: &Wire, own: &str, options: &str) -> [Sent; 2] {
    [&format!("guira replay {own}"), "tcpreplay"].map(|command| {
        let start = Instant::now();
        let ran = lab
            .spawn(&format!("exec {command} -i p1 {options} in.pcap"))
            .wait()
            .ok();
        let took = start.elapsed();
        let frames =
            std::iter::from_fn(|| Some(wire.receive_within(Duration::from_millis(100))?.0));
        Sent {
            frames: frames.collect(),
            took,
            ran,
        }
    })
}

#[test]
fn the_same_frames_arrive_and_no_sooner_than_the_pace_allows() {
    let lab = lab!("tcpreplay");
    let (wire, frames) = (lab.host(Driver::Auto).wire(), conversations());
    write(&lab, &frames, LEN);
    for (options, count, least_millis) in [
        ("--topspeed", FRAMES, 0),
        ("--pps 100", FRAMES, 380),
        ("--mbps 0.2", FRAMES, 380),
        ("--multiplier 6000", FRAMES, 380),
        ("--topspeed --limit 7", 7, 0),
        ("--topspeed --loop 3", 3 * FRAMES, 0),
        ("--topspeed --loop 0 --limit 150", 150, 0),
        ("--topspeed --loop 3 --loopdelay-ms 200", 3 * FRAMES, 400),
        ("--topspeed --loop 3 --preload-pcap", 3 * FRAMES, 0),
        ("-t -l 2 -L 70 -K", 70, 0),
        ("-p 100", FRAMES, 380),
        ("-M 0.2", FRAMES, 380),
        ("-x 6000", FRAMES, 380),
    ] {
        let [ours, theirs] = both(&lab, &wire, "", options);
        assert!(
            ours.frames == theirs.frames,
            "{options}: {} and {}",
            ours.frames.len(),
            theirs.frames.len()
        );
        assert!(
            ours.frames.iter().eq(frames.iter().cycle().take(count)),
            "{options}"
        );
        assert!(
            ours.took.min(theirs.took) >= Duration::from_millis(least_millis),
            "{options}"
        );
    }
}

#[test]
fn a_duration_ends_a_loop_and_statistics_are_printed_meanwhile() {
    let lab = lab!("tcpreplay");
    let (wire, frames) = (lab.host(Driver::Auto).wire(), conversations());
    write(&lab, &frames, LEN);
    let [ours, theirs] = both(&lab, &wire, "", "--pps 50 --loop 0 --duration 2 --stats 1");
    for sent in [&ours, &theirs] {
        assert!(
            sent.took >= Duration::from_secs(2) && (FRAMES..=102).contains(&sent.frames.len()),
            "{}",
            sent.frames.len()
        );
        assert!(
            sent.frames
                .iter()
                .zip(frames.iter().cycle())
                .all(|(got, wanted)| got == wanted)
        );
    }
    assert!(ours.ran.err.contains("sent: ") && theirs.ran.out.matches("Actual:").count() > 1);
}

#[test]
fn each_pass_gets_the_same_new_ip_addresses() {
    let lab = lab!("tcpreplay");
    let (wire, frames) = (lab.host(Driver::Auto).wire(), conversations());
    write(&lab, &frames, LEN);
    for options in ["", "--preload-pcap"] {
        let [ours, theirs] = both(
            &lab,
            &wire,
            "",
            &format!("--topspeed --loop 4 --unique-ip {options}"),
        );
        assert_eq!(
            ours.frames
                .iter()
                .collect::<std::collections::HashSet<_>>()
                .len(),
            4 * FRAMES
        );
        assert_eq!(ours.frames, theirs.frames, "{options}");
    }
}

#[test]
fn verbatim_sends_what_a_switch_would_drop() {
    let lab = lab!("tcpreplay");
    let host = lab.host(Driver::Auto);
    let wire = host.wire();
    let (own, reserved) = (station(1), |last| [0x01, 0x80, 0xc2, 0, 0, last]);
    let ends = [
        ([0; 6], own),
        (BROADCAST, own),
        (own, reserved(1)),
        (own, reserved(2)),
        (own, reserved(14)),
    ];
    let frames: Vec<_> = (0..)
        .zip(ends)
        .map(|(serial, (from, to))| frame(from, to, serial, 40))
        .collect();
    write(&lab, &frames, LEN);
    for sent in both(&lab, &wire, "--verbatim", "--topspeed") {
        assert_eq!(sent.frames, frames);
    }
    lab.run("guira replay in.pcap -i p1 -t")
        .fails(1, &["nothing left by p1", "--verbatim"]);
    lab.run("guira replay in.pcap -i p1 -p 20 --set multicast.querier=true")
        .fails(1, &["nothing left by p1"]);
    host.sh("ip link set eth0 down");
    lab.run("guira replay in.pcap -i p1 -t --verbatim")
        .fails(1, &["nothing left by p1", "lost"]);
}

#[test]
fn frames_that_the_capture_cut_are_sent_cut_padded_or_shortened() {
    const SNAP_LEN: usize = 96;
    let lab = lab!("tcpreplay");
    let (wire, frames) = (lab.host(Driver::Auto).wire(), conversations());
    write(&lab, &frames, SNAP_LEN);
    // tcpreplay pads with whatever is in its buffer.
    for (options, len) in [("-t", SNAP_LEN), ("-t --pktlen", LEN)] {
        let outline = |frame: &Frame| (frame.len(), frame[..SNAP_LEN].to_vec());
        for sent in both(&lab, &wire, "", options) {
            assert!(
                sent.frames
                    .iter()
                    .map(outline)
                    .eq(frames.iter().map(|frame| (len, frame[..SNAP_LEN].to_vec()))),
                "{options}"
            );
        }
    }
    lab.sh("guira replay in.pcap -i p1 -t --fixlen trunc");
    for original in &frames {
        let got = wire.receive();
        let packet = SlicedPacket::from_ethernet(&got).unwrap();
        let (Some(ip), Some(etherparse::TransportSlice::Udp(udp))) = (packet.net, packet.transport)
        else {
            panic!("{got:?}")
        };
        let sum = match ip {
            etherparse::NetSlice::Ipv4(ip) => udp
                .to_header()
                .calc_checksum_ipv4(&ip.header().to_header(), udp.payload()),
            etherparse::NetSlice::Ipv6(ip) => udp
                .to_header()
                .calc_checksum_ipv6(&ip.header().to_header(), udp.payload()),
            _ => panic!("{got:?}"),
        };
        assert_eq!((got.len(), udp.checksum()), (SNAP_LEN, sum.unwrap()));
        assert!(original[..SNAP_LEN].ends_with(udp.payload()) && !udp.payload().is_empty());
    }
}

#[test]
fn a_short_queue_loses_nothing_and_a_stalled_link_does_not_outlast_the_duration() {
    let lab = lab!("tcpreplay", "tc");
    let (wire, frames) = (lab.host(Driver::Auto).wire(), conversations());
    write(&lab, &frames, LEN);
    lab.sh("tc qdisc add dev p1 root tbf rate 2mbit burst 2k limit 3000");
    let [ours, theirs] = both(&lab, &wire, "--json", "-t -l 20");
    assert_eq!([ours.frames.len(), theirs.frames.len()], [20 * FRAMES; 2]);
    let port = &ours.ran.json()["ports"][1];
    assert_eq!([&port["tx"], &port["tx_dropped"]], [20 * FRAMES, 0]);

    lab.sh("tc qdisc replace dev p1 root tbf rate 8bit burst 2k limit 3000");
    let summary = lab
        .spawn("exec guira replay in.pcap -i p1 -t -l 0 --duration 0.2 --json")
        .wait()
        .json();
    let [sent, lost] = ["tx", "tx_dropped"].map(|key| summary["ports"][1][key].as_u64().unwrap());
    assert!(lost > 0 && sent + lost == summary["flooded"], "{summary}");
}
