//! The history as its one writer has it: a levelled log-structured merge tree, keyed by address.
//!
//! What is in memory changes only once a new manifest is on disk, so any call may fail and be tried
//! again. Files that the manifest does not name are left-overs, removed after the next change.

use std::collections::{BTreeMap, BTreeSet};

use super::disk::Disk;
use super::event::Event;
use super::filters::{Allocation, Filters, Reads};
use super::manifest::{self, Manifest, QUARANTINE};
use super::merge::{self, Blocks};
use super::table::{self, Builder, Table};
use super::{Result, StateError, log};
use crate::frame::Mac;

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    /// In a table, and at most in memory.
    pub(crate) events: usize,
    /// Level 0 is merged down at this many tables, and each level holds this many times the one above.
    pub(crate) growth: u64,
}

impl Default for Shape {
    fn default() -> Shape {
        Shape {
            events: 1 << 14,
            growth: 8,
        }
    }
}

pub(crate) struct Store {
    pub(super) disk: Box<dyn Disk>,
    pub(super) shape: Shape,
    pub(super) manifest: Manifest,
    /// Those of the manifest that are not in quarantine.
    pub(super) tables: BTreeMap<u64, Table>,
    /// Their numbers by level: the first oldest first, and the others by address.
    pub(super) levels: Vec<Vec<u64>>,
    next_number: u64,
    /// The events that no table has, their addresses, and how many of them the log has.
    recent: Vec<Event>,
    recent_addresses: foldhash::HashSet<Mac>,
    logged: usize,
    /// `None` once the log cannot be trusted. Then only a flush makes events safe.
    log: Option<u64>,
    unsynced: bool,
    filters: Filters,
    /// For the filters and the tables' indexes together.
    memory: usize,
    damage: Vec<StateError>,
}

impl Store {
    pub(crate) fn open(disk: Box<dyn Disk>, shape: Shape, memory: usize) -> Result<Store> {
        let (mut manifest, manifest_damage) = Manifest::read(&*disk)?;
        let (mut tables, mut recent, mut damage, mut to_set_aside) =
            (BTreeMap::new(), Vec::new(), Vec::new(), Vec::new());
        for (level, number) in manifest
            .tables
            .iter_mut()
            .filter(|(level, _)| *level != QUARANTINE)
        {
            match Table::open(&*disk, *number) {
                Ok(table) => _ = tables.insert(*number, table),
                Err(error) if error.is_missing() || matches!(error, StateError::Damaged { .. }) => {
                    *level = QUARANTINE;
                    damage.push(error);
                }
                Err(error) => return Err(error),
            }
        }
        for number in &manifest.logs {
            to_set_aside.extend(
                log::read(&*disk, *number, &mut recent)?.map(|error| (log::name(*number), error)),
            );
        }
        let names = disk.list()?;
        let numbers = [".log", ".table"]
            .map(|ending| manifest::numbers(&names, ending))
            .concat();
        let next_number = numbers
            .iter()
            .chain(&manifest.logs)
            .chain(manifest.tables.iter().map(|(_, number)| number))
            .max()
            .map_or(1, |most| most + 1);
        manifest
            .tables
            .retain(|(_, number)| numbers.contains(number));
        if let Some(mut error) = manifest_damage {
            disk.set_aside(manifest::NAME, &mut error)?;
            damage.push(error);
        }
        for (name, mut error) in to_set_aside {
            // A copy, since the log must stay where it is until a table has what is intact.
            disk.replace(
                &format!("{name}.copy"),
                &disk.read(&name)?.unwrap_or_default(),
            )?;
            disk.set_aside(&format!("{name}.copy"), &mut error)?;
            damage.push(error);
        }
        let mut store = Store {
            disk,
            shape,
            manifest,
            tables,
            levels: Vec::new(),
            next_number,
            recent_addresses: recent.iter().map(|event| event.address).collect(),
            recent,
            logged: 0,
            log: None,
            unsynced: true,
            filters: Filters::new(Allocation::Elastic),
            memory,
            damage,
        };
        store.arrange();
        Ok(store)
    }

