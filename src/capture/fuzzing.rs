//! What `fuzz/` runs on capture files.

use std::io::{Cursor, Read, Write};

use super::{MAX_FRAME, Reader};

/// A few compressed bytes can hold any number of frames.
const MOST_FRAMES: usize = 10_000;

/// Gives seven bytes at a time, as a pipe might.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        (&mut self.0).take(7).read(buffer)
    }
}

fn frames(input: impl Read + Send + 'static, makes_up: bool) -> Vec<(u64, u32, Vec<u8>)> {
    let (mut frames, Ok(mut reader)) = (
        Vec::new(),
        Reader::from_read("in", Box::new(input), makes_up),
    ) else {
        return Vec::new();
    };
    while frames.len() < MOST_FRAMES && reader.refill().is_ok_and(|more| more) {
        for record in reader.records() {
            assert!(record.len <= record.wire_len.min(MAX_FRAME));
            let data = &reader.bytes()[record.start as usize..][..record.len as usize];
            frames.push((
                record.time.nanos(),
                record.wire_len,
                data[..data.len().min(64)].to_vec(),
            ));
        }
    }
    frames.truncate(MOST_FRAMES);
    frames
}

/// Returns the number of frames. Those of a plain file must not depend on how its bytes arrive.
pub fn run(input: &[u8]) -> usize {
    let whole = [false, true].map(|makes_up| frames(Cursor::new(input.to_vec()), makes_up));
    if super::compression::Compression::of(input).is_none() {
        assert_eq!(frames(Trickle(Cursor::new(input.to_vec())), true), whole[1]);
    }
    whole[1].len()
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn pcap(link_type: u32, packets: &[Vec<u8>]) -> Vec<u8> {
    let record = |(second, data): (u32, &Vec<u8>)| {
        [
            words(&[second, 0, data.len() as u32, data.len() as u32]),
            data.clone(),
        ]
        .concat()
    };
    let records = (1_700_000_000..).zip(packets).flat_map(record);
    words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link_type])
        .into_iter()
        .chain(records)
        .collect()
}

fn pcapng(link_type: u32, packets: &[Vec<u8>]) -> Vec<u8> {
    let block = |kind: u32, fields: &[u32], data: &[u8]| {
        let len = 12 + 4 * (fields.len() + data.len().div_ceil(4)) as u32;
        let mut block = [&words(&[kind, len])[..], &words(fields), data].concat();
        block.resize(len as usize - 4, 0);
        [block, words(&[len])].concat()
    };
    // The interface has a resolution and an offset for its times.
    let interface = block(
        1,
        &[link_type, 0, 0x0001_0009, 9, 0x0008_000e, 5, 0, 0],
        &[],
    );
    let packets = (0..)
        .zip(packets)
        .map(|(number, data)| match (number % 4, data.len() as u32) {
            (3, len) => block(3, &[len], data),
            (_, len) => block(6, &[0, number, 0, len, len], data),
        });
    [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]),
        interface,
    ]
    .into_iter()
    .chain(packets)
    .flatten()
    .collect()
}

/// The first frames of the shipped captures: in both formats, with each link type, and compressed.
pub fn seeds() -> Vec<Vec<u8>> {
    let files: [&[u8]; 2] = [
        include_bytes!("../../pcaps/office.pcap"),
        include_bytes!("../../pcaps/multicast.pcap"),
    ];
    let mut seeds = Vec::new();
    for file in files {
        let shipped: Vec<_> = frames(file, false)
            .into_iter()
            .take(8)
            .map(|(_, _, data)| data)
            .collect();
        let packets = |make: fn(&[u8]) -> Vec<u8>| {
            shipped.iter().map(|frame| make(frame)).collect::<Vec<_>>()
        };
        for (link_type, packets) in [
            (1, shipped.clone()),
            (0, packets(|frame| [&[2, 0, 0, 0], &frame[14..]].concat())),
            (101, packets(|frame| frame[14..].to_vec())),
            (
                113,
                packets(|frame| {
                    [&[0, 0, 0, 1, 0, 6], &frame[6..12], &[0, 0], &frame[12..]].concat()
                }),
            ),
            (
                276,
                packets(|frame| {
                    [
                        &frame[12..14],
                        &[0, 0, 0, 0, 0, 1, 0, 1, 0, 6],
                        &frame[6..12],
                        &[0, 0],
                        &frame[14..],
                    ]
                    .concat()
                }),
            ),
            (
                197,
                packets(|frame| [&[0; 8][..], &[2, 4, 0, 82, 0, 0, 0, 64, 0, 0], frame].concat()),
            ),
        ] {
            seeds.extend([pcap(link_type, &packets), pcapng(link_type, &packets)]);
        }
    }
    seeds.extend(compressed(&seeds[0]).expect("memory"));
    seeds
}

fn compressed(plain: &[u8]) -> std::io::Result<[Vec<u8>; 4]> {
    let (mut gzip, mut bzip2) = (Vec::new(), Vec::new());
    flate2::read::GzEncoder::new(plain, flate2::Compression::fast()).read_to_end(&mut gzip)?;
    bzip2::read::BzEncoder::new(plain, bzip2::Compression::fast()).read_to_end(&mut bzip2)?;
    let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
    lz4.write_all(plain)?;
    Ok([gzip, bzip2, lz4.finish()?, zstd::encode_all(plain, 1)?])
}

#[test]
fn every_seed_has_frames_and_damaged_ones_cause_no_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for seed in seeds() {
        assert!(run(&seed) > 0);
        for _ in 0..20 {
            let mut input = seed.clone();
            input[random.usize(..seed.len())] = random.u8(..);
            run(&input);
        }
    }
}
