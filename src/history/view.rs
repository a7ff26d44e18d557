//! The history as it was at one moment, for a reader. It changes nothing, and a switch may be running.

use std::path::Path;

use serde::Serialize;

use super::disk::{Disk, Folder};
use super::event::{Event, PortName, in_seconds};
use super::manifest::{Manifest, QUARANTINE};
use super::merge::{self, Blocks};
use super::table::Table;
use super::{Result, StateError, log};
use crate::bridge::ChangeKind;
use crate::frame::{Mac, Nanos, Vlan, mac_as_text};

/// A busy switch may change the manifest while its files are being opened.
const TRIES: usize = 100;

pub(crate) struct View {
    /// Oldest first.
    tables: Vec<Table>,
    /// From damaged tables, and from the log.
    salvaged: Vec<Event>,
    recent: Vec<Event>,
    pub(crate) damage: Vec<StateError>,
}

#[derive(Default)]
pub(crate) struct Filter {
    pub(crate) port: Option<String>,
    pub(crate) since: Nanos,
    pub(crate) only_new: bool,
}

impl Filter {
    fn takes(&self, event: &Event) -> bool {
        event.time >= self.since
            && (event.new || !self.only_new)
            && self.port.as_ref().is_none_or(|port| *port == *event.port)
    }
}

/// An address, and its latest event.
#[derive(Serialize)]
pub(crate) struct Station {
    #[serde(with = "mac_as_text")]
    pub(crate) address: Mac,
    #[serde(with = "in_seconds")]
    pub(crate) first: Nanos,
    #[serde(with = "in_seconds")]
    pub(crate) time: Nanos,
    pub(crate) event: ChangeKind,
    pub(crate) port: PortName,
    pub(crate) vlan: Vlan,
    #[serde(skip)]
    chosen: bool,
}

impl View {
    pub(crate) fn of_state(folder: &Path) -> Result<View> {
        let history = folder.join(super::keeper::HISTORY);
        match history.metadata().map_err(StateError::io(&history)) {
            Err(error) if error.is_missing() => Err(StateError::NoHistory(folder.to_owned())),
            found => found.and_then(|_| View::open(&Folder(history))),
        }
    }

    pub(super) fn open(disk: &dyn Disk) -> Result<View> {
        for _ in 0..TRIES {
            let (manifest, damage) = Manifest::read(disk)?;
            let view = View::of(disk, &manifest, damage)?;
            if Manifest::read(disk)?.0 == manifest {
                return Ok(view);
            }
        }
        Err(StateError::Io {
            path: disk.path(""),
            error: std::io::Error::other("the history changes too fast to be read"),
        })
    }

    fn of(disk: &dyn Disk, manifest: &Manifest, damage: Option<StateError>) -> Result<View> {
        let mut view = View {
            tables: Vec::new(),
            salvaged: Vec::new(),
            recent: Vec::new(),
            damage: damage.into_iter().collect(),
        };
        let mut tables = manifest.tables.clone();
        tables.sort_by_key(|(level, _)| std::cmp::Reverse(*level));
        for (level, number) in tables {
            // One in quarantine is read frame by frame, since its index may be what is damaged.
            match Table::open(disk, number).and_then(|table| {
                if level == QUARANTINE {
                    table.verify().map(|()| table)
                } else {
                    Ok(table)
                }
            }) {
                Ok(table) => view.tables.push(table),
                // The operator has done as the message said.
                Err(error) if error.is_missing() && level == QUARANTINE => {}
                Err(error) if error.is_missing() || matches!(error, StateError::Damaged { .. }) => {
                    view.salvaged.extend(Table::salvage(disk, number)?);
                    view.damage.push(error);
                }
                Err(error) => return Err(error),
            }
        }
        for number in &manifest.logs {
            view.damage
                .extend(log::read(disk, *number, &mut view.recent)?);
        }
        Ok(view)
    }

    /// Oldest first.
    pub(crate) fn timeline(&mut self, address: Mac, filter: &Filter) -> Vec<Event> {
        let is_wanted = |event: &Event| event.address == address && filter.takes(event);
        let mut events: Vec<Event> = self.salvaged.iter().copied().filter(is_wanted).collect();
        for table in self.tables.iter().filter(|table| table.covers(address)) {
            for block in table
                .blocks_of(address)
                .map_err(|error| self.damage.push(error))
                .into_iter()
                .flatten()
            {
                events.extend(
                    table
                        .block(block)
                        .map_err(|error| self.damage.push(error))
                        .into_iter()
                        .flatten()
                        .filter(is_wanted),
                );
            }
        }
        events.extend(self.recent.iter().copied().filter(is_wanted));
        events.sort_by_key(|event| event.time);
        events
    }

    pub(super) fn for_each(&mut self, mut each: impl FnMut(&Event)) {
        let in_order = self
            .tables
            .chunk_by(|a, b| a.facts.last < b.facts.first)
            .map(merge::blocks_of);
        let runs: Vec<Blocks<'_>> = [merge::sorted(self.salvaged.clone())]
            .into_iter()
            .chain(in_order)
            .chain([merge::sorted(self.recent.clone())])
            .collect();
        let mut blamed = std::collections::HashSet::new();
        let note = |table, error| {
            self.damage
                .extend(Some(error).filter(|_| blamed.insert(table)));
            Ok(())
        };
        let merged = merge::merge(runs, note, |event| {
            each(event);
            Ok(())
        });
        self.damage.extend(merged.err());
    }

    /// Those with an event that `filter` takes, by address.
    pub(crate) fn stations(&mut self, filter: &Filter) -> Vec<Station> {
        let mut stations: Vec<Station> = Vec::new();
        self.for_each(|event| {
            let Event {
                address,
                time,
                port,
                vlan,
                ..
            } = *event;
            let latest = Station {
                address,
                first: time,
                time,
                event: event.event,
                port,
                vlan,
                chosen: filter.takes(event),
            };
            match stations
                .last_mut()
                .filter(|station| station.address == address)
            {
                Some(station) => {
                    let (first, chosen) =
                        (station.first.min(time), station.chosen || latest.chosen);
                    if time >= station.time {
                        *station = latest;
                    }
                    (station.first, station.chosen) = (first, chosen);
                }
                None => {
                    stations.pop_if(|station| !station.chosen);
                    stations.push(latest);
                }
            }
        });
        stations.pop_if(|station| !station.chosen);
        stations
    }
}
