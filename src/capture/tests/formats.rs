//! Sound captures, in every format and from every kind of input.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::*;

#[test]
fn every_pcap_variant_is_read() {
    for order in [Little, Big] {
        for (magic, fraction) in [(MICRO, 7000), (NANO, 7), (MODIFIED, 7000)] {
            let outcome = read_sound(&pcap(order, magic, 65535, 1, &[(60, 60), (61, 99)]));
            assert_eq!(outcome.times, [fraction, SECOND + fraction]);
            assert_eq!(outcome.lengths, [(60, 60), (61, 99)]);
            assert_eq!(outcome.interfaces, 1);
        }
    }
}

#[test]
fn any_snap_length_is_accepted() {
    for snap_len in [0, 20, u32::MAX] {
        let file = pcap(Little, MICRO, snap_len, 1, &[(96, 1514), (60, 0)]);
        assert_eq!(read_sound(&file).lengths, [(96, 1514), (60, 60)]);
    }
}

#[test]
fn other_link_types_are_refused_by_name() {
    for (link, name) in [
        (113, "SLL"),
        (276, "SLL2"),
        (101, "raw IP"),
        (105, "802.11"),
        (999, "999"),
    ] {
        let file = Cursor::new(pcap(Big, MICRO, 0, link, &[]));
        let refusal = Reader::from_read("in.cap", Box::new(file), false)
            .err()
            .unwrap();
        assert_mentions(
            &refusal.to_string(),
            &[
                "in.cap",
                name,
                if link == 105 || link == 999 {
                    "tcpdump -i eth0"
                } else {
                    "--as-ethernet"
                },
            ],
        );
    }
    let file = [
        section(Little),
        interface(Little, 1, 0, &[]),
        interface(Little, 113, 0, &[]),
        interface(Little, 127, 0, &[]),
        enhanced(Little, 1, 0, 60, &[]),
        enhanced(Little, 2, 0, 60, &[]),
    ];
    assert_mentions(
        &read(&file.concat()).error,
        &["SLL", "radiotap", "--as-ethernet"],
    );
}

#[test]
fn a_capture_may_hold_no_packets() {
    let idle = [section(Big), interface(Big, 113, 0, &[])].concat();
    for file in [plain_pcap(0), section(Little), idle] {
        assert!(read_sound(&file).frames.is_empty());
    }
}

#[test]
fn pcapng_tracks_each_interface_and_section() {
    let outcome = read_sound(&varied_pcapng());
    let late = (1 << 32) + 2;
    assert_eq!(
        outcome.times,
        [
            5000,
            5000,
            2 * SECOND + 4,
            101 * SECOND + SECOND / 2,
            late,
            late
        ]
    );
    assert_eq!(
        outcome.lengths,
        [(41, 41), (50, 70), (43, 43), (44, 44), (45, 90), (46, 46)]
    );
    assert_eq!(outcome.interface_numbers, [0, 0, 2, 0, 1, 0]);
    assert_eq!((outcome.skipped, outcome.interfaces), (1, 3));
}

#[test]
fn a_time_past_the_clock_s_end_is_reported() {
    const LAST: u64 = i64::MAX as u64;
    for (resolution, time) in [(0, LAST), (0x80, LAST), (100, 0), (0xff, 0)] {
        let description = interface(Big, 1, 0, &[option(Big, 9, &[resolution])]);
        let file = [
            section(Big),
            description,
            enhanced(Big, 0, 1 << 63, 60, &[]),
        ];
        let outcome = read(&file.concat());
        assert_eq!(outcome.times, [time]);
        assert_eq!(
            outcome
                .warnings
                .iter()
                .any(|warning| warning.contains("2262")),
            time == LAST
        );
    }
}

#[test]
fn useless_blocks_longer_than_the_buffer_stream_past() {
    let file = [
        section(Big),
        interface(Big, 1, 0, &[]),
        interface(Big, 220, 0, &[]),
        block(Big, 0xbad, &[vec![6; 3 << 20]]),
        enhanced(Big, 1, 0, 2 << 20, &[]),
        enhanced(Big, 0, 0, 60, &[]),
    ]
    .concat();
    let outcome = read_sound(&file);
    assert_eq!((outcome.frames.len(), outcome.skipped), (1, 1));
    assert_mentions(&read(&file[..2 << 20]).warnings[0], &["byte 68;"]);
}

