//! Kernel VXLAN devices that only send. They are the one way to give the kernel an unsegmented frame in a tunnel.
//!
//! The devices live in a network namespace of their own, so nothing else sees them and the kernel removes them
//! however the process ends. Their datagrams are routed and filtered in the switch's namespace.

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelLink, NewLink, NewNeighbour, SetLink};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVxlan, LinkAttribute,
    LinkFlags, LinkInfo, VxlanDf,
};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

use super::link::{Link, link_message};
use super::namespace;
use super::netlink::Netlink;
use super::packet::PacketSocket;
use super::udp::spare_port;

/// Where one device's frames go.
pub(crate) struct Route {
    pub(crate) vni: u32,
    pub(crate) local: IpAddr,
    pub(crate) remote: SocketAddr,
    pub(crate) source_ports: std::ops::RangeInclusive<u16>,
}

pub(crate) struct Encapsulator {
    namespace: File,
    /// A socket in that namespace.
    netlink: Netlink,
    /// A device must listen somewhere. What arrives on this UDP port reaches nothing.
    spare_port: u16,
}

impl Encapsulator {
    /// Also returns this many packet sockets in the namespace. It needs `CAP_SYS_ADMIN`.
    pub(crate) fn new(
        local: IpAddr,
        sockets: usize,
    ) -> io::Result<(Encapsulator, Vec<PacketSocket>)> {
        let spare_port = spare_port(local)?;
        namespace::in_new(move || {
            let made = Encapsulator {
                namespace: File::open("/proc/thread-self/ns/net")?,
                netlink: Netlink::open(0)?,
                spare_port,
            };
            Ok((
                made,
                (0..sockets)
                    .map(|_| PacketSocket::new())
                    .collect::<io::Result<_>>()?,
            ))
        })
    }

    /// Makes a device with the interface index `index`, which must be above loopback's.
    pub(crate) fn add(&self, index: u32, route: &Route) -> io::Result<()> {
        let settings = vec![
            // Devices on one port need different numbers. The entry below has the true VNI and port.
            InfoVxlan::Id(index),
            InfoVxlan::Port(self.spare_port),
            InfoVxlan::PortRange((*route.source_ports.start(), *route.source_ports.end())),
            InfoVxlan::Learning(false),
            InfoVxlan::UDPCsum(true),
            InfoVxlan::Df(VxlanDf::Set),
            match route.local {
                IpAddr::V4(local) => InfoVxlan::Local(local),
                IpAddr::V6(local) => InfoVxlan::Local6(local),
            },
        ];
        let mut device = link_message(index);
        device.attributes = vec![
            LinkAttribute::IfName(format!("vxlan{index}")),
            LinkAttribute::Mtu(u16::MAX.into()),
            LinkAttribute::NetNsFd(self.namespace.as_raw_fd()),
            LinkAttribute::LinkInfo(vec![
                LinkInfo::Kind(InfoKind::Vxlan),
                LinkInfo::Data(InfoData::Vxlan(settings)),
            ]),
        ];
        // A device sends in the namespace that its creation was asked from.
        Netlink::open(0)?.execute(NewLink(device), NLM_F_CREATE | NLM_F_EXCL)?;
        self.start(index, route).inspect_err(|_| self.remove(index))
    }

    fn start(&self, index: u32, route: &Route) -> io::Result<()> {
        // With a link-local address, the device would send frames of its own.
        let mut silent = link_message(index);
        let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        silent
            .attributes
            .push(LinkAttribute::AfSpecUnspec(vec![no_address]));
        match self.netlink.execute(SetLink(silent), 0) {
            Err(error) if error.raw_os_error() != Some(libc::EAFNOSUPPORT) => return Err(error),
            _ => {}
        }
        let mut up = link_message(index);
        up.header.flags = LinkFlags::Up | LinkFlags::Noarp;
        up.header.change_mask = up.header.flags | LinkFlags::Multicast;
        self.netlink.execute(SetLink(up), 0)?;

        let mut default = NeighbourMessage::default();
        default.header.family = AddressFamily::Bridge;
        default.header.ifindex = index;
        default.header.state = NeighbourState::Permanent;
        default.header.flags = NeighbourFlags::Own;
        default.attributes = vec![
            NeighbourAttribute::LinkLayerAddress(vec![0; 6]),
            NeighbourAttribute::Destination(route.remote.ip().into()),
            NeighbourAttribute::Port(route.remote.port()),
            NeighbourAttribute::Vni(route.vni),
        ];
        self.netlink.execute(NewNeighbour(default), NLM_F_CREATE)
    }

    pub(crate) fn remove(&self, index: u32) {
        // This fails only if the device has gone with its underlay interface.
        let _ = self.netlink.execute(DelLink(link_message(index)), 0);
    }

    /// The frames that a device took and could not send.
    pub(crate) fn drops(&self, index: u32) -> Option<u64> {
        let link = Link::get(&self.netlink, link_message(index)).ok()??;
        Some(link.tx_dropped + link.tx_errors)
    }
}
