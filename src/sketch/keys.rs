//! A whole set of keys as a message, for an exact comparison where a sketch only estimates.
//!
//! The message is a magic word, the number of keys, and the keys, all of eight bytes and
//! big-endian.

const MAGIC: &[u8; 8] = b"GUIRAky1";

pub(crate) fn encode(keys: impl ExactSizeIterator<Item = u64>) -> Vec<u8> {
    let mut message = Vec::with_capacity(message_len(keys.len()));
    message.extend(MAGIC);
    message.extend((keys.len() as u64).to_be_bytes());
    message.extend(keys.flat_map(u64::to_be_bytes));
    message
}

/// Returns the length in bytes of the message for this many keys.
pub(crate) fn message_len(keys: usize) -> usize {
    MAGIC.len() + (1 + keys) * size_of::<u64>()
}

/// Returns `None` unless `message` has the magic word and exactly as many keys as it states.
pub(crate) fn decode(message: &[u8]) -> Option<Vec<u64>> {
    let ([count, keys @ ..], []) = message.strip_prefix(MAGIC)?.as_chunks() else {
        return None;
    };
    (u64::from_be_bytes(*count) == keys.len() as u64)
        .then(|| keys.iter().copied().map(u64::from_be_bytes).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_survive_a_round_trip_and_no_other_length_decodes() {
        for keys in [vec![], vec![7], vec![0, u64::MAX, 0x0200_5e10_0001]] {
            let message = encode(keys.iter().copied());
            assert_eq!(message.len(), message_len(keys.len()));
            assert_eq!(decode(&message), Some(keys));
            assert!((0..message.len()).all(|len| decode(&message[..len]).is_none()));
            assert_eq!(decode(&[&message[..], &[0]].concat()), None);
        }
    }

    #[test]
    fn the_format_is_the_released_one() {
        assert_eq!(
            encode([0x0102].into_iter()),
            b"GUIRAky1\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\x01\x02"
        );
    }
}
