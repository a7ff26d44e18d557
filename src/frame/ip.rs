//! The two versions of IP, for code that handles both alike.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::checksum::Sum;

pub(super) const HOP_BY_HOP: u8 = 0;
pub(super) const ICMPV6: u8 = 58;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(crate) const BOTH: [Family; 2] = [Family::V4, Family::V6];

    #[inline(always)]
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

    /// The unspecified address, which is the group of a general query.
    pub(crate) fn unspecified(self) -> IpAddr {
        match self {
            Family::V4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::V6 => Ipv6Addr::UNSPECIFIED.into(),
        }
    }
}

/// An address as a number, which is unique within its family.
#[inline(always)]
pub(crate) fn ip_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// The sum of an ICMPv6 message with its pseudo-header.
pub(super) fn icmpv6_sum(source: Ipv6Addr, destination: Ipv6Addr, message: &[u8]) -> Sum {
    Sum::default()
        .add(&source.octets())
        .add(&destination.octets())
        .add(&(message.len() as u32).to_be_bytes())
        .add(&[0, 0, 0, ICMPV6])
        .add(message)
}
