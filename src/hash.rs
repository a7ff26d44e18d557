//! The address hashes that can index a multicast mask.
//!
//! They are the ones compared in R. Jain, "A Comparison of Hashing Schemes for Address Lookup in
//! Computer Networks". Bit 0 of an address or of a hash is its most significant.

use std::fmt;
use std::str::FromStr;

use crate::frame::Mac;

/// How an address is turned into a mask index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum AddressHash {
    /// The top bits of the reflected Ethernet CRC register, without the final inversion.
    #[default]
    Crc32,
    /// The top bits of Fletcher's two sums modulo 255, the plain sum first.
    Fletcher,
    /// The top bits of the 16-bit checksum of the Ethernet 2.0 specification's address ROM.
    ModChecksum,
    /// The exclusive-or of the octets or, for an index wider than 8 bits, of index-sized pieces.
    XorFold,
    /// The address's own bits from this one on; bits past the 48th read as zero.
    Bits(u8),
}

impl AddressHash {
    /// Returns the whole hash, and its width in bits.
    pub(crate) fn whole(self, address: Mac) -> (u64, u32) {
        match self {
            AddressHash::Crc32 => (crc_register(address).into(), 32),
            AddressHash::Fletcher | AddressHash::ModChecksum => {
                (self.index(address, 16) as u64, 16)
            }
            AddressHash::XorFold => (self.index(address, 8) as u64, 8),
            AddressHash::Bits(_) => (address.to_bits(), 48),
        }
    }

    /// Returns a mask index of `bits` bits, from 1 to 16.
    #[inline]
    pub(crate) fn index(self, address: Mac, bits: u32) -> usize {
        let top16 = match self {
            AddressHash::Crc32 => crc_register(address) >> 16,
            AddressHash::Fletcher => fletcher(address),
            AddressHash::ModChecksum => mod_checksum(address),
            AddressHash::XorFold => xor_fold(address, bits.max(8)),
            AddressHash::Bits(start) => {
                ((address.to_bits() << 16).unbounded_shl(start.into()) >> 48) as u32
            }
        };
        (top16 >> (16 - bits)) as usize
    }
}

/// Returns the CRC-32 register after the address. `crc32fast` is built for long inputs; six
/// independent table reads take a fraction of its time.
#[inline]
fn crc_register(address: Mac) -> u32 {
    /// `TERMS[i][b]` is what octet `i` being `b` adds to a register that starts at zero.
    static TERMS: [[u32; 256]; 6] = {
        let mut terms = [[0; 256]; 6];
        let mut entry = 0;
        while entry < 6 * 256 {
            let (position, octet) = (entry / 256, entry % 256);
            // The register's initial ones are the same as inverting the first four octets.
            let mut register = if position < 4 {
                octet as u32 ^ 0xff
            } else {
                octet as u32
            };
            let mut shifts = (6 - position) * 8;
            while shifts > 0 {
                register = (register >> 1) ^ ((register & 1) * 0xedb8_8320);
                shifts -= 1;
            }
            terms[position][octet] = register;
            entry += 1;
        }
        terms
    };
    TERMS
        .iter()
        .zip(address.octets())
        .fold(0, |register, (terms, octet)| {
            register ^ terms[usize::from(octet)]
        })
}

fn fletcher(address: Mac) -> u32 {
    let (mut sum, mut sum_of_sums) = (0, 0);
    for octet in address.octets() {
        sum += u32::from(octet);
        sum_of_sums += sum;
    }
    ((sum % 255) << 8) | (sum_of_sums % 255)
}

fn mod_checksum(address: Mac) -> u32 {
    let [a, b, c, d, e, f] = address.octets().map(u32::from);
    (256 * (4 * a + 2 * c + e) + 4 * b + 2 * d + f) % 0xffff
}

/// Returns the exclusive-or of the address's `width`-bit pieces, aligned to the top of 16 bits.
fn xor_fold(address: Mac, width: u32) -> u32 {
    let pieces = (0..48)
        .step_by(width as usize)
        .map(|start| address.to_bits() << 16 << start >> (64 - width));
    (pieces.fold(0, |fold, piece| fold ^ piece) as u32) << (16 - width)
}

/// The text names no address hash.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a hash; use crc32, fletcher, mod-checksum, xor-fold, or bits:START with START from 0 to 47"
)]
pub struct ParseHashError(String);

impl FromStr for AddressHash {
    type Err = ParseHashError;

    fn from_str(text: &str) -> Result<AddressHash, ParseHashError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "crc32" => Ok(AddressHash::Crc32),
            "fletcher" => Ok(AddressHash::Fletcher),
            "mod-checksum" => Ok(AddressHash::ModChecksum),
            "xor-fold" => Ok(AddressHash::XorFold),
            other => other
                .strip_prefix("bits:")
                .and_then(|start| start.parse().ok())
                .filter(|start| *start < 48)
                .map(AddressHash::Bits)
                .ok_or_else(|| ParseHashError(text.to_owned())),
        }
    }
}

impl fmt::Display for AddressHash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            AddressHash::Crc32 => out.write_str("crc32"),
            AddressHash::Fletcher => out.write_str("fletcher"),
            AddressHash::ModChecksum => out.write_str("mod-checksum"),
            AddressHash::XorFold => out.write_str("xor-fold"),
            AddressHash::Bits(start) => write!(out, "bits:{start}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crc_index_is_the_top_of_the_uninverted_register() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let (address, bits) = (Mac::from_bits(random.u64(..)), random.u32(1..=16));
            let expected = !crc32fast::hash(&address.octets()) >> (32 - bits);
            assert_eq!(AddressHash::Crc32.index(address, bits), expected as usize);
        }
    }

    #[test]
    fn the_other_hashes_match_worked_examples() {
        let address = Mac::new([0x01, 0x00, 0x5e, 0x7f, 0xff, 0xfa]);
        // Running sums 1, 1, 95, 222, 477, 727, which total 1523.
        assert_eq!(
            AddressHash::Fletcher.index(address, 16),
            (727 % 255) * 256 + 1523 % 255
        );
        assert_eq!(
            AddressHash::ModChecksum.index(address, 16),
            (256 * 447 + 504) % 65535
        );
        assert_eq!(AddressHash::XorFold.index(address, 8), 0x25);
        assert_eq!(AddressHash::XorFold.index(address, 4), 0x2);
        assert_eq!(
            AddressHash::XorFold.index(address, 12),
            0x010 ^ 0x05e ^ 0x7ff ^ 0xffa
        );
        assert_eq!(AddressHash::Bits(16).index(address, 12), 0x5e7);
        assert_eq!(AddressHash::Bits(44).index(address, 8), 0xa0);
    }
}
