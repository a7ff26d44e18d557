//! Captures as people have them: compressed, in parts, of other link types, and with any times.

use etherparse::PacketBuilder;

use crate::pcap::{Packet, SECOND, decode, encode, packet};
use crate::support::{Folder, needs_program, number};

/// What leaves each port, which two runs share only if they switched the same frames in the same order.
fn switched(folder: &Folder, command: &str) -> Vec<Vec<u8>> {
    folder.run(&format!("rm -rf out; {command} --out out")).ok();
    (0..4)
        .map(|port| folder.read(&format!("out/p{port}.pcap")))
        .collect()
}

#[test]
fn every_compression_is_read_whole_joined_or_cut() {
    let folder = Folder::new();
    folder
        .run("guira gen --frames 20000 --addresses random --out in")
        .ok();
    let plain = switched(&folder, "guira replay in");
    for program in ["gzip", "xz", "bzip2 -1", "lz4 -B4"] {
        if !needs_program(program.split(' ').next().unwrap()) {
            continue;
        }
        let two_streams = format!(
            "(head -c 70001 in | {program} -c; tail -c +70002 in | {program} -c) > packed; guira replay packed"
        );
        assert!(switched(&folder, &two_streams) == plain, "{program}");
        let cut = folder.run(&format!(
            "{program} -c in > packed; truncate -s -200 packed; guira replay - --json < packed"
        ));
        assert!(cut.err.contains("kept the"), "{program}: {}", cut.err);
        assert!(
            (1..20_000).contains(&number(&cut.json(), "/frames")),
            "{program}"
        );
    }
}

#[test]
fn the_parts_of_a_capture_are_switched_as_the_whole_is() {
    let folder = Folder::new();
    folder
        .run("guira gen --hosts 6 --frames 1200 --out whole; mkdir ring; echo notes > ring/README")
        .ok();
    // A shell puts part 10 before part 2.
    for (number, part) in decode(&folder.read("whole")).chunks(100).enumerate() {
        folder.write(&format!("ring/in.pcap{number}"), encode(part));
    }
    let whole = switched(&folder, "gzip ring/in.pcap3; guira replay whole");
    for command in [
        "guira replay --concat ring/in*",
        "guira replay ring",
        "ls -v ring/in* | xargs zcat -f | guira replay -",
    ] {
        assert!(switched(&folder, command) == whole, "{command}");
    }
    for unfinished in ["touch ring/in.pcap12", "head -c 10 whole > ring/in.pcap12"] {
        for input in ["ring", "--concat ring/in*", "--concat whole ring/in.pcap12"] {
            assert!(
                switched(&folder, &format!("{unfinished}; guira replay {input}")) == whole,
                "{input}"
            );
        }
    }
    std::fs::remove_file(folder.path("ring/in.pcap12")).unwrap();
    assert!(
        folder
            .run("guira replay ring/in*")
            .ok()
            .out
            .contains("--concat")
    );
    let analysis = |input: &str| {
        let mut analysis = folder.run(&format!("guira analyze {input} --json")).json();
        analysis
            .as_object_mut()
            .unwrap()
            .retain(|_, value| !value.is_string());
        analysis
    };
    assert!(
        analysis("ring") == analysis("whole") && analysis("--concat ring/in*") == analysis("whole")
    );
}

fn with_link_type(link_type: u16, packets: &[Vec<u8>]) -> Vec<u8> {
    let packets: Vec<_> = (1..)
        .zip(packets)
        .map(|(second, data)| Packet::whole(second * SECOND, data.clone()))
        .collect();
    let mut file = encode(&packets);
    file[20..22].copy_from_slice(&link_type.to_le_bytes());
    file
}

/// Unicast both ways, a group and a broadcast in IPv4, and the first three in IPv6.
fn ip_packets() -> Vec<Vec<u8>> {
    let ends = [
        ["192.0.2.1", "192.0.2.2"],
        ["192.0.2.2", "192.0.2.1"],
        ["192.0.2.1", "239.129.2.3"],
        ["192.0.2.1", "192.0.2.255"],
        ["2001:db8::1", "2001:db8::2"],
        ["2001:db8::2", "2001:db8::1"],
        ["2001:db8::1", "ff05::1:3"],
    ];
    let packet = |[from, to]: [&str; 2]| {
        use std::net::IpAddr::{V4, V6};
        let packet = match (from.parse().unwrap(), to.parse().unwrap()) {
            (V4(from), V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 9),
            (V6(from), V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 9),
            _ => unreachable!(),
        };
        let mut bytes = Vec::new();
        packet
            .udp(4000, 4000)
            .write(&mut bytes, from.as_bytes())
            .unwrap();
        bytes
    };
    ends.map(packet).into()
}

