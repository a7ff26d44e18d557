//! Parses the multicast frames that a snooping switch acts on, and builds the queries that it
//! sends.
//!
//! IGMP is in RFC 1112, 2236 and 3376; MLD in RFC 2710 and 3810; router discovery in RFC 4286.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use arrayvec::ArrayVec;
use etherparse::checksum::Sum16BitWords;
use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};

use super::{Header, Mac, Nanos};

const HOP_BY_HOP: u8 = 0;
const IGMP: u8 = 2;
const ICMPV6: u8 = 58;
const PIM: u8 = 103;
/// The source of a switch's MLD queries. Like 0.0.0.0 in IGMP, it loses every querier election to a
/// router.
const SWITCH_ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0xffff, 0xffff, 0xffff, 0xffff);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(crate) fn of(address: IpAddr) -> Family {
        if address.is_ipv4() {
            Family::V4
        } else {
            Family::V6
        }
    }

    #[inline(always)]
    pub(crate) fn address_len(self) -> usize {
        match self {
            Family::V4 => 4,
            Family::V6 => 16,
        }
    }

    /// Reads the address at the start of `bytes`.
    pub(crate) fn address(self, bytes: &[u8]) -> Option<IpAddr> {
        Some(match self {
            Family::V4 => (*bytes.first_chunk::<4>()?).into(),
            Family::V6 => (*bytes.first_chunk::<16>()?).into(),
        })
    }

    /// Returns the unspecified address, which is the group of a general query.
    pub(crate) fn unspecified(self) -> IpAddr {
        match self {
            Family::V4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::V6 => Ipv6Addr::UNSPECIFIED.into(),
        }
    }
}

/// The meaning of a multicast frame to a snooping switch.
#[derive(Clone, Debug)]
pub(crate) enum Message<'a> {
    /// The frame is not IP multicast, or is an unknown kind of IGMP.
    Other,
    /// The frame is ordinary traffic for this group.
    Data(IpAddr),
    Query {
        family: Family,
        from_router: bool,
    },
    /// The frame is a PIM hello or a multicast router advertisement.
    Router(Family),
    Report(Family, Records<'a>),
    /// The frame is IGMP or MLD that is truncated or has a wrong checksum.
    Malformed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Join,
    /// An IGMPv1 host joins. It will never say that it leaves, and answers queries slowly.
    V1Join,
    Leave,
}

/// The joins and leaves in a report, each with its group's 4 or 16 bytes. Source lists are ignored.
#[derive(Clone, Debug)]
pub(crate) struct Records<'a> {
    /// The one group of an IGMPv1, IGMPv2 or MLDv1 message.
    single: Option<(&'a [u8], Change)>,
    family: Family,
    /// The number of IGMPv3 or MLDv2 group records that remain in `bytes`.
    remaining: u16,
    bytes: &'a [u8],
}

impl<'a> Iterator for Records<'a> {
    type Item = (&'a [u8], Change);

    #[inline(always)]
    fn next(&mut self) -> Option<(&'a [u8], Change)> {
        while self.remaining > 0 {
            self.remaining -= 1;
            let (&[kind, extra_words, high, low], rest) = self.bytes.split_first_chunk()?;
            let width = self.family.address_len();
            let group = rest.get(..width)?;
            let sources = usize::from(u16::from_be_bytes([high, low]));
            self.bytes = rest.get(width * (1 + sources) + 4 * usize::from(extra_words)..)?;
            match (kind, sources) {
                // By RFC 3376 section 4.2.12, types 1 and 3 include sources, 2 and 4 exclude them,
                // and 5 allows more.
                (2 | 4, _) | (1 | 3 | 5, 1..) => return Some((group, Change::Join)),
                (1 | 3, 0) => return Some((group, Change::Leave)),
                // A host that blocks some sources may still want others.
                _ => {}
            }
        }
        self.single.take()
    }
}

fn single_group_report(family: Family, group: &[u8], change: Change) -> Option<Message<'_>> {
    let single = Some((group.get(..family.address_len())?, change));
    Some(Message::Report(
        family,
        Records {
            single,
            family,
            remaining: 0,
            bytes: &[],
        },
    ))
}

