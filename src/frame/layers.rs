//! Finding a frame's IP headers, through any tunnels, and its TCP or UDP header.
//!
//! A tunnel's own header is not interpreted, since it is the same in every segment and a tunnel can use
//! any UDP port. The IP header behind it is recognised by its length, which reaches the frame's end.

use arrayvec::ArrayVec;

use super::checksum::Sum;
use super::header::payload_of;

pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
pub(super) const GRE: u8 = 47;
pub(super) const SCTP: u8 = 132;
/// IPv4, IPv6, EtherIP, MPLS and Ethernet, carried straight in IP.
const BARE_TUNNELS: [u8; 5] = [4, 41, 97, 137, 143];

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;
const MOST_EXTENSIONS: usize = 8;
/// The length of the hop-by-hop header in which BIG TCP states a length over 65,535.
pub(super) const JUMBO_HEADER: usize = 8;
const PPPOE_SESSION: u16 = 0x8864;
const MOST_TUNNELS: usize = 3;
/// This many inner headers are tried, which bounds the work for a frame.
const MOST_TRIES: usize = 8;

#[inline]
pub(crate) fn read_u16(data: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

/// Copies `bytes` to offset `at`, or does nothing if they do not fit.
#[inline]
pub(super) fn put(data: &mut [u8], at: usize, bytes: &[u8]) {
    if let Some(field) = data.get_mut(at..at + bytes.len()) {
        field.copy_from_slice(bytes);
    }
}

#[inline]
pub(super) fn put_u16(data: &mut [u8], at: usize, value: usize) {
    put(data, at, &(value as u16).to_be_bytes());
}

/// An IP header that is not a fragment's, with its options or extension headers. Offsets are in the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ip {
    pub(super) start: usize,
    pub(super) transport: usize,
    /// The offset of the final destination, which a routing header may hold.
    destination: usize,
    pub(super) protocol: u8,
    pub(super) ipv6: bool,
}

impl Ip {
    /// The header that follows the Ethernet header and its tags.
    #[inline]
    pub(super) fn outermost(data: &[u8]) -> Option<Ip> {
        match payload_of(data)? {
            (0x0800, start) => Ip::version_4(data, start),
            (0x86dd, start) => Ip::version_6(data, start),
            _ => None,
        }
    }

    #[inline]
    fn version_4(data: &[u8], start: usize) -> Option<Ip> {
        let header: &[u8; 20] = data.get(start..)?.first_chunk()?;
        let transport = start + usize::from(header[0] & 15) * 4;
        let is_whole = read_u16(header, 6)? & 0x3fff == 0;
        (is_whole && (start + 20..=data.len()).contains(&transport)).then_some(Ip {
            start,
            transport,
            destination: start + 16,
            protocol: header[9],
            ipv6: false,
        })
    }

    #[inline]
    fn version_6(data: &[u8], start: usize) -> Option<Ip> {
        let mut ip = Ip {
            start,
            transport: start + 40,
            destination: start + 24,
            protocol: *data.get(start + 6)?,
            ipv6: true,
        };
        for _ in 0..=MOST_EXTENSIONS {
            if ![HOP_BY_HOP, ROUTING, DESTINATION_OPTIONS].contains(&ip.protocol) {
                return (ip.transport <= data.len()).then_some(ip);
            }
            let &[next, words, kind, hops_left] = data.get(ip.transport..)?.first_chunk()?;
            let end = ip.transport + 8 + 8 * usize::from(words);
            if ip.protocol == ROUTING && hops_left > 0 && words >= 2 {
                // Segment routing (type 4) lists the last hop first.
                ip.destination = if kind == 4 {
                    ip.transport + 8
                } else {
                    end - 16
                };
            }
            (ip.protocol, ip.transport) = (next, end);
        }
        None
    }

    /// The header at `start`, if there seems to be one whose packet ends with the frame.
    #[inline]
    fn candidate(data: &[u8], start: usize) -> Option<Ip> {
        let rest = data.len().checked_sub(start)?;
        let states = |at, len: usize| read_u16(data, at) == u16::try_from(len).ok().or(Some(0));
        match data.get(start)? >> 4 {
            4 if states(start + 2, rest) => {
                Ip::version_4(data, start).filter(|ip| ip.has_sound_header(data))
            }
            6 if rest > 40 && states(start + 4, rest - 40) => Ip::version_6(data, start),
            _ => None,
        }
    }

    /// Where the packet ends by its own length, which BIG TCP leaves at zero.
    #[inline]
    pub(super) fn stated_end(self, data: &[u8]) -> Option<usize> {
        let (at, uncounted) = if self.ipv6 { (4, 40) } else { (2, 0) };
        let len = read_u16(data, self.start + at).filter(|len| *len != 0)?;
        Some(self.start + uncounted + usize::from(len))
    }

    #[inline]
    pub(super) fn has_sound_header(self, data: &[u8]) -> bool {
        self.ipv6 || self.header_sum(data).is_sound()
    }

    #[inline]
    fn header_sum(self, data: &[u8]) -> Sum {
        Sum::default().add(data.get(self.start..self.transport).unwrap_or_default())
    }

    /// The sum of the pseudo-header, if the packet ends with `data`.
    #[inline]
    pub(super) fn pseudo_sum(self, data: &[u8]) -> Sum {
        let (source, len) = if self.ipv6 { (8, 16) } else { (12, 4) };
        let address = |at: usize| data.get(at..at + len).unwrap_or_default();
        Sum::default()
            .add(address(self.start + source))
            .add(address(self.destination))
            .add(&[0, self.protocol])
            .add(&(data.len().saturating_sub(self.transport) as u32).to_be_bytes())
    }

