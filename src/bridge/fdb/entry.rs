//! How a station and what is known of it fit the table's key and value.
//!
//! Time passes in epochs of a quarter of the ageing time. An entry carries the stamp of the epoch
//! in which it was last seen, and counts as gone five epochs later, whether or not a sweep has
//! removed it yet. So it lives more than the ageing time and at most 1.25 times that.

use crate::frame::{Mac, PortId, Vlan, VtepId};

pub(in crate::bridge) const EPOCHS_A_LIFE: u64 = 5;
/// Stamps run from 1 to this. An epoch starts only after the last one's sweep and moves the stamp
/// by at most a life, so no entry is ever more than two lives old, and stamps never wrap onto one.
const STAMPS: u64 = 2 * EPOCHS_A_LIFE + 1;
const ADVERTISED: u16 = 13;
const STICKY: u16 = 14;
const STATIC: u16 = 15;

#[inline(always)]
pub(crate) fn key(vlan: Vlan, address: Mac) -> u64 {
    u64::from(vlan.id()) << 48 | address.to_bits()
}

pub(crate) fn station_of(key: u64) -> (Vlan, Mac) {
    (Vlan::from_tci((key >> 48) as u16), Mac::from_bits(key))
}

/// The value of an entry's port field. Past the ports come the endpoints of whichever VXLAN port
/// has the entry's VLAN.
#[inline]
pub(in crate::bridge) fn location(port: PortId, remote: VtepId) -> PortId {
    match remote {
        VtepId::NONE => port,
        VtepId(number) => PortId(PortId::LIMIT as u16 - 1 + number),
    }
}

/// A [`location`] above a four-bit stamp. Zero is no entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::bridge) struct Entry(pub(in crate::bridge) u16);

impl Entry {
    pub(in crate::bridge) const NONE: Entry = Entry(0);

    pub(in crate::bridge) fn fixed(port: PortId) -> Entry {
        Entry(port.0 << 4 | STATIC)
    }

    #[inline(always)]
    pub(in crate::bridge) fn port(self) -> PortId {
        PortId(self.0 >> 4)
    }

    #[inline]
    pub(in crate::bridge) fn remote(self) -> VtepId {
        VtepId(self.port().0.saturating_sub(PortId::LIMIT as u16 - 1))
    }

    pub(in crate::bridge) fn with_port(self, port: PortId) -> Entry {
        Entry(port.0 << 4 | self.0 & 15)
    }

    /// An entry from a control plane. It does not age, but a frame on another port moves it.
    pub(in crate::bridge) fn advertised(remote: VtepId) -> Entry {
        Entry(location(PortId::default(), remote).0 << 4 | ADVERTISED)
    }

    pub(in crate::bridge) fn is_advertised(self) -> bool {
        self.0 & 15 == ADVERTISED
    }

    pub(in crate::bridge) fn ages(self) -> bool {
        self.0 & 15 < ADVERTISED
    }

    pub(in crate::bridge) fn is_static(self) -> bool {
        self.0 & 15 == STATIC
    }

    pub(in crate::bridge) fn sticky(port: PortId) -> Entry {
        Entry(port.0 << 4 | STICKY)
    }

    pub(in crate::bridge) fn is_sticky(self) -> bool {
        self.0 & 15 == STICKY
    }

    /// Whether the entry is static or sticky, and so neither ages nor moves.
    pub(in crate::bridge) fn is_pinned(self) -> bool {
        self.0 & 15 >= STICKY
    }

    #[inline(always)]
    pub(in crate::bridge) fn is_pinned_to(self, port: PortId) -> bool {
        self.0 | 1 == Entry::fixed(port).0
    }

    /// The port whose learning limit this counts towards.
    #[inline]
    pub(in crate::bridge) fn learned_on(self) -> Option<PortId> {
        (self != Entry::NONE && !self.is_static()).then(|| self.port())
    }
}

fn stamp_before(stamp: u64, epochs: u64) -> u64 {
    (stamp - 1 + STAMPS - epochs) % STAMPS + 1
}

/// An epoch, packed so that workers can share it in one word: its number, its own stamp, and a bit
/// for each stamp that is live in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::bridge) struct Epoch(pub(super) u64);

impl Epoch {
    const NUMBER_SHIFT: u32 = 20;

    pub(in crate::bridge) fn first() -> Epoch {
        Epoch::new(0, 1)
    }

    fn new(number: u64, stamp: u64) -> Epoch {
        let live = (0..EPOCHS_A_LIFE)
            .fold(1 << STATIC | 1 << STICKY | 1 << ADVERTISED, |live, age| {
                live | 1 << stamp_before(stamp, age)
            });
        Epoch(number << Epoch::NUMBER_SHIFT | stamp << 16 | live)
    }

    /// Only the low 44 bits are kept, which at the shortest ageing time is 139 years.
    pub(in crate::bridge) fn number(self) -> u64 {
        self.0 >> Epoch::NUMBER_SHIFT
    }

    #[inline(always)]
    fn stamp(self) -> u16 {
        (self.0 >> 16) as u16 & 15
    }

    /// The epoch with this number, if it is later than this one.
    pub(in crate::bridge) fn advanced_to(self, number: u64) -> Option<Epoch> {
        let number = number.min(u64::MAX >> Epoch::NUMBER_SHIFT);
        let passed = number
            .checked_sub(self.number())
            .filter(|passed| *passed > 0)?;
        Some(Epoch::new(
            number,
            (u64::from(self.stamp()) - 1 + passed.min(EPOCHS_A_LIFE)) % STAMPS + 1,
        ))
    }

    /// The same stamps under another number, for when epochs change their length.
    pub(in crate::bridge) fn renumbered(self, number: u64) -> Epoch {
        Epoch::new(number, self.stamp().into())
    }

    /// The entry of a station seen on `port` in this epoch.
    #[inline(always)]
    pub(in crate::bridge) fn seen_on(self, port: PortId) -> Entry {
        Entry(port.0 << 4 | self.stamp())
    }

    /// The entry of a station seen so many epochs ago, if it would still be live.
    pub(in crate::bridge) fn seen_before(self, epochs: u64, port: PortId) -> Option<Entry> {
        (epochs < EPOCHS_A_LIFE)
            .then(|| Entry(port.0 << 4 | stamp_before(self.stamp().into(), epochs) as u16))
    }

    /// The epochs since a live entry was last seen; `None` for one that does not age.
    pub(in crate::bridge) fn age_of(self, entry: Entry) -> Option<u64> {
        entry
            .ages()
            .then(|| (u64::from(self.stamp()) + STAMPS - u64::from(entry.0 & 15)) % STAMPS)
    }

    #[inline(always)]
    pub(in crate::bridge) fn is_live(self, entry: Entry) -> bool {
        self.0 as u32 >> (entry.0 & 15) & 1 != 0
    }
}
