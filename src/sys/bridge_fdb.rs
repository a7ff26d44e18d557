//! The forwarding entries of the kernel's bridges and VXLAN devices: what `bridge fdb` shows.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelNeighbour, GetNeighbour, NewNeighbour};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

use super::netlink::{Netlink, attribute, read_ip, read_u32};
use crate::frame::Mac;

/// The size of `struct ndmsg`, which precedes an entry's attributes.
pub(super) const HEADER_LEN: usize = 12;

/// One entry of a kernel forwarding database.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FdbEntry {
    pub(crate) address: Mac,
    pub(crate) device: u32,
    /// The remote VTEP, in a VXLAN device's own entry. Without one, the entry is in the device's
    /// bridge.
    pub(crate) endpoint: Option<IpAddr>,
}

/// Starts a request about forwarding entries, which the kernel files under the bridge family.
fn fdb_message() -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = AddressFamily::Bridge;
    message
}

impl FdbEntry {
    /// Reads a forwarding entry. Returns `None` for any other message, and for a device's own
    /// addresses.
    pub(crate) fn parse(message: &[u8]) -> Option<FdbEntry> {
        let (header, attributes) = message.split_at_checked(HEADER_LEN)?;
        let endpoint = attribute(attributes, libc::NDA_DST).and_then(read_ip);
        let is_station = header[10] & libc::NTF_SELF == 0
            && u16::from_ne_bytes([header[8], header[9]]) & libc::NUD_PERMANENT == 0;
        let entry = FdbEntry {
            address: Mac::new(attribute(attributes, libc::NDA_LLADDR)?.try_into().ok()?),
            device: read_u32(&header[4..])?,
            endpoint,
        };
        (header[0] == libc::AF_BRIDGE as u8 && (is_station || endpoint.is_some())).then_some(entry)
    }

    pub(crate) fn all() -> io::Result<Vec<FdbEntry>> {
        let mut all = Vec::new();
        Netlink::open(0)?.request(GetNeighbour(fdb_message()), NLM_F_DUMP, |body| {
            all.extend(FdbEntry::parse(body))
        })?;
        Ok(all)
    }

    pub(super) fn message(&self) -> NeighbourMessage {
        let mut message = fdb_message();
        message.header.ifindex = self.device;
        message.header.state = NeighbourState::Reachable;
        message
            .attributes
            .push(NeighbourAttribute::LinkLayerAddress(
                self.address.octets().into(),
            ));
        if let Some(endpoint) = self.endpoint {
            message.header.flags = NeighbourFlags::Own;
            message
                .attributes
                .push(NeighbourAttribute::Destination(endpoint.into()));
        } else {
            message.header.flags = NeighbourFlags::Controller;
        }
        message
    }

    /// Adds or replaces the entry as a learned one, so that a control plane lets the station move.
    pub(crate) fn add(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.execute(NewNeighbour(self.message()), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// Removes the entry. One that has gone already is no error.
    pub(crate) fn remove(&self, netlink: &Netlink) -> io::Result<()> {
        match netlink.execute(DelNeighbour(self.message()), 0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            done => done,
        }
    }
}
