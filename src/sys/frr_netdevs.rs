//! Kernel devices that carry no traffic, and show a VNI to a routing daemon as it expects to see one:
//! a bridge with a VXLAN device for the other nodes' stations, and a veth for this node's.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{DelLink, NewLink, SetLink};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoBridge, InfoData, InfoKind, InfoVeth, InfoVxlan,
    LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};

use super::link::{Link, link_message};
use super::netlink::Netlink;
use super::udp::spare_port;

/// This alias tells the devices that a killed switch left behind from anyone else's.
const ALIAS: &str = "Guira's EVPN shadow";
/// The smallest MTU allowed rules out IPv6, which would otherwise send from the devices.
const MTU: u32 = 68;
const IPV6_MTU: u32 = 1280;

/// The index of a device that is deleted when this value is dropped.
struct OwnedLink(u32);

impl Drop for OwnedLink {
    fn drop(&mut self) {
        // Deleting fails only if the device has gone already.
        let _ =
            Netlink::open(0).and_then(|netlink| netlink.execute(DelLink(link_message(self.0)), 0));
    }
}

/// The devices of one VNI, which are deleted when this value is dropped.
pub(crate) struct FrrNetdevs {
    tunnel: OwnedLink,
    stations: OwnedLink,
    peer: u32,
    bridge: OwnedLink,
}

/// The indexes of the devices that hold a VNI's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrrDevices {
    /// This node's stations are on it.
    pub(crate) veth: u32,
    /// The other nodes' stations are on it.
    pub(crate) vxlan: u32,
    /// All nodes' IP addresses are its neighbours.
    pub(crate) bridge: u32,
}

/// Describes a device that is to be created, or the peer of a veth.
fn new_device(name: &str) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes = vec![
        LinkAttribute::IfName(name.to_owned()),
        LinkAttribute::Mtu(MTU),
    ];
    message
}

/// Creates a device, gives it the alias, joins it to `bridge` if there is one, and sets it up.
fn create(
    netlink: &Netlink,
    name: &str,
    kind: InfoKind,
    settings: InfoData,
    bridge: Option<&OwnedLink>,
) -> io::Result<OwnedLink> {
    let mut request = new_device(name);
    request.attributes.push(LinkAttribute::LinkInfo(vec![
        LinkInfo::Kind(kind),
        LinkInfo::Data(settings),
    ]));
    netlink.execute(NewLink(request), NLM_F_CREATE | NLM_F_EXCL)?;
    let device = OwnedLink(Link::named(name)?.ok_or(io::ErrorKind::NotFound)?.index);

    let mut request = link_message(device.0);
    request.header.flags = LinkFlags::Up | LinkFlags::Noarp;
    request.header.change_mask = request.header.flags;
    request
        .attributes
        .push(LinkAttribute::IfAlias(ALIAS.to_owned()));
    if let Some(bridge) = bridge {
        request.attributes.push(LinkAttribute::Controller(bridge.0));
    }
    netlink.execute(SetLink(request), 0)?;
    Ok(device)
}

/// Lets a bridge hold IPv6 neighbours, without giving it an address that it would announce.
fn allow_ipv6_neighbours(netlink: &Netlink, bridge: &OwnedLink, name: &str) -> io::Result<()> {
    let set = |attribute, flags| {
        let mut request = link_message(bridge.0);
        (request.header.flags, request.header.change_mask) =
            (flags, LinkFlags::Up | LinkFlags::Multicast);
        request.attributes.push(attribute);
        netlink.execute(SetLink(request), 0)
    };
    set(LinkAttribute::Mtu(IPV6_MTU), LinkFlags::empty())?;
    let no_address = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
    // These fail on a machine without IPv6, or where its settings are read-only. IPv4 works all the same.
    if set(
        LinkAttribute::AfSpecUnspec(vec![no_address]),
        LinkFlags::empty(),
    )
    .is_ok()
    {
        let _ = std::fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "0");
    }
    set(LinkAttribute::Mtu(IPV6_MTU), LinkFlags::Up)
}

impl FrrNetdevs {
    /// Creates the devices for `vni`, first deleting any that a killed switch left behind.
    pub(crate) fn create(vni: u32, local: IpAddr) -> io::Result<FrrNetdevs> {
        let names = ["b", "x", "s", "p"].map(|role| format!("guira{role}{vni}"));
        for name in &names {
            if let Some(stale) = Link::named(name)?
                && stale.alias.as_deref() == Some(ALIAS)
            {
                drop(OwnedLink(stale.index));
            }
        }
        let [bridge_name, tunnel_name, stations_name, peer_name] = &names;
        let netlink = Netlink::open(0)?;

        // The switch does the ageing, so the bridge's time, in hundredths of a second, is huge.
        let settings = InfoData::Bridge(vec![
            InfoBridge::AgeingTime(i32::MAX as u32),
            InfoBridge::MulticastSnooping(false),
        ]);
        let bridge = create(&netlink, bridge_name, InfoKind::Bridge, settings, None)?;

        allow_ipv6_neighbours(&netlink, &bridge, bridge_name)?;

        let settings = InfoData::Veth(InfoVeth::Peer(new_device(peer_name)));
        let stations = create(
            &netlink,
            stations_name,
            InfoKind::Veth,
            settings,
            Some(&bridge),
        )?;
        let peer = Link::named(peer_name)?.ok_or(io::ErrorKind::NotFound)?;
        peer.set_enabled(true)?;

        // The device gets an unused UDP port, so that it takes none of the switch's datagrams.
        let spare_port = spare_port(local)?;
        let settings = InfoData::Vxlan(vec![
            InfoVxlan::Id(vni),
            match local {
                IpAddr::V4(local) => InfoVxlan::Local(local),
                IpAddr::V6(local) => InfoVxlan::Local6(local),
            },
            InfoVxlan::Learning(false),
            InfoVxlan::Port(spare_port),
        ]);
        let tunnel = create(
            &netlink,
            tunnel_name,
            InfoKind::Vxlan,
            settings,
            Some(&bridge),
        )?;
        Ok(FrrNetdevs {
            tunnel,
            stations,
            peer: peer.index,
            bridge,
        })
    }

    pub(crate) fn devices(&self) -> FrrDevices {
        FrrDevices {
            veth: self.stations.0,
            vxlan: self.tunnel.0,
            bridge: self.bridge.0,
        }
    }

    /// Returns whether all four devices are among `links` and administratively up.
    pub(crate) fn all_up(&self, links: &[Link]) -> bool {
        [self.stations.0, self.peer, self.tunnel.0, self.bridge.0]
            .iter()
            .all(|index| {
                links
                    .iter()
                    .any(|link| link.index == *index && link.enabled)
            })
    }
}
