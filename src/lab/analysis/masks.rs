//! Measures how much of a capture's multicast the masks of each size and hash would reject.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;

use crate::frame::Mac;
use crate::hash::AddressHash;
use crate::mask::{self, Masks};

/// A station in the network of Jain's report listened to this many groups.
const USUAL_GROUPS: usize = 10;
/// The hashes to recommend, in order of preference. The address's own last bits are measured too.
const HASHES: [AddressHash; 4] = [
    AddressHash::Crc32,
    AddressHash::XorFold,
    AddressHash::Fletcher,
    AddressHash::ModChecksum,
];

#[derive(Serialize)]
pub(crate) struct MaskAnalysis {
    pub(crate) groups: Vec<String>,
    /// Whether the groups are the trace's busiest, since none were given.
    pub(crate) assumed: bool,
    pub(crate) unwanted_groups: usize,
    pub(crate) unwanted_frames: u64,
    pub(crate) sizes: Vec<Size>,
}

#[derive(Serialize)]
pub(crate) struct Size {
    pub(crate) bits: usize,
    pub(crate) formula: f64,
    /// The share of the unwanted frames that each hash rejects. It is empty if there were none.
    pub(crate) measured: BTreeMap<String, f64>,
}

/// Returns whether a port's mask applies to frames for this address.
pub(crate) fn is_filtered(address: Mac) -> bool {
    address.is_group()
        && address != Mac::BROADCAST
        && !address.is_link_control()
        && address.reserved().is_none()
}

impl MaskAnalysis {
    pub(super) fn of(destinations: &[(Mac, u64)], given: &[Mac]) -> MaskAnalysis {
        let mut seen: Vec<_> = destinations
            .iter()
            .filter(|(address, _)| is_filtered(*address))
            .collect();
        seen.sort_by_key(|(address, frames)| (std::cmp::Reverse(*frames), *address));
        let busiest = seen
            .iter()
            .take(USUAL_GROUPS.min(seen.len().div_ceil(2)))
            .map(|(address, _)| *address);
        let mut wanted = HashSet::new();
        let groups: Vec<Mac> = given
            .iter()
            .copied()
            .chain(busiest.filter(|_| given.is_empty()))
            .filter(|group| wanted.insert(*group))
            .collect();
        seen.retain(|(address, _)| !wanted.contains(address));
        let unwanted_frames: u64 = seen.iter().map(|(_, frames)| frames).sum();

        let rejection = |bits, hash| {
            let mut mask = Masks::new(bits, hash, 1)
                .ok()
                .filter(|_| unwanted_frames > 0)?;
            for group in &groups {
                mask.insert(0, *group);
            }
            let rejected = seen
                .iter()
                .filter(|(address, _)| mask.listeners(*address).next().is_none());
            Some(rejected.map(|(_, frames)| frames).sum::<u64>() as f64 / unwanted_frames as f64)
        };
        let size = |width: u8| {
            let bits = 1 << width;
            let hashes = HASHES
                .map(|hash| (hash.to_string(), hash))
                .into_iter()
                .chain([("bits".to_owned(), AddressHash::Bits(48 - width))]);
            Size {
                bits,
                formula: mask::rejection(groups.len() as u64, bits as u64),
                measured: hashes
                    .filter_map(|(name, hash)| Some((name, rejection(bits, hash)?)))
                    .collect(),
            }
        };
        MaskAnalysis {
            sizes: (1..=16).map(size).collect(),
            groups: groups.iter().map(Mac::to_string).collect(),
            assumed: given.is_empty(),
            unwanted_groups: seen.len(),
            unwanted_frames,
        }
    }

    /// Returns the smallest mask that rejects the `wanted` share both in theory and on the capture,
    /// so that neither luck nor one busy group that collides decides it.
    pub(super) fn smallest(&self, wanted: f64) -> Option<(&Size, AddressHash)> {
        self.sizes
            .iter()
            .filter(|size| size.formula >= wanted)
            .find_map(|size| {
                let suffices = |hash: &AddressHash| {
                    size.measured
                        .get(&hash.to_string())
                        .is_none_or(|share| *share >= wanted)
                };
                Some((size, HASHES.into_iter().find(suffices)?))
            })
    }
}
