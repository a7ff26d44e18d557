//! The Ethernet header and its VLAN tags.

use super::ids::Vlan;
use super::mac::Mac;

/// The types of 802.1Q and 802.1ad tags.
pub(crate) const CUSTOMER_TAG: u16 = 0x8100;
pub(crate) const SERVICE_TAG: u16 = 0x88a8;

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
        let behind_addresses = data[12..].first_chunk();
        let tag = behind_addresses.map_or(0, |word| Header::tag_in(u32::from_be_bytes(*word)));
        Some(Header {
            destination: Mac::from_bits(front >> 16),
            source: Mac::from_bits(back >> 16),
            vlan: Vlan::from_tci(tag as u16),
            tag,
        })
    }

    /// Only the source, which is quicker. `None` for a runt.
    #[inline(always)]
    pub(crate) fn source_of(data: &[u8]) -> Option<Mac> {
        let back = data.first_chunk::<14>()?.last_chunk()?;
        Some(Mac::from_bits(u64::from_be_bytes(*back) >> 16))
    }

    /// The four bytes behind the addresses if they are a tag, and otherwise zero.
    #[inline(always)]
    pub(crate) fn tag_in(word: u32) -> u32 {
        let is_tag =
            (word >> 16 == u32::from(CUSTOMER_TAG)) ^ (word >> 16 == u32::from(SERVICE_TAG));
        word & 0u32.wrapping_sub(is_tag.into())
    }
}

/// A frame from its EtherType on, behind its tag if it has one.
#[inline(always)]
pub(crate) fn packet_behind_tag(data: &[u8]) -> &[u8] {
    match data.get(12..).unwrap_or_default() {
        [0x81, 0x00, _, _, packet @ ..] | [0x88, 0xa8, _, _, packet @ ..] => packet,
        packet => packet,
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
