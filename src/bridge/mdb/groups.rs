//! The groups, sources and masks as workers read them: sets of ports in atomic words.

use std::hash::{BuildHasher, Hasher};
use std::net::IpAddr;

use crate::bridge::index::{Index, KeyHasher};
use crate::bridge::port_set::{WORDS, word_of};
use crate::bridge::settings::MulticastSettings;
use crate::bridge::vlan::VLANS;
use crate::frame::membership::Stream;
use crate::frame::{Family, Mac, Nanos, PortId, PortMask, Vlan, ip_bits};
use crate::hash::AddressHash;
use crate::pages::Pages;
use crate::simd::Simd;
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

/// What a port can be a member of, in one VLAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Group {
    Ip(IpAddr),
    Routers(Family),
    Queriers(Family),
}

/// A port's mask is kept in two parts, so that a frame is looked up only where it may be found.
#[derive(Clone, Copy)]
pub(super) enum MaskPart {
    /// The groups that the port wants from any source that it has not excluded.
    AnySource,
    /// The groups for which the port has a list of sources.
    Listed,
}

/// The things that the index maps to a number.
#[derive(Clone, Copy)]
pub(super) enum Key {
    /// A group maps to the row of the ports that want any source.
    Group(Vlan, Group),
    /// A group and a source map to the row of the ports that include the source, and of those that exclude it.
    Source(Vlan, IpAddr, IpAddr),
    /// A group and a port map to their slot in the membership table.
    Member(Vlan, Group, PortId),
    /// A bit of a port's mask maps to the number of the port's groups that have it.
    Bit(MaskPart, usize, PortId),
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
        (0..self.0.len()).all(|word| self.word(word).is_empty())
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

/// The ports that have one source of one group in their lists.
#[derive(Clone, Copy)]
pub(in crate::bridge) struct SourceRows<'a> {
    pub(super) included: Row<'a>,
    pub(super) excluded: Row<'a>,
}

pub(in crate::bridge) struct GroupTable {
    index: Index,
    hasher: KeyHasher,
    groups: Pages,
    included: Pages,
    excluded: Pages,
    /// For each [`MaskPart`] and bit, the ports whose mask has it.
    masks: [Pages; 2],
    hash: AddressHash,
    index_bits: u32,
    /// Until then all streams are flooded, since the memberships may be wrong.
    flooding_until: AtomicU64,
    /// For each VLAN and family, when listeners have had time to answer its first query.
    answered_at: Pages,
    /// The latest of all those times.
    settled_at: AtomicU64,
}

impl GroupTable {
    pub(super) fn new(
        settings: &MulticastSettings,
        memberships: usize,
        simd: Simd,
    ) -> Result<GroupTable, String> {
        let words = |count| Pages::reserved(count).map_err(|error| error.to_string());
        let rows = |count| words(count * WORDS);
        let resident = |count| rows(count).inspect(|rows| rows.populate(0..rows.len()));
        Ok(GroupTable {
            // A membership has its own key, its group's and a bit's; a source has its row's and a bit's.
            index: Index::new(3 * memberships + 2 * settings.max_sources, simd)?,
            hasher: KeyHasher::default(),
            groups: resident(memberships)?,
            included: rows(settings.max_sources)?,
            excluded: rows(settings.max_sources)?,
            masks: [resident(settings.mask_bits)?, resident(settings.mask_bits)?],
            hash: settings.hash,
            index_bits: settings.mask_bits.ilog2(),
            flooding_until: AtomicU64::new(0),
            answered_at: words(2 * VLANS)?,
            settled_at: AtomicU64::new(0),
        })
    }