#[test]
fn a_declared_check_sequence_is_stripped() {
    let lengths = [(64, 64), (62, 64), (30, 64), (2, 2)];
    let declared = read_sound(&pcap(Little, MICRO, 0, 0x2400_0001, &lengths));
    assert_eq!(declared.lengths, [(60, 60), (60, 60), (30, 60), (0, 0)]);
    assert_eq!(
        read_sound(&pcap(Little, MICRO, 0, 0x2000_0001, &lengths)).lengths,
        lengths
    );

    for order in [Little, Big] {
        let flags = |bytes: u32| {
            [
                option(order, 1, b"odd"),
                option(order, 2, &words(order, &[bytes << 5 | 1])),
            ]
        };
        let file = [
            section(order),
            interface(order, 1, 0, &[option(order, 13, &[32])]),
            interface(order, 1, 0, &[option(order, 13, &[4])]),
            enhanced(order, 0, 0, 64, &[]),
            enhanced(order, 1, 0, 64, &flags(0)),
            enhanced(order, 1, 0, 62, &flags(2)),
        ];
        assert_eq!(read_sound(&file.concat()).lengths, [(60, 60); 3]);
    }
}

#[test]
fn tiny_and_offload_frames_are_accepted() {
    let lengths = [0, 14, 42, 70_000, MAX_FRAME, 60, MAX_FRAME].map(|len| (len, len));
    assert_eq!(
        read_sound(&pcap(Little, NANO, 65535, 1, &lengths)).lengths,
        lengths
    );
    let packets = lengths
        .map(|(len, _)| enhanced(Little, 0, 0, len, &[]))
        .concat();
    let file = [section(Little), interface(Little, 1, 0, &[]), packets];
    assert_eq!(read_sound(&file.concat()).lengths, lengths);
}

#[test]
fn compressed_members_and_frames_are_joined() {
    let file = plain_pcap(5000);
    let (front, back) = file.split_at(1001);
    let skippable = words(Little, &[0x184d_2a53, 4, 0]);
    let expected = read_sound(&file);
    assert_eq!(expected.frames.len(), 5000);
    assert_eq!(
        read(&[gzip(front), gzip(&[]), gzip(back)].concat()),
        expected
    );
    assert_eq!(
        read(&[skippable, zstd(front), zstd(back)].concat()),
        expected
    );
}

#[test]
fn one_byte_reads_change_nothing() {
    for plain in [pcap(Big, MODIFIED, 0, 1, &[(60, 60); 9]), varied_pcapng()] {
        for file in [gzip(&plain), zstd(&plain), plain.clone()] {
            assert_eq!(
                Outcome::of(Box::new(Trickle(Cursor::new(file)))),
                read_sound(&plain)
            );
        }
    }
}

#[test]
fn an_open_pipe_yields_each_record_as_it_arrives() {
    let file = plain_pcap(2);
    let (output, mut input) = io::pipe().unwrap();
    input.write_all(&file[..110]).unwrap();
    let mut reader = Reader::from_read("pipe", Box::new(output), false).unwrap();
    assert!(reader.refill().unwrap());
    assert_eq!(reader.records().len(), 1);
    input.write_all(&file[110..]).unwrap();
    assert!(reader.refill().unwrap());
    drop(input);
    assert!(!reader.refill().unwrap());
}

#[test]
fn the_name_is_ignored_and_progress_counts_raw_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("misnamed.pcapng.zst");
    let file = gzip(&plain_pcap(100));
    std::fs::write(&path, &file).unwrap();
    let progress = Arc::new(AtomicU64::new(0));
    let mut outcome = Outcome::default();
    outcome
        .drain(Reader::open(&path, &[], false, Arc::clone(&progress)).unwrap())
        .unwrap();
    assert_eq!(outcome.frames.len(), 100);
    assert_eq!(progress.load(Ordering::Relaxed), file.len() as u64);
}
