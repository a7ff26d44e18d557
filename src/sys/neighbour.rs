//! The kernel's IP neighbours: what `ip neighbour` shows.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelNeighbour, GetNeighbour, NewNeighbour};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourExtFlags, NeighbourFlags, NeighbourMessage, NeighbourState,
};

use super::bridge_fdb::HEADER_LEN;
use super::netlink::{Netlink, attribute, read_ip, read_u32};
use crate::frame::Mac;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Neighbour {
    pub(crate) device: u32,
    pub(crate) ip: IpAddr,
    /// `None` in an entry that is not valid, as one is just before it is removed.
    pub(crate) mac: Option<Mac>,
    pub(crate) is_router: bool,
    /// Whether a control plane has installed it.
    pub(crate) is_external: bool,
}

impl Neighbour {
    /// `None` for a message about anything else.
    pub(crate) fn parse(message: &[u8]) -> Option<Neighbour> {
        let (header, attributes) = message.split_at_checked(HEADER_LEN)?;
        if ![libc::AF_INET, libc::AF_INET6].contains(&header[0].into()) {
            return None;
        }
        let flags = NeighbourFlags::from_bits_retain(header[10]);
        Some(Neighbour {
            device: read_u32(&header[4..])?,
            ip: read_ip(attribute(attributes, libc::NDA_DST)?)?,
            mac: attribute(attributes, libc::NDA_LLADDR)
                .and_then(|bytes| bytes.try_into().ok())
                .map(Mac::new),
            is_router: flags.contains(NeighbourFlags::Router),
            is_external: flags.contains(NeighbourFlags::ExtLearned),
        })
    }

    pub(crate) fn all() -> io::Result<Vec<Neighbour>> {
        let mut all = Vec::new();
        Netlink::open(0)?.request(
            GetNeighbour(NeighbourMessage::default()),
            NLM_F_DUMP,
            |body| all.extend(Neighbour::parse(body)),
        )?;
        Ok(all)
    }

    pub(super) fn message(device: u32, ip: IpAddr) -> NeighbourMessage {
        let mut message = NeighbourMessage::default();
        message.header.family = if ip.is_ipv4() {
            AddressFamily::Inet
        } else {
            AddressFamily::Inet6
        };
        message.header.ifindex = device;
        message
            .attributes
            .push(NeighbourAttribute::Destination(ip.into()));
        message
    }

    /// Adds or replaces an entry that the kernel does not probe, and that a control plane lets move.
    pub(crate) fn add(
        netlink: &Netlink,
        device: u32,
        ip: IpAddr,
        mac: Mac,
        is_router: bool,
    ) -> io::Result<()> {
        let mut message = Neighbour::message(device, ip);
        message.header.state = NeighbourState::Noarp;
        message.header.flags.set(NeighbourFlags::Router, is_router);
        message
            .attributes
            .push(NeighbourAttribute::LinkLayerAddress(mac.octets().into()));
        // This flag spares the entry the kernel's garbage collection. Linux has it from 6.17.
        let mut lasting = message.clone();
        lasting.attributes.push(NeighbourAttribute::ExtFlags(
            NeighbourExtFlags::ExtValidated,
        ));
        let add = |message| netlink.execute(NewNeighbour(message), NLM_F_CREATE | NLM_F_REPLACE);
        add(lasting).or_else(|_| add(message))
    }

    /// An entry that has gone already is no error.
    pub(crate) fn remove(netlink: &Netlink, device: u32, ip: IpAddr) -> io::Result<()> {
        match netlink.execute(DelNeighbour(Neighbour::message(device, ip)), 0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            done => done,
        }
    }
}
