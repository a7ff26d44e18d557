//! The layout that all state files share: a versioned header, and then checksummed frames.
//!
//! A frame here is a length and a payload on disk, not an Ethernet frame. Each is checked alone, so
//! damage loses only the frames that it hits.

use std::path::Path;

use super::{Result, StateError};

/// Each format only adds to the one before, so files of all versions are read alike.
const VERSION: u32 = 2;
pub(super) const HEADER_LEN: usize = 16;
/// A frame starts with the payload's length, a checksum of that length, and a checksum of the
/// payload.
pub(super) const FRAME_HEADER_LEN: usize = 12;

pub(super) type Magic = &'static [u8; 8];

pub(super) fn header(magic: Magic) -> Vec<u8> {
    header_of(magic, VERSION)
}

fn header_of(magic: Magic, version: u32) -> Vec<u8> {
    let mut bytes = [&magic[..], &version.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

pub(super) fn damaged(path: &Path, offset: u64) -> StateError {
    StateError::Damaged {
        path: path.to_owned(),
        offset,
    }
}

pub(super) fn check_header(bytes: &[u8], magic: Magic, path: &Path) -> Result {
    let mut fields = Fields(bytes);
    match (fields.array(), fields.u32(), fields.u32()) {
        (Some(found), Some(version), Some(sum))
            if found == *magic && sum == crc32fast::hash(&bytes[..12]) =>
        {
            if version > VERSION {
                Err(StateError::Newer {
                    path: path.to_owned(),
                    version,
                })
            } else {
                Ok(())
            }
        }
        _ => Err(damaged(path, 0)),
    }
}

pub(super) fn add_frame(out: &mut Vec<u8>, payload: &[u8]) {
    let len = (payload.len() as u32).to_le_bytes();
    out.extend(
        [
            len,
            crc32fast::hash(&len).to_le_bytes(),
            crc32fast::hash(payload).to_le_bytes(),
        ]
        .as_flattened(),
    );
    out.extend(payload);
}

pub(super) enum FrameError {
    /// The bytes end inside a frame, as they may after a crash.
    Truncated,
    BadChecksum,
}

/// Returns the payload of the frame that `bytes` start with.
pub(super) fn frame(bytes: &[u8]) -> std::result::Result<&[u8], FrameError> {
    let mut fields = Fields(bytes);
    let (Some(len), Some(len_sum), Some(sum)) = (fields.u32(), fields.u32(), fields.u32()) else {
        return Err(FrameError::Truncated);
    };
    if len_sum != crc32fast::hash(&bytes[..4]) {
        return Err(FrameError::BadChecksum);
    }
    let payload = fields.bytes(len as usize).ok_or(FrameError::Truncated)?;
    if sum == crc32fast::hash(payload) {
        Ok(payload)
    } else {
        Err(FrameError::BadChecksum)
    }
}

/// Calls `each` with every intact frame of a whole file, resuming after any that is damaged, and
/// returns the first damage. A file that is `appended` to may end anywhere.
pub(super) fn walk(
    bytes: &[u8],
    (magic, appended): (Magic, bool),
    path: &Path,
    mut each: impl FnMut(&[u8]) -> Option<()>,
) -> Result<Option<StateError>> {
    let mut damage = match check_header(bytes, magic, path) {
        Err(newer @ StateError::Newer { .. }) => return Err(newer),
        checked => checked.err().filter(|_| {
            !(appended && (1..=VERSION).any(|version| header_of(magic, version).starts_with(bytes)))
        }),
    };
    let mut at = HEADER_LEN;
    while at < bytes.len() {
        let (intact, len) = match frame(&bytes[at..]) {
            Ok(payload) => (each(payload).is_some(), FRAME_HEADER_LEN + payload.len()),
            Err(FrameError::Truncated) => (appended, bytes.len() - at),
            Err(FrameError::BadChecksum) => (false, 1),
        };
        if !intact && damage.is_none() {
            damage = Some(damaged(path, at as u64));
        }
        at += len;
    }
    Ok(damage)
}

/// A cursor that reads little-endian fields from the front of a payload.
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl<'a> Fields<'a> {
    pub(super) fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub(super) fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(super) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(super) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// Reads a string that is prefixed with its length in one byte.
    pub(super) fn text(&mut self) -> Option<&'a str> {
        let len = self.u8()?;
        str::from_utf8(self.bytes(len.into())?).ok()
    }

    /// Reads with `read` until nothing is left.
    pub(super) fn all<T>(
        mut self,
        mut read: impl FnMut(&mut Fields<'a>) -> Option<T>,
    ) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| read(&mut self))).collect()
    }
}