const IP_FIELDS: &str = "-Y 'ip or ipv6' -T fields -e frame.time_epoch -e ip.src -e ip.dst -e ip.len -e ip.checksum -e ipv6.src -e ipv6.dst \
                         -e ipv6.plen -e tcp.checksum -e tcp.payload -e udp.checksum -e udp.payload -e icmp.checksum -e icmpv6.checksum";

/// Converts a capture, and checks with tshark that it has the same IP packets. Returns how many.
#[track_caller]
pub fn assert_converts(folder: &Folder, path: &str) -> usize {
    folder.write(
        "all.toml",
        "[[mirror]]\ndirection = 'in'\nfile = 'converted.pcap'",
    );
    let screen = folder
        .run(&format!(
            "guira replay '{path}' --as-ethernet --config all.toml"
        ))
        .ok()
        .out;
    assert!(screen.contains("made up"), "{screen}");
    let [original, converted] = [path, "converted.pcap"].map(|file| {
        folder
            .run(&format!("tshark -n -r '{file}' {IP_FIELDS}"))
            .ok()
            .out
    });
    assert_eq!(original, converted, "{path}");
    original.lines().count()
}

#[test]
fn other_link_types_get_ethernet_headers_around_the_same_ip_packets() {
    if !needs_program("tshark") {
        return;
    }
    const REAL: [u8; 6] = [2, 0, 0, 0, 0, 7];
    let folder = Folder::new();
    for link_type in [0, 1, 101, 108, 113, 276] {
        let wrap = |packet: &Vec<u8>| {
            let (kind, family): (&[u8], u32) = if packet[0] >> 4 == 4 {
                (&[8, 0], 2)
            } else {
                (&[0x86, 0xdd], 24)
            };
            let header = match link_type {
                0 => family.to_le_bytes().into(),
                1 => [&[0; 12], kind].concat(),
                101 => Vec::new(),
                108 => family.to_be_bytes().into(),
                113 => [&[0, 0, 0, 1, 0, 6][..], &REAL, &[0, 0], kind].concat(),
                _ => [kind, &[0, 0, 0, 0, 0, 1, 0, 1, 0, 6], &REAL, &[0, 0]].concat(),
            };
            [header, packet.clone()].concat()
        };
        folder.write(
            "in",
            with_link_type(
                link_type,
                &ip_packets().iter().map(wrap).collect::<Vec<_>>(),
            ),
        );
        let refusal = folder.run("guira replay in");
        assert!((refusal.out + &refusal.err).contains("--as-ethernet"));
        assert_eq!(assert_converts(&folder, "in"), 7);
        let frames = decode(&folder.read("converted.pcap"));
        let (to, from) = (
            |n: usize| &frames[n].data[..6],
            |n: usize| &frames[n].data[6..12],
        );
        assert_eq!(
            [to(2), to(3), to(6)],
            [[1, 0, 0x5e, 1, 2, 3], [0xff; 6], [0x33, 0x33, 0, 1, 0, 3]]
        );
        assert!(to(1) == from(0) && to(5) == from(4) && from(0)[0] & 3 == 2);
        assert!(if link_type > 108 {
            from(1) == REAL
        } else {
            from(1) == to(0) && from(1) != from(0)
        });
    }
}

#[test]
fn pcapng_output_has_the_same_frames_in_time_order_with_any_number_of_workers() {
    if !needs_program("editcap") {
        return;
    }
    let folder = Folder::new();
    folder.run("guira gen --frames 50000 --out in").ok();
    let one = switched(&folder, "guira replay in");
    folder
        .run("guira replay in --out ng --out-format pcapng --workers 2")
        .ok();
    for (port, wanted) in one.iter().enumerate() {
        folder
            .run(&format!("editcap -F nsecpcap ng/p{port}.pcapng back"))
            .ok();
        let frames = decode(&folder.read("back"));
        assert!(frames.is_sorted_by_key(|frame| frame.time) && frames == decode(wanted));
    }
}

#[test]
fn a_loop_ends_with_the_clock_and_a_time_that_pcap_cannot_hold_is_reported() {
    let folder = Folder::new();
    folder.write(
        "in",
        encode(&[packet(0, 1, 2), packet(1_700_000_000 * SECOND, 2, 1)]),
    );
    for options in [
        "",
        "--workers 2",
        "--set stp.enabled=true --set multicast.querier=true",
        "--state state",
    ] {
        let ran = folder.run(&format!("timeout 60 guira replay in --loop 6 {options}"));
        ran.fails(1, &["2262", "--loop 3"]);
    }
    assert!(
        folder
            .run("guira replay in --loop 2 --out out")
            .err
            .contains("--out-format pcapng")
    );
    assert_eq!(
        folder
            .run("guira replay in --loop 3 --out out --out-format pcapng")
            .ok()
            .err,
        ""
    );
}
