//! A network card's speed, carrier, queues, rings and VLAN offload, through the ethtool ioctl.

use std::io;
use std::os::fd::AsRawFd;

use super::link::{Link, interface_request};
use super::socket::checked;

// These values come from <linux/ethtool.h>.
const GET_SETTINGS: u32 = 0x01;
const GET_LINK: u32 = 0x0a;
const GET_RINGS: u32 = 0x10;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;
const HALF_DUPLEX: u8 = 0;
const RX_VLAN: u32 = 1 << 8;

impl Link {
    /// Returns the speed in Mbit/s and whether the link is half duplex, if the driver knows the speed.
    pub(crate) fn speed(&self) -> Option<(u32, bool)> {
        let words = self.ethtool(GET_SETTINGS, 0).ok()?;
        let ([a, b, duplex, _], [c, d, ..]) = (words[3].to_ne_bytes(), words[7].to_ne_bytes());
        let speed =
            u32::from(u16::from_ne_bytes([c, d])) << 16 | u32::from(u16::from_ne_bytes([a, b]));
        (![0, u16::MAX.into(), u32::MAX].contains(&speed)).then_some((speed, duplex == HALF_DUPLEX))
    }

    /// Returns whether the driver says that there is no carrier now.
    pub(crate) fn has_lost_carrier(&self) -> bool {
        self.ethtool(GET_LINK, 0)
            .is_ok_and(|[_, carrier, ..]| carrier == 0)
    }

    /// Returns the number of receive queues in use, or 1 if the driver does not say.
    pub(crate) fn queues(&self) -> usize {
        let channels = self.ethtool(GET_CHANNELS, 0);
        channels.map_or(1, |[_, _, _, _, _, receive, _, _, combined, ..]| {
            (receive + combined).max(1) as usize
        })
    }

    /// Returns how many buffers a receive queue holds, or 0 if the driver does not say.
    pub(crate) fn receive_ring_len(&self) -> u32 {
        self.ethtool(GET_RINGS, 0)
            .map_or(0, |[_, _, _, _, _, receive, ..]| receive)
    }

    /// Returns whether the device strips VLAN tags from the frames that it receives.
    pub(crate) fn strips_tags(&self) -> bool {
        self.ethtool(GET_FLAGS, 0)
            .is_ok_and(|[_, flags, ..]| flags & RX_VLAN != 0)
    }

    pub(crate) fn set_strips_tags(&self, strips: bool) -> io::Result<()> {
        let [_, flags, ..] = self.ethtool(GET_FLAGS, 0)?;
        let flags = if strips {
            flags | RX_VLAN
        } else {
            flags & !RX_VLAN
        };
        self.ethtool(SET_FLAGS, flags).map(drop)
    }

    /// Makes one of the requests above, whose structures have at most eleven words.
    fn ethtool(&self, command: u32, value: u32) -> io::Result<[u32; 11]> {
        let socket = std::os::unix::net::UnixDatagram::unbound()?;
        let mut words = [command, value, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let mut request = interface_request(&self.name);
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: the request points at `words`, which holds the structure of any command above.
        checked(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        })?;
        Ok(words)
    }
}
