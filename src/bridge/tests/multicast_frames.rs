//! IGMP, MLD and streams, made without the product's code.

use std::net::IpAddr;

use super::{Sent, sent, station};
use crate::frame::{Mac, Nanos, ones};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Says {
    /// A general query that hosts must answer at once.
    Query,
    /// One from a switch, not a router, that gives them 2.5 seconds.
    ProxyQuery,
    GroupQuery,
    Hello,
    Join,
    JoinV1,
    Leave,
    /// A record of IGMPv3 or MLDv2 with this type, and with the source of each bit's number.
    Record(u8, u64),
    /// A stream from source 0, or from another.
    Data,
    DataFrom(u8),
}

pub(super) fn with_checksum(mut message: Vec<u8>, at: usize, pseudo_header: &[u8]) -> Vec<u8> {
    let all = [pseudo_header, &message].concat();
    let sum: u32 = all
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]))
        .sum();
    message[at..at + 2].copy_from_slice(&(0xffff - (sum % 0xffff) as u16).to_be_bytes());
    message
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

pub(super) fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// One of the senders in the family of `group`.
pub(super) fn source(group: IpAddr, number: u8) -> IpAddr {
    let prefix = if group.is_ipv4() {
        "192.0.2."
    } else {
        "fe80::"
    };
    ip(&format!("{prefix}{}", number + 1))
}

/// A frame about `group`, or at least of its family.
pub(super) fn frame(time: Nanos, ingress: usize, says: Says, group: IpAddr) -> Sent {
    let (v4, named) = (group.is_ipv4(), octets(group));
    let pick = |four, six| ip(if v4 { four } else { six });
    let plain = |four, six| {
        [
            &[if v4 { four } else { six }, 0, 0, 0][..],
            &[0; 4][..if v4 { 0 } else { 4 }],
            &named,
        ]
        .concat()
    };
    let (to, protocols, message) = match says {
        Says::Query | Says::ProxyQuery => {
            let tenths = if says == Says::Query { 0 } else { 25 };
            let [high, low] = (100 * u16::from(tenths)).to_be_bytes();
            let head = if v4 {
                vec![0x11, tenths, 0, 0]
            } else {
                vec![130, 0, 0, 0, high, low, 0, 0]
            };
            let message = [head, vec![0; named.len() + 4]].concat();
            (pick("224.0.0.1", "ff02::1"), (2, 58), message)
        }
        Says::GroupQuery => (group, (2, 58), [plain(0x11, 130), vec![0; 4]].concat()),
        Says::Hello => (
            pick("224.0.0.13", "ff02::d"),
            (103, 103),
            vec![0x20, 0, 0, 0],
        ),
        Says::Join => (group, (2, 58), plain(0x16, 131)),
        Says::JoinV1 => (group, (2, 58), plain(0x12, 131)),
        Says::Leave => (pick("224.0.0.2", "ff02::2"), (2, 58), plain(0x17, 132)),
        Says::Record(kind, sources) => {
            // Behind one that says nothing, with a source and a word of extra data.
            let head = [if v4 { 0x22 } else { 143 }, 0, 0, 0, 0, 0, 0, 2];
            let records = [
                &[7, 1, 0, 1][..],
                &named,
                &named,
                &[0; 4],
                &[kind, 0, 0, sources.count_ones() as u8],
                &named,
                &ones(sources)
                    .flat_map(|number| octets(source(group, number as u8)))
                    .collect::<Vec<_>>(),
            ];
            (
                pick("224.0.0.22", "ff02::16"),
                (2, 58),
                [&head[..], &records.concat()].concat(),
            )
        }
        Says::Data | Says::DataFrom(_) => (group, (17, 17), vec![0; 8]),
    };
    let from = match says {
        Says::ProxyQuery => pick("0.0.0.0", "fe80::ffff:ffff:ffff:ffff"),
        Says::DataFrom(number) => source(group, number),
        _ => source(group, 0),
    };
    let ends = [octets(from), octets(to)].concat();
    let len = |more: u16| (message.len() as u16 + more).to_be_bytes();
    let packet = if v4 {
        let header = [
            &[0x45, 0][..],
            &len(20),
            &[0, 0, 0, 0, 1, protocols.0, 0, 0],
            &ends,
        ]
        .concat();
        [
            vec![8, 0],
            with_checksum(header, 10, &[]),
            with_checksum(message, 2, &[]),
        ]
        .concat()
    } else {
        let pseudo_header = [&ends[..], &len(0), &[0, protocols.1]].concat();
        [
            &[0x86, 0xdd, 0x60, 0, 0, 0][..],
            &len(8),
            &[0, 1],
            &ends,
            &[protocols.1, 0, 5, 2, 0, 0, 1, 0],
            &with_checksum(message.clone(), 2, &pseudo_header),
        ]
        .concat()
    };
    let mut frame = sent(
        time,
        ingress,
        station(ingress as u64),
        Mac::of_group(to).unwrap(),
    );
    frame.data.splice(12.., packet);
    frame
}

pub(super) fn tagged(mut frame: Sent, vlan: u8) -> Sent {
    frame.data.splice(12..12, [0x81, 0, 0, vlan]);
    frame
}
