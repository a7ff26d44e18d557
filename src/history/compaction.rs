//! Keeping the levels in proportion, so that a lookup has few tables to ask.

use super::Result;
use super::merge::{self, Blocks};
use super::store::Store;

impl Store {
    fn events_in(&self, numbers: &[u64]) -> u64 {
        numbers
            .iter()
            .map(|number| self.tables[number].facts.events)
            .sum()
    }

    /// The tables of `level`, which is not 0, that share addresses with `upper`.
    fn below(&self, upper: &[u64], level: usize) -> Vec<u64> {
        let facts = || upper.iter().map(|number| self.tables[number].facts);
        let (first, last) = (
            facts().map(|facts| facts.first).min(),
            facts().map(|facts| facts.last).max(),
        );
        let numbers = self.levels.get(level).map_or(&[][..], Vec::as_slice);
        let from = numbers.partition_point(|number| Some(self.tables[number].facts.last) < first);
        numbers[from..]
            .iter()
            .copied()
            .take_while(|number| Some(self.tables[number].facts.first) <= last)
            .collect()
    }

    /// The level that is furthest over its size, and the tables to move down from it.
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
        let cost = |number: &u64| {
            (self.events_in(&self.below(&[*number], level + 1)) << 10) / self.events_in(&[*number])
        };
        Some((
            level,
            vec![self.levels[level].iter().copied().min_by_key(cost)?],
        ))
    }

    /// Makes one compaction, if any is due, and says whether it did.
    pub(crate) fn compact(&mut self) -> Result<bool> {
        let Some((level, upper)) = self.next_compaction() else {
            return Ok(false);
        };
        let (lower, mut manifest) = (self.below(&upper, level + 1), self.manifest.clone());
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

    /// One run of the tables in `sorted`, and then one of each of the `others`.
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
