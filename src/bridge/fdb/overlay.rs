//! Stations behind VXLAN ports. A VLAN has at most one such port, so an entry names only the endpoint.

use super::entry::{Entry, station_of};
use crate::bridge::settings::Settings;
use crate::bridge::vlan::VLANS;
use crate::frame::{PortId, Vlan, VtepId};
use crate::sync::AtomicU16;
use crate::sync::Ordering::Relaxed;

/// For each VLAN, the index of its VXLAN port.
pub(crate) struct Overlays(Box<[AtomicU16]>);

impl Overlays {
    pub(super) fn new(settings: &Settings) -> Overlays {
        let overlays = Overlays((0..VLANS).map(|_| AtomicU16::new(0)).collect());
        overlays.configure(settings);
        overlays
    }

    /// A port that gives up a VLAN must have been flushed first, or its entries would pass to the next.
    pub(crate) fn configure(&self, settings: &Settings) {
        for (id, port) in (0..)
            .zip(&settings.ports)
            .filter(|(_, port)| port.overlay && port.member_of.is_none())
        {
            for (vlan, owner) in (0..).map(Vlan::from_tci).zip(&self.0) {
                if port.vlans.carries(vlan) {
                    owner.store(id, Relaxed);
                }
            }
        }
    }

    /// The entry with its port in place of any endpoint.
    #[inline]
    pub(in crate::bridge) fn resolve(&self, key: u64, entry: Entry) -> Entry {
        if entry.remote() == VtepId::NONE {
            return entry;
        }
        let (vlan, _) = station_of(key);
        entry.with_port(PortId(self.0[usize::from(vlan.id())].load(Relaxed)))
    }
}
