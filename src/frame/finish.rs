//! Does a frame's [`Offload`] in software, for ports that cannot hand it on: checksums, and TCP or
//! UDP segmentation, also inside tunnels. No frame or offload, however malformed, causes a panic.

use super::checksum::Sum;
use super::layers::{Ip, JUMBO_HEADER, Layers, SCTP, TCP, UDP, put, put_u16};
use super::offload::{LONGEST_OFFLOADED, Offload, OffloadSet};

const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;
/// This limit bounds the work for one frame. TCP's smallest segment size, 48 bytes, makes 1,366
/// segments of 64 KiB.
const MAX_SEGMENTS: usize = 2048;
/// The most datagrams that every kernel takes in one frame.
const MOST_DATAGRAMS: usize = 64;
/// Enough for Geneve with all its options, and an Ethernet header with tags.
const LONGEST_TUNNEL_HEADER: usize = 300;

/// The frames that one offloaded frame stands for: its segments, or itself with its checksum.
#[derive(Clone, Debug)]
pub(crate) struct Segments<'a> {
    data: &'a [u8],
    offload: Offload,
    /// `None` for a frame that is not segmented.
    cut: Option<Cut>,
}

#[derive(Clone, Debug)]
struct Cut {
    /// As they are in a segment.
    layers: Layers,
    /// The length of a segment's headers.
    headers: usize,
    /// If the frame has BIG TCP's hop-by-hop header, which segments lack, the type of the next one.
    after_jumbo: Option<u8>,
    /// Where the payload starts in the frame.
    payload: usize,
    /// The payload bytes in each segment.
    step: usize,
    /// What each segment still needs.
    left: Offload,
}

impl Cut {
    fn new(data: &[u8], offload: Offload, device: OffloadSet) -> Option<Cut> {
        let (protocol, start) = (offload.protocol()?, usize::from(offload.checksum_start));
        // A frame that was merged on receipt may ask for no checksum, and so not say where that starts.
        let is_wanted = |ip: Ip| ip.protocol == protocol && [0, ip.transport].contains(&start);
        let mut layers = Layers::find(data, LONGEST_TUNNEL_HEADER, is_wanted)?;
        let payload = layers.inner.payload(data)?;
        let (mut headers, mut after_jumbo) = (payload, None);
        if let Some((inner, next)) = layers.inner.without_jumbo_header(data) {
            (layers.inner, after_jumbo, headers) = (inner, Some(next), payload - JUMBO_HEADER);
        }
        let size = Some(usize::from(offload.segment_size)).filter(|size| *size > 0)?;
        let left = Offload::segmenting(layers.inner, offload.segment_size).with_ecn_of(offload);
        let is_bare = Ip::outermost(data).is_some_and(|ip| ip.start == layers.inner.start);
        let together = match LONGEST_OFFLOADED.saturating_sub(headers) / size {
            _ if !is_bare || !device.covers(left) => 1,
            most if protocol == UDP => most.clamp(1, MOST_DATAGRAMS),
            most => most.max(1),
        };
        Some(Cut {
            layers,
            headers,
            after_jumbo,
            payload,
            step: size * together,
            left: if together > 1 {
                left
            } else {
                Offload::default()
            },
        })
    }
}

impl<'a> Segments<'a> {
    /// Finished frames. Returns `None` if the offload contradicts the headers, or is of an unknown kind.
    #[inline]
    pub(crate) fn new(data: &'a [u8], offload: Offload) -> Option<Segments<'a>> {
        Segments::for_device(data, offload, OffloadSet::default())
    }

    /// Like [`Segments::new`], but as few frames as a device with these offloads can finish by itself.
    #[inline]
    pub(crate) fn for_device(
        data: &'a [u8],
        offload: Offload,
        device: OffloadSet,
    ) -> Option<Segments<'a>> {
        let cut = if offload.is_segmented() {
            Some(Cut::new(data, offload, device)?)
        } else {
            None
        };
        Some(Segments { data, offload, cut }).filter(|segments| segments.count() <= MAX_SEGMENTS)
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.cut.as_ref().map_or(1, |cut| {
            (self.data.len() - cut.payload).div_ceil(cut.step).max(1)
        })
    }

    /// Returns the length of one segment. The first is the longest.
    #[inline]
    pub(crate) fn len_of(&self, segment: usize) -> usize {
        self.cut.as_ref().map_or(self.data.len(), |cut| {
            let rest = (self.data.len() - cut.payload).saturating_sub(segment * cut.step);
            cut.headers + rest.min(cut.step)
        })
    }

