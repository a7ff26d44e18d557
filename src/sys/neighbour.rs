//! The forwarding entries of the kernel's bridges and VXLAN devices: what `bridge fdb` shows.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};

use super::netlink::{Netlink, attribute, encode_attribute, number};
use crate::frame::Mac;

/// `struct ndmsg`.
const MESSAGE_HEADER: usize = 12;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Neighbour {
    pub(crate) address: Mac,
    pub(crate) device: u32,
    /// In a VXLAN device's own entry. Without it, the entry is that of the device's bridge.
    pub(crate) endpoint: Option<IpAddr>,
}

impl Neighbour {
    /// `None` for any other message, and for a device's own addresses.
    pub(crate) fn parse(message: &[u8]) -> Option<Neighbour> {
        let (header, attributes) = message.split_at_checked(MESSAGE_HEADER)?;
        let endpoint = attribute(attributes, libc::NDA_DST).and_then(|bytes| {
            <[u8; 4]>::try_from(bytes)
                .map(IpAddr::from)
                .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .ok()
        });
        let is_station = header[10] & libc::NTF_SELF == 0
            && u16::from_ne_bytes([header[8], header[9]]) & libc::NUD_PERMANENT == 0;
        let neighbour = Neighbour {
            address: Mac::new(attribute(attributes, libc::NDA_LLADDR)?.try_into().ok()?),
            device: number(&header[4..])?,
            endpoint,
        };
        (header[0] == libc::AF_BRIDGE as u8 && (is_station || endpoint.is_some()))
            .then_some(neighbour)
    }

    fn header(device: u32, state: u16, flags: u8) -> Vec<u8> {
        [
            &[libc::AF_BRIDGE as u8, 0, 0, 0][..],
            &device.to_ne_bytes(),
            &state.to_ne_bytes(),
            &[flags, 0],
        ]
        .concat()
    }

    pub(crate) fn all() -> io::Result<Vec<Neighbour>> {
        let mut all = Vec::new();
        Netlink::open(0)?.request(
            libc::RTM_GETNEIGH,
            NLM_F_DUMP,
            &Neighbour::header(0, 0, 0),
            |body| all.extend(Neighbour::parse(body)),
        )?;
        Ok(all)
    }

    fn message(&self) -> Vec<u8> {
        let owner = self.endpoint.map_or(libc::NTF_MASTER, |_| libc::NTF_SELF);
        let mut message = Neighbour::header(self.device, libc::NUD_REACHABLE, owner);
        message.extend(encode_attribute(libc::NDA_LLADDR, &self.address.octets()));
        message.extend(self.endpoint.into_iter().flat_map(|endpoint| {
            encode_attribute(libc::NDA_DST, &super::netlink::octets(endpoint))
        }));
        message
    }

    /// As a learned entry, which a control plane lets move.
    pub(crate) fn add(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.request(
            libc::RTM_NEWNEIGH,
            NLM_F_CREATE | NLM_F_REPLACE,
            &self.message(),
            |_| {},
        )
    }

    pub(crate) fn remove(&self, netlink: &Netlink) -> io::Result<()> {
        match netlink.request(libc::RTM_DELNEIGH, 0, &self.message(), |_| {}) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            done => done,
        }
    }
}
