//! Does a frame's [`Offload`] in software, for ports that cannot hand it on.

use etherparse::checksum::Sum16BitWords;

use super::{Offload, payload_of};

const TCP: u8 = 6;
const UDP: u8 = 17;
const FIN_AND_PUSH: u8 = 0x09;
const WINDOW_REDUCED: u8 = 0x80;
/// Bounds the work for one frame; 64 KiB in TCP's least segment size of 48 bytes is 1,366.
const MOST_SEGMENTS: usize = 2048;

/// Where the headers of a TCP or UDP frame are. All of them lie within the frame.
#[derive(Clone, Copy, Debug)]
struct Layers {
    network: usize,
    transport: usize,
    payload: usize,
    ipv6: bool,
    tcp: bool,
}

fn word(data: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

fn put(data: &mut [u8], at: usize, bytes: &[u8]) {
    if let Some(field) = data.get_mut(at..at + bytes.len()) {
        field.copy_from_slice(bytes);
    }
}

impl Layers {
    /// `transport` overrides what the IP header says, which steps over IPv6 extension headers.
    fn find(data: &[u8], transport: Option<(usize, bool)>) -> Option<Layers> {
        let (ether_type, network) = payload_of(data)?;
        let (ipv6, header_len, protocol) = match ether_type {
            0x0800 if word(data, network + 6)? & 0x3fff == 0 => (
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
        let (least, stated) = if tcp {
            (20, usize::from(data.get(transport + 12)? >> 4) * 4)
        } else {
            (8, 8)
        };
        let payload = transport + stated;
        (header_len >= 20
            && transport >= network + header_len
            && stated >= least
            && payload <= data.len())
        .then_some(Layers {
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

    /// The sum of the pseudo-header, in the order it is sent.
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
    let partial = Layers::find(data, None).filter(|layers| {
        let at = layers.transport + layers.checksum_offset();
        data.get(at..at + 2) == Some(&layers.pseudo_sum(data))
    });
    partial.map_or(Offload::default(), |layers| Offload {
        checksum_start: layers.transport as u16,
        checksum_offset: layers.checksum_offset() as u16,
        ..Offload::default()
    })
}

/// Likewise for a frame that may also have been left uncut: a datagram with the `size` that it was
/// to be cut to, or a TCP segment that is over `mtu`.
pub(crate) fn detect_uncut(data: &[u8], size: Option<u16>, mtu: usize) -> Offload {
    let partial = detect_partial(data);
    let Some(layers) = Layers::find(data, None).filter(|_| !partial.is_finished()) else {
        return partial;
    };
    let (kind, size) = match (layers.tcp, size) {
        (false, Some(size)) => (Offload::UDP, size),
        (true, _) if data.len() - layers.network > mtu => {
            let kind = if layers.ipv6 {
                Offload::TCP6
            } else {
                Offload::TCP4
            };
            (
                kind,
                mtu.saturating_sub(layers.payload - layers.network) as u16,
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

/// The finished frames that one offloaded frame stands for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pieces<'a> {
    data: &'a [u8],
    offload: Offload,
    /// `None` for a frame that stays whole.
    layers: Option<Layers>,
}

impl<'a> Pieces<'a> {
    /// `None` if the headers do not bear the offload out, or it is of an unknown kind.
    #[inline]
    pub(crate) fn new(data: &'a [u8], offload: Offload) -> Option<Pieces<'a>> {
        let mut pieces = Pieces {
            data,
            offload,
            layers: None,
        };
        if offload.is_segmented() {
            let tcp = match offload.kind & !Offload::ECN {
                Offload::TCP4 | Offload::TCP6 => true,
                Offload::UDP => false,
                _ => return None,
            };
            let start = usize::from(offload.checksum_start);
            let layers = Layers::find(data, (start != 0).then_some((start, tcp)))?;
            if layers.tcp != tcp
                || offload.segment_size == 0
                || ![0, layers.transport].contains(&start)
            {
                return None;
            }
            pieces.layers = Some(layers);
        }
        (pieces.count() <= MOST_SEGMENTS).then_some(pieces)
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.layers.map_or(1, |layers| {
            (self.data.len() - layers.payload)
                .div_ceil(self.offload.segment_size.into())
                .max(1)
        })
    }

    /// The first piece is the longest.
    #[inline]
    pub(crate) fn len_of(&self, piece: usize) -> usize {
        self.layers.map_or(self.data.len(), |layers| {
            let size = usize::from(self.offload.segment_size);
            layers.payload
                + (self.data.len() - layers.payload)
                    .saturating_sub(piece * size)
                    .min(size)
        })
    }

    /// Writes a piece into `out`, which is [`Pieces::len_of`] it long.
    pub(crate) fn write(&self, piece: usize, out: &mut [u8]) {
        let Some(layers) = self.layers else {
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
        let Layers {
            network,
            transport,
            payload,
            ..
        } = layers;
        let (len, skipped) = (
            self.len_of(piece),
            piece * usize::from(self.offload.segment_size),
        );
        put(out, 0, &self.data[..payload]);
        put(
            out,
            payload,
            self.data
                .get(payload + skipped..len + skipped)
                .unwrap_or_default(),
        );

        if layers.ipv6 {
            put(
                out,
                network + 4,
                &((len - network - 40) as u16).to_be_bytes(),
            );
        } else {
            let identity = word(self.data, network + 4)
                .unwrap_or(0)
                .wrapping_add(piece as u16);
            put(out, network + 2, &((len - network) as u16).to_be_bytes());
            put(out, network + 4, &identity.to_be_bytes());
            put(out, network + 10, &[0, 0]);
            let sum =
                Sum16BitWords::new().add_slice(out.get(network..transport).unwrap_or_default());
            put(out, network + 10, &sum.ones_complement().to_ne_bytes());
        }
        if layers.tcp {
            let header = &self.data[transport..payload];
            let sequence = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
            let unless = |keep: bool, flags: u8| if keep { 0xff } else { !flags };
            let flags = header[13]
                & unless(piece == 0, WINDOW_REDUCED)
                & unless(piece + 1 == self.count(), FIN_AND_PUSH);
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
        let seed = layers.pseudo_sum(out);
        put(out, transport + layers.checksum_offset(), &seed);
        finish_checksum(out, transport, layers.checksum_offset());
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, VlanId};

    use super::*;

    /// A finished frame from `etherparse`, the oracle.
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

    fn pieces(data: &[u8], offload: Offload) -> Option<Vec<Vec<u8>>> {
        let pieces = Pieces::new(data, offload)?;
        let write = |piece| {
            let mut out = vec![0; pieces.len_of(piece)];
            pieces.write(piece, &mut out);
            out
        };
        Some((0..pieces.count()).map(write).collect())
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
            let got = pieces(&built(ipv6, tcp, u32::MAX, true, &payload), offload).unwrap();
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
            let (layers, mut partial) = (Layers::find(&whole, None).unwrap(), whole.clone());
            put(
                &mut partial,
                layers.transport + layers.checksum_offset(),
                &layers.pseudo_sum(&whole),
            );
            assert_eq!(
                pieces(&partial, detect_partial(&partial)),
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
            detect_uncut(&data, Some(offload.segment_size), random.usize(..200));
            cut += usize::from(pieces(&data, offload).is_some_and(|pieces| pieces.len() > 1));
        }
        assert!(cut > 1000, "{cut}");
    }
}
