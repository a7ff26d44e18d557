//! Reading the forwarding table from any thread, without pausing a worker.

use super::entry::{Entry, Epoch, key, station_of};
use super::flush::Selector;
use super::table::Fdb;
use crate::frame::{Mac, Nanos, PortId, Vlan, VtepId};

/// An entry that moves during a pass can escape it; to be missed it must escape them all.
const LISTING_PASSES: usize = 4;

/// A live entry of the table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Station {
    pub(crate) vlan: Vlan,
    pub(crate) address: Mac,
    pub(crate) port: PortId,
    pub(crate) remote: VtepId,
    /// The time since its last frame, in whole epochs; `None` for a static, sticky or advertised entry.
    pub(crate) age: Option<Nanos>,
    pub(crate) sticky: bool,
    pub(crate) advertised: bool,
}

impl Station {
    pub(crate) fn is_static(&self) -> bool {
        self.age.is_none() && !self.sticky && !self.advertised
    }
}

impl Fdb {
    /// The live entries that `selector` picks, ordered by VLAN and address.
    pub(crate) fn stations(&self, selector: Selector) -> Vec<Station> {
        let generation = self.generation();
        let mut entries = Vec::new();
        for _ in 0..LISTING_PASSES {
            let moves = self.table.moves();
            entries.reverse();
            self.table
                .scan(|key, value| entries.push((key, Entry(value))));
            // Of several values seen for a key, the last stands.
            entries.reverse();
            entries.sort_by_key(|(key, _)| *key);
            entries.dedup_by_key(|(key, _)| *key);
            if self.table.moves() == moves {
                break;
            }
        }
        let epoch = self.epoch();
        entries.retain(|&(key, entry)| {
            epoch.is_live(entry)
                && !self.is_flushed(key, entry, generation)
                && selector.matches(key, self.overlays.resolve(key, entry))
        });
        entries
            .into_iter()
            .map(|(key, entry)| self.describe(epoch, key, entry))
            .collect()
    }

    pub(crate) fn station(&self, vlan: Vlan, address: Mac) -> Option<Station> {
        let (key, generation) = (key(vlan, address), self.generation());
        let entry = Entry(self.table.get(key)?);
        let epoch = self.epoch();
        let is_live = epoch.is_live(entry) && !self.is_flushed(key, entry, generation);
        is_live.then(|| self.describe(epoch, key, entry))
    }

    fn describe(&self, epoch: Epoch, key: u64, entry: Entry) -> Station {
        let (vlan, address) = station_of(key);
        Station {
            vlan,
            address,
            port: self.overlays.resolve(key, entry).port(),
            remote: entry.remote(),
            age: epoch
                .age_of(entry)
                .map(|epochs| self.epoch_length().saturating_mul(epochs)),
            sticky: entry.is_sticky(),
            advertised: entry.is_advertised(),
        }
    }
}
