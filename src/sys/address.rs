//! The IP addresses of this machine's interfaces.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage::GetAddress;
use netlink_packet_route::address::AddressMessage;

use super::netlink::{Netlink, attribute, read_ip, read_u32};

/// The size of `struct ifaddrmsg`, which precedes an address's attributes.
const HEADER_LEN: usize = 8;
// These values come from <linux/if_addr.h>.
const IFA_PROTO: u16 = 11;
const IFAPROT_KERNEL_LL: u8 = 3;

#[derive(Clone, Copy, Debug)]
pub(crate) struct InterfaceAddress {
    pub(crate) interface: u32,
    pub(crate) ip: IpAddr,
    /// Whether this is the link-local address that the kernel gives every interface. Linux 5.18 began to say.
    pub(crate) is_automatic: bool,
}

pub(crate) fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

impl InterfaceAddress {
    pub(super) fn parse(message: &[u8]) -> Option<InterfaceAddress> {
        let (header, attributes) = message.split_at_checked(HEADER_LEN)?;
        let get = |kind| attribute(attributes, kind);
        Some(InterfaceAddress {
            interface: read_u32(&header[4..])?,
            // Where both are given, the second is a point-to-point peer's.
            ip: read_ip(get(libc::IFA_LOCAL).or_else(|| get(libc::IFA_ADDRESS))?)?,
            is_automatic: get(IFA_PROTO) == Some(&[IFAPROT_KERNEL_LL]),
        })
    }

    pub(super) fn all() -> io::Result<Vec<InterfaceAddress>> {
        let mut all = Vec::new();
        Netlink::open(0)?.request(GetAddress(AddressMessage::default()), NLM_F_DUMP, |body| {
            all.extend(InterfaceAddress::parse(body))
        })?;
        Ok(all)
    }
}
