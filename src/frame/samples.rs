//! Builds TCP, UDP and SCTP frames under any stack of headers, and takes them apart again as a receiver would.
//!
//! It is the oracle of the unit, fuzz and live tests, so it uses nothing else of the crate.
#![allow(dead_code, reason = "each kind of test uses a part")]

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const SCTP: u8 = 132;
pub const ACK: u8 = 0x10;
pub const PSH: u8 = 0x08;
pub const FIN: u8 = 0x01;
pub const CWR: u8 = 0x80;
const VXLAN_PORT: usize = 4789;
const GENEVE_PORT: usize = 6081;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Tag(u16),
    Pppoe,
    Mpls,
    Ipv4,
    Ipv4WithOptions,
    Ipv6,
    /// With destination options, and a segment routing header that holds the final destination.
    Ipv6WithExtensions,
    Vxlan {
        checksum: bool,
    },
    Geneve,
    Gre {
        checksum: bool,
        ethernet: bool,
    },
}

/// What differs between the segments of one flow.
#[derive(Clone, Copy, Debug, Default)]
pub struct Part<'a> {
    pub identification: u16,
    pub sequence: u32,
    pub flags: u8,
    pub payload: &'a [u8],
}

#[derive(Clone, Debug)]
pub struct Shape {
    /// The destination and the source.
    pub addresses: [[u8; 6]; 2],
    /// Outermost first. The last is an IP header.
    pub layers: Vec<Layer>,
    pub protocol: u8,
}

/// The fields of an offload header: where summing starts, where the checksum goes from there, the kind of
/// segmentation and the segment size.
pub type Request = [u16; 4];

fn be(value: usize) -> [u8; 2] {
    u16::try_from(value).unwrap_or(0).to_be_bytes()
}

fn word(bytes: &[u8], at: usize) -> usize {
    usize::from(bytes[at]) << 8 | usize::from(bytes[at + 1])
}

/// The ones' complement sum, which is 0xffff over bytes whose checksum is right.
pub fn sum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    let mut total: u64 = bytes.chunks(2).map(word).sum();
    while total > 0xffff {
        total = (total >> 16) + (total & 0xffff);
    }
    total as u16
}

fn crc32c(bytes: &[u8]) -> [u8; 4] {
    let step = |crc: u32, _| (crc >> 1) ^ (0x82f6_3b78 * (crc & 1));
    (!bytes
        .iter()
        .fold(!0, |crc, byte| (0..8).fold(crc ^ u32::from(*byte), step)))
    .to_le_bytes()
}

fn pseudo_header(ends: &[u8], protocol: u8, len: usize) -> Vec<u8> {
    [ends, &[0, protocol], &(len as u32).to_be_bytes()].concat()
}

