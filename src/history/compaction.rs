//! Merges tables down the levels, keeping those in proportion so that a lookup reads few tables.

use super::Result;
use super::merge::{self, Blocks};
use super::store::Store;

impl Store {
    fn events_in(&self, numbers: &[u64]) -> u64 {
        numbers
            .iter()
            .map(|number| self.tables[number].meta.events)
            .sum()
    }

    /// Returns the tables of `level`, which is not 0, whose addresses overlap those of `upper`.
    fn overlapping(&self, upper: &[u64], level: usize) -> Vec<u64> {
        let meta = || upper.iter().map(|number| self.tables[number].meta);
        let first = meta().map(|meta| meta.first).min();
        let last = meta().map(|meta| meta.last).max();
        let numbers = self.levels.get(level).map_or(&[][..], Vec::as_slice);
        let from = numbers.partition_point(|number| Some(self.tables[number].meta.last) < first);
        numbers[from..]
            .iter()
            .copied()
            .take_while(|number| Some(self.tables[number].meta.first) <= last)
            .collect()
    }

    /// Returns the level that is furthest over its size, and the tables to move down from it.
    fn next_compaction(&self) -> Option<(usize, Vec<u64>)> {
        let fullness = |level: usize| match level {
            0 => self.levels[0].len() as f64 / self.shape.growth as f64,
            _ => {
                self.events_in(&self.levels[level]) as f64
                    / (self.shape.events as f64 * (self.shape.growth as f64).powi(level as i32)
                        + 1.0)
            }
        };
        let level = (0..self.levels.len())
            .filter(|level| fullness(*level) >= 1.0)
            .max_by(|a, b| fullness(*a).total_cmp(&fullness(*b)))?;
        if level == 0 {
            return Some((
                0,
                self.levels[0]
                    .iter()
                    .copied()
                    .take(2 * self.shape.growth as usize)
                    .collect(),
            ));
        }
        // The cheapest table rewrites the fewest events of the next level for each of its own.
        let cost = |number: &u64| {
            (self.events_in(&self.overlapping(&[*number], level + 1)) << 10)
                / self.events_in(&[*number])
        };
        Some((
            level,
            vec![self.levels[level].iter().copied().min_by_key(cost)?],
        ))
    }

    /// Makes one compaction if any is due, and returns whether it did.
    pub(crate) fn compact(&mut self) -> Result<bool> {
        let Some((level, upper)) = self.next_compaction() else {
            return Ok(false);
        };
        let lower = self.overlapping(&upper, level + 1);
        let mut manifest = self.manifest.clone();
        manifest
            .tables
            .retain(|(_, number)| !upper.contains(number) && !lower.contains(number));
        if let ([only], []) = (&upper[..], &lower[..]) {
            manifest.tables.push((level as u8 + 1, *only));
            return self.commit(manifest, Vec::new()).map(|()| true);
        }
        if let Some(tables) =
            self.write_tables(|store| store.runs(&lower, &upper), |_| true, true)?
        {
            manifest
                .tables
                .extend(tables.iter().map(|table| (level as u8 + 1, table.number)));
            self.commit(manifest, tables)?;
        }
        Ok(true)
    }

    /// Returns one sorted run of all the tables in `sorted`, and then a run for each of the
    /// `others`.
    pub(super) fn runs(&self, sorted: &[u64], others: &[u64]) -> Vec<Blocks<'_>> {
        let run = |numbers: &[u64]| {
            merge::blocks_of(
                numbers
                    .iter()
                    .map(|number| &self.tables[number])
                    .collect::<Vec<_>>(),
            )
        };
        std::iter::once(sorted)
            .chain(others.chunks(1))
            .map(run)
            .collect()
    }
}
