//! The source and group of a multicast frame, read as quickly as can be.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::frame::ip::Family;
use crate::frame::mac::Mac;

/// Its addresses are [numbers](crate::frame::ip_bits), which stay in registers as an `IpAddr` would not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stream {
    pub(crate) family: Family,
    pub(crate) group: u128,
    pub(crate) source: u128,
}

impl Stream {
    /// `packet` starts at its EtherType. `None` unless it has a whole IP header, for the group that `destination` stands for.
    #[inline(always)]
    pub(crate) fn of(destination: Mac, packet: &[u8]) -> Option<Stream> {
        let (kind, ip) = packet.split_first_chunk()?;
        match (u16::from_be_bytes(*kind), *ip.first()?) {
            (0x0800, first @ 0x45..=0x4f) => {
                let header = ip.get(..4 * usize::from(first & 15))?;
                let addresses = u64::from_be_bytes(*header.get(12..)?.first_chunk()?);
                let (source, group) = ((addresses >> 32) as u32, addresses as u32);
                let is_for_group =
                    Mac::of_group(Ipv4Addr::from_bits(group).into()) == Some(destination);
                is_for_group.then_some(Stream {
                    family: Family::V4,
                    group: group.into(),
                    source: source.into(),
                })
            }
            (0x86dd, 0x60..=0x6f) => {
                let address = |at: usize| Some(u128::from_be_bytes(*ip.get(at..)?.first_chunk()?));
                let (source, group) = (address(8)?, address(24)?);
                let is_for_group =
                    Mac::of_group(Ipv6Addr::from_bits(group).into()) == Some(destination);
                is_for_group.then_some(Stream {
                    family: Family::V6,
                    group,
                    source,
                })
            }
            _ => None,
        }
    }
}
