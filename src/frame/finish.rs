//! Does a frame's [`Offload`] in software, for ports that cannot hand it on: checksums and TCP or
//! UDP segmentation. No frame or offload, however malformed, causes a panic.

use etherparse::checksum::Sum16BitWords;

use super::{Offload, payload_of};

const TCP: u8 = 6;
const UDP: u8 = 17;
const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;
/// This limit bounds the work for one frame. TCP's smallest segment size, 48 bytes, makes 1,366
/// segments of 64 KiB.
const MAX_SEGMENTS: usize = 2048;

/// The offsets of the headers and payload of a TCP or UDP frame. All of them lie within the frame.
#[derive(Clone, Copy, Debug)]
struct Headers {
    network: usize,
    transport: usize,
    payload: usize,
    ipv6: bool,
    tcp: bool,
}

fn read_u16(data: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

/// Copies `bytes` to offset `at`, or does nothing if they do not fit.
fn put(data: &mut [u8], at: usize, bytes: &[u8]) {
    if let Some(field) = data.get_mut(at..at + bytes.len()) {
        field.copy_from_slice(bytes);
    }
}

impl Headers {
    /// Locates the headers. `transport` is the offset of the transport header and whether it is
    /// TCP, which is used to step over IPv6 extension headers.
    fn find(data: &[u8], transport: Option<(usize, bool)>) -> Option<Headers> {
        let (ether_type, network) = payload_of(data)?;
        let (ipv6, header_len, protocol) = match ether_type {
            0x0800 if read_u16(data, network + 6)? & 0x3fff == 0 => (
                false,
                usize::from(data.get(network)? & 15) * 4,
                *data.get(network + 9)?,
            ),
            0x86dd => (true, 40, *data.get(network + 6)?),
            _ => return None,
        };
        let (transport, tcp) = match (transport, protocol) {
            (Some(known), _) if ipv6 && protocol != TCP && protocol != UDP => known,
            (_, TCP | UDP) => (network + header_len, protocol == TCP),
            _ => return None,
        };
        let (min_len, transport_len) = if tcp {
            (20, usize::from(data.get(transport + 12)? >> 4) * 4)
        } else {
            (8, 8)
        };
        let payload = transport + transport_len;
        (header_len >= 20
            && transport >= network + header_len
            && transport_len >= min_len
            && payload <= data.len())
        .then_some(Headers {
            network,
            transport,
            payload,
            ipv6,
            tcp,
        })
    }

    fn checksum_offset(self) -> usize {
        if self.tcp { 16 } else { 6 }
    }

    /// Returns the sum of the pseudo-header, in network byte order.
    fn pseudo_sum(self, data: &[u8]) -> [u8; 2] {
        let addresses = if self.ipv6 { 8..40 } else { 12..20 };
        let addresses = data.get(self.network + addresses.start..self.network + addresses.end);
        let sum = Sum16BitWords::new()
            .add_slice(addresses.unwrap_or_default())
            .add_2bytes([0, if self.tcp { TCP } else { UDP }])
            .add_4bytes((data.len().saturating_sub(self.transport) as u32).to_be_bytes());
        (!sum.ones_complement()).to_ne_bytes()
    }
}

/// Recognises a checksum that was left partial on a path that carries no offload header. Should a
/// finished checksum look the same by chance, finishing it again changes nothing.
pub(crate) fn detect_partial(data: &[u8]) -> Offload {
    let partial = Headers::find(data, None).filter(|headers| {
        let at = headers.transport + headers.checksum_offset();
        data.get(at..at + 2) == Some(&headers.pseudo_sum(data))
    });
    partial.map_or(Offload::default(), |headers| Offload {
        checksum_start: headers.transport as u16,
        checksum_offset: headers.checksum_offset() as u16,
        ..Offload::default()
    })
}

/// Extends [`detect_partial`] to a frame that may also be unsegmented: a UDP datagram that came
/// with a segment `size`, or a TCP segment that is over `mtu`.
pub(crate) fn detect_unsegmented(data: &[u8], size: Option<u16>, mtu: usize) -> Offload {
    let partial = detect_partial(data);
    let Some(headers) = Headers::find(data, None).filter(|_| !partial.is_finished()) else {
        return partial;
    };
    let (kind, size) = match (headers.tcp, size) {
        (false, Some(size)) => (Offload::UDP, size),
        (true, _) if data.len() - headers.network > mtu => {
            let kind = if headers.ipv6 {
                Offload::TCP6
            } else {
                Offload::TCP4
            };
            (
                kind,
                mtu.saturating_sub(headers.payload - headers.network) as u16,
            )
        }
        _ => return partial,
    };
    Offload {
        kind,
        segment_size: size,
        ..partial
    }
}

/// Sums the data from `start` and stores the checksum `offset` bytes after it.
fn finish_checksum(data: &mut [u8], start: usize, offset: usize) {
    let sum = Sum16BitWords::new().add_slice(data.get(start..).unwrap_or_default());
    // UDP reserves zero for "no checksum"; TCP takes either form of zero, and sends the plain one.
    let checksum = if offset == 16 {
        sum.ones_complement()
    } else {
        sum.to_ones_complement_with_no_zero()
    };
    put(data, start + offset, &checksum.to_ne_bytes());
}

/// The finished frames that one offloaded frame stands for: its segments, or itself with its
/// checksum.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Segments<'a> {
    data: &'a [u8],
    offload: Offload,
    /// The header offsets, or `None` for a frame that is not segmented.
    headers: Option<Headers>,
}

