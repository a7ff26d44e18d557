//! Reads the state of network interfaces, and sets them up and down.

use std::io;
use std::os::fd::AsRawFd;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage::{GetLink, SetLink};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};

use super::netlink::{Netlink, attribute, read_string, read_u32};
use super::socket::checked;

/// The size of `struct ifinfomsg`, which precedes a link's attributes.
const HEADER_LEN: usize = 16;
/// The offset of `tx_dropped` in `struct rtnl_link_stats64`.
const TX_DROPPED_OFFSET: usize = 7 * 8;

/// A network interface as the kernel described it at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// The driver of a virtual device, such as `veth`.
    pub(crate) kind: Option<String>,
    pub(crate) alias: Option<String>,
    pub(crate) is_ethernet: bool,
    /// Whether the interface is administratively up, whatever its carrier.
    pub(crate) enabled: bool,
    /// Whether the interface is up and has a carrier.
    pub(crate) running: bool,
    pub(crate) mtu: u32,
    pub(crate) carrier_losses: u32,
    pub(crate) tx_dropped: u64,
}

/// Starts a request about the interface `index`. Index 0 selects none.
pub(super) fn link_message(index: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message
}

impl Link {
    fn parse(message: &[u8]) -> Option<Link> {
        const RUNNING: u32 = (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32;
        let (header, attributes) = message.split_at_checked(HEADER_LEN)?;
        let get = |kind| attribute(attributes, kind);
        let flags = read_u32(&header[8..])?;
        let tx_dropped = get(libc::IFLA_STATS64)
            .and_then(|stats| stats.get(TX_DROPPED_OFFSET..)?.first_chunk().copied());
        Some(Link {
            index: read_u32(&header[4..])?,
            name: read_string(get(libc::IFLA_IFNAME)?),
            kind: get(libc::IFLA_LINKINFO)
                .and_then(|info| attribute(info, libc::IFLA_INFO_KIND))
                .map(read_string),
            alias: get(libc::IFLA_IFALIAS).map(read_string),
            is_ethernet: header[2..4] == libc::ARPHRD_ETHER.to_ne_bytes(),
            enabled: flags & libc::IFF_UP as u32 != 0,
            running: flags & RUNNING == RUNNING,
            mtu: read_u32(get(libc::IFLA_MTU)?)?,
            carrier_losses: get(libc::IFLA_CARRIER_DOWN_COUNT)
                .and_then(read_u32)
                .unwrap_or(0),
            tx_dropped: tx_dropped.map_or(0, u64::from_ne_bytes),
        })
    }

    pub(crate) fn all() -> io::Result<Vec<Link>> {
        let mut links = Vec::new();
        Netlink::open(0)?.request(GetLink(LinkMessage::default()), NLM_F_DUMP, |body| {
            links.extend(Link::parse(body))
        })?;
        Ok(links)
    }

    pub(crate) fn named(name: &str) -> io::Result<Option<Link>> {
        let mut request = LinkMessage::default();
        request
            .attributes
            .push(LinkAttribute::IfName(name.to_owned()));
        Link::get(request)
    }

    pub(crate) fn numbered(index: u32) -> io::Result<Option<Link>> {
        Link::get(link_message(index))
    }

    /// Fetches one interface, or `None` if it does not exist.
    fn get(request: LinkMessage) -> io::Result<Option<Link>> {
        let mut link = None;
        match Netlink::open(0)?.request(GetLink(request), 0, |body| link = Link::parse(body)) {
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
            _ => Ok(link),
        }
    }

    pub(crate) fn set_enabled(&self, enabled: bool) -> io::Result<()> {
        let mut request = link_message(self.index);
        request.header.flags.set(LinkFlags::Up, enabled);
        request.header.change_mask = LinkFlags::Up;
        Netlink::open(0)?.execute(SetLink(request), 0)
    }

    /// Returns the number of receive queues in use, or 1 if the driver does not say.
    pub(crate) fn queues(&self) -> usize {
        const GET_CHANNELS: u32 = 0x3c;
        let channels = self.ethtool(GET_CHANNELS);
        channels.map_or(1, |[.., receive, _, _, combined]| {
            (receive + combined).max(1) as usize
        })
    }

    /// Returns whether the device strips VLAN tags from the frames that it receives.
    pub(crate) fn strips_tags(&self) -> bool {
        const GET_FLAGS: u32 = 0x25;
        const RX_VLAN: u32 = 1 << 8;
        self.ethtool(GET_FLAGS)
            .is_ok_and(|[_, flags, ..]| flags & RX_VLAN != 0)
    }

    /// Makes an ethtool request whose answer has at most the nine words of `struct
    /// ethtool_channels`.
    fn ethtool(&self, command: u32) -> io::Result<[u32; 9]> {
        let socket = std::os::unix::net::UnixDatagram::unbound()?;
        let mut words = [command, 0, 0, 0, 0, 0, 0, 0, 0];
        let mut request = interface_request(&self.name);
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: the request points at `words`, which holds the answer to either command above.
        checked(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        })?;
        Ok(words)
    }
}

/// Makes a zeroed `ifreq` for the interface `name`, truncated to leave its terminating zero.
pub(super) fn interface_request(name: &str) -> libc::ifreq {
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_slave: [0; libc::IFNAMSIZ],
        },
    };
    for (to, from) in request
        .ifr_name
        .iter_mut()
        .zip(name.bytes().take(libc::IFNAMSIZ - 1))
    {
        *to = from as libc::c_char;
    }
    request
}
