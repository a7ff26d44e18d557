//! Stations behind VXLAN ports. A VLAN has at most one such port, so an entry names only the endpoint.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use super::counters::Counters;
use super::entry::{Entry, key, station_of};
use super::fdb::Writer;
use super::settings::Settings;
use super::vlan::VLANS;
use crate::cuckoo::InsertError;
use crate::frame::{Mac, Nanos, PortId, Vlan, VtepId};

/// For each VLAN, its VXLAN port.
pub(crate) struct Overlays(Box<[AtomicU16]>);

impl Overlays {
    pub(super) fn new(settings: &Settings) -> Overlays {
        let overlays = Overlays((0..VLANS).map(|_| AtomicU16::new(0)).collect());
        overlays.follow(settings);
        overlays
    }

    /// A port that gives up a VLAN must have been flushed.
    pub(crate) fn follow(&self, settings: &Settings) {
        for (id, port) in (0..).zip(&settings.ports).filter(|(_, port)| port.overlay) {
            let carried = (0..)
                .map(Vlan::from_tci)
                .zip(&self.0)
                .filter(|(vlan, _)| port.vlans.carries(*vlan));
            carried.for_each(|(_, owner)| owner.store(id, Relaxed));
        }
    }

    /// The entry with its port in place of any endpoint.
    #[inline]
    pub(super) fn on_port(&self, key: u64, entry: Entry) -> Entry {
        match entry.remote() {
            VtepId::NONE => entry,
            _ => entry.on(PortId(
                self.0[usize::from(station_of(key).0.id())].load(Relaxed),
            )),
        }
    }
}

/// What a control plane says of a station.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Advertisement {
    pub(crate) vlan: Vlan,
    pub(crate) address: Mac,
    /// With none, it is withdrawn.
    pub(crate) remote: VtepId,
    /// Whether this is newer than what the switch has learned.
    pub(crate) moved: bool,
}

impl Writer<'_> {
    pub(super) fn advertise(
        &mut self,
        news: Advertisement,
        now: Nanos,
        counters: &mut Counters,
    ) -> Result<u64, InsertError> {
        let (fdb, key) = (self.fdb, key(news.vlan, news.address));
        let (epoch, new) = (fdb.epoch(), Entry::advertised(news.remote));
        let gives_way =
            |old: Entry| old.is_advertised() || !epoch.is_live(old) || news.moved && old.ages();
        if news.remote == VtepId::NONE {
            let advertised = fdb
                .table
                .get(key)
                .is_some_and(|old| Entry(old).is_advertised());
            return Ok(if advertised {
                self.remove(key, now, counters)
            } else {
                0
            });
        }
        let mut old = Entry::NONE;
        let written = self.table.try_upsert(key, |value| {
            old = value.map_or(Entry::NONE, Entry);
            if gives_way(old) { new.0 } else { old.0 }
        })?;
        if written && gives_way(old) {
            fdb.count_change(epoch, key, [old, new], now, counters);
        }
        Ok(gives_way(old).into())
    }
}
