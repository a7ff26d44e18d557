//! Scripts of peers that keep the rules, from which the fuzzer starts.

use etherparse::PacketBuilder;

use crate::port::peer::script::{MEMORY_LEN, Step};

/// Where the frame is in the memory, behind its virtio-net header, and where the empty buffers start.
const FRAME: u64 = 0xa000;
const EMPTY: u64 = 0xb000;
const PACKED: u64 = 1 << 34;

fn bytes(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn write(at: u64, words: &[u64]) -> Vec<u8> {
    Step::Write.encode(at as u16, &bytes(words))
}

/// 300 bytes of TCP.
fn frame() -> Vec<u8> {
    let mut frame = Vec::new();
    let packet = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64);
    let written = packet.tcp(1, 2, 0, 512).write(&mut frame, &[7; 246]);
    written.expect("the payload fits");
    frame
}

fn run() -> Vec<u8> {
    Step::Run.encode(60, &[])
}

/// Rings of eight slots. The guest sends the frame to be cut: whole, as a chain, and through a table.
fn vhost(features: u64) -> Vec<u8> {
    let request = |request: u64, payload: &[u64], descriptor| {
        let len = (8 * payload.len() as u32).to_le_bytes();
        Step::Send.encode(
            descriptor,
            &[&bytes(&[1 << 32 | request])[..], &len, &bytes(payload)].concat(),
        )
    };
    let mut script = vec![
        vec![0],
        request(2, &[features], 0),
        request(5, &[1, 0, MEMORY_LEN, 0, 0], 1),
    ];
    for ring in [0, 1] {
        let at = ring << 12;
        script.extend([
            request(8, &[8 << 32 | ring], 0),
            request(9, &[ring, at, at + 0x400, at + 0x800, 0], 0),
            request(13, &[ring], 2),
            request(12, &[ring], 2),
        ]);
    }
    // The link is a split ring's next index, and a packed ring's id.
    let descriptor = |address, len: u64, flags: u64, link: u64| match features & PACKED {
        0 => [address, link << 48 | flags << 32 | len],
        _ => [address, (flags | 1 << 7) << 48 | link << 32 | len],
    };
    let chain = |link| {
        [
            descriptor(FRAME, 40, 1, link),
            descriptor(FRAME + 40, 272, 0, link),
        ]
    };
    let sent = [
        &[descriptor(FRAME, 312, 0, 0)][..],
        &chain(2),
        &[descriptor(0x2000, 32, 4, 3)],
    ]
    .concat();
    let empty: Vec<_> = (0..8)
        .map(|slot| descriptor(EMPTY + 256 * slot, 200, 2, slot))
        .collect();
    let header = [1, 1, 54, 0, 200, 0, 34, 0, 16, 0, 0, 0];
    script.extend([
        Step::Write.encode(FRAME as u16, &[&header[..], &frame()].concat()),
        write(0, empty.as_flattened()),
        write(0x1000, sent.as_flattened()),
        write(0x2000, chain(1).as_flattened()),
        // A split ring's available lists: flags, index and entries.
        write(
            0x800,
            &[0x0001_0000_0008_0000, 0x0005_0004_0003_0002, 0x0007_0006],
        ),
        write(0x1800, &[0x0001_0000_0003_0000, 3]),
        run(),
        run(),
    ]);
    script.concat()
}

fn memif_message(fields: &[u8], descriptor: u16) -> Vec<u8> {
    Step::Send.encode(descriptor, &[fields, &[0; 128][fields.len()..]].concat())
}

/// The descriptors of a frame in one buffer, and of the same frame in two.
const MEMIF_FRAMES: [u64; 6] = [
    300 << 32,
    FRAME,
    100 << 32 | 1,
    FRAME,
    200 << 32,
    FRAME + 100,
];

fn memif_client() -> Vec<u8> {
    let cookie_and_head = |head: u64| [head << 48 | 0x03e3_1f20];
    let empty: Vec<_> = (0..8).map(|slot| [200 << 32, EMPTY + 256 * slot]).collect();
    let script = [
        vec![1],
        memif_message(&[&[4, 0, 0, 0][..], &bytes(&[MEMORY_LEN])].concat(), 1),
        memif_message(&[5, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3], 2),
        memif_message(&[5, 0, 0, 0, 0, 0, 0, 0, 0, 0x10, 0, 0, 3], 2),
        memif_message(&[6, 0], 0),
        Step::Write.encode(FRAME as u16, &frame()),
        write(0, &cookie_and_head(3)),
        write(128, &MEMIF_FRAMES),
        write(0x1000, &cookie_and_head(8)),
        write(0x1080, empty.as_flattened()),
        run(),
        run(),
    ];
    script.concat()
}

/// With rings of 16 slots, the one to the client starts at byte 384.
fn memif_server() -> Vec<u8> {
    let hello = [&[2, 0][..], &[0; 32], &[0, 2, 0, 2, 0, 0, 0, 0, 0, 0, 4]].concat();
    let script = [
        vec![2],
        memif_message(&hello, 0),
        memif_message(&[1, 0], 0).repeat(4),
        memif_message(&[7, 0], 0),
        run(),
        Step::Write.encode(FRAME as u16, &frame()),
        write(384 + 128, &MEMIF_FRAMES),
        write(384 + 64, &[3]),
        run(),
        run(),
    ];
    script.concat()
}

fn stream() -> Vec<u8> {
    let framed = [&300u32.to_be_bytes()[..], &frame()].concat();
    [
        vec![3],
        Step::Send.encode(0, &framed.repeat(2)),
        run(),
        run(),
    ]
    .concat()
}

/// One input for each kind of port and each layout of ring.
pub fn seeds() -> Vec<Vec<u8>> {
    // Checksums and TCP segments from the guest, mergeable buffers, indirect tables and virtio 1.
    let usual = 1 | 1 << 11 | 1 << 15 | 1 << 28 | 1 << 32;
    // Event indices with offloads to the guest, and packed rings, also used in order.
    let more = [
        0,
        1 << 29 | 1 << 1 | 1 << 7,
        PACKED,
        PACKED | 1 << 29 | 1 << 35,
    ];
    let others = [memif_client(), memif_server(), stream()];
    more.map(|more| vhost(usual | more))
        .into_iter()
        .chain(others)
        .collect()
}