    /// What has been found damaged since the last call.
    pub(crate) fn take_damage(&mut self) -> Vec<StateError> {
        std::mem::take(&mut self.damage)
    }

    /// Whether the history has anything of `address`.
    pub(crate) fn knows(&mut self, address: Mac) -> Result<bool> {
        if self.recent_addresses.contains(&address) {
            return Ok(true);
        }
        self.filters.start_lookup();
        let Store {
            tables,
            levels,
            filters,
            ..
        } = self;
        let candidates = levels.iter().enumerate().flat_map(|(level, numbers)| {
            let from = if level == 0 {
                0
            } else {
                numbers.partition_point(|number| tables[number].facts.last < address)
            };
            numbers[from..]
                .iter()
                .take(if level == 0 { usize::MAX } else { 1 })
                .rev()
        });
        let mut covering = candidates
            .map(|number| &tables[number])
            .filter(|table| table.covers(address));
        match covering.find_map(|table| {
            Some((table.number, filters.find(table, address)))
                .filter(|(_, found)| !matches!(found, Ok(false)))
        }) {
            Some((table, Err(error))) => self
                .quarantine(table, error)
                .and_then(|()| self.knows(address)),
            found => Ok(found.is_some()),
        }
    }

    /// Whether the next event must wait for the disk.
    pub(super) fn is_full(&self) -> bool {
        self.recent.len() >= self.shape.events
    }

    /// On an error the event has not been taken.
    pub(crate) fn add(&mut self, event: Event) -> Result {
        if self.is_full() {
            self.flush()?;
        }
        self.recent_addresses.insert(event.address);
        self.recent.push(event);
        self.unsynced = true;
        Ok(())
    }

    /// Afterwards readers see all events, and they outlast the process.
    pub(crate) fn write(&mut self) -> Result {
        let Some(log) = self.log.take() else {
            return self.flush();
        };
        if self.logged < self.recent.len() {
            log::append(&*self.disk, log, &self.recent[self.logged..])?;
        }
        (self.logged, self.log) = (self.recent.len(), Some(log));
        Ok(())
    }

    /// Afterwards they outlast the machine's power too.
    pub(crate) fn sync(&mut self) -> Result {
        self.write()?;
        if self.unsynced
            && let Some(log) = self.log.take()
        {
            self.disk.sync(&log::name(log))?;
            (self.log, self.unsynced) = (Some(log), false);
        }
        Ok(())
    }

    /// Moves the recent events to a table, and starts a new log.
    pub(crate) fn flush(&mut self) -> Result {
        // If this fails half-way, the manifest on disk may no longer name the old log.
        self.log = None;
        if self.manifest.logs.is_empty() {
            // Without one, a table that a crash cuts short would be taken for a damaged one.
            self.manifest.write(&*self.disk)?;
        }
        let (log, mut manifest) = (self.next_number, self.manifest.clone());
        self.next_number += 1;
        let tables = self
            .write_tables(
                |store| vec![merge::sorted(store.recent.clone())],
                |_| true,
                false,
            )?
            .unwrap_or_default();
        manifest.logs = vec![log];
        manifest
            .tables
            .extend(tables.iter().map(|table| (0, table.number)));
        log::create(&*self.disk, log)?;
        self.commit(manifest, tables)?;
        self.recent.clear();
        self.recent_addresses.clear();
        (self.logged, self.log, self.unsynced) = (0, Some(log), false);
        Ok(())
    }