impl<'a> Segments<'a> {
    /// Returns `None` if the offload contradicts the headers, or is of an unknown kind.
    #[inline]
    pub(crate) fn new(data: &'a [u8], offload: Offload) -> Option<Segments<'a>> {
        let mut segments = Segments {
            data,
            offload,
            headers: None,
        };
        if offload.is_segmented() {
            let tcp = match offload.kind & !Offload::ECN {
                Offload::TCP4 | Offload::TCP6 => true,
                Offload::UDP => false,
                _ => return None,
            };
            let start = usize::from(offload.checksum_start);
            let headers = Headers::find(data, (start != 0).then_some((start, tcp)))?;
            if headers.tcp != tcp
                || offload.segment_size == 0
                || ![0, headers.transport].contains(&start)
            {
                return None;
            }
            segments.headers = Some(headers);
        }
        (segments.count() <= MAX_SEGMENTS).then_some(segments)
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.headers.map_or(1, |headers| {
            (self.data.len() - headers.payload)
                .div_ceil(self.offload.segment_size.into())
                .max(1)
        })
    }

    /// Returns the length of one segment. The first is the longest.
    #[inline]
    pub(crate) fn len_of(&self, segment: usize) -> usize {
        self.headers.map_or(self.data.len(), |headers| {
            let size = usize::from(self.offload.segment_size);
            headers.payload
                + (self.data.len() - headers.payload)
                    .saturating_sub(segment * size)
                    .min(size)
        })
    }

    /// Writes a segment into `out`, whose length must be [`Segments::len_of`] that segment.
    pub(crate) fn write(&self, segment: usize, out: &mut [u8]) {
        let Some(headers) = self.headers else {
            put(out, 0, self.data);
            if self.offload.checksum_start != 0 {
                finish_checksum(
                    out,
                    self.offload.checksum_start.into(),
                    self.offload.checksum_offset.into(),
                );
            }
            return;
        };
        let Headers {
            network,
            transport,
            payload,
            ..
        } = headers;
        let len = self.len_of(segment);
        let skipped = segment * usize::from(self.offload.segment_size);
        put(out, 0, &self.data[..payload]);
        put(
            out,
            payload,
            self.data
                .get(payload + skipped..len + skipped)
                .unwrap_or_default(),
        );

        if headers.ipv6 {
            put(
                out,
                network + 4,
                &((len - network - 40) as u16).to_be_bytes(),
            );
        } else {
            let identification = read_u16(self.data, network + 4)
                .unwrap_or(0)
                .wrapping_add(segment as u16);
            put(out, network + 2, &((len - network) as u16).to_be_bytes());
            put(out, network + 4, &identification.to_be_bytes());
            put(out, network + 10, &[0, 0]);
            let sum =
                Sum16BitWords::new().add_slice(out.get(network..transport).unwrap_or_default());
            put(out, network + 10, &sum.ones_complement().to_ne_bytes());
        }
        if headers.tcp {
            let header = &self.data[transport..payload];
            let sequence = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
            // CWR belongs to the first segment alone, and FIN and PSH to the last.
            let mut flags = header[13];
            if segment != 0 {
                flags &= !TCP_CWR;
            }
            if segment + 1 != self.count() {
                flags &= !TCP_FIN_PSH;
            }
            put(
                out,
                transport + 4,
                &sequence.wrapping_add(skipped as u32).to_be_bytes(),
            );
            put(out, transport + 13, &[flags]);
        } else {
            put(
                out,
                transport + 4,
                &((len - transport) as u16).to_be_bytes(),
            );
        }
        let seed = headers.pseudo_sum(out);
        put(out, transport + headers.checksum_offset(), &seed);
        finish_checksum(out, transport, headers.checksum_offset());
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, VlanId};

    use super::*;

    /// Builds a finished frame with `etherparse`, to compare against.
    fn built(ipv6: bool, tcp: bool, sequence: u32, last: bool, payload: &[u8]) -> Vec<u8> {
        let link =
            PacketBuilder::ethernet2([2; 6], [4; 6]).single_vlan(VlanId::try_new(7).unwrap());
        let network = if ipv6 {
            link.ipv6([1; 16], [2; 16], 9)
        } else {
            link.ipv4([1; 4], [2; 4], 9)
        };
        let mut frame = Vec::new();
        if tcp {
            let header = network.tcp(1, 2, sequence, 3);
            if last { header.psh().fin() } else { header }
                .write(&mut frame, payload)
                .unwrap();
        } else {
            network.udp(1, 2).write(&mut frame, payload).unwrap();
        }
        frame
    }

    fn segments(data: &[u8], offload: Offload) -> Option<Vec<Vec<u8>>> {
        let segments = Segments::new(data, offload)?;
        let write = |segment| {
            let mut out = vec![0; segments.len_of(segment)];
            segments.write(segment, &mut out);
            out
        };
        Some((0..segments.count()).map(write).collect())
    }

    #[test]
    fn segments_equal_frames_built_one_by_one() {
        let payload: Vec<u8> = (0..2500).map(|n| (n * 7) as u8).collect();
        for (ipv6, tcp, kind) in [
            (false, true, 1),
            (true, true, 4),
            (false, false, 5),
            (true, false, 5),
        ] {
            let offload = Offload {
                segment_size: 999,
                kind,
                ..Offload::default()
            };
            let got = segments(&built(ipv6, tcp, u32::MAX, true, &payload), offload).unwrap();
            assert_eq!(got.len(), 3);
            for (index, (mut got, chunk)) in got.into_iter().zip(payload.chunks(999)).enumerate() {
                let wanted = built(
                    ipv6,
                    tcp,
                    (index as u32 * 999).wrapping_sub(1),
                    index == 2,
                    chunk,
                );
                if !ipv6 {
                    let header = etherparse::Ipv4Header::from_slice(&got[18..]).unwrap().0;
                    assert_eq!(header.identification, index as u16);
                    assert_eq!(header.header_checksum, header.calc_header_checksum());
                    got[22..30].copy_from_slice(&wanted[22..30]);
                }
                assert_eq!(got, wanted);
            }
        }
    }

    #[test]
    fn only_a_partial_checksum_is_detected_and_finished() {
        for (ipv6, tcp) in [(false, true), (true, true), (false, false), (true, false)] {
            let whole = built(ipv6, tcp, 0, true, b"odd");
            assert!(detect_partial(&whole).is_finished());
            let (headers, mut partial) = (Headers::find(&whole, None).unwrap(), whole.clone());
            put(
                &mut partial,
                headers.transport + headers.checksum_offset(),
                &headers.pseudo_sum(&whole),
            );
            assert_eq!(
                segments(&partial, detect_partial(&partial)),
                Some(vec![whole])
            );
        }
    }

    #[test]
    fn no_frame_or_offload_causes_a_panic() {
        let (mut random, mut cut) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100_000 {
            let mut data = built(random.bool(), random.bool(), 0, true, &[0; 90]);
            for _ in 0..random.u8(..4) {
                data[random.usize(12..80)] = random.u8(..);
            }
            data.truncate(random.usize(..200));
            let offload = Offload {
                checksum_start: [0, 38, 58, random.u16(..300)][random.usize(..4)],
                checksum_offset: random.u16(..300),
                segment_size: random.u16(..60),
                kind: random.u16(..6),
            };
            detect_unsegmented(&data, Some(offload.segment_size), random.usize(..200));
            cut += usize::from(segments(&data, offload).is_some_and(|segments| segments.len() > 1));
        }
        assert!(cut > 1000, "{cut}");
    }
}
