//! Elastic Bloom filters, after Zhang, Li, Guo, Li and Xu's "ElasticBF".
//!
//! A table has several independent filter units on disk. Those in memory share one budget: a table
//! takes another unit when that saves more reads than are lost by the idle tables that give one up.

use std::collections::BTreeSet;

use foldhash::HashMap;
use serde::Serialize;

use super::Result;
use super::bloom::{BITS_PER_KEY, FALSE_POSITIVE_RATE, UNITS, bit_of};
use super::table::Table;
use crate::frame::Mac;

/// A swap of units must lose less than this share of what it gains, or near-equals would swap for
/// ever.
const MAX_LOSS_SHARE: f64 = 0.8;
/// Miss counts are halved after this many lifetimes, so that they follow a changing workload.
const LIFETIMES_PER_HALVING: u64 = 128;

/// How the filters' memory is divided among the tables.
#[derive(Clone, Copy)]
pub(crate) enum Allocation {
    Elastic,
    /// Every key gets this many bits, as a baseline.
    Uniform(u64),
}

/// The disk reads and memory that lookups have cost.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Reads {
    /// The reads of a block that had the address.
    pub(crate) present: u64,
    /// The reads of a block that did not have it.
    pub(crate) false_positive: u64,
    pub(crate) filter_loads: u64,
    /// The most memory that the filters held at once.
    pub(crate) peak_filter_bytes: usize,
}

/// The loaded filter units of one table, and how much they are used.
#[derive(Default)]
struct TableFilter {
    units: Vec<Box<[u8]>>,
    /// The lookups of absent addresses, which are the only ones that a filter can spare a read.
    misses: u64,
    last_use: u64,
}

pub(super) struct Filters {
    allocation: Allocation,
    budget: usize,
    used: usize,
    by_table: HashMap<u64, TableFilter>,
    /// For each number of loaded units, the tables with that many, as pairs of last use and table
    /// number.
    queues: [BTreeSet<(u64, u64)>; UNITS + 1],
    /// The number of lookups so far.
    clock: u64,
    /// A table is idle once it has gone unused for this many lookups.
    lifetime: u64,
    pub(super) reads: Reads,
}

impl TableFilter {
    /// Estimates the reads that the last of this many units saves.
    fn saving(&self, units: usize) -> f64 {
        self.misses as f64
            * FALSE_POSITIVE_RATE.powi(units as i32 - 1)
            * (1.0 - FALSE_POSITIVE_RATE)
    }
}

impl Filters {
    pub(super) fn new(allocation: Allocation) -> Filters {
        Filters {
            allocation,
            budget: 0,
            used: 0,
            by_table: HashMap::default(),
            queues: Default::default(),
            clock: 0,
            lifetime: 1,
            reads: Reads::default(),
        }
    }

    /// Drops the filters of tables that are not in `tables`, and shrinks the rest to `budget`
    /// bytes.
    pub(super) fn fit(&mut self, tables: &BTreeSet<u64>, budget: usize) {
        self.budget = budget;
        self.lifetime = tables.len().max(1) as u64;
        self.by_table.retain(|number, _| tables.contains(number));
        for queue in &mut self.queues {
            queue.retain(|(_, number)| tables.contains(number));
        }
        self.used = self
            .by_table
            .values()
            .flat_map(|filter| &filter.units)
            .map(|unit| unit.len())
            .sum();
        while self.used > budget
            && let Some((_, table)) = self.queues[1..].iter().rev().find_map(BTreeSet::first)
        {
            self.unload_unit(*table);
        }
    }

    pub(super) fn start_lookup(&mut self) {
        self.clock += 1;
        if self
            .clock
            .is_multiple_of(self.lifetime * LIFETIMES_PER_HALVING)
        {
            for filter in self.by_table.values_mut() {
                filter.misses /= 2;
            }
        }
    }

    /// Returns whether `table`, which covers `address`, has it. The table is read only if its
    /// filter passes the address.
    pub(super) fn find(&mut self, table: &Table, address: Mac) -> Result<bool> {
        let units = self.change(table.number, |filter| filter.units.len());
        if let Allocation::Uniform(bits) = self.allocation {
            for unit in units..UNITS.min((bits / BITS_PER_KEY) as usize) {
                self.load_unit(table, unit)?;
            }
        }
        let passes = |(unit, bytes): (usize, &[u8])| {
            let bit = bit_of(address, table.number, unit, bytes.len());
            bytes[bit / 8] >> (bit % 8) & 1 != 0
        };
        let read = self.by_table[&table.number]
            .units
            .iter()
            .map(|unit| &**unit)
            .enumerate()
            .all(passes);
        if read && table.has(address)? {
            self.reads.present += 1;
            return Ok(true);
        }
        self.reads.false_positive += u64::from(read);
        let clock = self.clock;
        let gain = self.change(table.number, |filter| {
            filter.misses += 1;
            filter.last_use = clock;
            filter.saving(units + 1)
        });
        if matches!(self.allocation, Allocation::Elastic)
            && units < UNITS
            && self.make_room(table.meta.unit_bytes(), gain)
        {
            self.load_unit(table, units)?;
        }
        Ok(false)
    }

    /// Frees `bytes` by taking a unit each from idle tables, those with most first. Returns false,
    /// with nothing taken, if that would lose more than `gain` is worth.
    fn make_room(&mut self, bytes: usize, gain: f64) -> bool {
        let mut free = self.budget.saturating_sub(self.used);
        let mut loss = 0.0;
        let mut victims = Vec::new();
        let idle = self.queues[1..].iter().rev().flat_map(|queue| {
            queue
                .iter()
                .take_while(|(used, _)| used + self.lifetime < self.clock)
        });
        for (_, table) in idle {
            let filter = &self.by_table[table];
            let saving = filter.saving(filter.units.len());
            if free >= bytes {
                break;
            } else if loss + saving < gain * MAX_LOSS_SHARE {
                free += filter.units[0].len();
                loss += saving;
                victims.push(*table);
            }
        }
        if free >= bytes {
            for table in victims {
                self.unload_unit(table);
            }
        }
        free >= bytes
    }

    fn load_unit(&mut self, table: &Table, unit: usize) -> Result {
        let bytes = table.unit(unit)?;
        self.used += bytes.len();
        self.reads.filter_loads += 1;
        self.reads.peak_filter_bytes = self.reads.peak_filter_bytes.max(self.used);
        self.change(table.number, |filter| filter.units.push(bytes));
        Ok(())
    }

    fn unload_unit(&mut self, table: u64) {
        self.used -= self
            .change(table, |filter| filter.units.pop())
            .map_or(0, |unit| unit.len());
    }

    /// Applies `change` to a table's filter, and keeps `queues` in step with it.
    fn change<T>(&mut self, table: u64, change: impl FnOnce(&mut TableFilter) -> T) -> T {
        let filter = self.by_table.entry(table).or_default();
        let before = (filter.units.len(), filter.last_use);
        let result = change(filter);
        if before != (filter.units.len(), filter.last_use) {
            self.queues[before.0].remove(&(before.1, table));
            self.queues[filter.units.len()].insert((filter.last_use, table));
        }
        result
    }
}
