//! ARP (RFC 826 and 5227) and IPv6 neighbour discovery (RFC 4861): what a frame says of an address, and the
//! answer to a request.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use arrayvec::ArrayVec;

use super::header::packet_behind_tag;
use super::ip::{ICMPV6, icmpv6_sum};
use super::mac::Mac;

/// The EtherType, and the start of an ARP packet for Ethernet and IPv4 up to its operation's last byte.
const ARP: [u8; 9] = [0x08, 0x06, 0, 1, 0x08, 0x00, 6, 4, 0];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const IPV6: [u8; 2] = [0x86, 0xdd];
const ROUTER_ADVERTISEMENT: u8 = 134;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOURCE_ADDRESS: u8 = 1;
const TARGET_ADDRESS: u8 = 2;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
/// No router has passed on a packet that still has this hop limit.
const ON_LINK: u8 = 255;
/// A longer message, such as a signed one, is not read. That bounds the work on its checksum and options.
const LONGEST_MESSAGE: usize = 128;

/// A frame's word that its sender has an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Claim {
    pub(crate) ip: IpAddr,
    pub(crate) mac: Mac,
    /// `None` if the frame does not tell, as a solicitation does not. ARP knows no routers.
    pub(crate) is_router: Option<bool>,
    /// False in an advertisement that must not replace another host's, as for an anycast address.
    pub(crate) overrides: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub(crate) target: IpAddr,
    pub(crate) sender: Claim,
    /// Whether it has nothing that only the target would understand.
    pub(crate) is_plain: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    Request(Request),
    /// A host asks whether an address is free.
    Probe(IpAddr),
    /// A reply or an announcement.
    Claim(Claim),
}

/// A quick test that every frame with a [`Message`] passes.
#[inline(always)]
pub(crate) fn may_have_message(data: &[u8]) -> bool {
    match packet_behind_tag(data) {
        [0x08, 0x06, ..] => true,
        packet @ [0x86, 0xdd, ..] => matches!(
            (packet.get(8), packet.get(42)),
            (Some(&ICMPV6), Some(&(ROUTER_ADVERTISEMENT..=ADVERTISEMENT)))
        ),
        _ => false,
    }
}

