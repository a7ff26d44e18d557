//! Ethernet addresses, their classes and their spellings.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

/// A 48-bit Ethernet address.
///
/// Parses from colon, dash, Cisco dot and bare spelling in any case, and prints with colons.
///
/// ```
/// let mac: guira::Mac = "0100.5E00.00FB".parse()?;
/// assert_eq!(mac.to_string(), "01:00:5e:00:00:fb");
/// assert!(mac.is_group());
/// # Ok::<(), guira::ParseMacError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(u64);

impl Mac {
    /// `ff:ff:ff:ff:ff:ff`.
    pub const BROADCAST: Mac = Mac(Mac::BITS);
    /// The destination of spanning-tree frames.
    pub(crate) const BPDU: Mac = Mac(0x0180_c200_0000);
    /// The destination of Cisco's per-VLAN BPDUs.
    pub(crate) const PVST: Mac = Mac::from_bits(0x0100_0ccc_cccd);
    /// The destination of PAUSE frames.
    pub(crate) const PAUSE: Mac = Mac(0x0180_c200_0001);
    /// The destination of LACP, and of the other slow protocols of IEEE 802.3.
    pub(crate) const SLOW: Mac = Mac(0x0180_c200_0002);
    const BITS: u64 = (1 << 48) - 1;

    /// The address with these octets, in the order they are sent.
    pub const fn new(octets: [u8; 6]) -> Mac {
        let [a, b, c, d, e, f] = octets;
        Mac(u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
    }

    /// The octets, in the order they are sent.
    pub const fn octets(self) -> [u8; 6] {
        let [_, _, octets @ ..] = self.0.to_be_bytes();
        octets
    }

    /// The address in the low 48 bits of `bits`, first octet highest.
    pub const fn from_bits(bits: u64) -> Mac {
        Mac(bits & Mac::BITS)
    }

    /// The address as a 48-bit number, first octet highest.
    pub const fn to_bits(self) -> u64 {
        self.0
    }

    /// Whether this is a multicast or the broadcast address.
    pub const fn is_group(self) -> bool {
        self.0 & (1 << 40) != 0
    }

    /// A locally administered address for a station.
    pub(crate) fn random(random: &mut fastrand::Rng) -> Mac {
        Mac(0x02 << 40 | random.u64(..1 << 40))
    }

    /// Maps an IP group to its address, by RFC 1112 section 6.4 or RFC 2464 section 7.
    #[inline(always)]
    pub(crate) fn of_group(group: IpAddr) -> Option<Mac> {
        let bits = match group {
            IpAddr::V4(ip) => 0x0100_5e00_0000 | u64::from(ip.to_bits() & 0x7f_ffff),
            IpAddr::V6(ip) => 0x3333_0000_0000 | u64::from(ip.to_bits() as u32),
        };
        group.is_multicast().then_some(Mac(bits))
    }

    /// Whether a station may send from this address.
    pub(crate) const fn is_station(self) -> bool {
        // With the group bit as the sign, one comparison also rules out zero.
        self.0.rotate_left(23).cast_signed() > 0
    }

    /// Returns the last octet if this is an 802.1D reserved address, `01:80:c2:00:00:0x`.
    pub(crate) const fn reserved(self) -> Option<u8> {
        if self.0 >> 4 == Mac::PAUSE.0 >> 4 {
            Some(self.0 as u8)
        } else {
            None
        }
    }

    /// Whether hosts need this group without ever joining it: IPv4 link-local control, IPv6
    /// all-nodes and IPv6 solicited-node.
    pub(crate) const fn is_link_control(self) -> bool {
        self.0 >> 8 == 0x01_005e_0000 || self.0 == 0x3333_0000_0001 || self.0 >> 24 == 0x33_33ff
    }
}

/// The text is not an Ethernet address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not an Ethernet address; write it like 02:00:5e:10:00:01, 02-00-5E-10-00-01 or 0200.5e10.0001"
)]
pub struct ParseMacError(String);

impl FromStr for Mac {
    type Err = ParseMacError;

    fn from_str(text: &str) -> Result<Mac, ParseMacError> {
        let trimmed = text.trim();
        let separator = trimmed.chars().find(|c| ":-.".contains(*c)).unwrap_or(':');
        let groups: Vec<&str> = trimmed.split(separator).collect();
        // BSD tools drop an octet's leading zero; the wider groupings are always written in full.
        let (digits, bits) = match groups.len() {
            6 => (1..=2, 8),
            3 => (4..=4, 16),
            1 => (12..=12, 48),
            _ => return Err(ParseMacError(text.to_owned())),
        };
        groups
            .iter()
            .try_fold(0, |address: u64, group| {
                let valid =
                    digits.contains(&group.len()) && group.bytes().all(|b| b.is_ascii_hexdigit());
                Some(address << bits | u64::from_str_radix(group, 16).ok().filter(|_| valid)?)
            })
            .map(Mac)
            .ok_or_else(|| ParseMacError(text.to_owned()))
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.octets();
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// Serialises an address as text through `#[serde(with)]`, which keeps serde out of the public
/// interface.
pub(crate) mod as_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(crate) fn serialize<S: Serializer>(
        address: &super::Mac,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        out.collect_str(address)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<super::Mac, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_address() {
        for text in [
            "02:00:5e:10:0a:ff",
            "02-00-5E-10-0A-FF",
            "0200.5E10.0aff",
            "0200-5e10-0aff",
            "2:0:5e:10:a:ff",
            " 02005e100aff ",
        ] {
            assert_eq!(
                text.parse(),
                Ok(Mac::new([2, 0, 0x5e, 0x10, 0x0a, 0xff])),
                "{text}"
            );
        }
    }

    #[test]
    fn near_misses_are_refused() {
        for text in [
            "",
            "02:00:5e:10:0a",
            "02:00:5e:10:0a:ff:00",
            "02:00-5e:10:0a:ff",
            "+2:00:5e:10:0a:ff",
            "02:00:5e:10::ff",
            "224.0.0.1",
            "0200.5e10.0afg",
        ] {
            assert!(text.parse::<Mac>().is_err(), "{text}");
        }
    }
}
