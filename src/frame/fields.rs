//! Reading and writing the fixed fields of a link's control frames.

use super::header::Header;

/// The shortest frame, without its check sequence.
pub(super) const MIN_FRAME: usize = 60;

/// Why a control frame is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Malformed(pub(super) &'static str);

const TOO_SHORT: Malformed = Malformed("it is too short");

/// The bytes that are still to be read.
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl Fields<'_> {
    pub(super) fn bytes<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (field, rest) = self.0.split_first_chunk().ok_or(TOO_SHORT)?;
        self.0 = rest;
        Ok(*field)
    }

    pub(super) fn u16(&mut self) -> Result<u16, Malformed> {
        self.bytes().map(u16::from_be_bytes)
    }
}

/// A frame's type or length, and its payload. A frame about a link is in no VLAN, but may have a priority tag.
pub(super) fn untagged_payload(frame: &[u8]) -> Result<(u16, &[u8]), Malformed> {
    let header = Header::parse(frame).ok_or(TOO_SHORT)?;
    if header.vlan.id() != 0 {
        return Err(Malformed("it is in a VLAN"));
    }
    let mut fields = Fields(&frame[if header.tag == 0 { 12 } else { 16 }..]);
    Ok((fields.u16()?, fields.0))
}

/// `bytes`, followed by zeros.
pub(super) fn padded<const N: usize>(mut bytes: impl Iterator<Item = u8>) -> [u8; N] {
    std::array::from_fn(|_| bytes.next().unwrap_or(0))
}
