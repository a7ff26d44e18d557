//! The groups and masks as workers read them: sets of ports in atomic words.

use std::hash::BuildHasher;
use std::net::IpAddr;

// Loom needs every run of a model to make the same accesses, so its build has no secrets.
#[cfg(loom)]
use foldhash::quality::FixedState as GroupHasher;
#[cfg(not(loom))]
use foldhash::quality::RandomState as GroupHasher;

use crate::bridge::port_set::{WORDS, word_of};
use crate::bridge::settings::MulticastSettings;
use crate::cuckoo::{Options, Table};
use crate::frame::membership::Family;
use crate::frame::{Mac, Nanos, PortId, PortMask, Vlan};
use crate::hash::AddressHash;
use crate::pages::Pages;
use crate::simd::Simd;
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

/// A membership takes at most three keys, so the table stays under half full.
const SLOTS_A_MEMBERSHIP: usize = 7;
const STEPS_A_KEY: usize = 16;

/// What a port can be a member of, in one VLAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Group {
    Ip(IpAddr),
    Routers(Family),
    Queriers(Family),
}

/// The three things that the index maps to a number.
#[derive(Clone, Copy)]
pub(super) enum Key {
    /// A group maps to its row.
    Group(Vlan, Group),
    /// A row and a port map to their slot in the membership table.
    Member(u16, PortId),
    /// A bit of a port's mask maps to the number of the port's groups that have it.
    Bit(usize, PortId),
}

/// A set of ports that one worker may change while others read it.
#[derive(Clone, Copy)]
pub(in crate::bridge) struct Row<'a>(&'a [AtomicU64]);

impl Row<'_> {
    pub(super) const EMPTY: Row<'static> = Row(&[]);

    #[inline(always)]
    fn of(rows: &Pages, number: usize) -> Row<'_> {
        Row(rows
            .get(number * WORDS..(number + 1) * WORDS)
            .unwrap_or_default())
    }

    #[inline(always)]
    pub(in crate::bridge) fn word(self, word: usize) -> PortMask {
        PortMask(self.0.get(word).map_or(0, |word| word.load(Relaxed)))
    }

    pub(super) fn is_empty(self) -> bool {
        !self.overlaps(self)
    }

    pub(super) fn overlaps(self, other: Row<'_>) -> bool {
        (0..self.0.len()).any(|word| !(self.word(word) & other.word(word)).is_empty())
    }

    pub(super) fn set(self, port: PortId, member: bool) {
        if let Some(word) = self.0.get(word_of(port)) {
            let bit = port.index() % 64;
            word.store(
                word.load(Relaxed) & !(1 << bit) | u64::from(member) << bit,
                Relaxed,
            );
        }
    }
}

pub(in crate::bridge) struct GroupTable {
    index: Table,
    /// A group's key is 58 bits of a secret hash, since an IPv6 group does not fit one.
    hasher: GroupHasher,
    groups: Pages,
    /// For each bit, the ports whose mask has it.
    masks: Pages,
    hash: AddressHash,
    index_bits: u32,
    /// Until then some group may have members that there was no room for.
    flooding_until: AtomicU64,
}

impl GroupTable {
    pub(super) fn new(
        settings: &MulticastSettings,
        memberships: usize,
        simd: Simd,
    ) -> Result<GroupTable, String> {
        let options = Options {
            slots: memberships * SLOTS_A_MEMBERSHIP,
            seed: cfg!(loom).then_some(0),
            ..Options::default()
        };
        let rows = |count| Pages::zeroed(count * WORDS).map_err(|error| error.to_string());
        Ok(GroupTable {
            index: Table::with_simd(&options, simd).map_err(|error| error.to_string())?,
            hasher: GroupHasher::default(),
            groups: rows(memberships)?,
            masks: rows(settings.mask_bits)?,
            hash: settings.hash,
            index_bits: settings.mask_bits.ilog2(),
            flooding_until: AtomicU64::new(0),
        })
    }

    fn encode(&self, key: Key) -> u64 {
        match key {
            Key::Group(vlan, group) => self.hasher.hash_one((vlan, group)) >> 6,
            Key::Member(row, port) => 1 << 58 | u64::from(row) << 16 | u64::from(port.0),
            Key::Bit(bit, port) => 2 << 58 | (bit as u64) << 16 | u64::from(port.0),
        }
    }

    pub(super) fn get(&self, key: Key) -> Option<u16> {
        if self.index.is_empty() {
            None
        } else {
            self.index.get(self.encode(key))
        }
    }

    pub(super) fn row(&self, number: u16) -> Row<'_> {
        Row::of(&self.groups, number.into())
    }

    pub(super) fn ports(&self, vlan: Vlan, group: Group) -> Row<'_> {
        self.get(Key::Group(vlan, group))
            .map_or(Row::EMPTY, |number| self.row(number))
    }

    #[inline(always)]
    pub(super) fn mask(&self, group: Mac) -> Row<'_> {
        Row::of(&self.masks, self.hash.index(group, self.index_bits))
    }

    pub(super) fn is_flooding(&self, now: Nanos) -> bool {
        now < self.flooding_until.load(Relaxed)
    }
}

/// What only the worker that holds the membership table may do.
impl GroupTable {
    pub(super) fn set(&self, key: Key, value: Option<u16>) {
        let Some(mut writer) = self.index.try_writer() else {
            return;
        };
        // Under half full, a key needs little more than one step, so the queue never fills.
        match value {
            Some(value) => _ = writer.insert(self.encode(key), value),
            None => _ = writer.remove(self.encode(key)),
        }
        writer.drain(STEPS_A_KEY);
    }

    /// A bit stays in a port's mask until the last of its groups there has gone.
    pub(super) fn count_in_mask(&self, group: IpAddr, port: PortId, change: i16) {
        let Some(address) = Mac::of_group(group) else {
            return;
        };
        let key = Key::Bit(self.hash.index(address, self.index_bits), port);
        let count = self.get(key).unwrap_or(0).saturating_add_signed(change);
        self.set(key, Some(count).filter(|count| *count > 0));
        self.mask(address).set(port, count > 0);
    }

    pub(super) fn flood_until(&self, until: Nanos) {
        self.flooding_until.fetch_max(until, Relaxed);
    }
}