    /// The length of the longest frame that reaches the wire, once a device has done its part.
    #[inline]
    pub(crate) fn longest_on_wire(&self) -> usize {
        let size = usize::from(self.offload.segment_size);
        let longest = self.len_of(0);
        self.cut
            .as_ref()
            .map_or(longest, |cut| longest.min(cut.headers + size))
    }

    /// What is left to the device for one segment.
    #[inline]
    pub(crate) fn offload_of(&self, segment: usize) -> Offload {
        match &self.cut {
            None => Offload::default(),
            Some(cut) if self.len_of(segment) - cut.headers <= cut.left.segment_size.into() => {
                cut.left.checksum_only()
            }
            Some(cut) if segment == 0 => cut.left,
            Some(cut) => cut.left.with_ecn_of(Offload::default()),
        }
    }

    /// Writes a segment into `out`, whose length must be [`Segments::len_of`] that segment.
    pub(crate) fn write(&self, segment: usize, out: &mut [u8]) {
        let Some(cut) = &self.cut else {
            put(out, 0, self.data);
            return finish_checksum(out, self.offload);
        };
        let (inner, skipped) = (cut.layers.inner, segment * cut.step);
        let part = |from: usize, len: usize| self.data.get(from..from + len).unwrap_or_default();
        put(out, 0, part(0, cut.headers));
        if let Some(next) = cut.after_jumbo {
            let end = inner.start + 40;
            put(out, end, part(end + JUMBO_HEADER, cut.headers - end));
            put(out, inner.start + 6, &[next]);
        }
        let len = self.len_of(segment);
        put(
            out,
            cut.headers,
            part(cut.payload + skipped, len - cut.headers),
        );

        let serial = skipped / usize::from(self.offload.segment_size);
        inner.resize(out, serial);
        if inner.protocol == TCP {
            advance_tcp(out, inner.transport, skipped, segment + 1 == self.count());
        } else {
            put_u16(out, inner.transport + 4, len - inner.transport);
        }
        let partial = Offload::summing(inner);
        let seed = inner.pseudo_sum(out).folded();
        put(
            out,
            inner.transport + usize::from(partial.checksum_offset),
            &seed,
        );
        if cut.left.is_finished() {
            finish_checksum(out, partial);
        }

        for tunnel in cut.layers.tunnels.iter().rev() {
            tunnel.resize(out, serial);
            if tunnel.protocol == UDP {
                put_u16(out, tunnel.transport + 4, len - tunnel.transport);
            }
            if let Some((at, sum)) = cut.layers.tunnel_sum(*tunnel, out) {
                // Adding the complement of the old checksum takes that out of the sum.
                let old = Sum::default().add(out.get(at..at + 2).unwrap_or_default());
                put(out, at, &sum.add(&old.checksum()).nonzero_checksum());
            }
        }
        if let Some(pppoe) = cut.layers.pppoe {
            put_u16(out, pppoe + 4, len.saturating_sub(pppoe + 6));
        }
    }
}

/// Fits a copy of the first segment's TCP header to the segment that starts `skipped` bytes later.
fn advance_tcp(out: &mut [u8], transport: usize, skipped: usize, is_last: bool) {
    let Some(header) = out
        .get_mut(transport..)
        .and_then(<[u8]>::first_chunk_mut::<14>)
    else {
        return;
    };
    let sequence = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
    header[4..8].copy_from_slice(&sequence.wrapping_add(skipped as u32).to_be_bytes());
    // CWR belongs to the first segment alone, and FIN and PSH to the last.
    if skipped != 0 {
        header[13] &= !TCP_CWR;
    }
    if !is_last {
        header[13] &= !TCP_FIN_PSH;
    }
}

/// Stores the checksum that `offload` asks for, if any.
fn finish_checksum(data: &mut [u8], offload: Offload) {
    let (start, offset) = (
        usize::from(offload.checksum_start),
        usize::from(offload.checksum_offset),
    );
    if start == 0 {
        return;
    }
    // The offload header does not say that SCTP's checksum is a CRC.
    let is_sctp = |ip: Ip| ip.protocol == SCTP && ip.transport == start;
    if offset == 8
        && let Some(layers) = Layers::find(data, LONGEST_TUNNEL_HEADER, is_sctp)
    {
        let end = layers
            .inner
            .stated_end(data)
            .unwrap_or(usize::MAX)
            .min(data.len());
        put(data, start + offset, &[0; 4]);
        let crc = crc32c::crc32c(data.get(start..end).unwrap_or_default());
        return put(data, start + offset, &crc.to_le_bytes());
    }
    let sum = Sum::default().add(data.get(start..).unwrap_or_default());
    // TCP takes either form of zero, and sends the plain one.
    let checksum = if offset == 16 {
        sum.checksum()
    } else {
        sum.nonzero_checksum()
    };
    put(data, start + offset, &checksum);
}