fn multi_group_report(family: Family, message: &[u8]) -> Option<Message<'_>> {
    let (&[.., high, low], bytes) = message.split_first_chunk::<8>()?;
    let remaining = u16::from_be_bytes([high, low]);
    Some(Message::Report(
        family,
        Records {
            single: None,
            family,
            remaining,
            bytes,
        },
    ))
}

/// Returns zero for a message with a correct checksum, and the checksum for one whose field is
/// zero.
fn checksum(start: Sum16BitWords, message: &[u8]) -> [u8; 2] {
    start.add_slice(message).ones_complement().to_ne_bytes()
}

fn pseudo_header(source: Ipv6Addr, destination: Ipv6Addr, len: usize) -> Sum16BitWords {
    Sum16BitWords::new()
        .add_16bytes(source.octets())
        .add_16bytes(destination.octets())
        .add_4bytes((len as u32).to_be_bytes())
        .add_2bytes([0, ICMPV6])
}

impl<'a> Message<'a> {
    /// Classifies a frame for `destination`. `packet` starts at its EtherType.
    #[inline(always)]
    pub(crate) fn parse(destination: Mac, packet: &'a [u8]) -> Message<'a> {
        let parsed = match packet {
            [0x08, 0x00, ip @ ..] => Ipv4HeaderSlice::from_slice(ip)
                .ok()
                .filter(|header| {
                    Mac::of_group(header.destination_addr().into()) == Some(destination)
                })
                .map(|header| ipv4(&header, ip)),
            [0x86, 0xdd, ip @ ..] => Ipv6HeaderSlice::from_slice(ip)
                .ok()
                .filter(|header| {
                    Mac::of_group(header.destination_addr().into()) == Some(destination)
                })
                .map(|header| ipv6(&header, ip)),
            _ => None,
        };
        parsed.map_or(Message::Other, |message| {
            message.unwrap_or(Message::Malformed)
        })
    }
}

/// Whether [`Message::parse`] might find more in a frame than a stream, behind any one tag. It is far quicker.
#[inline(always)]
pub(crate) fn may_be_control(frame: &[u8]) -> bool {
    let Some(head) = frame.first_chunk::<28>() else {
        return true;
    };
    let is_tagged =
        Header::tag_in(u32::from_be_bytes([head[12], head[13], head[14], head[15]])) != 0;
    let start = if is_tagged { 16 } else { 12 };
    match head[start..] {
        [0x08, 0x00, ..] => matches!(head[start + 11], IGMP | PIM),
        [0x86, 0xdd, ..] => match head[start + 8] {
            ICMPV6 => frame.get(start + 42).is_some_and(|kind| is_mld(*kind)),
            next => matches!(next, HOP_BY_HOP | PIM),
        },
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

/// Classifies an IPv4 packet. `None` means malformed.
#[inline(always)]
fn ipv4<'a>(header: &Ipv4HeaderSlice<'_>, ip: &'a [u8]) -> Option<Message<'a>> {
    let group = header.destination_addr().into();
    let start = header.slice().len();
    let family = Family::V4;
    if is_pim_hello(header.protocol().0, group, ip.get(start..)?) {
        return Some(Message::Router(family));
    }
    if header.protocol().0 != IGMP {
        return Some(Message::Data(group));
    }
    igmp(header, ip)
}

#[inline(never)]
fn igmp<'a>(header: &Ipv4HeaderSlice<'_>, ip: &'a [u8]) -> Option<Message<'a>> {
    let family = Family::V4;
    let message = ip.get(header.slice().len()..header.total_len().into())?;
    let is_valid = |bytes| checksum(Sum16BitWords::new(), bytes) == [0, 0];
    if header.is_fragmenting_payload() || !is_valid(header.slice()) || !is_valid(message) {
        return None;
    }
    match message.first()? {
        0x11 => (message.len() >= 8).then_some(Message::Query {
            family,
            from_router: !header.source_addr().is_unspecified(),
        }),
        0x12 => single_group_report(family, message.get(4..)?, Change::V1Join),
        0x16 => single_group_report(family, message.get(4..)?, Change::Join),
        0x17 => single_group_report(family, message.get(4..)?, Change::Leave),
        0x22 => multi_group_report(family, message),
        0x30 => Some(Message::Router(family)),
        _ => Some(Message::Other),
    }
}

/// Classifies an IPv6 packet. `None` means malformed.
fn ipv6<'a>(header: &Ipv6HeaderSlice<'_>, ip: &'a [u8]) -> Option<Message<'a>> {
    let source = header.source_addr();
    let group = header.destination_addr();
    let family = Family::V6;
    let (protocol, start) = match (header.next_header().0, ip.get(40..)?) {
        (HOP_BY_HOP, &[next, words, ..]) => (next, 48 + 8 * usize::from(words)),
        (protocol, _) => (protocol, 40),
    };
    let payload = ip.get(start..).unwrap_or_default();
    let kind = match (protocol, payload.first()) {
        (ICMPV6, Some(kind)) if is_mld(*kind) => kind,
        _ if is_pim_hello(protocol, group.into(), payload) => return Some(Message::Router(family)),
        _ => return Some(Message::Data(group.into())),
    };
    let message = ip.get(start..40 + usize::from(header.payload_length()))?;
    if checksum(pseudo_header(source, group, message.len()), message) != [0, 0] {
        return None;
    }
    match kind {
        // Hosts ignore a query that is not from a link-local address, so it would bring no reports.
        130 => (message.len() >= 24 && source.is_unicast_link_local()).then_some(Message::Query {
            family,
            from_router: source != SWITCH_ADDRESS,
        }),
        131 => single_group_report(family, message.get(8..)?, Change::Join),
        132 => single_group_report(family, message.get(8..)?, Change::Leave),
        143 => multi_group_report(family, message),
        _ => Some(Message::Router(family)),
    }
}

pub(crate) type QueryFrame = ArrayVec<u8, 96>;

/// Builds an IGMPv3 or MLDv2 query, which older hosts answer too. An unspecified `group` makes it a
/// general query.
pub(crate) fn query(from: Mac, group: IpAddr, response_time: Nanos) -> QueryFrame {
    // A query ends with a robustness of 2, the default interval, and no sources.
    const TAIL: [u8; 4] = [2, 0, 0, 0];
    let to = match group {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::new(224, 0, 0, 1).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).into(),
        group => group,
    };
    let mut frame = QueryFrame::new();
    let mut add = |parts: &[&[u8]]| frame.extend(parts.iter().copied().flatten().copied());
    add(&[
        &Mac::of_group(to).unwrap_or(Mac::BROADCAST).octets(),
        &from.octets(),
    ]);
    // Each maximum response code is kept below the value where its floating-point form begins.
    match (to, group) {
        (IpAddr::V6(to), IpAddr::V6(group)) => {
            let code = (response_time / 1_000_000).clamp(1, 0x7fff) as u16;
            add(&[
                &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 36, HOP_BY_HOP, 1],
                &SWITCH_ADDRESS.octets(),
                &to.octets(),
            ]);
            // The hop-by-hop header holds a router alert and padding.
            add(&[&[ICMPV6, 0, 5, 2, 0, 0, 1, 0]]);
            add(&[
                &[130, 0, 0, 0],
                &code.to_be_bytes(),
                &[0, 0],
                &group.octets(),
                &TAIL,
            ]);
            let sum = checksum(pseudo_header(SWITCH_ADDRESS, to, 28), &frame[62..]);
            frame[64..66].copy_from_slice(&sum);
        }
        (IpAddr::V4(to), IpAddr::V4(group)) => {
            let code = (response_time / 100_000_000).clamp(1, 0x7f) as u8;
            add(&[
                &[0x08, 0x00, 0x46, 0xc0, 0, 36, 0, 0, 0x40, 0, 1, IGMP, 0, 0],
                &[0; 4],
                &to.octets(),
            ]);
            // A router alert option comes first, then the message, then padding to the shortest
            // frame.
            add(&[
                &[0x94, 4, 0, 0],
                &[0x11, code, 0, 0],
                &group.octets(),
                &TAIL,
                &[0; 10],
            ]);
            for (covered, at) in [(14..38, 24), (38..50, 40)] {
                let sum = checksum(Sum16BitWords::new(), &frame[covered]);
                frame[at..at + 2].copy_from_slice(&sum);
            }
        }
        _ => {}
    }
    frame
}
