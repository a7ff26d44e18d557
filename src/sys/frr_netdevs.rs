//! Kernel devices that carry no traffic, and show a VNI to a routing daemon as it expects to see one:
//! a bridge with a VXLAN device for the other nodes' stations, and a veth for this node's.

use std::io;
use std::net::{IpAddr, UdpSocket};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use super::link::{Link, message};
use super::netlink::{Netlink, encode_attribute as attribute, octets};

/// By this, devices that a killed switch left are told from anyone else's.
const ALIAS: &str = "Guira's EVPN shadow";
/// The least there is. It rules out IPv6, which would send from the devices.
const MTU: u32 = 68;
const VETH_PEER: u16 = 1;
const BRIDGE_AGEING: u16 = 4;
const BRIDGE_SNOOPING: u16 = 23;
const VXLAN_ID: u16 = 1;
const VXLAN_LOCAL: u16 = 4;
const VXLAN_LEARNING: u16 = 7;
const VXLAN_PORT: u16 = 15;
const VXLAN_LOCAL6: u16 = 17;

/// A device that is removed when this is dropped.
struct Made(u32);

impl Drop for Made {
    fn drop(&mut self) {
        // It fails only if the device has gone already.
        let _ = Netlink::open(0).and_then(|netlink| {
            netlink.request(libc::RTM_DELLINK, 0, &message(self.0, 0, 0), |_| {})
        });
    }
}

pub(crate) struct FrrNetdevs {
    tunnel: Made,
    stations: Made,
    peer: u32,
    bridge: Made,
}

fn named(name: &str) -> Vec<u8> {
    [
        message(0, 0, 0),
        attribute(libc::IFLA_IFNAME, &[name.as_bytes(), b"\0"].concat()),
        attribute(libc::IFLA_MTU, &MTU.to_ne_bytes()),
    ]
    .concat()
}

fn make(
    netlink: &Netlink,
    name: &str,
    kind: &str,
    settings: &[Vec<u8>],
    bridge: Option<&Made>,
) -> io::Result<Made> {
    let info = [
        attribute(libc::IFLA_INFO_KIND, kind.as_bytes()),
        attribute(libc::IFLA_INFO_DATA, &settings.concat()),
    ];
    let request = [named(name), attribute(libc::IFLA_LINKINFO, &info.concat())].concat();
    netlink.request(
        libc::RTM_NEWLINK,
        NLM_F_CREATE | NLM_F_EXCL,
        &request,
        |_| {},
    )?;
    let (made, up) = (
        Made(Link::named(name)?.ok_or(io::ErrorKind::NotFound)?.index),
        libc::IFF_UP as u32,
    );
    let flags = up | libc::IFF_NOARP as u32;
    let master = bridge.map(|bridge| attribute(libc::IFLA_MASTER, &bridge.0.to_ne_bytes()));
    let request = [
        message(made.0, flags, flags),
        attribute(libc::IFLA_IFALIAS, ALIAS.as_bytes()),
        master.unwrap_or_default(),
    ]
    .concat();
    netlink.request(libc::RTM_SETLINK, 0, &request, |_| {})?;
    Ok(made)
}

impl FrrNetdevs {
    pub(crate) fn make(vni: u32, local: IpAddr) -> io::Result<FrrNetdevs> {
        let names = ["b", "x", "s", "p"].map(|role| format!("guira{role}{vni}"));
        for name in &names {
            drop(
                Link::named(name)?
                    .filter(|left| left.alias.as_deref() == Some(ALIAS))
                    .map(|left| Made(left.index)),
            );
        }
        let netlink = Netlink::open(0)?;
        // In hundredths of a second. The switch does the ageing.
        let settings = [
            attribute(BRIDGE_AGEING, &i32::MAX.to_ne_bytes()),
            attribute(BRIDGE_SNOOPING, &[0]),
        ];
        let bridge = make(&netlink, &names[0], "bridge", &settings, None)?;
        let stations = make(
            &netlink,
            &names[2],
            "veth",
            &[attribute(VETH_PEER, &named(&names[3]))],
            Some(&bridge),
        )?;
        let peer = Link::named(&names[3])?.ok_or(io::ErrorKind::NotFound)?;
        peer.set_enabled(true)?;
        let spare_port = UdpSocket::bind((local, 0))?.local_addr()?.port();
        let settings = [
            attribute(VXLAN_ID, &vni.to_ne_bytes()),
            attribute(
                if local.is_ipv4() {
                    VXLAN_LOCAL
                } else {
                    VXLAN_LOCAL6
                },
                &octets(local),
            ),
            attribute(VXLAN_LEARNING, &[0]),
            attribute(VXLAN_PORT, &spare_port.to_be_bytes()),
        ];
        Ok(FrrNetdevs {
            tunnel: make(&netlink, &names[1], "vxlan", &settings, Some(&bridge))?,
            stations,
            peer: peer.index,
            bridge,
        })
    }

    /// The indexes of the veth and of the VXLAN device.
    pub(crate) fn devices(&self) -> [u32; 2] {
        [self.stations.0, self.tunnel.0]
    }

    pub(crate) fn is_whole(&self, links: &[Link]) -> bool {
        [self.stations.0, self.peer, self.tunnel.0, self.bridge.0]
            .iter()
            .all(|index| {
                links
                    .iter()
                    .any(|link| link.index == *index && link.enabled)
            })
    }
}
