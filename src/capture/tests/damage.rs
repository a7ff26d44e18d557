//! Inputs that are cut short, corrupt or no captures at all.

use std::sync::Arc;

use super::*;

#[test]
fn a_cut_record_is_a_warning_with_its_offset() {
    let file = plain_pcap(3);
    for len in 177..file.len() {
        let outcome = read(&file[..len]);
        assert_eq!((outcome.frames.len(), outcome.error.as_str()), (2, ""));
        assert_mentions(
            &outcome.warnings[0],
            &["in.cap", "byte 176;", "2 whole frames"],
        );
    }
    let file = varied_pcapng();
    let outcome = read(&file[..file.len() - 1]);
    assert_eq!(outcome.frames.len(), 5);
    assert_mentions(
        &outcome.warnings[0],
        &[&format!("byte {};", file.len() - 64)],
    );
}

#[test]
fn a_cut_compressed_stream_is_a_warning() {
    let file = plain_pcap(10_000);
    for packed in [gzip(&file), zstd(&file)] {
        for len in [packed.len() / 2, packed.len() - 1] {
            let outcome = read(&packed[..len]);
            assert_eq!(outcome.error, "");
            assert!(outcome.frames.len() > 1000);
            assert_mentions(&outcome.warnings[0], &["in.cap", "decompressed"]);
        }
    }
}

#[test]
fn a_bad_gzip_checksum_is_an_error_after_the_frames() {
    let mut file = gzip(&plain_pcap(3));
    let checksum = file.len() - 8;
    file[checksum] ^= 1;
    let outcome = read(&file);
    assert_eq!(outcome.frames.len(), 3);
    assert_mentions(&outcome.error, &["in.cap", "gzip", "checksum"]);
}

#[test]
fn a_huge_zstd_window_is_refused() {
    let one_gibibyte_window = [0x28, 0xb5, 0x2f, 0xfd, 0, 20 << 3, 1, 0, 0];
    assert_mentions(&read(&one_gibibyte_window).error, &["memory", "--long=31"]);
}

#[test]
fn frames_before_corruption_come_before_the_error() {
    let outcome = read(&[plain_pcap(2), words(Little, &[0, 0, MAX_FRAME + 1, 60])].concat());
    assert_eq!(outcome.frames.len(), 2);
    assert_mentions(
        &outcome.error,
        &["in.cap", "byte 176:", "262145", "editcap"],
    );

    let sound = [
        section(Big),
        interface(Big, 1, 0, &[]),
        enhanced(Big, 0, 0, 60, &[]),
    ]
    .concat();
    for (bad, cause) in [
        (words(Big, &[6, 0, 0]), "impossible length 0"),
        (words(Big, &[6, 13, 0]), "impossible length 13"),
        (words(Big, &[6, 12, 12]), "impossible length 12"),
        (words(Big, &[6, 1 << 31, 0]), "limit"),
        (words(Big, &[5, 12, 16]), "differ"),
        (words(Big, &[1, 12, 12]), "interface description"),
        (words(Big, &[0x0a0d_0d0a, 12, 12]), "section header"),
        (
            block(Big, 6, &[words(Big, &[0, 0, 0, 1, 1])]),
            "does not fit",
        ),
        (enhanced(Big, 1, 0, 60, &[]), "interface 1"),
        (enhanced(Big, 0, 0, MAX_FRAME + 1, &[]), "262145"),
    ] {
        let outcome = read(&[sound.clone(), bad].concat());
        assert_eq!(outcome.frames.len(), 1);
        assert_mentions(&outcome.error, &["byte 140:", cause]);
    }
}

#[test]
fn what_is_no_capture_is_told_apart() {
    let cases: [(&[u8], &str); 7] = [
        (b"", "is empty"),
        (b"12:00:01.5 IP 10.0.0.1 > 10.0.0.2: ICMP\n", "is text"),
        (b"PK\x03\x04\x14", "unzip"),
        (b"\x7fELF\x02", "7f454c46"),
        (&plain_pcap(0)[..23], "inside the file header"),
        (&gzip(&plain_pcap(0))[..5], "inside the file header"),
        (&gzip(&gzip(&plain_pcap(0))), "twice"),
    ];
    for (file, cause) in cases {
        assert_mentions(&read(file).error, &["in.cap", cause]);
    }
    let folder = tempfile::tempdir().unwrap();
    for (name, cause) in [("", "no capture in it"), ("absent", "cannot open")] {
        let path = folder.path().join(name);
        let error = crate::capture::Capture::new(std::slice::from_ref(&path), false)
            .and_then(|capture| capture.open(&Arc::default()))
            .err()
            .unwrap();
        assert_mentions(&error.to_string(), &[path.to_str().unwrap(), cause]);
    }
}

#[test]
fn mutated_and_cut_files_end_without_a_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let pcapng = varied_pcapng();
    let originals = [
        plain_pcap(4),
        gzip(&pcapng),
        zstd(&pcapng),
        pcapng.clone(),
        pcapng,
    ];
    let mut refused = 0;
    for original in originals.iter().cycle().take(5000) {
        let mut file = original.clone();
        for _ in 0..rng.usize(1..4) {
            let position = rng.usize(..file.len());
            file[position] = [0, 12, 16, 0xff, rng.u8(..)][rng.usize(..5)];
        }
        if rng.bool() {
            file.truncate(rng.usize(..file.len()));
        }
        refused += usize::from(!read(&file).error.is_empty());
    }
    assert!((500..4500).contains(&refused), "{refused} refused");
}
