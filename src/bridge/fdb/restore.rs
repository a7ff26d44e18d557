//! The table as it is saved, and filling a new one from that.

use super::entry::{Entry, key, location};
use super::flush::Selector;
use super::table::{Fdb, HOPELESS_STEPS};
use crate::bridge::events::ChangeKind;
use crate::bridge::settings::Settings;
use crate::frame::{Mac, Nanos, PortId, Vlan, VtepId};

/// The kind of a saved entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The station was last heard then, or up to a quarter of the ageing time later.
    Seen(Nanos),
    Sticky,
    Static,
    /// The configuration or a control plane gave the entry, and will give it again if it still holds.
    Given,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Saved {
    pub(crate) vlan: Vlan,
    pub(crate) address: Mac,
    pub(crate) port: PortId,
    pub(crate) remote: VtepId,
    pub(crate) standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Restored {
    Yes,
    /// The entry has aged, or is [`Standing::Given`].
    Needless,
    /// The configuration or the table no longer takes the entry.
    Refused,
}

impl Fdb {
    pub(crate) fn save(&self, now: Nanos) -> impl Iterator<Item = Saved> + use<> {
        let stations = self.stations(Selector::ALL);
        let epoch_start = match self.epoch_length() {
            Nanos::MAX => now,
            length => self.epoch().number().saturating_mul(length),
        };
        stations.into_iter().map(move |station| {
            let pinned = if station.sticky {
                Standing::Sticky
            } else if station.advertised {
                Standing::Given
            } else {
                Standing::Static
            };
            let standing = station.age.map_or(pinned, |age| {
                Standing::Seen(epoch_start.saturating_sub(age))
            });
            Saved {
                vlan: station.vlan,
                address: station.address,
                port: station.port,
                remote: station.remote,
                standing,
            }
        })
    }

    /// Enters a saved station, before any worker runs. A static entry of the configuration wins over it.
    pub(crate) fn restore(&self, saved: Saved, settings: &Settings, now: Nanos) -> Restored {
        let (key, length) = (key(saved.vlan, saved.address), self.epoch_length());
        let (Some(port), Some(mut writer)) =
            (settings.ports.get(saved.port.index()), self.try_writer())
        else {
            return Restored::Refused;
        };
        if self.table.get(key).is_some()
            || !settings.switches(saved.port)
            || !port.vlans.carries(saved.vlan)
        {
            return Restored::Refused;
        }
        writer.renumber_epoch(now);
        let location = location(saved.port, saved.remote);
        let entry = match saved.standing {
            Standing::Given => return Restored::Needless,
            Standing::Static => Entry::fixed(saved.port),
            _ if !port.learning
                || port.locked
                || port
                    .max_stations
                    .is_some_and(|most| self.stations_on(saved.port) >= most.into()) =>
            {
                return Restored::Refused;
            }
            Standing::Sticky if port.sticky => Entry::sticky(location),
            Standing::Sticky => return Restored::Refused,
            Standing::Seen(time) => match self
                .epoch()
                .seen_before((now / length).saturating_sub(time / length), location)
            {
                Some(entry) => entry,
                None => {
                    self.report(
                        ChangeKind::Aged,
                        key,
                        Entry::fixed(location),
                        self.end_of_life(time / length),
                    );
                    return Restored::Needless;
                }
            },
        };
        if writer.table.insert(key, entry.0).is_err() {
            return Restored::Refused;
        }
        writer.table.drain_and_grow(HOPELESS_STEPS);
        self.recount(Entry::NONE, entry.with_port(saved.port));
        Restored::Yes
    }
}