    /// Merges the `runs` into new tables, leaving out what `keep` refuses. `None` if one of the
    /// tables read proved damaged, and has been put in quarantine.
    pub(super) fn write_tables(
        &mut self,
        runs: impl FnOnce(&Store) -> Vec<Blocks<'_>>,
        keep: impl Fn(&Event) -> bool,
        split: bool,
    ) -> Result<Option<Vec<Table>>> {
        let (disk, first) = (&*self.disk, self.next_number);
        let (mut next, mut done, mut open, mut culprit) =
            (first, Vec::new(), None::<Builder>, None);
        let blame = |table, error| {
            culprit = Some(table);
            Err(error)
        };
        let merged = merge::merge(runs(self), blame, |event| {
            if !keep(event) {
                return Ok(());
            }
            // An address is never split between two tables.
            let is_full = |table: &mut Builder| {
                split
                    && table.facts.events >= self.shape.events as u64
                    && table.facts.last != event.address
            };
            done.extend(
                open.take_if(is_full)
                    .map(|table| table.finish(disk))
                    .transpose()?,
            );
            let table = open.get_or_insert_with(|| {
                next += 1;
                Builder::new(next - 1, event.address)
            });
            table.add(event, disk)
        });
        let written = merged.and_then(|()| open.map(|table| table.finish(disk)).transpose());
        self.next_number = next;
        match written {
            Ok(last) => Ok(Some(done.into_iter().chain(last).collect())),
            Err(error) => {
                // They may be what has filled the disk.
                (first..next).for_each(|number| _ = self.disk.remove(&table::name(number)));
                match culprit {
                    Some(table) => self.quarantine(table, error).map(|()| None),
                    None => Err(error),
                }
            }
        }
    }

    /// Any error but damage is given back.
    pub(super) fn quarantine(&mut self, table: u64, error: StateError) -> Result {
        if !matches!(error, StateError::Damaged { .. }) {
            return Err(error);
        }
        let mut manifest = self.manifest.clone();
        manifest
            .tables
            .iter_mut()
            .filter(|(_, number)| *number == table)
            .for_each(|(level, _)| *level = QUARANTINE);
        self.commit(manifest, Vec::new())?;
        self.damage.push(error);
        Ok(())
    }

    pub(super) fn commit(&mut self, manifest: Manifest, new: Vec<Table>) -> Result {
        manifest.write(&*self.disk)?;
        self.manifest = manifest;
        self.tables
            .extend(new.into_iter().map(|table| (table.number, table)));
        self.arrange();
        let (names, kept): (_, BTreeSet<u64>) = (
            self.disk.list().unwrap_or_default(),
            self.manifest
                .tables
                .iter()
                .map(|(_, number)| *number)
                .collect(),
        );
        let logs = manifest::numbers(&names, ".log")
            .into_iter()
            .filter(|log| !self.manifest.logs.contains(log))
            .map(log::name);
        let tables = manifest::numbers(&names, ".table")
            .into_iter()
            .filter(|table| !kept.contains(table))
            .map(table::name);
        // What cannot be removed now is tried again next time.
        logs.chain(tables)
            .for_each(|name| _ = self.disk.remove(&name));
        Ok(())
    }

    fn arrange(&mut self) {
        let live = || {
            self.manifest
                .tables
                .iter()
                .filter(|(level, _)| *level != QUARANTINE)
        };
        let numbers: BTreeSet<u64> = live().map(|(_, number)| *number).collect();
        self.tables.retain(|number, _| numbers.contains(number));
        self.levels = vec![
            Vec::new();
            live()
                .map(|(level, _)| usize::from(*level) + 1)
                .max()
                .unwrap_or(1)
        ];
        live().for_each(|(level, number)| self.levels[usize::from(*level)].push(*number));
        self.levels[1..]
            .iter_mut()
            .for_each(|level| level.sort_by_key(|number| self.tables[number].facts.first));
        self.filters
            .fit(&numbers, self.memory.saturating_sub(self.index_bytes()));
    }

    pub(crate) fn index_bytes(&self) -> usize {
        self.tables
            .values()
            .map(|table| table.facts.index_bytes())
            .sum()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.tables.values().map(|table| table.bytes).sum()
    }

    /// Starts again with no filter loaded and nothing counted, and gives the filters this much.
    pub(crate) fn reset_filters(&mut self, allocation: Allocation, bytes: usize) {
        (self.filters, self.memory) = (Filters::new(allocation), bytes + self.index_bytes());
        self.arrange();
    }

    pub(crate) fn reads(&self) -> Reads {
        self.filters.reads
    }

    pub(crate) fn tables_by_level(&self) -> Vec<usize> {
        self.levels.iter().map(Vec::len).collect()
    }
}
