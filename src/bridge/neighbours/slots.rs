//! The bindings as all threads read them: slots behind sequence locks, found through a cuckoo table.
//!
//! The index holds 16 bits a key, so the slots are split into shards, and a key's hash picks its shard.

use std::hash::BuildHasher;
use std::net::IpAddr;

use super::binding::Binding;
use crate::bridge::index::{Index, KeyHasher};
use crate::frame::{Vlan, ip_bits};
use crate::simd::Simd;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, fence};

/// The bindings that a shard is meant for. Its spare slots make up for uneven hashing.
const SHARD_LOAD: usize = 56_000;
const SPARE_SHARE: usize = 16;

#[derive(Default)]
#[repr(align(64))]
struct Slot {
    /// Odd while the words are being written.
    version: AtomicU64,
    words: [AtomicU64; Binding::WORDS],
}

/// The slot was being written.
pub(super) struct Busy;

/// Where an address's binding is, or would go.
#[derive(Clone, Copy)]
pub(super) struct Place {
    key: u64,
    pub(super) shard: usize,
}

pub(super) struct Slots {
    hasher: KeyHasher,
    index: Index,
    slots: Box<[Slot]>,
    pub(super) shards: usize,
    pub(super) shard_len: usize,
}

impl Slots {
    pub(super) fn new(most: usize, simd: Simd) -> Result<Slots, String> {
        let shards = most.div_ceil(SHARD_LOAD);
        let shard_len = most.div_ceil(shards) + most / shards / SPARE_SHARE;
        Ok(Slots {
            hasher: KeyHasher::default(),
            index: Index::new(most, simd)?,
            slots: (0..shards * shard_len).map(|_| Slot::default()).collect(),
            shards,
            shard_len,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(super) fn place(&self, vlan: Vlan, ip: IpAddr) -> Place {
        let hash = self.hasher.hash_one((ip_bits(ip), vlan.id(), ip.is_ipv6()));
        Place {
            key: hash >> 4,
            shard: ((u64::from(hash as u32) * self.shards as u64) >> 32) as usize,
        }
    }

    /// The slot may hold another address, if it has just been reused or two hashes are the same.
    #[inline]
    pub(super) fn find(&self, place: Place) -> Option<usize> {
        Some(place.shard * self.shard_len + usize::from(self.index.get(place.key)?.checked_sub(1)?))
    }

    /// An address's binding, with its slot.
    #[inline]
    pub(super) fn look_up(&self, vlan: Vlan, ip: IpAddr) -> Result<Option<(usize, Binding)>, Busy> {
        let Some(slot) = self.find(self.place(vlan, ip)) else {
            return Ok(None);
        };
        let found = self
            .read(slot)?
            .filter(|binding| (binding.vlan, binding.ip) == (vlan, ip));
        Ok(found.map(|binding| (slot, binding)))
    }

    #[inline]
    pub(super) fn read(&self, slot: usize) -> Result<Option<Binding>, Busy> {
        let Some(Slot { version, words }) = self.slots.get(slot) else {
            return Ok(None);
        };
        let before = version.load(Acquire);
        let words = words.each_ref().map(|word| word.load(Relaxed));
        fence(Acquire);
        match before % 2 == 0 && version.load(Relaxed) == before {
            true => Ok(Binding::from_words(words)),
            false => Err(Busy),
        }
    }

    /// Only the table's writer may call this.
    pub(super) fn write(&self, slot: usize, binding: Option<Binding>) {
        let Some(Slot { version, words }) = self.slots.get(slot) else {
            return;
        };
        let before = version.load(Relaxed);
        version.store(before + 1, Relaxed);
        fence(Release);
        for (word, value) in words
            .iter()
            .zip(binding.map(Binding::to_words).unwrap_or_default())
        {
            word.store(value, Relaxed);
        }
        version.store(before + 2, Release);
    }

    /// Only the table's writer may call this, with a slot of the place's shard.
    pub(super) fn set_index(&self, place: Place, slot: Option<usize>) {
        self.index.set(
            place.key,
            slot.map(|slot| (slot % self.shard_len + 1) as u16),
        );
    }
}
