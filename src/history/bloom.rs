//! The stored form of a table's Bloom filter: several independent units of one hash each.
//!
//! A unit never rejects an address that its table has, so any subset of the units is a valid
//! filter.

use crate::frame::Mac;

/// The number of independent filter units that each table has on disk.
pub(super) const UNITS: usize = 8;
/// With this many bits a unit does best with one hash.
pub(super) const BITS_PER_KEY: u64 = 2;
/// A unit passes this share of absent keys, which is 1 − e^(−1/2).
pub(super) const FALSE_POSITIVE_RATE: f64 = 0.3935;

pub(super) fn unit_bytes(addresses: u64) -> usize {
    (addresses * BITS_PER_KEY).div_ceil(8) as usize
}

/// Returns the bit of `address` in a unit. The function is part of the format. It is salted with
/// the table's number, so that no key is unlucky in every table.
pub(super) fn bit_of(address: Mac, table: u64, unit: usize, bytes: usize) -> usize {
    let salt = (table.wrapping_mul(UNITS as u64).wrapping_add(unit as u64))
        .wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = [0xbf58_476d_1ce4_e5b9, 0x94d0_49bb_1331_11eb]
        .into_iter()
        .fold(address.to_bits() ^ salt, |hash, odd| {
            (hash ^ hash >> 30).wrapping_mul(odd)
        });
    ((u128::from(mixed) * (8 * bytes) as u128) >> 64) as usize
}

pub(super) fn build_unit(addresses: &[Mac], table: u64, unit: usize) -> Vec<u8> {
    let mut bytes = vec![0; unit_bytes(addresses.len() as u64)];
    for address in addresses {
        let bit = bit_of(*address, table, unit, bytes.len());
        bytes[bit / 8] |= 1 << (bit % 8);
    }
    bytes
}
