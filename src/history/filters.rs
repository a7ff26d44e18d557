//! Elastic Bloom filters, after Zhang, Li, Guo, Li and Xu's "ElasticBF".
//!
//! A table has several independent filter units on disk. Those in memory share one budget: a table
//! takes another unit when that saves more reads than are lost by the idle tables that give one up.

use std::collections::BTreeSet;

use foldhash::HashMap;
use serde::Serialize;

use super::Result;
use super::table::Table;
use crate::frame::Mac;

pub(super) const UNITS: usize = 8;
/// At this size a unit does best with one hash, and lets through 1 − e^(−1/2) of absent keys.
const BITS_A_KEY: u64 = 2;
const FALSE_POSITIVES: f64 = 0.3935;
/// A swap must lose less than this share of what it gains, or near-equals would swap for ever.
const WORTH_A_LOAD: f64 = 0.8;
/// Counts are halved after this many lifetimes, so that they follow a change of fashion.
const LIFETIMES_A_HALVING: u64 = 128;

pub(super) fn unit_bytes(addresses: u64) -> usize {
    (addresses * BITS_A_KEY).div_ceil(8) as usize
}

/// Part of the format. The table's number is in it, so that no key is unlucky in every table.
fn bit_of(address: Mac, table: u64, unit: usize, bytes: usize) -> usize {
    let salt = (table.wrapping_mul(UNITS as u64).wrapping_add(unit as u64))
        .wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = [0xbf58_476d_1ce4_e5b9, 0x94d0_49bb_1331_11eb]
        .into_iter()
        .fold(address.to_bits() ^ salt, |hash, odd| {
            (hash ^ hash >> 30).wrapping_mul(odd)
        });
    ((u128::from(mixed) * (8 * bytes) as u128) >> 64) as usize
}

pub(super) fn build_unit(addresses: &[Mac], table: u64, unit: usize) -> Vec<u8> {
    let mut bytes = vec![0; unit_bytes(addresses.len() as u64)];
    for address in addresses {
        let bit = bit_of(*address, table, unit, bytes.len());
        bytes[bit / 8] |= 1 << (bit % 8);
    }
    bytes
}

#[derive(Clone, Copy)]
pub(crate) enum Allocation {
    Elastic,
    /// The same bits for every key, as a baseline.
    Uniform(u64),
}

/// What lookups have cost.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Reads {
    /// Blocks that had the address, and those that did not.
    pub(crate) present: u64,
    pub(crate) false_positive: u64,
    pub(crate) filter_loads: u64,
    /// The most that the filters held at once.
    pub(crate) peak_filter_bytes: usize,
}

#[derive(Default)]
struct Group {
    units: Vec<Box<[u8]>>,
    /// Lookups of absent addresses, the only ones that a filter can spare a read.
    misses: u64,
    last_use: u64,
}

pub(super) struct Filters {
    allocation: Allocation,
    budget: usize,
    used: usize,
    groups: HashMap<u64, Group>,
    /// By number of units, the time of each table's last use and its number.
    queues: [BTreeSet<(u64, u64)>; UNITS + 1],
    /// In lookups. A table is idle after a lifetime without one.
    clock: u64,
    lifetime: u64,
    pub(super) reads: Reads,
}

impl Group {
    /// The reads that the last of this many units saves.
    fn saving(&self, units: usize) -> f64 {
        self.misses as f64 * FALSE_POSITIVES.powi(units as i32 - 1) * (1.0 - FALSE_POSITIVES)
    }
}

impl Filters {
    pub(super) fn new(allocation: Allocation) -> Filters {
        Filters {
            allocation,
            budget: 0,
            used: 0,
            groups: HashMap::default(),
            queues: Default::default(),
            clock: 0,
            lifetime: 1,
            reads: Reads::default(),
        }
    }

    /// For the tables that there are now.
    pub(super) fn fit(&mut self, tables: &BTreeSet<u64>, budget: usize) {
        (self.budget, self.lifetime) = (budget, tables.len().max(1) as u64);
        self.groups.retain(|number, _| tables.contains(number));
        self.queues
            .iter_mut()
            .for_each(|queue| queue.retain(|(_, number)| tables.contains(number)));
        self.used = self
            .groups
            .values()
            .flat_map(|group| &group.units)
            .map(|unit| unit.len())
            .sum();
        while self.used > budget
            && let Some((_, table)) = self.queues[1..].iter().rev().find_map(BTreeSet::first)
        {
            self.shrink(*table);
        }
    }

    pub(super) fn start_lookup(&mut self) {
        self.clock += 1;
        if self
            .clock
            .is_multiple_of(self.lifetime * LIFETIMES_A_HALVING)
        {
            self.groups.values_mut().for_each(|group| group.misses /= 2);
        }
    }

    /// Whether a table that covers `address` has it.
    pub(super) fn find(&mut self, table: &Table, address: Mac) -> Result<bool> {
        let units = self.change(table.number, |group| group.units.len());
        if let Allocation::Uniform(bits) = self.allocation {
            (units..UNITS.min((bits / BITS_A_KEY) as usize))
                .try_for_each(|unit| self.grow(table, unit))?;
        }
        let passes = |(unit, bytes): (usize, &[u8])| {
            let bit = bit_of(address, table.number, unit, bytes.len());
            bytes[bit / 8] >> (bit % 8) & 1 != 0
        };
        let read = self.groups[&table.number]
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
        let gain = self.change(table.number, |group| {
            (group.misses, group.last_use) = (group.misses + 1, clock);
            group.saving(units + 1)
        });
        if matches!(self.allocation, Allocation::Elastic)
            && units < UNITS
            && self.make_room(table.facts.unit_bytes(), gain)
        {
            self.grow(table, units)?;
        }
        Ok(false)
    }

    /// Takes a unit each from idle tables, those with most first, unless that loses more than `gain`.
    fn make_room(&mut self, bytes: usize, gain: f64) -> bool {
        let (mut free, mut loss, mut victims) =
            (self.budget.saturating_sub(self.used), 0.0, Vec::new());
        let idle = self.queues[1..].iter().rev().flat_map(|queue| {
            queue
                .iter()
                .take_while(|(used, _)| used + self.lifetime < self.clock)
        });
        for (_, table) in idle {
            let group = &self.groups[table];
            let saving = group.saving(group.units.len());
            if free >= bytes {
                break;
            } else if loss + saving < gain * WORTH_A_LOAD {
                (free, loss) = (free + group.units[0].len(), loss + saving);
                victims.push(*table);
            }
        }
        if free >= bytes {
            victims.into_iter().for_each(|table| self.shrink(table));
        }
        free >= bytes
    }

    fn grow(&mut self, table: &Table, unit: usize) -> Result {
        let bytes = table.unit(unit)?;
        self.used += bytes.len();
        self.reads.filter_loads += 1;
        self.reads.peak_filter_bytes = self.reads.peak_filter_bytes.max(self.used);
        self.change(table.number, |group| group.units.push(bytes));
        Ok(())
    }

    fn shrink(&mut self, table: u64) {
        self.used -= self
            .change(table, |group| group.units.pop())
            .map_or(0, |unit| unit.len());
    }

    /// Keeps the table in the right place of the right queue.
    fn change<T>(&mut self, table: u64, change: impl FnOnce(&mut Group) -> T) -> T {
        let group = self.groups.entry(table).or_default();
        let (before, result) = ((group.units.len(), group.last_use), change(group));
        if before != (group.units.len(), group.last_use) {
            self.queues[before.0].remove(&(before.1, table));
            self.queues[group.units.len()].insert((group.last_use, table));
        }
        result
    }
}
