//! Network interfaces: their state, and bringing them up and down.

use std::io;
use std::os::fd::AsRawFd;

use netlink_packet_core::NLM_F_DUMP;

use super::netlink::{Netlink, attribute, encode_attribute, number, text};
use super::socket::checked;

/// `struct ifinfomsg`.
const MESSAGE_HEADER: usize = 16;
/// Of `struct rtnl_link_stats64`.
const TX_DROPPED_AT: usize = 7 * 8;

#[derive(Clone, Debug, Default)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// The driver of a virtual device, such as `veth`.
    pub(crate) kind: Option<String>,
    pub(crate) alias: Option<String>,
    pub(crate) is_ethernet: bool,
    /// Whether it has been set up, whatever its carrier.
    pub(crate) enabled: bool,
    pub(crate) running: bool,
    pub(crate) mtu: u32,
    pub(crate) carrier_losses: u32,
    pub(crate) tx_dropped: u64,
}

/// The start of a request about the interface `index` that gives the flags in `change` new values.
pub(super) fn message(index: u32, flags: u32, change: u32) -> Vec<u8> {
    [0, index, flags, change].map(u32::to_ne_bytes).concat()
}

impl Link {
    fn parse(message: &[u8]) -> Option<Link> {
        const RUNNING: u32 = (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32;
        let (header, attributes) = message.split_at_checked(MESSAGE_HEADER)?;
        let (get, flags) = (|kind| attribute(attributes, kind), number(&header[8..])?);
        let tx_dropped = get(libc::IFLA_STATS64)
            .and_then(|stats| stats.get(TX_DROPPED_AT..)?.first_chunk().copied());
        Some(Link {
            index: number(&header[4..])?,
            name: text(get(libc::IFLA_IFNAME)?),
            kind: get(libc::IFLA_LINKINFO)
                .and_then(|info| attribute(info, libc::IFLA_INFO_KIND))
                .map(text),
            alias: get(libc::IFLA_IFALIAS).map(text),
            is_ethernet: header[2..4] == libc::ARPHRD_ETHER.to_ne_bytes(),
            enabled: flags & libc::IFF_UP as u32 != 0,
            running: flags & RUNNING == RUNNING,
            mtu: number(get(libc::IFLA_MTU)?)?,
            carrier_losses: get(libc::IFLA_CARRIER_DOWN_COUNT)
                .and_then(number)
                .unwrap_or(0),
            tx_dropped: tx_dropped.map_or(0, u64::from_ne_bytes),
        })
    }

    pub(crate) fn all() -> io::Result<Vec<Link>> {
        let mut links = Vec::new();
        Netlink::open(0)?.request(libc::RTM_GETLINK, NLM_F_DUMP, &message(0, 0, 0), |body| {
            links.extend(Link::parse(body))
        })?;
        Ok(links)
    }

    pub(crate) fn named(name: &str) -> io::Result<Option<Link>> {
        Link::get(
            &[
                message(0, 0, 0),
                encode_attribute(libc::IFLA_IFNAME, &[name.as_bytes(), b"\0"].concat()),
            ]
            .concat(),
        )
    }

    pub(crate) fn numbered(index: u32) -> io::Result<Option<Link>> {
        Link::get(&message(index, 0, 0))
    }

    fn get(request: &[u8]) -> io::Result<Option<Link>> {
        let mut link = None;
        match Netlink::open(0)?.request(libc::RTM_GETLINK, 0, request, |body| {
            link = Link::parse(body)
        }) {
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
            _ => Ok(link),
        }
    }

    pub(crate) fn set_enabled(&self, enabled: bool) -> io::Result<()> {
        let up = libc::IFF_UP as u32;
        Netlink::open(0)?.request(
            libc::RTM_SETLINK,
            0,
            &message(self.index, u32::from(enabled) * up, up),
            |_| {},
        )
    }

    /// The receive queues in use.
    pub(crate) fn queues(&self) -> usize {
        const GET_CHANNELS: u32 = 0x3c;
        let channels = self.ethtool(GET_CHANNELS);
        channels.map_or(1, |[.., receive, _, _, combined]| {
            (receive + combined).max(1) as usize
        })
    }

    /// Whether the device takes VLAN tags out of the frames that it receives.
    pub(crate) fn strips_tags(&self) -> bool {
        const GET_FLAGS: u32 = 0x25;
        const RX_VLAN: u32 = 1 << 8;
        self.ethtool(GET_FLAGS)
            .is_ok_and(|[_, flags, ..]| flags & RX_VLAN != 0)
    }

    /// Makes a request whose answer has at most the nine words of `struct ethtool_channels`.
    fn ethtool(&self, command: u32) -> io::Result<[u32; 9]> {
        let (socket, mut words) = (
            std::os::unix::net::UnixDatagram::unbound()?,
            [command, 0, 0, 0, 0, 0, 0, 0, 0],
        );
        let mut request = interface_request(&self.name);
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: the request points at `words`, which holds the answer to either command above.
        checked(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        })?;
        Ok(words)
    }
}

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
