//! Giving Ethernet headers to packets of other link types.

use std::net::IpAddr;

use foldhash::HashMap;

use super::{MAX_FRAME, Record};
use crate::frame::{Family, Mac, read_u16};

const NULL: u16 = 0;
pub(super) const ETHERNET: u16 = 1;
const RAW: [u16; 5] = [12, 14, 101, 228, 229];
const LOOP: u16 = 108;
const SLL: u16 = 113;
const ERF: u16 = 197;
const SLL2: u16 = 276;
const IPV4: u16 = 0x0800;
const ARP: u16 = 0x0806;
const IPV6: u16 = 0x86dd;
/// Later IP addresses keep their made-up station, so that memory is bounded.
const MOST_KNOWN: usize = 1 << 20;
/// The sender of a packet that has no address of any kind.
const NAMELESS: Mac = Mac::from_bits(0x0600_0000_0001);

/// Whether packets of this link type can be read if addresses may be made up.
pub(super) fn can_make_up(link_type: u16) -> bool {
    [NULL, LOOP, SLL, SLL2].contains(&link_type) || RAW.contains(&link_type)
}

/// Whether packets of this link type are read. ERF records hold real frames.
#[inline(always)]
pub(super) fn is_read(link_type: u16, makes_up: bool) -> bool {
    link_type == ETHERNET || link_type == ERF || makes_up && can_make_up(link_type)
}

/// What a link's own header tells of a packet.
struct Packet<'a> {
    source: Option<Mac>,
    destination: Option<Mac>,
    /// An EtherType, or the length of an 802.3 frame's payload.
    kind: u16,
    payload: &'a [u8],
}

fn mac_at(bytes: &[u8], at: usize) -> Option<Mac> {
    Some(Mac::new(*bytes.get(at..)?.first_chunk()?))
}

impl<'a> Packet<'a> {
    fn of(link_type: u16, data: &'a [u8]) -> Option<Packet<'a>> {
        match link_type {
            ETHERNET => Some(Packet {
                source: None,
                destination: mac_at(data, 0).filter(|mac| mac.to_bits() != 0),
                kind: read_u16(data, 12)?,
                payload: &data[14..],
            }),
            SLL => Packet::cooked(
                (read_u16(data, 0)?, read_u16(data, 2)?),
                (read_u16(data, 4)?, mac_at(data, 6)?),
                read_u16(data, 14)?,
                &data[16..],
            ),
            SLL2 => {
                let (header, payload) = data.split_first_chunk::<20>()?;
                Packet::cooked(
                    (header[10].into(), read_u16(header, 8)?),
                    (header[11].into(), mac_at(header, 12)?),
                    read_u16(header, 0)?,
                    payload,
                )
            }
            // The family's number and byte order differ between systems.
            NULL | LOOP => match data.split_first_chunk()? {
                ([2 | 10 | 24 | 28 | 30, 0, 0, 0] | [0, 0, 0, 2 | 10 | 24 | 28 | 30], packet) => {
                    Packet::bare(packet)
                }
                _ => None,
            },
            _ => Packet::bare(data),
        }
    }

    fn bare(payload: &'a [u8]) -> Option<Packet<'a>> {
        let kind = match payload.first()? >> 4 {
            4 => IPV4,
            6 => IPV6,
            _ => return None,
        };
        Some(Packet {
            source: None,
            destination: None,
            kind,
            payload,
        })
    }

    /// Linux gives the packet's direction, the kind of device, and the sender's address with its length.
    fn cooked(
        (direction, device): (u16, u16),
        (len, sender): (u16, Mac),
        protocol: u16,
        payload: &'a [u8],
    ) -> Option<Packet<'a>> {
        const BROADCAST: u16 = 1;
        const NETLINK: u16 = 824;
        const RAW_802_3: u16 = 1;
        const LLC: u16 = 4;
        let kind = match protocol {
            _ if device == NETLINK => return None,
            RAW_802_3 | LLC => payload.len().min(1500) as u16,
            0x0600.. => protocol,
            _ => return None,
        };
        Some(Packet {
            source: Some(sender).filter(|mac| len == 6 && mac.is_station()),
            destination: (direction == BROADCAST).then_some(Mac::BROADCAST),
            kind,
            payload,
        })
    }

    /// The EtherType and the payload behind any tags.
    fn untagged(&self) -> (u16, &'a [u8]) {
        let (mut kind, mut payload) = (self.kind, self.payload);
        while let (0x8100 | 0x88a8, Some(inner)) = (kind, read_u16(payload, 2)) {
            (kind, payload) = (inner, &payload[4..]);
        }
        (kind, payload)
    }

    /// The IP addresses of its sender and its receiver.
    fn ends(&self) -> Option<[IpAddr; 2]> {
        let (kind, payload) = self.untagged();
        let (family, [from, to]) = match kind {
            IPV4 => (Family::V4, [12, 16]),
            IPV6 => (Family::V6, [8, 24]),
            ARP => (Family::V4, [14, 24]),
            _ => return None,
        };
        Some([
            family.address(payload.get(from..)?)?,
            family.address(payload.get(to..)?)?,
        ])
    }

    /// The receiver, where the protocol itself says which that is.
    fn stated_destination(&self) -> Option<Mac> {
        match self.untagged() {
            (ARP, payload) if read_u16(payload, 6) == Some(2) => {
                mac_at(payload, 18).filter(|mac| mac.is_station())
            }
            (ARP, _) => Some(Mac::BROADCAST),
            (0x8809, _) => Some(Mac::SLOW),
            (0x888e, _) => Some(Mac::from_bits(0x0180_c200_0003)),
            (0x88cc, _) => Some(Mac::from_bits(0x0180_c200_000e)),
            (..=1500, [0x42, 0x42, ..]) => Some(Mac::BPDU),
            _ => None,
        }
    }
}

/// The frame in an ERF record, and its length on the wire.
fn unwrap_erf(record: &[u8]) -> Option<(&[u8], u32)> {
    const MORE: u8 = 0x80;
    let (mut flags, mut at) = (
        *record
            .get(8)
            .filter(|kind| [2, 11, 16, 20].contains(&(*kind & !MORE)))?,
        16,
    );
    while flags & MORE != 0 {
        (flags, at) = (*record.get(at)?, at + 8);
    }
    let (frame, wire_len) = (record.get(at + 2..)?, read_u16(record, 14)?);
    Some((&frame[..frame.len().min(wire_len.into())], wire_len.into()))
}

/// The same IP address always gets the same local one.
fn made_up(ip: IpAddr) -> Mac {
    Mac::from_bits(match ip {
        IpAddr::V4(ip) => 0x0604 << 32 | u64::from(ip.to_bits()),
        IpAddr::V6(ip) => 0x0606 << 32 | u64::from(crc32fast::hash(&ip.octets())),
    })
}

/// A capture has no netmasks, so this takes the sender's subnet for a /24.
fn is_subnet_broadcast(from: Option<IpAddr>, to: IpAddr) -> bool {
    matches!((from, to), (Some(IpAddr::V4(from)), IpAddr::V4(to)) if from.to_bits() | 0xff == to.to_bits())
}

#[derive(Default)]
pub(super) struct Converter {
    /// The frames of the last chunk.
    pub(super) bytes: Vec<u8>,
    /// The station from which each IP address was last seen to come.
    known: HashMap<IpAddr, Mac>,
    /// The frames that were given a header, and the packets that could not be.
    pub(super) converted: u64,
    pub(super) skipped: u64,
}

impl Converter {
    /// Copies the records' packets as frames, and points the records at those.
    pub(super) fn convert(&mut self, from: &[u8], records: &mut Vec<Record>, makes_up: bool) {
        self.bytes.clear();
        let count = records.len();
        records.retain_mut(|record| {
            let (data, start) = (
                &from[record.start as usize..][..record.len as usize],
                self.bytes.len(),
            );
            let Some(wire_len) = self.add(data, record, makes_up) else {
                return false;
            };
            self.bytes.truncate(start + MAX_FRAME as usize);
            let len = (self.bytes.len() - start) as u32;
            *record = Record {
                start: start as u32,
                len,
                wire_len: wire_len.max(len),
                link_type: ETHERNET,
                ..*record
            };
            true
        });
        self.skipped += (count - records.len()) as u64;
    }

