//! Captures made and read without the product's code.

pub const SECOND: u64 = 1_000_000_000;
pub const EVERYONE: u8 = 0xff;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Packet {
    pub time: u64,
    pub wire_len: u32,
    pub data: Vec<u8>,
}

impl Packet {
    /// A frame that was captured to its end.
    pub fn whole(time: u64, data: Vec<u8>) -> Packet {
        Packet {
            time,
            wire_len: data.len() as u32,
            data,
        }
    }
}

/// A frame between two numbered stations.
pub fn packet(time: u64, from: u8, to: u8) -> Packet {
    let address = |station| {
        if station == EVERYONE {
            [0xff; 6]
        } else {
            [2, 0, 0, 0, 0, station]
        }
    };
    Packet {
        time,
        wire_len: 60,
        data: [&address(to)[..], &address(from), &[0x88, 0xb5], &[0; 46]].concat(),
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn encode(packets: &[Packet]) -> Vec<u8> {
    let mut file = words(&[0xa1b2_3c4d, 0x0004_0002, 0, 0, 65_535, 1]);
    for Packet {
        time,
        wire_len,
        data,
    } in packets
    {
        file.extend(words(&[
            (time / SECOND) as u32,
            (time % SECOND) as u32,
            data.len() as u32,
            *wire_len,
        ]));
        file.extend(data);
    }
    file
}

pub fn decode(file: &[u8]) -> Vec<Packet> {
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
    assert_eq!((word(0), word(20)), (0xa1b2_3c4d, 1));
    let (mut packets, mut at) = (Vec::new(), 24);
    while at < file.len() {
        let data = file[at + 16..][..word(at + 8) as usize].to_vec();
        let (time, wire_len) = (
            u64::from(word(at)) * SECOND + u64::from(word(at + 4)),
            word(at + 12),
        );
        at += 16 + data.len();
        packets.push(Packet {
            time,
            wire_len,
            data,
        });
    }
    packets
}

/// A pcapng file that declares each Ethernet interface just before its first packet.
pub fn encode_by_interface(packets: &[(u32, Packet)]) -> Vec<u8> {
    let block = |kind: u32, body: &[u8]| {
        [
            &words(&[kind, body.len() as u32 + 12]),
            body,
            &words(&[body.len() as u32 + 12]),
        ]
        .concat()
    };
    let (mut file, mut declared) = (
        block(0x0a0d_0d0a, &words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX])),
        0,
    );
    for (
        interface,
        Packet {
            time,
            wire_len,
            data,
        },
    ) in packets
    {
        while declared <= *interface {
            file.extend(block(1, &words(&[1, 0])));
            declared += 1;
        }
        let micros = time / 1000;
        file.extend(block(
            6,
            &[
                words(&[
                    *interface,
                    (micros >> 32) as u32,
                    micros as u32,
                    data.len() as u32,
                    *wire_len,
                ]),
                data.clone(),
            ]
            .concat(),
        ));
    }
    file
}
