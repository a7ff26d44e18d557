//! The frames that cost a switch the most, and the ordinary ones that they are compared with.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use etherparse::checksum::Sum16BitWords;
use etherparse::{Icmpv6Type, IpNumber, PacketBuilder};

use crate::frame::neighbour::{Claim, Request};
use crate::frame::{Mac, Offload};

/// The stations on the port of the inputs, on the bystander's, and on the port that both send to.
pub(super) const SENDER: Mac = Mac::from_bits(0x0200_0000_0001);
pub(super) const BYSTANDER: Mac = Mac::from_bits(0x0200_0000_0002);
pub(super) const RECEIVER: Mac = Mac::from_bits(0x0200_0000_0003);

/// The types of group record that join a group and that leave it, by RFC 3376 section 4.2.12.
pub(in crate::lab) const JOIN: u8 = 4;
pub(super) const LEAVE: u8 = 3;
/// Those that add sources to a port's list and that take them off.
pub(in crate::lab) const ALLOW: u8 = 5;
pub(super) const BLOCK: u8 = 6;

const ETHERNET_AND_IPV4: usize = 14 + 20;
const FITS: &str = "the benchmark's frames fit their headers";

pub(super) fn plain(source: Mac, destination: Mac) -> Vec<u8> {
    let mut frame = [destination.octets(), source.octets()].concat();
    frame.resize(60, 0);
    frame
}

/// The count and the records of a report. `addresses` gives each record's group, and then so many `sources`.
fn records(
    kind: u8,
    numbers: Range<u32>,
    sources: u8,
    addresses: impl Fn(u32) -> Vec<u8>,
) -> Vec<u8> {
    let count = (numbers.len() as u32).to_be_bytes();
    let records =
        numbers.flat_map(|number| [vec![kind, 0, 0, sources], addresses(number)].concat());
    count.into_iter().chain(records).collect()
}

/// Its groups count from 239.1.0.0. Each record lists so many `sources`, from 10.0.0.1 on.
pub(in crate::lab) fn igmp_report(kind: u8, numbers: Range<u32>, sources: u8) -> Vec<u8> {
    let addresses = |number: u32| {
        let sources = (1..=sources).flat_map(|source| [10, 0, 0, source]);
        (0xef01_0000 + number)
            .to_be_bytes()
            .into_iter()
            .chain(sources)
            .collect()
    };
    let mut message = [
        vec![0x22, 0, 0, 0],
        records(kind, numbers, sources, addresses),
    ]
    .concat();
    let sum = Sum16BitWords::new().add_slice(&message).ones_complement();
    message[2..4].copy_from_slice(&sum.to_ne_bytes());
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(SENDER.octets(), [0x01, 0, 0x5e, 0, 0, 22])
        .ipv4([192, 0, 2, 1], [224, 0, 0, 22], 1)
        .write(&mut frame, IpNumber::IGMP, &message)
        .expect(FITS);
    frame
}

pub(super) fn mld_report(kind: u8, numbers: Range<u32>, sources: u8) -> Vec<u8> {
    let address = |high: u16, low: u32| {
        Ipv6Addr::from_bits(u128::from(high) << 112 | u128::from(low)).octets()
    };
    let body = records(kind, numbers, sources, |number| {
        let sources = (1..=sources).flat_map(|source| address(0x2001, source.into()));
        address(0xff05, 0x1_0000 + number)
            .into_iter()
            .chain(sources)
            .collect()
    });
    let (count, records) = body.split_first_chunk().expect(FITS);
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(SENDER.octets(), [0x33, 0x33, 0, 0, 0, 0x16])
        .ipv6(address(0xfe80, 1), address(0xff02, 0x16), 1)
        .icmpv6(Icmpv6Type::Unknown {
            type_u8: 143,
            code_u8: 0,
            bytes5to8: *count,
        })
        .write(&mut frame, records)
        .expect(FITS);
    frame
}

/// The receiver claims an address, and then the sender asks for it, each time from another of its own.
pub(super) fn requests(address: fn(u32) -> IpAddr) -> Vec<Vec<u8>> {
    let request = |mac, number| Request {
        target: address(0),
        sender: Claim {
            ip: address(number),
            mac,
            is_router: None,
            overrides: true,
        },
        is_plain: true,
    };
    let claim = request(BYSTANDER, 1).reply(RECEIVER, false).to_vec();
    [claim]
        .into_iter()
        .chain((2..16_000).map(|number| request(SENDER, number).frame()))
        .collect()
}

pub(super) fn ipv4_host(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0xc612_0001 + number).into()
}

pub(super) fn ipv6_host(number: u32) -> IpAddr {
    Ipv6Addr::from_bits((0x2001_0db8 << 96) + 1 + u128::from(number)).into()
}

/// TCP of `len` bytes in all, whose sender has left it to be cut into segments of `size`.
pub(super) fn unsegmented(len: usize, size: u16) -> (Vec<u8>, Offload) {
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(SENDER.octets(), RECEIVER.octets())
        .ipv4([192, 0, 2, 1], [192, 0, 2, 3], 64)
        .tcp(1, 2, 0, 1024)
        .write(&mut frame, &[])
        .expect(FITS);
    frame.resize(len, 0);
    // BIG TCP states a length of zero.
    frame[16..18].copy_from_slice(&u16::try_from(len - 14).unwrap_or(0).to_be_bytes());
    let offload = Offload {
        checksum_start: ETHERNET_AND_IPV4 as u16,
        checksum_offset: 16,
        segment_size: size,
        kind: Offload::TCP4,
    };
    let offload = offload.checked(&frame, len);
    (frame, offload)
}
