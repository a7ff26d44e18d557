//! Describes the work on a frame that its sender left to the device: a checksum, or segmentation.

/// The size of `struct virtio_net_hdr`, in which packet sockets and TAP devices state that work.
pub(crate) const OFFLOAD_HEADER: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
/// The kernel is told to keep this much of a large frame contiguous, which covers any usual
/// headers.
const HEADERS_HINT: usize = 128;

/// The checksum and segmentation that a frame still needs. By default it needs neither.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Offload {
    /// The offset at which summing starts, or zero if the checksum is done.
    pub(crate) checksum_start: u16,
    /// The distance from `checksum_start` to the checksum field, which holds the pseudo-header's
    /// sum meanwhile.
    pub(crate) checksum_offset: u16,
    /// The payload bytes in each segment.
    pub(crate) segment_size: u16,
    /// A `VIRTIO_NET_HDR_GSO_` value, or zero for a frame that needs no segmentation.
    pub(crate) kind: u16,
}

impl Offload {
    pub(super) const TCP4: u16 = 1;
    pub(super) const TCP6: u16 = 4;
    pub(super) const UDP: u16 = 5;
    pub(super) const ECN: u16 = 0x80;

    #[inline]
    pub(crate) fn decode(header: &[u8; OFFLOAD_HEADER]) -> Offload {
        let word = |at: usize| u16::from_ne_bytes([header[at], header[at + 1]]);
        let partial = header[0] & NEEDS_CHECKSUM != 0;
        Offload {
            checksum_start: if partial { word(6) } else { 0 },
            checksum_offset: if partial { word(8) } else { 0 },
            segment_size: if header[1] != 0 { word(4) } else { 0 },
            kind: header[1].into(),
        }
    }

    /// Reads the header of a frame of `len` bytes from a peer that may ask for `allowed`. The checksum must
    /// lie behind an IP header, so that finishing it cannot rewrite an address or a tag.
    #[inline]
    pub(crate) fn decode_untrusted(
        header: &[u8; OFFLOAD_HEADER],
        len: usize,
        allowed: OffloadSet,
    ) -> Option<Offload> {
        let offload = Offload::decode(header);
        if header[0] & NEEDS_CHECKSUM == 0 && offload.kind == 0 {
            return Some(offload);
        }
        let start = usize::from(offload.checksum_start);
        let is_within = start >= 14 + 20 && start + usize::from(offload.checksum_offset) + 2 <= len;
        (is_within && allowed.covers(offload) && (offload.kind == 0 || offload.segment_size != 0))
            .then_some(offload)
    }

    /// Returns the `virtio_net_hdr` for a frame of `len` bytes.
    #[inline]
    pub(crate) fn encode(self, len: usize) -> [u8; OFFLOAD_HEADER] {
        let linear = if self.is_segmented() {
            len.min(HEADERS_HINT)
        } else {
            len
        };
        let words = [
            linear as u16,
            self.segment_size,
            self.checksum_start,
            self.checksum_offset,
        ];
        let mut header = [0; OFFLOAD_HEADER];
        header[0] = u8::from(self.checksum_start != 0) * NEEDS_CHECKSUM;
        header[1] = self.kind as u8;
        header[2..].copy_from_slice(words.map(u16::to_ne_bytes).as_flattened());
        header
    }

    #[inline(always)]
    pub(crate) fn is_finished(self) -> bool {
        self.checksum_start == 0 && self.kind == 0
    }

    #[inline(always)]
    pub(crate) fn is_segmented(self) -> bool {
        self.kind != 0
    }

    /// Returns the same offload for a frame whose headers have grown by `bytes`, as they do with a
    /// VLAN tag.
    #[inline(always)]
    pub(crate) fn shifted(mut self, bytes: i16) -> Offload {
        if self.checksum_start != 0 {
            self.checksum_start = self.checksum_start.saturating_add_signed(bytes);
        }
        self
    }
}

/// The kinds of offload that a peer deals in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct OffloadSet(u8);

impl OffloadSet {
    pub(crate) const CHECKSUM: OffloadSet = OffloadSet(1);
    pub(crate) const TCP4: OffloadSet = OffloadSet(1 << Offload::TCP4);
    pub(crate) const TCP6: OffloadSet = OffloadSet(1 << Offload::TCP6);
    pub(crate) const UDP: OffloadSet = OffloadSet(1 << Offload::UDP);
    pub(crate) const ECN: OffloadSet = OffloadSet(Offload::ECN as u8);

    pub(crate) fn with(self, other: OffloadSet) -> OffloadSet {
        OffloadSet(self.0 | other.0)
    }

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether the set has all that an unfinished frame needs. Segments always need their checksums too.
    #[inline]
    pub(crate) fn covers(self, offload: Offload) -> bool {
        let kind = match offload.kind & !Offload::ECN {
            _ if offload.checksum_start == 0 => return false,
            0 if offload.kind == 0 => 0,
            kind @ (Offload::TCP4 | Offload::TCP6 | Offload::UDP) => 1 << kind,
            _ => return false,
        };
        (OffloadSet::CHECKSUM.0 | kind | (offload.kind & Offload::ECN) as u8) & !self.0 == 0
    }
}
