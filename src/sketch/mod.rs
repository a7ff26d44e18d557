//! Small summaries of sets of keys, from which the size of two sets' difference is estimated.
//!
//! ```
//! use guira::sketch::{Parameters, Sketch};
//!
//! let here = Sketch::of(Parameters::default(), 0..100_000)?;
//! let message = Sketch::of(Parameters::default(), 500..100_500)?.encode();
//! assert!(message.len() < 8_000);
//!
//! let difference = here.compare(&Sketch::decode(&message)?)?;
//! assert!((950..1050).contains(&(difference.only_a + difference.only_b)));
//! # Ok::<(), guira::sketch::SketchError>(())
//! ```

mod estimate;
pub(crate) mod keys;
mod message;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::RangeInclusive;

pub(crate) use message::{LONGEST_MESSAGE, pack};

/// How keys are counted in the cells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// Agarwal and Trachtenberg's wrapped filter: each key adds one to a cell
    #[default]
    Wrapped,
    /// Each key adds one to a cell or takes one from it
    TugOfWar,
}

/// The shape of a sketch. Two sketches can be compared only if their parameters are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Parameters {
    /// The counting method, by default the wrapped filter.
    pub method: Method,
    /// The number of cells, from 16 to 1,048,576 and by default 16,384. More cells give a longer
    /// message and a smaller error.
    pub cells: u32,
    /// The seed of the hash, by default 0.
    pub seed: u64,
}

impl Parameters {
    pub(crate) const CELLS: RangeInclusive<u32> = 16..=1 << 20;
}

impl Default for Parameters {
    fn default() -> Parameters {
        Parameters {
            method: Method::Wrapped,
            cells: 1 << 14,
            seed: 0,
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(["wrapped", "tug-of-war"][*self as usize])
    }
}

impl fmt::Display for Parameters {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "--method {} --cells {} --seed {}",
            self.method, self.cells, self.seed
        )
    }
}

/// Why a sketch cannot be made, read or compared.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SketchError {
    /// The number of cells is out of range.
    #[error("a sketch cannot have {0} cells; use 16 to 1,048,576")]
    Cells(u32),
    /// The two sketches have different parameters.
    #[error("one sketch was made with {0}, and the other with {1}; make both alike")]
    Mismatched(Parameters, Parameters),
    /// The bytes do not start as a sketch does.
    #[error("is not a sketch; make one with `guira sketch`")]
    Foreign,
    /// The message has this format version, which is newer than any known here.
    #[error("has format {0}, from a newer Guira; use that")]
    Newer(u32),
    /// The bytes end early.
    #[error("is cut off after {0} bytes; copy or fetch it again")]
    Cut(usize),
    /// The message is longer than any sketch can be.
    #[error("is over the 8 MiB that a sketch can have; make one with `guira sketch`")]
    Oversized,
    /// The checksum or the contents are wrong.
    #[error("is damaged; copy or fetch it again")]
    Damaged,
}

/// An estimate of how many keys only one of two sets has. Both counts are zero only for equal sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// The keys only in the sketch on which [`Sketch::compare`] was called.
    pub only_a: u64,
    /// The keys only in the sketch that was its argument.
    pub only_b: u64,
}

/// The summary of one set, which can follow its changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sketch {
    parameters: Parameters,
    cells: Vec<i32>,
    keys: u64,
    /// The sum of the keys' hashes, which tells equal sets from those whose differences cancel.
    digest: u64,
}

/// Hashes a key. The function is part of the message format, so it must never change.
pub(crate) fn hash(key: u64, seed: u64) -> u64 {
    let mix = |bits: u64| {
        let bits = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb)]
            .into_iter()
            .fold(bits, |bits, (shift, odd)| {
                (bits ^ bits >> shift).wrapping_mul(odd)
            });
        bits ^ bits >> 31
    };
    mix(key ^ mix(seed.wrapping_add(0x9e37_79b9_7f4a_7c15)))
}

/// Returns which of `count` cells a hash falls in.
pub(crate) fn cell_of(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

impl Sketch {
    /// Makes the sketch of `keys`, which must all differ.
    pub fn of(
        parameters: Parameters,
        keys: impl IntoIterator<Item = u64>,
    ) -> Result<Sketch, SketchError> {
        if !Parameters::CELLS.contains(&parameters.cells) {
            return Err(SketchError::Cells(parameters.cells));
        }
        let mut sketch = Sketch {
            parameters,
            cells: vec![0; parameters.cells as usize],
            keys: 0,
            digest: 0,
        };
        for key in keys {
            sketch.insert(key);
        }
        Ok(sketch)
    }

    /// Adds a key, which the set must not have had.
    pub fn insert(&mut self, key: u64) {
        self.count(key, 1);
    }

    /// Removes a key, which the set must have had.
    pub fn remove(&mut self, key: u64) {
        self.count(key, -1);
    }

    fn count(&mut self, key: u64, change: i32) {
        let hash = hash(key, self.parameters.seed);
        let subtracts = self.parameters.method == Method::TugOfWar && hash & 1 != 0;
        let cell = &mut self.cells[cell_of(hash, self.parameters.cells as usize)];
        *cell = cell.wrapping_add(if subtracts { -change } else { change });
        self.keys = self.keys.wrapping_add_signed(change.into());
        self.digest = self.digest.wrapping_add(hash.wrapping_mul(change as u64));
    }

    /// Returns the parameters that another sketch needs to be compared with this one.
    pub fn parameters(&self) -> Parameters {
        self.parameters
    }

    /// Returns the number of keys in the set.
    pub fn keys(&self) -> u64 {
        self.keys
    }

    /// Estimates the difference between this set, A, and the other, B.
    pub fn compare(&self, other: &Sketch) -> Result<Difference, SketchError> {
        if self.parameters != other.parameters {
            return Err(SketchError::Mismatched(self.parameters, other.parameters));
        }
        // The sizes are exact, so all that is unknown is how many keys the smaller set has alone.
        let surplus = self.keys.abs_diff(other.keys);
        let smaller = self.keys.min(other.keys);
        let alone = match self.parameters.method {
            Method::Wrapped => estimate::before_cancelling(
                self.residue(other).min(other.residue(self)),
                surplus,
                smaller,
                self.cells.len(),
            ),
            Method::TugOfWar => {
                (self
                    .cell_differences(other)
                    .map(|difference| (difference as f64).powi(2))
                    .sum::<f64>()
                    - surplus as f64)
                    / 2.0
            }
        };
        let least = u64::from(surplus == 0 && self.digest != other.digest);
        let alone = (alone.round() as u64).max(least).min(smaller);
        Ok(Difference {
            only_a: alone + (self.keys - smaller),
            only_b: alone + (other.keys - smaller),
        })
    }

    fn cell_differences(&self, other: &Sketch) -> impl Iterator<Item = i64> {
        self.cells
            .iter()
            .zip(&other.cells)
            .map(|(own, other)| i64::from(*own) - i64::from(*other))
    }

    /// Returns what is left of this wrapped filter once the other's keys are unwrapped from it.
    /// With one hash the result does not depend on the keys' order, so their filter can stand in
    /// for them.
    pub(crate) fn residue(&self, other: &Sketch) -> u64 {
        self.cell_differences(other)
            .map(|difference| difference.max(0) as u64)
            .sum()
    }
}