    /// Makes the packet end with `data`, and adds `serial` to IPv4's identification.
    #[inline]
    pub(super) fn resize(self, data: &mut [u8], serial: usize) {
        let len = data.len().saturating_sub(self.start);
        if self.ipv6 {
            return put_u16(data, self.start + 4, len.saturating_sub(40));
        }
        let identification = read_u16(data, self.start + 4).unwrap_or(0);
        put_u16(data, self.start + 2, len);
        put_u16(data, self.start + 4, usize::from(identification) + serial);
        put_u16(data, self.start + 10, 0);
        let checksum = self.header_sum(data).checksum();
        put(data, self.start + 10, &checksum);
    }

    /// The header as it is without BIG TCP's hop-by-hop header, and what follows that, if it has one.
    pub(super) fn without_jumbo_header(self, data: &[u8]) -> Option<(Ip, u8)> {
        let at = self.start + 40;
        let &[next, 0, 0xc2, 4] = data.get(at..)?.first_chunk()? else {
            return None;
        };
        let shifted = |offset: usize| offset - if offset > at { JUMBO_HEADER } else { 0 };
        (self.ipv6 && data.get(self.start + 6) == Some(&HOP_BY_HOP)).then(|| {
            let ip = Ip {
                transport: shifted(self.transport),
                destination: shifted(self.destination),
                ..self
            };
            (ip, next)
        })
    }

    /// The distance from the transport header to its checksum.
    #[inline]
    pub(super) fn checksum_offset(self) -> Option<usize> {
        match self.protocol {
            TCP => Some(16),
            UDP => Some(6),
            SCTP => Some(8),
            _ => None,
        }
    }

    /// Where the payload of TCP or UDP starts, if that is within `data`.
    #[inline]
    pub(super) fn payload(self, data: &[u8]) -> Option<usize> {
        let len = match self.protocol {
            TCP => Some(usize::from(data.get(self.transport + 12)? >> 4) * 4)
                .filter(|len| *len >= 20)?,
            UDP => 8,
            _ => return None,
        };
        Some(self.transport + len).filter(|payload| *payload <= data.len())
    }
}

/// A search for one IP header. Other bytes can look like a header by chance, so it goes back from dead ends.
struct Search<'a, F> {
    data: &'a [u8],
    reach: usize,
    is_wanted: F,
    tunnels: ArrayVec<Ip, MOST_TUNNELS>,
    tries_left: usize,
}

impl<F: Fn(Ip) -> bool> Search<'_, F> {
    #[inline]
    fn within(&mut self, ip: Ip) -> Option<Ip> {
        if (self.is_wanted)(ip) {
            return Some(ip);
        }
        let known = match ip.protocol {
            UDP => 8,
            GRE => 4,
            bare if BARE_TUNNELS.contains(&bare) => 0,
            _ => return None,
        };
        self.tunnels.try_push(ip).ok()?;
        let found = self.behind(ip.transport + known);
        if found.is_none() {
            self.tunnels.pop();
        }
        found
    }

    fn behind(&mut self, from: usize) -> Option<Ip> {
        let last = (from + self.reach).min(self.data.len().saturating_sub(20));
        let (data, starts) = (self.data, (from..=last).step_by(2));
        for ip in starts.filter_map(|start| Ip::candidate(data, start)) {
            self.tries_left = self.tries_left.checked_sub(1)?;
            if let Some(found) = self.within(ip) {
                return Some(found);
            }
        }
        None
    }
}

/// The headers of a frame, down to a chosen IP header.
#[derive(Clone, Debug)]
pub(super) struct Layers {
    /// The offset of a PPPoE header, which has a length of its own.
    pub(super) pppoe: Option<usize>,
    /// The IP headers around `inner`, outermost first.
    pub(super) tunnels: ArrayVec<Ip, MOST_TUNNELS>,
    pub(super) inner: Ip,
}

impl Layers {
    /// Goes inward until a header `is_wanted`. Each tunnel's own header may be up to `reach` bytes long.
    #[inline]
    pub(super) fn find(
        data: &[u8],
        reach: usize,
        is_wanted: impl Fn(Ip) -> bool,
    ) -> Option<Layers> {
        let (ether_type, start) = payload_of(data)?;
        let mut search = Search {
            data,
            reach,
            is_wanted,
            tunnels: ArrayVec::new(),
            tries_left: MOST_TRIES,
        };
        let inner = match ether_type {
            0x0800 | 0x86dd => search.within(Ip::outermost(data)?)?,
            // MPLS and NSH.
            PPPOE_SESSION | 0x8847 | 0x8848 | 0x894f => search.behind(start)?,
            _ => return None,
        };
        Some(Layers {
            pppoe: (ether_type == PPPOE_SESSION).then_some(start),
            tunnels: search.tunnels,
            inner,
        })
    }

    /// The offset of a tunnel's checksum, if it has one, and the sum of all that it covers. The inner checksum
    /// is taken to be right, so the inner payload need not be read.
    pub(super) fn tunnel_sum(&self, tunnel: Ip, data: &[u8]) -> Option<(usize, Sum)> {
        let (offset, pseudo) = match tunnel.protocol {
            UDP if read_u16(data, tunnel.transport + 6)? != 0 => (6, tunnel.pseudo_sum(data)),
            GRE if data.get(tunnel.transport)? & 0x80 != 0 => (4, Sum::default()),
            _ => return None,
        };
        let headers = data.get(tunnel.transport..self.inner.transport)?;
        let inner = self.inner.pseudo_sum(data).checksum();
        Some((tunnel.transport + offset, pseudo.add(headers).add(&inner)))
    }
}

/// Whether the frame is a whole TCP segment, outside any tunnel.
#[inline]
pub(crate) fn is_tcp(data: &[u8]) -> bool {
    Ip::outermost(data).is_some_and(|ip| ip.protocol == TCP)
}