fn with_checksum(mut bytes: Vec<u8>, at: usize, pseudo_header: &[u8]) -> Vec<u8> {
    let checksum = !sum(&[pseudo_header, &bytes].concat());
    // UDP and the tunnels send zero in its other form.
    let checksum = if checksum == 0 && at < 8 {
        0xffff
    } else {
        checksum
    };
    bytes[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    bytes
}

fn udp(ends: &[u8], port: usize, checksum: bool, payload: &[u8]) -> Vec<u8> {
    let datagram = [
        &be(12_345)[..],
        &be(port),
        &be(8 + payload.len()),
        &[0, 0],
        payload,
    ]
    .concat();
    let pseudo_header = pseudo_header(ends, UDP, datagram.len());
    if checksum {
        with_checksum(datagram, 6, &pseudo_header)
    } else {
        datagram
    }
}

impl Layer {
    fn is_ipv6(self) -> bool {
        matches!(self, Layer::Ipv6 | Layer::Ipv6WithExtensions)
    }

    /// An IP header's source and final destination.
    fn ends(self) -> Vec<u8> {
        let address = |host: u8| match self.is_ipv6() {
            true => [&[0x20, 1, 0x0d, 0xb8][..], &[host; 12]].concat(),
            false => vec![203, 0, 113, host],
        };
        [address(1), address(2)].concat()
    }
}

impl Shape {
    /// The frame with all its checksums right.
    pub fn finished(&self, part: Part<'_>) -> Vec<u8> {
        self.ethernet(&self.layers, part)
    }

    /// The frame as a kernel leaves it to a device, to be cut into segments of `size` if it is longer.
    pub fn unfinished(&self, part: Part<'_>, size: usize) -> (Vec<u8>, Request) {
        let (mut frame, ip) = (self.finished(part), self.layers[self.layers.len() - 1]);
        let len = self.transport(&ip.ends(), part).len();
        let (start, seed) = (
            frame.len() - len,
            sum(&pseudo_header(&ip.ends(), self.protocol, len)).to_be_bytes(),
        );
        let (offset, field, kind) = match self.protocol {
            TCP => (16, &seed[..], if ip.is_ipv6() { 4 } else { 1 }),
            UDP => (6, &seed[..], 5),
            _ => (8, &[0; 4][..], 0),
        };
        frame[start + offset..][..field.len()].copy_from_slice(field);
        let [kind, size] = if part.payload.len() > size {
            [kind, size]
        } else {
            [0, 0]
        };
        (frame, [start, offset, kind, size].map(|field| field as u16))
    }

    fn ethernet(&self, layers: &[Layer], part: Part<'_>) -> Vec<u8> {
        let (kind, body) = self.wrap(layers, &[], part);
        [self.addresses.as_flattened(), &be(kind), &body].concat()
    }

    fn transport(&self, ends: &[u8], part: Part<'_>) -> Vec<u8> {
        let (ports, sequence) = ([0x30, 0x39, 0x30, 0x3a], part.sequence.to_be_bytes());
        match self.protocol {
            UDP => udp(ends, 12_346, true, part.payload),
            TCP => {
                let (rest, option) = ([0, 0, 0, 1, 0x60, part.flags, 1, 0, 0, 0, 0, 0], [1; 4]);
                let segment = [&ports[..], &sequence, &rest, &option, part.payload].concat();
                let pseudo_header = pseudo_header(ends, TCP, segment.len());
                with_checksum(segment, 16, &pseudo_header)
            }
            _ => {
                let crc = crc32c(&[&ports[..], &sequence, &[0; 4], part.payload].concat());
                [&ports[..], &sequence, &crc, part.payload].concat()
            }
        }
    }

    /// Returns the EtherType or IP protocol that announces `layers`, and their bytes. `ends` are the addresses
    /// of the IP header before them.
    fn wrap(&self, layers: &[Layer], ends: &[u8], part: Part<'_>) -> (usize, Vec<u8>) {
        let Some((layer, rest)) = layers.split_first() else {
            return (self.protocol.into(), self.transport(ends, part));
        };
        let inner = || self.wrap(rest, &layer.ends(), part);
        let in_ip = || match inner() {
            (0x0800, body) => (4, body),
            (0x86dd, body) => (41, body),
            (protocol, body) => (protocol as u8, body),
        };
        match *layer {
            Layer::Tag(tag) => {
                let (kind, body) = inner();
                (tag.into(), [&be(10)[..], &be(kind), &body].concat())
            }
            Layer::Pppoe => {
                let (kind, body) = inner();
                let ppp = if kind == 0x0800 { 0x21 } else { 0x57 };
                (
                    0x8864,
                    [&[0x11, 0, 0, 7][..], &be(2 + body.len()), &be(ppp), &body].concat(),
                )
            }
            Layer::Mpls => (0x8847, [&[0, 1, 1, 64][..], &inner().1].concat()),
            Layer::Ipv4 | Layer::Ipv4WithOptions => {
                let options: &[u8] = if *layer == Layer::Ipv4 { &[] } else { &[1; 8] };
                let (protocol, body) = in_ip();
                let (start, len) = (
                    [0x45 + options.len() as u8 / 4, 0],
                    be(20 + options.len() + body.len()),
                );
                let middle = [0x40, 0, 64, protocol, 0, 0];
                let header = [
                    &start[..],
                    &len,
                    &part.identification.to_be_bytes(),
                    &middle,
                    &layer.ends(),
                    options,
                ];
                (
                    0x0800,
                    [with_checksum(header.concat(), 10, &[]), body].concat(),
                )
            }
            Layer::Ipv6 | Layer::Ipv6WithExtensions => {
                let ((mut next, mut body), mut ends) = (in_ip(), layer.ends());
                if *layer == Layer::Ipv6WithExtensions {
                    let (options, routing) =
                        ([43, 0, 1, 4, 0, 0, 0, 0], [next, 4, 4, 1, 1, 0, 0, 0]);
                    (next, body) = (
                        60,
                        [&options[..], &routing, &ends[16..], &[9; 16], &body].concat(),
                    );
                    ends[16..].fill(9);
                }
                (
                    0x86dd,
                    [
                        &[0x60, 0, 0, 0][..],
                        &be(body.len()),
                        &[next, 64],
                        &ends,
                        &body,
                    ]
                    .concat(),
                )
            }
            Layer::Vxlan { checksum } => {
                let payload = [&[8, 0, 0, 0, 0, 0, 7, 0][..], &self.ethernet(rest, part)].concat();
                (UDP.into(), udp(ends, VXLAN_PORT, checksum, &payload))
            }
            Layer::Geneve => {
                let header = [2, 0, 0x65, 0x58, 0, 0, 7, 0, 1, 2, 3, 1, 0x45, 0, 0x60, 0];
                (
                    UDP.into(),
                    udp(
                        ends,
                        GENEVE_PORT,
                        true,
                        &[&header[..], &self.ethernet(rest, part)].concat(),
                    ),
                )
            }
            Layer::Gre { checksum, ethernet } => {
                let (kind, body) = if ethernet {
                    (0x6558, self.ethernet(rest, part))
                } else {
                    inner()
                };
                let (flags, fields) = if checksum {
                    (0xa000, &[0; 8][..])
                } else {
                    (0x2000, &[0; 4][..])
                };
                let packet = [&be(flags)[..], &be(kind), fields, &body].concat();
                (
                    47,
                    if checksum {
                        with_checksum(packet, 4, &[])
                    } else {
                        packet
                    },
                )
            }
        }
    }
}

/// Does what a network card does when it is asked for a checksum.
pub fn sum_as_a_device(frame: &mut [u8], start: usize, offset: usize) {
    let packet = with_checksum(frame[start..].to_vec(), offset, &[]);
    frame[start..].copy_from_slice(&packet);
}

/// Goes through all of a frame's headers, and checks every length and checksum. Returns the innermost
/// protocol and its part.
pub fn receive(frame: &[u8]) -> (u8, Part<'_>) {
    receive_as(0x6558, frame)
}

fn receive_as(kind: usize, bytes: &[u8]) -> (u8, Part<'_>) {
    match kind {
        0x6558 => receive_as(word(bytes, 12), &bytes[14..]),
        0x8100 | 0x88a8 => receive_as(word(bytes, 2), &bytes[4..]),
        0x8864 => {
            assert_eq!(word(bytes, 4), bytes.len() - 6, "PPPoE's length");
            receive_as(if bytes[7] == 0x21 { 0x0800 } else { 0x86dd }, &bytes[8..])
        }
        0x8847 => receive_as(
            if bytes[4] >> 4 == 4 { 0x0800 } else { 0x86dd },
            &bytes[4..],
        ),
        0x0800 => {
            let (header, body) = bytes.split_at(usize::from(bytes[0] & 15) * 4);
            assert_eq!(
                (word(header, 2), sum(header)),
                (bytes.len(), 0xffff),
                "IPv4's length and checksum"
            );
            receive_in_ip(header[9], &header[12..20], body)
        }
        0x86dd => {
            assert_eq!(word(bytes, 4), bytes.len() - 40, "IPv6's length");
            let (mut next, mut ends, mut body) = (bytes[6], bytes[8..40].to_vec(), &bytes[40..]);
            while next == 43 || next == 60 {
                if next == 43 {
                    ends[16..].copy_from_slice(&body[8..24]);
                }
                (next, body) = (body[0], &body[8 + 8 * usize::from(body[1])..]);
            }
            receive_in_ip(next, &ends, body)
        }
        other => panic!("the EtherType {other:#x}"),
    }
}

fn receive_in_ip<'a>(protocol: u8, ends: &[u8], bytes: &'a [u8]) -> (u8, Part<'a>) {
    let is_sound = || sum(&[&pseudo_header(ends, protocol, bytes.len()), bytes].concat()) == 0xffff;
    let part = |header: usize| Part {
        payload: &bytes[header..],
        ..Part::default()
    };
    match protocol {
        4 => receive_as(0x0800, bytes),
        41 => receive_as(0x86dd, bytes),
        47 => {
            let has_checksum = bytes[0] & 0x80 != 0;
            assert!(!has_checksum || sum(bytes) == 0xffff, "GRE's checksum");
            receive_as(word(bytes, 2), &bytes[if has_checksum { 12 } else { 8 }..])
        }
        TCP => {
            assert!(is_sound(), "TCP's checksum");
            let sequence = (word(bytes, 4) << 16 | word(bytes, 6)) as u32;
            (
                TCP,
                Part {
                    sequence,
                    flags: bytes[13],
                    ..part(usize::from(bytes[12] >> 4) * 4)
                },
            )
        }
        UDP => {
            assert_eq!(word(bytes, 4), bytes.len(), "UDP's length");
            assert!(
                is_sound() || (word(bytes, 2), word(bytes, 6)) == (VXLAN_PORT, 0),
                "UDP's checksum"
            );
            match word(bytes, 2) {
                VXLAN_PORT => receive(&bytes[16..]),
                GENEVE_PORT => receive(&bytes[16 + 4 * usize::from(bytes[8])..]),
                _ => (UDP, part(8)),
            }
        }
        SCTP => {
            assert_eq!(
                bytes[8..12],
                crc32c(&[&bytes[..8], &[0; 4], &bytes[12..]].concat()),
                "SCTP's CRC"
            );
            (SCTP, part(12))
        }
        other => panic!("the IP protocol {other}"),
    }
}

/// A shape with any tags, and up to two tunnels.
pub fn random_shape(random: &mut fastrand::Rng, protocol: u8) -> Shape {
    use Layer::*;
    let mut layers = [Tag(0x88a8), Tag(0x8100)][random.usize(..=2)..].to_vec();
    layers.extend([Pppoe, Mpls].get(random.usize(..8)));
    // No kernel leaves SCTP's CRC to a device from inside a tunnel.
    let tunnels = [0, 0, 1, 1, 2][random.usize(..if protocol == SCTP { 1 } else { 5 })];
    for tunnels_left in (0..=tunnels).rev() {
        layers
            .push([Ipv4, Ipv4, Ipv4WithOptions, Ipv6, Ipv6, Ipv6WithExtensions][random.usize(..6)]);
        let (checksum, ethernet) = (random.bool(), random.bool());
        if tunnels_left > 0 {
            // With none of these, IP is carried straight in IP.
            layers.extend(
                [Vxlan { checksum }, Geneve, Gre { checksum, ethernet }].get(random.usize(..4)),
            );
        }
    }
    Shape {
        addresses: [[2; 6], [4; 6]],
        layers,
        protocol,
    }
}
