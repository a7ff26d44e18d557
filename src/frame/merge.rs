//! Merges TCP segments that follow one another into one frame, as receive offload does.
//!
//! Cutting the merged frame gives the same segments back, byte for byte.

use super::layers::{Ip, TCP, put, read_u16};
use super::offload::{LONGEST_OFFLOADED, Offload};
use super::record::Frame;

const ACK: u8 = 0x10;
const PSH: u8 = 0x08;

/// A segment that carries data, and nothing that a host must see by itself.
struct Segment<'a> {
    frame: &'a Frame<'a>,
    ip: Ip,
    headers: &'a [u8],
    payload: &'a [u8],
    sequence: u32,
    flags: u8,
}

impl<'a> Segment<'a> {
    #[inline]
    fn parse(frame: &'a Frame<'a>) -> Option<Segment<'a>> {
        let data = frame.data;
        let ip = Ip::outermost(data).filter(|ip| ip.protocol == TCP)?;
        let (headers, payload) = data.split_at_checked(ip.payload(data)?)?;
        let tcp: &[u8; 14] = headers.get(ip.transport..)?.first_chunk()?;
        let is_plain = tcp[13] & !PSH == ACK && !frame.offload.is_segmented();
        (is_plain && !payload.is_empty() && ip.stated_end(data) == Some(data.len())).then(|| {
            Segment {
                frame,
                ip,
                headers,
                payload,
                sequence: u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]),
                flags: tcp[13],
            }
        })
    }

    /// The merged frame gets new checksums, which must not cover up damage.
    #[inline]
    fn is_sound(&self) -> bool {
        let (data, ip) = (self.frame.data, self.ip);
        let segment = data.get(ip.transport..).unwrap_or_default();
        ip.has_sound_header(data)
            && (!self.frame.offload.is_finished() || ip.pseudo_sum(data).add(segment).is_sound())
    }

    #[inline]
    fn follows(&self, last: &Segment<'_>) -> bool {
        let (ip, tcp) = (self.ip.start, self.ip.transport);
        let identification = |segment: &Segment<'_>| read_u16(segment.headers, ip + 4).unwrap_or(0);
        // These leave out the lengths, identification, sequence number, flags and checksums.
        let network = if self.ip.ipv6 {
            [0..ip + 4, ip + 6..tcp + 4, 0..0]
        } else {
            [0..ip + 2, ip + 6..ip + 10, ip + 12..tcp + 4]
        };
        let transport = [
            tcp + 8..tcp + 13,
            tcp + 14..tcp + 16,
            tcp + 18..self.headers.len(),
        ];
        self.sequence == last.sequence.wrapping_add(last.payload.len() as u32)
            && (self.ip, self.frame.ingress, self.frame.remote)
                == (last.ip, last.frame.ingress, last.frame.remote)
            && (self.ip.ipv6 || identification(self) == identification(last).wrapping_add(1))
            && (network.into_iter().chain(transport))
                .all(|field| self.headers.get(field.clone()) == last.headers.get(field))
    }
}

/// A merged frame.
pub(crate) struct Merged {
    /// The number of frames that it replaces.
    pub(crate) frames: usize,
    pub(crate) len: usize,
    pub(crate) offload: Offload,
}

/// Merges the first two or more of `frames` into the front of `room`, if they follow one another.
pub(crate) fn merge(frames: &[Frame<'_>], room: &mut [u8]) -> Option<Merged> {
    let (first, rest) = frames.split_first().filter(|(_, rest)| !rest.is_empty())?;
    let mut last = Segment::parse(first)?;
    let (size, mut len, mut count) = (last.payload.len(), first.data.len(), 1);
    let longest = room.len().min(LONGEST_OFFLOADED);
    for next in rest.iter().map_while(Segment::parse) {
        let is_open = last.flags == ACK && last.payload.len() == size;
        let fits = next.payload.len() <= size && len + next.payload.len() <= longest;
        if !(is_open
            && fits
            && next.follows(&last)
            && next.is_sound()
            && (count > 1 || last.is_sound()))
        {
            break;
        }
        put(room, len, next.payload);
        (len, count) = (len + next.payload.len(), count + 1);
        last = next;
    }
    let (merged, ip) = (room.get_mut(..len).filter(|_| count > 1)?, last.ip);
    put(merged, 0, first.data);
    put(merged, ip.transport + 13, &[last.flags]);
    ip.resize(merged, 0);
    let seed = ip.pseudo_sum(merged).folded();
    put(merged, ip.transport + 16, &seed);
    let offload = Offload::segmenting(ip, size as u16);
    Some(Merged {
        frames: count,
        len,
        offload: if first.offload.is_finished() {
            offload
        } else {
            offload.with_unknown_size()
        },
    })
}
