//! The reader's side of the history, as it was at one moment. It changes no file, so a switch may
//! be running.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;

use serde::Serialize;

use super::disk::{Disk, Folder};
use super::event::{Event, PortName, in_seconds, key_of};
use super::manifest::{Manifest, QUARANTINE};
use super::merge::{self, Blocks};
use super::table::Table;
use super::{Result, StateError, log};
use crate::bridge::ChangeKind;
use crate::frame::{Mac, Nanos, Vlan, mac_as_text};

/// The subfolder of a state folder that holds the history.
pub(super) const HISTORY: &str = "history";

/// Opening is retried, because a busy switch may change the manifest meanwhile.
const MAX_TRIES: usize = 100;

pub(crate) struct View {
    /// The intact tables, oldest first.
    tables: Vec<Table>,
    /// The events recovered from damaged tables.
    salvaged: Vec<Event>,
    /// The events of the log.
    recent: Vec<Event>,
    pub(crate) damage: Vec<StateError>,
}

/// The conditions that an event must meet to be shown.
#[derive(Default)]
pub(crate) struct Filter {
    pub(crate) port: Option<String>,
    pub(crate) since: Nanos,
    pub(crate) only_new: bool,
}

impl Filter {
    fn matches(&self, event: &Event) -> bool {
        event.time >= self.since
            && (event.new || !self.only_new)
            && self.port.as_ref().is_none_or(|port| *port == *event.port)
    }
}

/// An address, the time of its first event, and its latest event.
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) remote: Option<IpAddr>,
    /// Whether any of the station's events matched the filter.
    #[serde(skip)]
    matched: bool,
}

impl View {
    pub(crate) fn of_state(folder: &Path) -> Result<View> {
        let history = folder.join(HISTORY);
        match history.metadata().map_err(StateError::io(&history)) {
            Err(error) if error.is_missing() => Err(StateError::NoHistory(folder.to_owned())),
            found => found.and_then(|_| View::open(&Folder(history))),
        }
    }

    pub(super) fn open(disk: &dyn Disk) -> Result<View> {
        for _ in 0..MAX_TRIES {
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
            // A table in quarantine is verified whole, so that damage anywhere leads to salvage.
            let opened = Table::open(disk, number).and_then(|table| {
                if level == QUARANTINE {
                    table.verify()?;
                }
                Ok(table)
            });
            match opened {
                Ok(table) => view.tables.push(table),
                // The operator has removed the damaged table, as its message advises.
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

    /// Returns the events of `address` that match `filter`, oldest first.
    pub(crate) fn timeline(&mut self, address: Mac, filter: &Filter) -> Vec<Event> {
        self.events_under(address, |event| event.ip.is_none() && filter.matches(event))
    }

    /// Returns the events of `ip` that match `filter`, oldest first. While a station has the address, its moves count too.
    pub(crate) fn timeline_of_ip(&mut self, ip: IpAddr, filter: &Filter) -> Vec<Event> {
        let mut own = self.events_under(key_of(ip), |event| event.ip == Some(ip));
        if let Some(first) = own.first_mut() {
            first.new = first.event == ChangeKind::Learned;
        }
        let (mut events, mut stations, mut ends) = (Vec::new(), HashMap::new(), HashMap::new());
        for bound in own.iter().rev() {
            let end = ends.insert(bound.vlan, bound.time).unwrap_or(Nanos::MAX);
            if matches!(bound.event, ChangeKind::Aged | ChangeKind::Flushed) {
                continue;
            }
            let arrives = |event: &Event| {
                event.ip.is_none() && matches!(event.event, ChangeKind::Learned | ChangeKind::Moved)
            };
            let arrivals: &Vec<Event> = stations
                .entry(bound.address)
                .or_insert_with(|| self.events_under(bound.address, arrives));
            let later = &arrivals[arrivals.partition_point(|event| event.time <= bound.time)..];
            let mut place = (bound.port, bound.remote);
            for arrival in later
                .iter()
                .take_while(|event| event.time < end)
                .filter(|event| event.vlan == bound.vlan)
            {
                if std::mem::replace(&mut place, (arrival.port, arrival.remote)) != place {
                    events.push(Event {
                        ip: Some(ip),
                        event: ChangeKind::Moved,
                        new: false,
                        ..*arrival
                    });
                }
            }
        }
        events.extend(own);
        events.retain(|event| filter.matches(event));
        events.sort_by_key(|event| event.time);
        events
    }

    /// Returns the events with the key `address` that `which` picks, oldest first.
    fn events_under(&mut self, address: Mac, which: impl Fn(&Event) -> bool) -> Vec<Event> {
        let is_wanted = |event: &Event| event.key() == address && which(event);
        let mut events: Vec<Event> = self.salvaged.iter().copied().filter(is_wanted).collect();
        for table in self.tables.iter().filter(|table| table.covers(address)) {
            let blocks = match table.blocks_of(address) {
                Ok(blocks) => blocks,
                Err(error) => {
                    self.damage.push(error);
                    continue;
                }
            };
            for block in blocks {
                match table.block(block) {
                    Ok(block) => events.extend(block.into_iter().filter(is_wanted)),
                    Err(error) => self.damage.push(error),
                }
            }
        }
        events.extend(self.recent.iter().copied().filter(is_wanted));
        events.sort_by_key(|event| event.time);
        events
    }

    /// Calls `each` with every event, by address. Damage is recorded once for each table.
    pub(super) fn for_each(&mut self, mut each: impl FnMut(&Event)) {
        let in_order = self
            .tables
            .chunk_by(|a, b| a.meta.last < b.meta.first)
            .map(merge::blocks_of);
        let runs: Vec<Blocks<'_>> = [merge::sorted(self.salvaged.clone())]
            .into_iter()
            .chain(in_order)
            .chain([merge::sorted(self.recent.clone())])
            .collect();
        let mut reported = std::collections::HashSet::new();
        let note = |table, error| {
            if reported.insert(table) {
                self.damage.push(error);
            }
            Ok(())
        };
        let merged = merge::merge(runs, note, |event| {
            each(event);
            Ok(())
        });
        self.damage.extend(merged.err());
    }

    /// Returns the stations that have an event matching `filter`, by address.
    pub(crate) fn stations(&mut self, filter: &Filter) -> Vec<Station> {
        let mut stations: Vec<Station> = Vec::new();
        self.for_each(|event| {
            let Event {
                address,
                time,
                port,
                vlan,
                remote,
                ip: None,
                ..
            } = *event
            else {
                return;
            };
            let latest = Station {
                address,
                first: time,
                time,
                event: event.event,
                port,
                vlan,
                remote,
                matched: filter.matches(event),
            };
            match stations
                .last_mut()
                .filter(|station| station.address == address)
            {
                Some(station) => {
                    let first = station.first.min(time);
                    let matched = station.matched || latest.matched;
                    if time >= station.time {
                        *station = latest;
                    }
                    station.first = first;
                    station.matched = matched;
                }
                None => {
                    stations.pop_if(|station| !station.matched);
                    stations.push(latest);
                }
            }
        });
        stations.pop_if(|station| !station.matched);
        stations
    }
}