    /// Addresses do not fit a key, so theirs is 58 bits of a secret hash. `kind` tells apart the keys of one address.
    #[inline(always)]
    fn address_key<const N: usize>(
        &self,
        (vlan, family, port): (Vlan, Family, PortId),
        kind: u8,
        addresses: [u128; N],
    ) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        for address in addresses {
            hasher.write_u128(address);
        }
        hasher.write_u64(
            u64::from(vlan.id()) << 32
                | u64::from(port.0) << 16
                | u64::from(kind) << 8
                | family as u64,
        );
        hasher.finish() >> 6
    }

    #[inline(always)]
    fn source_key(&self, vlan: Vlan, stream: Stream) -> u64 {
        1 << 58
            | self.address_key(
                (vlan, stream.family, PortId::NONE),
                0,
                [stream.group, stream.source],
            )
    }

    fn encode(&self, key: Key) -> u64 {
        let of_group = |vlan: Vlan, group, port: PortId| {
            let (kind, family, address) = match group {
                Group::Ip(address) => (0, Family::of(address), ip_bits(address)),
                Group::Routers(family) => (1, family, 0),
                Group::Queriers(family) => (2, family, 0),
            };
            self.address_key((vlan, family, port), kind, [address])
        };
        match key {
            Key::Group(vlan, group) => of_group(vlan, group, PortId::NONE),
            Key::Member(vlan, group, port) => of_group(vlan, group, port),
            Key::Source(vlan, group, source) => {
                let (family, group, source) = (Family::of(group), ip_bits(group), ip_bits(source));
                self.source_key(
                    vlan,
                    Stream {
                        family,
                        group,
                        source,
                    },
                )
            }
            Key::Bit(part, bit, port) => {
                2 << 58 | (part as u64) << 32 | (bit as u64) << 16 | u64::from(port.0)
            }
        }
    }

    #[inline(always)]
    pub(super) fn get(&self, key: Key) -> Option<u16> {
        self.index.get(self.encode(key))
    }

    #[inline(always)]
    pub(super) fn row(&self, number: u16) -> Row<'_> {
        Row::of(&self.groups, number.into())
    }

    #[inline(always)]
    pub(super) fn source_rows(&self, number: Option<u16>) -> SourceRows<'_> {
        let row = |rows| number.map_or(Row::EMPTY, |number| Row::of(rows, number.into()));
        SourceRows {
            included: row(&self.included),
            excluded: row(&self.excluded),
        }
    }

    #[inline(always)]
    pub(super) fn ports(&self, vlan: Vlan, group: Group) -> Row<'_> {
        self.get(Key::Group(vlan, group))
            .map_or(Row::EMPTY, |number| self.row(number))
    }

    /// The same as [`GroupTable::ports`] of the stream's group.
    #[inline(always)]
    pub(super) fn by_group(&self, vlan: Vlan, stream: Stream) -> Row<'_> {
        let key = self.address_key((vlan, stream.family, PortId::NONE), 0, [stream.group]);
        self.index
            .get(key)
            .map_or(Row::EMPTY, |number| self.row(number))
    }

    #[inline(always)]
    pub(super) fn by_source(&self, vlan: Vlan, stream: Stream) -> SourceRows<'_> {
        self.source_rows(self.index.get(self.source_key(vlan, stream)))
    }

    /// By [`MaskPart`], the ports whose mask accepts the group.
    #[inline(always)]
    pub(super) fn masks(&self, group: Mac) -> [Row<'_>; 2] {
        let bit = self.hash.index(group, self.index_bits);
        [Row::of(&self.masks[0], bit), Row::of(&self.masks[1], bit)]
    }

    fn answered_at(&self, vlan: Vlan, family: Family) -> &AtomicU64 {
        &self.answered_at[2 * usize::from(vlan.id()) + family as usize]
    }

    /// Whether a VLAN's streams are flooded although it has a querier.
    pub(super) fn is_flooding(&self, vlan: Vlan, family: Family, now: Nanos) -> bool {
        !self.is_settled(now)
            && (now < self.flooding_until.load(Relaxed)
                || now < self.answered_at(vlan, family).load(Relaxed))
    }

    /// Whether [`GroupTable::is_flooding`] is false everywhere.
    #[inline(always)]
    pub(super) fn is_settled(&self, now: Nanos) -> bool {
        self.settled_at.load(Relaxed) <= now
    }

    pub(super) fn flood_until(&self, until: Nanos) {
        self.flooding_until.fetch_max(until, Relaxed);
        self.settled_at.fetch_max(until, Relaxed);
    }

    /// Floods the streams of a VLAN that has no querier yet, until listeners have answered the one that is starting.
    pub(super) fn await_answers(&self, vlan: Vlan, family: Family, until: Nanos) {
        if self.ports(vlan, Group::Queriers(family)).is_empty() {
            self.answered_at(vlan, family).store(until, Relaxed);
            self.settled_at.fetch_max(until, Relaxed);
        }
    }
}

/// What only the worker that holds the membership table may do.
impl GroupTable {
    pub(super) fn set(&self, key: Key, value: Option<u16>) {
        self.index.set(self.encode(key), value);
    }

    /// A bit stays in a port's mask until the last of its groups there has gone.
    pub(super) fn count_in_mask(&self, part: MaskPart, group: Group, port: PortId, change: i16) {
        let Group::Ip(group) = group else { return };
        let Some(address) = Mac::of_group(group) else {
            return;
        };
        let key = Key::Bit(part, self.hash.index(address, self.index_bits), port);
        let count = self.get(key).unwrap_or(0).saturating_add_signed(change);
        self.set(key, Some(count).filter(|count| *count > 0));
        self.masks(address)[part as usize].set(port, count > 0);
    }
}
