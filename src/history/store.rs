//! The writer's side of the history: a levelled log-structured merge tree, keyed by address.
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

/// The sizes of the tree's tables and levels.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    /// The number of events in a table, which is also the most that are held in memory.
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
    /// The manifest's tables that are not in quarantine, by number.
    pub(super) tables: BTreeMap<u64, Table>,
    /// The table numbers of each level. Level 0 is oldest first, and the others are by address.
    pub(super) levels: Vec<Vec<u64>>,
    next_number: u64,
    /// The events that no table has yet.
    recent: Vec<Event>,
    recent_addresses: foldhash::HashSet<Mac>,
    /// How many of the `recent` events the log has.
    logged: usize,
    /// The current log's number, or `None` once it cannot be trusted. Then only a flush makes
    /// events safe.
    log: Option<u64>,
    unsynced: bool,
    filters: Filters,
    /// The budget in bytes for the filters and the tables' indexes together.
    memory: usize,
    damage: Vec<StateError>,
}

impl Store {
    /// Opens the history, quarantining damaged tables and setting other damaged files aside.
    pub(crate) fn open(disk: Box<dyn Disk>, shape: Shape, memory: usize) -> Result<Store> {
        let (mut manifest, manifest_damage) = Manifest::read(&*disk)?;
        let mut tables = BTreeMap::new();
        let mut recent = Vec::new();
        let mut damage = Vec::new();
        let mut to_set_aside = Vec::new();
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
            if let Some(error) = log::read(&*disk, *number, &mut recent)? {
                to_set_aside.push((log::name(*number), error));
            }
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
            // A copy is set aside, since the log must stay until a table has its intact events.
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
            recent_addresses: recent.iter().map(Event::key).collect(),
            recent,
            logged: 0,
            log: None,
            unsynced: true,
            filters: Filters::new(Allocation::Elastic),
            memory,
            damage,
        };
        store.rebuild_levels();
        Ok(store)
    }

    /// Returns the damage found since the last call.
    pub(crate) fn take_damage(&mut self) -> Vec<StateError> {
        std::mem::take(&mut self.damage)
    }

    /// Returns whether the history has any event of `address`.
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
        // Any table of level 0 may have the address, but only one of each other level.
        let candidates = levels.iter().enumerate().flat_map(|(level, numbers)| {
            let from = if level == 0 {
                0
            } else {
                numbers.partition_point(|number| tables[number].meta.last < address)
            };
            numbers[from..]
                .iter()
                .take(if level == 0 { usize::MAX } else { 1 })
                .rev()
        });
        let covering = candidates
            .map(|number| &tables[number])
            .filter(|table| table.covers(address));
        for table in covering {
            match filters.find(table, address) {
                Ok(false) => {}
                Ok(true) => return Ok(true),
                Err(error) => {
                    let number = table.number;
                    self.quarantine(number, error)?;
                    return self.knows(address);
                }
            }
        }
        Ok(false)
    }

    /// Returns whether adding another event would first flush to disk.
    pub(super) fn is_full(&self) -> bool {
        self.recent.len() >= self.shape.events
    }

    /// Adds an event in memory. On an error the event has not been added.
    pub(crate) fn add(&mut self, event: Event) -> Result {
        if self.is_full() {
            self.flush()?;
        }
        self.recent_addresses.insert(event.key());
        self.recent.push(event);
        self.unsynced = true;
        Ok(())
    }

    /// Writes the recent events to the log, so that readers see them and they outlast the process.
    pub(crate) fn write(&mut self) -> Result {
        let Some(log) = self.log.take() else {
            return self.flush();
        };
        if self.logged < self.recent.len() {
            log::append(&*self.disk, log, &self.recent[self.logged..])?;
        }
        self.logged = self.recent.len();
        self.log = Some(log);
        Ok(())
    }

    /// Writes the recent events and syncs them, so that they outlast a power failure too.
    pub(crate) fn sync(&mut self) -> Result {
        self.write()?;
        if self.unsynced
            && let Some(log) = self.log.take()
        {
            self.disk.sync(&log::name(log))?;
            self.log = Some(log);
            self.unsynced = false;
        }
        Ok(())
    }

    /// Moves the recent events to a table, and starts a new log.
    pub(crate) fn flush(&mut self) -> Result {
        // If this fails half-way, the manifest on disk may no longer name the old log.
        self.log = None;
        if self.manifest.logs.is_empty() {
            // Without a manifest, a table that a crash truncates would be taken for a damaged one.
            self.manifest.write(&*self.disk)?;
        }
        let mut manifest = self.manifest.clone();
        let log = self.next_number;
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
        self.logged = 0;
        self.log = Some(log);
        self.unsynced = false;
        Ok(())
    }

    /// Merges the `runs` into one new table, or with `split` into several, leaving out what `keep`
    /// refuses. Returns `None` if a table read proved damaged, and has been put in quarantine.
    pub(super) fn write_tables(
        &mut self,
        runs: impl FnOnce(&Store) -> Vec<Blocks<'_>>,
        keep: impl Fn(&Event) -> bool,
        split: bool,
    ) -> Result<Option<Vec<Table>>> {
        let disk = &*self.disk;
        let first = self.next_number;
        let mut next = first;
        let mut done = Vec::new();
        let mut open: Option<Builder> = None;
        let mut unreadable_table = None;
        let on_unreadable = |table, error| {
            unreadable_table = Some(table);
            Err(error)
        };
        let merged = merge::merge(runs(self), on_unreadable, |event| {
            if !keep(event) {
                return Ok(());
            }
            // An address is never split between two tables.
            let is_full = |table: &mut Builder| {
                split
                    && table.meta.events >= self.shape.events as u64
                    && table.meta.last != event.key()
            };
            if let Some(table) = open.take_if(is_full) {
                done.push(table.finish(disk)?);
            }
            let table = open.get_or_insert_with(|| {
                next += 1;
                Builder::new(next - 1, event.key())
            });
            table.add(event, disk)
        });
        let written = merged.and_then(|()| open.map(|table| table.finish(disk)).transpose());
        self.next_number = next;
        match written {
            Ok(last) => Ok(Some(done.into_iter().chain(last).collect())),
            Err(error) => {
                // The partial tables may be what has filled the disk.
                for number in first..next {
                    let _ = self.disk.remove(&table::name(number));
                }
                match unreadable_table {
                    Some(table) => self.quarantine(table, error).map(|()| None),
                    None => Err(error),
                }
            }
        }
    }

    /// Puts `table` in quarantine if `error` is damage. Any other error is returned.
    pub(super) fn quarantine(&mut self, table: u64, error: StateError) -> Result {
        if !matches!(error, StateError::Damaged { .. }) {
            return Err(error);
        }
        let mut manifest = self.manifest.clone();
        for (level, number) in &mut manifest.tables {
            if *number == table {
                *level = QUARANTINE;
            }
        }
        self.commit(manifest, Vec::new())?;
        self.damage.push(error);
        Ok(())
    }

    /// Writes `manifest`, adopts its `new` tables, and removes the files that it no longer names.
    pub(super) fn commit(&mut self, manifest: Manifest, new: Vec<Table>) -> Result {
        manifest.write(&*self.disk)?;
        self.manifest = manifest;
        self.tables
            .extend(new.into_iter().map(|table| (table.number, table)));
        self.rebuild_levels();
        let names = self.disk.list().unwrap_or_default();
        let kept: BTreeSet<u64> = self
            .manifest
            .tables
            .iter()
            .map(|(_, number)| *number)
            .collect();
        let logs = manifest::numbers(&names, ".log")
            .into_iter()
            .filter(|log| !self.manifest.logs.contains(log))
            .map(log::name);
        let tables = manifest::numbers(&names, ".table")
            .into_iter()
            .filter(|table| !kept.contains(table))
            .map(table::name);
        // A file that cannot be removed now is tried again at the next commit.
        for name in logs.chain(tables) {
            let _ = self.disk.remove(&name);
        }
        Ok(())
    }

    /// Brings the open tables, the levels and the filters in line with the manifest.
    fn rebuild_levels(&mut self) {
        let live = || {
            self.manifest
                .tables
                .iter()
                .filter(|(level, _)| *level != QUARANTINE)
        };
        let numbers: BTreeSet<u64> = live().map(|(_, number)| *number).collect();
        self.tables.retain(|number, _| numbers.contains(number));
        let depth = live().map(|(level, _)| usize::from(*level) + 1).max();
        self.levels = vec![Vec::new(); depth.unwrap_or(1)];
        for (level, number) in live() {
            self.levels[usize::from(*level)].push(*number);
        }
        for level in &mut self.levels[1..] {
            level.sort_by_key(|number| self.tables[number].meta.first);
        }
        self.filters
            .fit(&numbers, self.memory.saturating_sub(self.index_bytes()));
    }

    pub(crate) fn index_bytes(&self) -> usize {
        self.tables
            .values()
            .map(|table| table.meta.index_bytes())
            .sum()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.tables.values().map(|table| table.bytes).sum()
    }

    /// Unloads all filters, zeroes their counts, and gives them a budget of `bytes`.
    pub(crate) fn reset_filters(&mut self, allocation: Allocation, bytes: usize) {
        self.filters = Filters::new(allocation);
        self.memory = bytes + self.index_bytes();
        self.rebuild_levels();
    }

    pub(crate) fn reads(&self) -> Reads {
        self.filters.reads
    }

    pub(crate) fn tables_by_level(&self) -> Vec<usize> {
        self.levels.iter().map(Vec::len).collect()
    }
}
