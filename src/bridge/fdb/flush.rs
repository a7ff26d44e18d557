//! Flushes, which take effect at once and free their slots later.
//!
//! An entry has no room for a generation number, so the flush carries it. The table's generation is
//! the number of sweeps completed, and a flush names the generation by which a whole sweep will have
//! removed its entries. Until then every entry that it covers counts as gone, and none is learned.

use super::entry::{Entry, station_of};
use crate::frame::{PortId, Vlan};
use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// The number of sweeps over the table that have been completed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::bridge) struct Generation(pub(super) u64);

/// Some of the entries; by default, all that age.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Selector {
    pub(crate) port: Option<PortId>,
    pub(crate) vlan: Option<Vlan>,
    pub(crate) kinds: Kinds,
}

/// Each includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kinds {
    #[default]
    Ageing,
    AllButStatic,
    All,
}

impl Selector {
    pub(crate) const ALL: Selector = Selector {
        port: None,
        vlan: None,
        kinds: Kinds::All,
    };

    /// `entry` must name a port, and not an endpoint.
    pub(super) fn matches(&self, key: u64, entry: Entry) -> bool {
        self.port.is_none_or(|port| port == entry.port())
            && self.vlan.is_none_or(|vlan| vlan == station_of(key).0)
            && match self.kinds {
                Kinds::Ageing => entry.ages(),
                Kinds::AllButStatic => !entry.is_static(),
                Kinds::All => true,
            }
    }
}

/// A flush in one word: 36 bits of generation, 2 of kinds, and 13 each of port and VLAN plus one.
#[derive(Default)]
struct FlushCell(AtomicU64);

impl FlushCell {
    fn store(&self, selector: Selector, until: Generation) {
        let port = selector.port.map_or(0, |port| u64::from(port.0) + 1);
        let vlan = selector.vlan.map_or(0, |vlan| u64::from(vlan.id()) + 1);
        self.0.store(
            until.0 << 28 | (selector.kinds as u64) << 26 | port << 13 | vlan,
            Release,
        );
    }

    /// The flush's selector, unless the flush was complete by `generation`.
    fn after(&self, generation: Generation) -> Option<Selector> {
        let word = self.0.load(Acquire);
        let field = |shift: u32| ((word >> shift) as u16 & 0x1fff).checked_sub(1);
        (Generation(word >> 28) > generation).then(|| Selector {
            port: field(13).map(PortId),
            vlan: field(0).map(Vlan::from_tci),
            kinds: match word >> 26 & 3 {
                0 => Kinds::Ageing,
                1 => Kinds::AllButStatic,
                _ => Kinds::All,
            },
        })
    }
}

/// The latest flush of each port, and one more of any shape. Only the table's writer changes them.
pub(super) struct Flushes {
    generation: AtomicU64,
    /// The generation by which all flushes so far are complete.
    last_due: AtomicU64,
    by_port: Box<[FlushCell]>,
    by_selector: FlushCell,
}

impl Flushes {
    pub(super) fn new() -> Flushes {
        Flushes {
            generation: AtomicU64::new(0),
            last_due: AtomicU64::new(0),
            by_port: (0..PortId::LIMIT).map(|_| FlushCell::default()).collect(),
            by_selector: FlushCell::default(),
        }
    }

    #[inline(always)]
    pub(super) fn generation(&self) -> Generation {
        Generation(self.generation.load(Acquire))
    }

    /// Whether some flush was not yet complete at `generation`.
    #[inline(always)]
    pub(super) fn any_after(&self, generation: Generation) -> bool {
        Generation(self.last_due.load(Acquire)) > generation
    }

    /// Whether such a flush covers `entry`, which must name a port and not an endpoint.
    pub(super) fn cover(&self, key: u64, entry: Entry, generation: Generation) -> bool {
        let cells = [
            self.by_port.get(entry.port().index()),
            Some(&self.by_selector),
        ];
        let mut selectors = cells.into_iter().filter_map(|cell| cell?.after(generation));
        selectors.any(|selector| selector.matches(key, entry))
    }

    /// Merges with a flush of the same port that is still under way.
    pub(super) fn start_for_port(&self, port: PortId, kinds: Kinds, until: Generation) {
        let cell = &self.by_port[port.index() % PortId::LIMIT];
        let kinds = cell
            .after(self.generation())
            .map_or(kinds, |earlier| kinds.max(earlier.kinds));
        cell.store(
            Selector {
                port: Some(port),
                vlan: None,
                kinds,
            },
            until,
        );
        self.last_due.store(until.0, Release);
    }

    /// The last flush that was started in this way must be complete.
    pub(super) fn start_for_selector(&self, selector: Selector, until: Generation) {
        self.by_selector.store(selector, until);
        self.last_due.store(until.0, Release);
    }

    pub(super) fn complete_sweep(&self) {
        self.generation
            .store(self.generation.load(Relaxed) + 1, Release);
    }
}
