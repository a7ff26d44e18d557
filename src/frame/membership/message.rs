//! What a multicast frame means to a snooping switch.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};

use super::query::{IGMP, decode_time};
use super::records::{RecordKind, Records};
use super::stream::Stream;
use crate::frame::checksum::Sum;
use crate::frame::header::packet_behind_tag;
use crate::frame::ids::Nanos;
use crate::frame::ip::Family;
use crate::frame::ip::{HOP_BY_HOP, ICMPV6, icmpv6_sum};
use crate::frame::layers::UDP;
use crate::frame::mac::Mac;

const PIM: u8 = 103;
const MILLISECOND: Nanos = 1_000_000;

#[derive(Clone, Debug)]
pub(crate) enum Message<'a> {
    /// The frame is not IP multicast, or is an unknown kind of IGMP.
    Other,
    /// The frame is ordinary traffic.
    Data(Stream),
    Query {
        querier: IpAddr,
        /// The time that a general query gives hosts to answer; `None` in a query about one group.
        response_time: Option<Nanos>,
    },
    /// The frame is a PIM hello or a multicast router advertisement.
    Router(Family),
    Report(Family, Records<'a>),
    Malformed(Flaw),
}

/// Why an IGMP or MLD message is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("it is shorter than it says, or the capture cut it")]
    Truncated,
    #[error("its checksum is wrong")]
    Checksum,
    #[error("its IP header's checksum is wrong")]
    IpChecksum,
    #[error("it is an IP fragment")]
    Fragment,
    /// Hosts ignore such a query, so it would bring no reports.
    #[error("it is an MLD query whose source is not link-local")]
    QuerySource,
}

type Parsed<'a> = Result<Message<'a>, Flaw>;

impl<'a> Message<'a> {
    /// Classifies a frame for `destination`. `packet` starts at its EtherType.
    #[inline(always)]
    pub(crate) fn parse(destination: Mac, packet: &'a [u8]) -> Message<'a> {
        let (Some(stream), [_, _, ip @ ..]) = (Stream::of(destination, packet), packet) else {
            return Message::Other;
        };
        let parsed = match stream.family {
            Family::V4 => Ipv4HeaderSlice::from_slice(ip)
                .ok()
                .map(|header| ipv4(&header, ip, stream)),
            Family::V6 => Ipv6HeaderSlice::from_slice(ip)
                .ok()
                .map(|header| ipv6(&header, ip, stream)),
        };
        parsed.map_or(Message::Other, |message| {
            message.unwrap_or_else(Message::Malformed)
        })
    }
}

/// Whether [`Message::parse`] might find more in a frame than a stream, behind any one tag. It is far quicker.
#[inline(always)]
pub(crate) fn may_be_control(frame: &[u8]) -> bool {
    // Most streams are this, and it takes no load that depends on another.
    if let Some([.., 0x08, 0x00, _, _, _, _, _, _, _, _, _, UDP]) = frame.first_chunk::<24>() {
        return false;
    }
    let packet = packet_behind_tag(frame);
    match packet.first_chunk::<12>() {
        Some([0x08, 0x00, .., protocol]) => matches!(*protocol, IGMP | PIM),
        Some([0x86, 0xdd, .., ICMPV6, _, _, _]) => packet.get(42).is_some_and(|kind| is_mld(*kind)),
        Some([0x86, 0xdd, .., next, _, _, _]) => matches!(*next, HOP_BY_HOP | PIM),
        _ => false,
    }
}

/// Whether an ICMPv6 type is of MLD or of multicast router discovery's advertisement.
fn is_mld(kind: u8) -> bool {
    matches!(kind, 130..=132 | 143 | 151)
}

#[inline(always)]
fn is_pim_hello(protocol: u8, destination: IpAddr, payload: &[u8]) -> bool {
    const ALL_PIM_ROUTERS: [IpAddr; 2] = [
        IpAddr::V4(Ipv4Addr::new(224, 0, 0, 13)),
        IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xd)),
    ];
    protocol == PIM && ALL_PIM_ROUTERS.contains(&destination) && payload.first() == Some(&0x20)
}