/// Whether one host can have the address.
pub(crate) fn is_host_address(ip: IpAddr) -> bool {
    !(ip.is_unspecified() || ip.is_multicast() || ip.is_loopback() || ip == Ipv4Addr::BROADCAST)
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

impl Message {
    /// `packet` starts at its EtherType. `None` for anything that a host would not take for one of these.
    pub(crate) fn parse(source: Mac, packet: &[u8]) -> Option<Message> {
        let message = match packet.strip_prefix(&ARP) {
            Some(arp) => Message::of_arp(arp)?,
            None => Message::of_ipv6(source, packet.strip_prefix(&IPV6)?)?,
        };
        let is_valid = match message {
            Message::Request(request) => {
                is_host_address(request.target) && is_host_address(request.sender.ip)
            }
            Message::Probe(ip) | Message::Claim(Claim { ip, .. }) => is_host_address(ip),
        };
        is_valid.then_some(message)
    }

    fn of_arp(arp: &[u8]) -> Option<Message> {
        let target = IpAddr::from(field::<4>(arp, 17)?);
        let sender = Claim {
            ip: field::<4>(arp, 7)?.into(),
            mac: Mac::new(field(arp, 1)?),
            is_router: Some(false),
            overrides: true,
        };
        match *arp.first()? {
            ARP_REQUEST if sender.ip.is_unspecified() => Some(Message::Probe(target)),
            ARP_REQUEST if sender.ip != target => Some(Message::Request(Request {
                target,
                sender,
                is_plain: true,
            })),
            ARP_REQUEST | ARP_REPLY => Some(Message::Claim(sender)),
            _ => None,
        }
    }

    fn of_ipv6(source: Mac, packet: &[u8]) -> Option<Message> {
        let [version, _, _, _, high, low, ICMPV6, ON_LINK] = field(packet, 0)? else {
            return None;
        };
        let (from, to) = (
            Ipv6Addr::from(field(packet, 8)?),
            Ipv6Addr::from(field(packet, 24)?),
        );
        if field(packet, 40) == Some([ROUTER_ADVERTISEMENT, 0]) {
            // It only marks a known binding as a router's, so it is not read to its end.
            return Some(Message::Claim(Claim {
                ip: from.into(),
                mac: source,
                is_router: Some(true),
                overrides: false,
            }));
        }
        let message = packet.get(40..40 + usize::from(u16::from_be_bytes([high, low])))?;
        let [kind @ (SOLICITATION | ADVERTISEMENT), 0, _, _, flags] = field(message, 0)? else {
            return None;
        };
        if version >> 4 != 6
            || message.len() > LONGEST_MESSAGE
            || !icmpv6_sum(from, to, message).is_sound()
        {
            return None;
        }
        let target = IpAddr::from(field::<16>(message, 8)?);
        let wanted = if kind == SOLICITATION {
            SOURCE_ADDRESS
        } else {
            TARGET_ADDRESS
        };
        let (mut options, mut stated, mut has_others) = (message.get(24..)?, None, false);
        while !options.is_empty() {
            let [option, units @ 1..=255] = field(options, 0)? else {
                return None;
            };
            match option == wanted && units == 1 {
                true => stated = field(options, 2).map(Mac::new),
                false => has_others = true,
            }
            options = options.get(8 * usize::from(units)..)?;
        }
        let mac = stated.unwrap_or(source);
        Some(match kind {
            SOLICITATION if from.is_unspecified() => Message::Probe(target),
            SOLICITATION => Message::Request(Request {
                target,
                sender: Claim {
                    ip: from.into(),
                    mac,
                    is_router: None,
                    overrides: stated.is_some(),
                },
                is_plain: !has_others,
            }),
            _ => Message::Claim(Claim {
                ip: target,
                mac,
                is_router: Some(flags & ROUTER != 0),
                overrides: flags & OVERRIDE != 0,
            }),
        })
    }
}

impl Request {
    /// The frame, without a tag, with which the target would answer if it is at `mac`.
    pub(crate) fn reply(&self, mac: Mac, is_router: bool) -> ArrayVec<u8, 86> {
        let mut frame = ArrayVec::new();
        let mut add = |parts: &[&[u8]]| {
            parts
                .iter()
                .for_each(|part| _ = frame.try_extend_from_slice(part))
        };
        let (own, asker) = (mac.octets(), self.sender.mac.octets());
        add(&[&asker, &own]);
        match (self.target, self.sender.ip) {
            (IpAddr::V4(target), IpAddr::V4(sender)) => {
                add(&[
                    &ARP,
                    &[ARP_REPLY],
                    &own,
                    &target.octets(),
                    &asker,
                    &sender.octets(),
                    &[0; 18],
                ]);
            }
            (IpAddr::V6(target), IpAddr::V6(sender)) => {
                let mut message = [0; 32];
                (message[0], message[4]) = (
                    ADVERTISEMENT,
                    SOLICITED | OVERRIDE | if is_router { ROUTER } else { 0 },
                );
                message[8..24].copy_from_slice(&target.octets());
                message[24..26].copy_from_slice(&[TARGET_ADDRESS, 1]);
                message[26..].copy_from_slice(&own);
                let checksum = icmpv6_sum(target, sender, &message).checksum();
                message[2..4].copy_from_slice(&checksum);
                add(&[
                    &IPV6,
                    &[0x60, 0, 0, 0, 0, 32, ICMPV6, ON_LINK],
                    &target.octets(),
                    &sender.octets(),
                    &message,
                ]);
            }
            _ => {}
        }
        frame
    }

    /// The request as its sender would flood it. An unspecified sender makes it a probe.
    #[cfg(any(test, fuzzing, feature = "cli"))]
    pub(crate) fn frame(&self) -> Vec<u8> {
        let own = self.sender.mac.octets();
        match (self.target, self.sender.ip) {
            (IpAddr::V4(target), IpAddr::V4(sender)) => {
                let parts: [&[u8]; 9] = [
                    &[0xff; 6],
                    &own,
                    &ARP,
                    &[ARP_REQUEST],
                    &own,
                    &sender.octets(),
                    &[0; 6],
                    &target.octets(),
                    &[0; 18],
                ];
                parts.concat()
            }
            (IpAddr::V6(target), IpAddr::V6(sender)) => {
                let group = Ipv6Addr::from_bits(
                    0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff,
                );
                let mut message =
                    [&[SOLICITATION, 0, 0, 0, 0, 0, 0, 0][..], &target.octets()].concat();
                if !sender.is_unspecified() {
                    message.extend([SOURCE_ADDRESS, 1].into_iter().chain(own));
                }
                let checksum = icmpv6_sum(sender, group, &message).checksum();
                message[2..4].copy_from_slice(&checksum);
                let header = [0x60, 0, 0, 0, 0, message.len() as u8, ICMPV6, ON_LINK];
                let parts: [&[u8]; 8] = [
                    &[0x33, 0x33],
                    &group.octets()[12..],
                    &own,
                    &IPV6,
                    &header,
                    &sender.octets(),
                    &group.octets(),
                    &message,
                ];
                parts.concat()
            }
            _ => Vec::new(),
        }
    }
}
