//! The events of the history, and their stored form.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::framing::Fields;
use crate::bridge::ChangeKind;
use crate::frame::{Mac, Nanos, Vlan, ip_bits, mac_as_text};

/// This bit of the stored kind marks the first event of an address.
const NEW: u8 = 0x80;
/// These say what precedes the port's name. Format 1 had neither.
const HAS_IP: u8 = 0x40;
const HAS_REMOTE: u8 = 0x20;

/// A port's name, with room for the longest that the configuration allows.
pub(crate) type PortName = arrayvec::ArrayString<64>;

/// One change of a station, or of an IP address's binding to one: it was learned, moved, aged or flushed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Event {
    #[serde(with = "mac_as_text")]
    pub(crate) address: Mac,
    #[serde(with = "in_seconds")]
    pub(crate) time: Nanos,
    pub(crate) event: ChangeKind,
    pub(crate) port: PortName,
    pub(crate) vlan: Vlan,
    /// Whether the history had nothing of the address before.
    pub(crate) new: bool,
    /// Only in an event of a binding.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) ip: Option<IpAddr>,
    /// Behind a VXLAN port, the station's endpoint.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) remote: Option<IpAddr>,
}

/// The key of an IP address's events. It is a group address, so no station has it, but other IP addresses may.
pub(super) fn key_of(ip: IpAddr) -> Mac {
    let folded = (0..4).fold(0, |folded, part| {
        folded ^ (ip_bits(ip) >> (40 * part)) as u64
    });
    Mac::from_bits(0xff << 40 | folded)
}

fn encode_ip(ip: IpAddr, out: &mut Vec<u8>) {
    match ip {
        IpAddr::V4(ip) => out.extend([4].into_iter().chain(ip.octets())),
        IpAddr::V6(ip) => out.extend([6].into_iter().chain(ip.octets())),
    }
}

fn decode_ip(fields: &mut Fields<'_>) -> Option<IpAddr> {
    match fields.u8()? {
        4 => fields.array::<4>().map(IpAddr::from),
        6 => fields.array::<16>().map(IpAddr::from),
        _ => None,
    }
}

/// Serialises nanoseconds as fractional seconds, for `#[serde(with)]`.
pub(super) mod in_seconds {
    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(time: &u64, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_f64(std::time::Duration::from_nanos(*time).as_secs_f64())
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
        Ok((f64::deserialize(from)? * 1e9) as u64)
    }
}

impl Event {
    /// What the store orders and finds the event by.
    #[inline]
    pub(super) fn key(&self) -> Mac {
        self.ip.map_or(self.address, key_of)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let flags = [
            (self.new, NEW),
            (self.ip.is_some(), HAS_IP),
            (self.remote.is_some(), HAS_REMOTE),
        ];
        let kind = flags
            .into_iter()
            .fold(self.event as u8, |kind, (is_set, flag)| {
                kind | if is_set { flag } else { 0 }
            });
        out.extend_from_slice(&self.key().octets());
        out.extend_from_slice(&self.time.to_le_bytes());
        out.extend_from_slice(&self.vlan.id().to_le_bytes());
        out.extend_from_slice(&[kind, 0]);
        let start = out.len();
        if let Some(ip) = self.ip {
            out.extend_from_slice(&self.address.octets());
            encode_ip(ip, out);
        }
        if let Some(remote) = self.remote {
            encode_ip(remote, out);
        }
        out.extend_from_slice(self.port.as_bytes());
        out[start - 1] = (out.len() - start) as u8;
    }

    fn decode(fields: &mut Fields<'_>) -> Option<Event> {
        const KINDS: [ChangeKind; 4] = [
            ChangeKind::Learned,
            ChangeKind::Moved,
            ChangeKind::Aged,
            ChangeKind::Flushed,
        ];
        let mut address = Mac::new(fields.array()?);
        let time = fields.u64()?;
        let vlan = Vlan::from_tci(fields.u16()?);
        let kind = fields.u8()?;
        let len = fields.u8()?;
        let (mut rest, mut ip, mut remote) = (Fields(fields.bytes(len.into())?), None, None);
        if kind & HAS_IP != 0 {
            address = Mac::new(rest.array()?);
            ip = Some(decode_ip(&mut rest)?);
        }
        if kind & HAS_REMOTE != 0 {
            remote = Some(decode_ip(&mut rest)?);
        }
        let port = PortName::from(str::from_utf8(rest.0).ok()?).ok()?;
        Some(Event {
            address,
            time,
            event: *KINDS.get(usize::from(kind & !(NEW | HAS_IP | HAS_REMOTE)))?,
            port,
            vlan,
            new: kind & NEW != 0,
            ip,
            remote,
        })
    }

    pub(super) fn decode_all(bytes: &[u8]) -> Option<Vec<Event>> {
        Fields(bytes).all(Event::decode)
    }

    /// Returns whether any of the encoded events has the key `address`, several times quicker than
    /// decoding them.
    pub(super) fn any_of(bytes: &[u8], address: Mac) -> bool {
        // An event has this many bytes of fixed fields, and the last is the length of the rest.
        const FIXED_LEN: usize = 18;
        let mut events = std::iter::successors(Some(bytes), |event| {
            event.get(FIXED_LEN + usize::from(*event.get(FIXED_LEN - 1)?)..)
        });
        events.any(|event| event.starts_with(&address.octets()))
    }
}