#[inline(always)]
fn ipv4<'a>(header: &Ipv4HeaderSlice<'_>, ip: &'a [u8], stream: Stream) -> Parsed<'a> {
    let (group, protocol) = (header.destination_addr().into(), header.protocol().0);
    let payload = ip.get(header.slice().len()..).unwrap_or_default();
    if is_pim_hello(protocol, group, payload) {
        return Ok(Message::Router(Family::V4));
    }
    if protocol != IGMP {
        return Ok(Message::Data(stream));
    }
    igmp(header, ip)
}

#[inline(never)]
fn igmp<'a>(header: &Ipv4HeaderSlice<'_>, ip: &'a [u8]) -> Parsed<'a> {
    let family = Family::V4;
    let is_sound = |bytes| Sum::default().add(bytes).is_sound();
    // A capture on the sending host has zero where the card was to fill the checksum in.
    if header.header_checksum() != 0 && !is_sound(header.slice()) {
        return Err(Flaw::IpChecksum);
    }
    if header.is_fragmenting_payload() {
        return Err(Flaw::Fragment);
    }
    let message = ip.get(header.slice().len()..header.total_len().into());
    let Some(message @ &[kind, code, _, _, ref body @ ..]) = message else {
        return Err(Flaw::Truncated);
    };
    if !is_sound(message) {
        return Err(Flaw::Checksum);
    }
    let records = match kind {
        0x11 => {
            let group = family.address(body).ok_or(Flaw::Truncated)?;
            // RFC 3376, section 7.1, tells the versions apart. An IGMPv1 query is always general.
            let tenths = match (message.len(), code) {
                (8, 0) => Some(100),
                _ if !group.is_unspecified() => None,
                (8, _) => Some(code.into()),
                _ => Some(decode_time(code.into(), 4)),
            };
            return Ok(Message::Query {
                querier: header.source_addr().into(),
                response_time: tenths.map(|tenths| tenths * 100 * MILLISECOND),
            });
        }
        0x12 => Records::single(family, RecordKind::V1Join, body),
        0x16 => Records::single(family, RecordKind::V2Join, body),
        0x17 => Records::single(family, RecordKind::V2Leave, body),
        0x22 => Records::of_report(family, message),
        0x30 => return Ok(Message::Router(family)),
        _ => return Ok(Message::Other),
    };
    Ok(Message::Report(family, records.ok_or(Flaw::Truncated)?))
}

#[inline(always)]
fn ipv6<'a>(header: &Ipv6HeaderSlice<'_>, ip: &'a [u8], stream: Stream) -> Parsed<'a> {
    let group = header.destination_addr().into();
    let (protocol, start) = match (header.next_header().0, ip.get(40..)) {
        (HOP_BY_HOP, Some(&[next, words, ..])) => (next, 48 + 8 * usize::from(words)),
        (protocol, _) => (protocol, 40),
    };
    let payload = ip.get(start..).unwrap_or_default();
    match (protocol, payload.first()) {
        (ICMPV6, Some(kind)) if is_mld(*kind) => {
            let message = ip.get(start..40 + usize::from(header.payload_length()));
            mld(header, message.ok_or(Flaw::Truncated)?)
        }
        _ if is_pim_hello(protocol, group, payload) => Ok(Message::Router(Family::V6)),
        _ => Ok(Message::Data(stream)),
    }
}

#[inline(never)]
fn mld<'a>(header: &Ipv6HeaderSlice<'_>, message: &'a [u8]) -> Parsed<'a> {
    let (family, source) = (Family::V6, header.source_addr());
    let &[kind, _, _, _, high, low, _, _, ref body @ ..] = message else {
        return Err(Flaw::Truncated);
    };
    if !icmpv6_sum(source, header.destination_addr(), message).is_sound() {
        return Err(Flaw::Checksum);
    }
    let records = match kind {
        130 if !source.is_unicast_link_local() => return Err(Flaw::QuerySource),
        130 => {
            let group = family.address(body).ok_or(Flaw::Truncated)?;
            let milliseconds = match u16::from_be_bytes([high, low]) {
                code if message.len() == 24 => code.into(),
                code => decode_time(code, 12),
            };
            return Ok(Message::Query {
                querier: source.into(),
                response_time: group.is_unspecified().then_some(milliseconds * MILLISECOND),
            });
        }
        131 => Records::single(family, RecordKind::V2Join, body),
        132 => Records::single(family, RecordKind::V2Leave, body),
        143 => Records::of_report(family, message),
        _ => return Ok(Message::Router(family)),
    };
    Ok(Message::Report(family, records.ok_or(Flaw::Truncated)?))
}