    /// Appends the frame, and returns its length on the wire.
    fn add(&mut self, data: &[u8], record: &Record, makes_up: bool) -> Option<u32> {
        // Linux's loopback interface has Ethernet headers, with no addresses in them.
        let lacks_source = makes_up && data.len() >= 14 && data[6..12] == [0; 6];
        let (frame, wire_len) = match record.link_type {
            ETHERNET if !lacks_source => (data, record.wire_len),
            ERF => unwrap_erf(data)?,
            link_type => {
                let packet = Packet::of(link_type, data)?;
                let [source, destination] = self.addresses(&packet).map(Mac::octets);
                self.bytes.extend(
                    destination
                        .into_iter()
                        .chain(source)
                        .chain(packet.kind.to_be_bytes()),
                );
                self.converted += 1;
                let own_header = (data.len() - packet.payload.len()) as u32;
                (
                    packet.payload,
                    (record.wire_len - own_header).saturating_add(14),
                )
            }
        };
        self.bytes.extend_from_slice(frame);
        Some(wire_len)
    }

    fn addresses(&mut self, packet: &Packet<'_>) -> [Mac; 2] {
        let (from, to) = packet.ends().map(|[from, to]| (from, to)).unzip();
        if let (Some(ip), Some(mac), true) = (from, packet.source, self.known.len() < MOST_KNOWN) {
            self.known.insert(ip, mac);
        }
        let of_ip = |ip: IpAddr| match ip {
            IpAddr::V4(ip) if ip.is_broadcast() => Mac::BROADCAST,
            _ => Mac::of_group(ip)
                .or_else(|| self.known.get(&ip).copied())
                .or(is_subnet_broadcast(from, ip).then_some(Mac::BROADCAST))
                .unwrap_or_else(|| made_up(ip)),
        };
        let destination = packet
            .destination
            .or_else(|| packet.stated_destination())
            .or(to.map(of_ip));
        [
            packet.source.or(from.map(made_up)).unwrap_or(NAMELESS),
            destination.unwrap_or(Mac::BROADCAST),
        ]
    }
}
