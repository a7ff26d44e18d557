//! Addresses, identities and checked views of frames. Everything here is pure.

pub(crate) mod finish;
mod mac;
pub(crate) mod membership;
mod offload;
pub(crate) mod vxlan;

use std::fmt;

pub(crate) use mac::as_text as mac_as_text;
pub use mac::{Mac, ParseMacError};
pub(crate) use offload::{OFFLOAD_HEADER, Offload};

/// Nanoseconds on the switch's clock: since 1970 for captures.
pub(crate) type Nanos = u64;

/// The most frames handled at once: a selection from a batch is one bit a frame of a `u64`.
pub(crate) const BATCH: usize = 64;

/// The types of 802.1Q and 802.1ad tags.
pub(crate) const CUSTOMER_TAG: u16 = 0x8100;
pub(crate) const SERVICE_TAG: u16 = 0x88a8;

/// The frames of one receive call, borrowed from where they arrived.
pub(crate) type Batch<'a> = arrayvec::ArrayVec<Frame<'a>, BATCH>;

/// A 12-bit VLAN number; untagged and priority-tagged frames are in VLAN 0.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(try_from = "u16")]
pub(crate) struct Vlan(u16);

impl TryFrom<u16> for Vlan {
    type Error = String;

    fn try_from(id: u16) -> Result<Vlan, String> {
        (id < 4096)
            .then_some(Vlan(id))
            .ok_or_else(|| format!("there is no VLAN {id}; they end at 4095"))
    }
}

impl Vlan {
    /// The VLAN in the low 12 bits of a tag's control field.
    pub(crate) const fn from_tci(tci: u16) -> Vlan {
        Vlan(tci & 0xfff)
    }

    pub(crate) const fn id(self) -> u16 {
        self.0
    }
}

impl fmt::Display for Vlan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A port's position in the switch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PortId(pub(crate) u16);

impl PortId {
    /// The most ports a switch has.
    pub(crate) const LIMIT: usize = 1024;

    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }
}

/// One of a VXLAN port's endpoints, numbered from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct VtepId(pub(crate) u16);

impl VtepId {
    /// On the way out, all of them.
    pub(crate) const NONE: VtepId = VtepId(0);
    /// What the table's 12-bit port field has left.
    pub(crate) const LIMIT: usize = (1 << 12) - PortId::LIMIT;
}

/// A received frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame<'a> {
    /// From the destination address on, without a check sequence.
    pub(crate) data: &'a [u8],
    pub(crate) time: Nanos,
    /// More than `data.len()` when a capture cut the frame short.
    pub(crate) wire_len: u32,
    pub(crate) ingress: PortId,
    /// Where it came from or, as a VXLAN port is handed it, where it goes.
    pub(crate) remote: VtepId,
    pub(crate) offload: Offload,
}

impl<'a> Frame<'a> {
    /// A frame that was received whole.
    #[inline(always)]
    pub(crate) fn new(data: &'a [u8], time: Nanos, ingress: PortId) -> Frame<'a> {
        Frame {
            data,
            time,
            wire_len: data.len() as u32,
            ingress,
            remote: VtepId::NONE,
            offload: Offload::default(),
        }
    }
}

/// What switching needs from the start of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) destination: Mac,
    pub(crate) source: Mac,
    pub(crate) vlan: Vlan,
    /// The outermost tag, its type above its control field; zero if there is none.
    pub(crate) tag: u32,
}

impl Header {
    /// `None` for a runt. A tag that is cut off before its VLAN number counts as no tag.
    #[inline(always)]
    pub(crate) fn parse(data: &[u8]) -> Option<Header> {
        let head: &[u8; 14] = data.first_chunk()?;
        let front = u64::from_be_bytes(*head.first_chunk()?);
        let back = u64::from_be_bytes(*head.last_chunk()?);
        let tag = match (back as u16, data.get(14..16)) {
            (kind @ (CUSTOMER_TAG | SERVICE_TAG), Some(&[high, low])) => {
                u32::from(kind) << 16 | u32::from(u16::from_be_bytes([high, low]))
            }
            _ => 0,
        };
        Some(Header {
            destination: Mac::from_bits(front >> 16),
            source: Mac::from_bits(back >> 16),
            vlan: Vlan::from_tci(tag as u16),
            tag,
        })
    }
}

/// The EtherType behind up to four tags, and where its payload starts.
#[inline]
pub(crate) fn payload_of(data: &[u8]) -> Option<(u16, usize)> {
    let at = |start: usize| {
        Some((
            u16::from_be_bytes(*data.get(start - 2..)?.first_chunk()?),
            start,
        ))
    };
    (14..=30)
        .step_by(4)
        .map_while(at)
        .find(|(kind, _)| ![CUSTOMER_TAG, SERVICE_TAG].contains(kind))
}

/// The positions of the set bits of `mask`, lowest first.
#[inline(always)]
pub(crate) fn ones(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(position)
    })
}

/// A mask of the lowest `count` bits, for `count` up to 64.
#[inline(always)]
pub(crate) fn lowest(count: usize) -> u64 {
    if count >= 64 {
        u64::MAX
    } else {
        (1 << count) - 1
    }
}
