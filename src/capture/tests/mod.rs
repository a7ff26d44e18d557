//! Builds captures byte by byte and reads them back, for the tests in the sibling files.

mod damage;
mod formats;
mod writing;

use std::io::{self, Cursor, Read, Write};

use super::compression::Input;
use super::order::ByteOrder::{self, Big, Little};
use super::{MAX_FRAME, Reader};

const SECOND: u64 = 1_000_000_000;
const MICRO: u32 = 0xa1b2_c3d4;
const NANO: u32 = 0xa1b2_3c4d;
const MODIFIED: u32 = 0xa1b2_cd34;

/// A frame whose every byte tells its position.
fn frame(len: usize) -> Vec<u8> {
    (0..len).map(|position| (position % 251) as u8).collect()
}

/// The low `width` bytes of `value`.
fn integer(order: ByteOrder, value: u64, width: usize) -> Vec<u8> {
    let mut bytes = value.to_le_bytes()[..width].to_vec();
    if order == Big {
        bytes.reverse();
    }
    bytes
}

fn words(order: ByteOrder, values: &[u32]) -> Vec<u8> {
    values
        .iter()
        .flat_map(|&value| integer(order, value.into(), 4))
        .collect()
}

fn halves(order: ByteOrder, values: [u16; 2]) -> Vec<u8> {
    values.map(|value| integer(order, value.into(), 2)).concat()
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// A pcap of frames with these captured and wire lengths; the nth is at n seconds and 7 ticks.
fn pcap(order: ByteOrder, magic: u32, snap_len: u32, link: u32, lengths: &[(u32, u32)]) -> Vec<u8> {
    let mut file = [
        words(order, &[magic]),
        halves(order, [2, 4]),
        words(order, &[0, 0, snap_len, link]),
    ]
    .concat();
    for (second, &(len, wire_len)) in (0..).zip(lengths) {
        file.extend(words(order, &[second, 7, len, wire_len]));
        if magic == MODIFIED {
            file.extend([0xee; 8]);
        }
        file.extend(frame(len as usize));
    }
    file
}

/// Builds a pcap of `count` records of 76 bytes, after the header's 24.
fn plain_pcap(count: usize) -> Vec<u8> {
    pcap(Little, MICRO, 65535, 1, &vec![(60, 60); count])
}

fn block(order: ByteOrder, kind: u32, parts: &[Vec<u8>]) -> Vec<u8> {
    let body = padded(&parts.concat());
    let length = body.len() as u32 + 12;
    [words(order, &[kind, length]), body, words(order, &[length])].concat()
}

fn option(order: ByteOrder, code: u16, value: &[u8]) -> Vec<u8> {
    [halves(order, [code, value.len() as u16]), padded(value)].concat()
}

fn section(order: ByteOrder) -> Vec<u8> {
    block(
        order,
        0x0a0d_0d0a,
        &[
            words(order, &[0x1a2b_3c4d]),
            halves(order, [1, 0]),
            vec![0xff; 8],
        ],
    )
}

fn interface(order: ByteOrder, link: u16, snap_len: u32, options: &[Vec<u8>]) -> Vec<u8> {
    block(
        order,
        1,
        &[
            halves(order, [link, 0]),
            words(order, &[snap_len]),
            options.concat(),
        ],
    )
}

fn enhanced(
    order: ByteOrder,
    interface: u32,
    ticks: u64,
    len: u32,
    options: &[Vec<u8>],
) -> Vec<u8> {
    let header = words(
        order,
        &[interface, (ticks >> 32) as u32, ticks as u32, len, len],
    );
    block(
        order,
        6,
        &[header, padded(&frame(len as usize)), options.concat()],
    )
}

/// Two sections with every kind of packet block and clock: six Ethernet frames and one other.
fn varied_pcapng() -> Vec<u8> {
    let offset = |order, seconds: i64| option(order, 14, &integer(order, seconds as u64, 8));
    [
        section(Little),
        interface(Little, 1, 50, &[]),
        interface(Little, 113, 0, &[]),
        interface(
            Little,
            1,
            0,
            &[option(Little, 9, &[12]), offset(Little, -1)],
        ),
        enhanced(Little, 0, 5, 41, &[option(Little, 1, b"comment")]),
        block(Little, 0xbad, &[vec![9; 21]]),
        block(Little, 3, &[words(Little, &[70]), frame(50)]),
        enhanced(Little, 1, 6, 42, &[]),
        enhanced(Little, 2, 3_000_000_004_999, 43, &[]),
        section(Big),
        interface(Big, 1, 0, &[option(Big, 9, &[0x80 | 10]), offset(Big, 100)]),
        interface(Big, 1, 0, &[option(Big, 9, &[9])]),
        enhanced(Big, 0, 1024 + 512, 44, &[]),
        block(
            Big,
            2,
            &[halves(Big, [1, 77]), words(Big, &[1, 2, 45, 90]), frame(45)],
        ),
        block(Big, 3, &[words(Big, &[46]), frame(46)]),
    ]
    .concat()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// Everything that a reader returned for one input.
#[derive(Debug, Default, PartialEq)]
struct Outcome {
    times: Vec<u64>,
    /// The captured and wire length of each frame.
    lengths: Vec<(u32, u32)>,
    interface_numbers: Vec<u32>,
    frames: Vec<Vec<u8>>,
    skipped: u64,
    interfaces: usize,
    warnings: Vec<String>,
    error: String,
}

impl Outcome {
    fn of(input: Input) -> Outcome {
        let mut outcome = Outcome::default();
        if let Err(error) =
            Reader::from_read("in.cap", input, false).and_then(|reader| outcome.drain(reader))
        {
            outcome.error = error.to_string();
        }
        outcome
    }

    fn drain(&mut self, mut reader: Reader) -> Result<(), super::ReadError> {
        while reader.refill()? {
            assert!(!reader.records().is_empty());
            for record in reader.records() {
                assert!(record.len <= record.wire_len.min(MAX_FRAME));
                self.times.push(record.time.nanos());
                self.lengths.push((record.len, record.wire_len));
                self.interface_numbers.push(record.interface.into());
                self.frames
                    .push(reader.bytes()[record.start as usize..][..record.len as usize].to_vec());
            }
        }
        assert!(!reader.refill()? && reader.records().is_empty());
        self.skipped = reader.findings().skipped;
        self.interfaces = reader.interfaces();
        self.warnings = reader.findings().warnings;
        Ok(())
    }
}

fn read(file: &[u8]) -> Outcome {
    Outcome::of(Box::new(Cursor::new(file.to_vec())))
}

/// Reads a file that must be sound and made of [`frame`]s.
#[track_caller]
fn read_sound(file: &[u8]) -> Outcome {
    let outcome = read(file);
    assert_eq!(outcome.error, "");
    assert_eq!(outcome.warnings, [""; 0]);
    assert!(outcome.frames.iter().all(|data| *data == frame(data.len())));
    outcome
}

#[track_caller]
fn assert_mentions(message: &str, parts: &[&str]) {
    for part in parts {
        assert!(message.contains(part), "{message:?} lacks {part:?}");
    }
}

/// Gives one byte a read, as the slowest pipe would.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(1).read(buffer)
    }
}
