//! The Internet checksum (RFC 1071).

/// A ones' complement sum. It is kept in the machine's byte order, which that sum does not depend on.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sum(u64);

impl Sum {
    /// Only the last bytes added may be odd in number.
    #[inline]
    pub(super) fn add(self, bytes: &[u8]) -> Sum {
        // Words of 32 bits cannot carry out of 64, so this loop becomes vector code.
        let (words, rest) = bytes.as_chunks::<4>();
        let mut last = [0; 4];
        last.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
        let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
        Sum(self.0 + words.iter().map(value).sum::<u64>() + value(&last))
    }

    /// The sum's two bytes, in network order.
    #[inline]
    pub(super) fn folded(self) -> [u8; 2] {
        let fold = |sum: u64| (sum >> 16) + (sum & 0xffff);
        (fold(fold(fold(fold(self.0)))) as u16).to_ne_bytes()
    }

    #[inline]
    pub(super) fn checksum(self) -> [u8; 2] {
        self.folded().map(|byte| !byte)
    }

    /// UDP reserves zero for "no checksum", and sends the other form of zero in its place.
    #[inline]
    pub(super) fn nonzero_checksum(self) -> [u8; 2] {
        match self.checksum() {
            [0, 0] => [0xff; 2],
            checksum => checksum,
        }
    }

    /// Whether the bytes summed include their right checksum.
    #[inline]
    pub(super) fn is_sound(self) -> bool {
        self.folded() == [0xff; 2]
    }
}
