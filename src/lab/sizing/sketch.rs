//! Measures the error of several estimators of a set difference, against the bytes that they send.

use fastrand::Rng;
use serde::Serialize;

use crate::lab::LabError;
use crate::lab::trials::{self, ProgressCounter};
use crate::sketch::{Method, Parameters, Sketch, cell_of, hash, pack};

/// Each estimator is tried at these sizes, in cells or their equivalent.
const SIZES: [u32; 6] = [64, 256, 1024, 4096, 16_384, 65_536];
/// An estimator that has no cells gets this many bytes for each cell of the others.
const BYTES_PER_CELL: f64 = 0.5;
const KEY_BYTES: usize = 8;
/// A min-wise hash's minimum needs only enough bits not to be matched by chance.
const MINIMUM_BYTES: usize = 2;

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Plan {
    pub(crate) entries: usize,
    pub(crate) differences: usize,
    pub(crate) trials: usize,
    pub(crate) seed: u64,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    #[serde(flatten)]
    pub(crate) plan: Plan,
    pub(crate) methods: Vec<Curve>,
}

#[derive(Serialize)]
pub(crate) struct Curve {
    pub(crate) name: &'static str,
    pub(crate) points: Vec<Point>,
}

/// An estimator's means over the trials at one size. The error is a share of the true difference.
#[derive(Serialize)]
pub(crate) struct Point {
    pub(crate) cells: u32,
    pub(crate) bytes: f64,
    pub(crate) error: f64,
}

/// Two tables, as the ends of one list of keys in random order. B sends, and A estimates.
struct TablePair<'a> {
    a: &'a [u64],
    b: &'a [u64],
    shared: usize,
    seed: u64,
}

/// An estimator takes a size in cells, and returns its estimate and the bytes sent.
type Estimator = fn(&TablePair<'_>, u32) -> (f64, usize);

const ESTIMATORS: [(&str, Estimator); 6] = [
    ("wrapped", |tables, cells| {
        tables.by_sketch(Method::Wrapped, cells, corrected)
    }),
    ("uncorrected", |tables, cells| {
        tables.by_sketch(Method::Wrapped, cells, |a, b| a.residue(b) + b.residue(a))
    }),
    ("tug-of-war", |tables, cells| {
        tables.by_sketch(Method::TugOfWar, cells, corrected)
    }),
    ("bloom", |tables, cells| {
        tables.by_bloom_filter(bytes_for(cells))
    }),
    ("min-wise", |tables, cells| {
        tables.by_minima(bytes_for(cells) / MINIMUM_BYTES)
    }),
    ("sampling", |tables, cells| {
        tables.by_sample(bytes_for(cells) / KEY_BYTES)
    }),
];

fn bytes_for(cells: u32) -> usize {
    (f64::from(cells) * BYTES_PER_CELL) as usize
}

fn corrected(a: &Sketch, b: &Sketch) -> u64 {
    a.compare(b)
        .map_or(0, |difference| difference.only_a + difference.only_b)
}

impl TablePair<'_> {
    fn by_sketch(
        &self,
        method: Method,
        cells: u32,
        estimate: fn(&Sketch, &Sketch) -> u64,
    ) -> (f64, usize) {
        let parameters = Parameters {
            method,
            cells,
            seed: self.seed,
        };
        let [a, b] = [self.a, self.b].map(|keys| {
            Sketch::of(parameters, keys.iter().copied()).expect("the sizes are in range")
        });
        (estimate(&a, &b) as f64, b.encode().len())
    }

    /// Turns an estimate of the shared keys into one of the difference, given that both sizes are
    /// known.
    fn difference(&self, shared: f64) -> f64 {
        (self.a.len() + self.b.len()) as f64
            - 2.0 * shared.min(self.a.len().min(self.b.len()) as f64)
    }

    fn by_bloom_filter(&self, bytes: usize) -> (f64, usize) {
        let hashes = (8.0 * bytes as f64 / self.b.len() as f64 * std::f64::consts::LN_2)
            .round()
            .clamp(1.0, 8.0) as u64;
        let mut filter = vec![0u8; bytes];
        let seed = self.seed;
        let bits = |key: &u64| {
            let key = *key;
            (0..hashes).map(move |round| cell_of(hash(key, seed.wrapping_add(round)), 8 * bytes))
        };
        for bit in self.b.iter().flat_map(bits) {
            filter[bit / 8] |= 1 << (bit % 8);
        }
        let fitting = self
            .a
            .iter()
            .filter(|key| bits(key).all(|bit| filter[bit / 8] >> (bit % 8) & 1 != 0));
        (self.difference(fitting.count() as f64), pack(&filter).len())
    }

    /// Estimates by min-wise hashing with one hash, whose range is cut into `count` parts with a
    /// minimum each.
    fn by_minima(&self, count: usize) -> (f64, usize) {
        let [a, b] = [self.a, self.b].map(|keys| {
            let mut minima = vec![u64::MAX; count];
            for hash in keys.iter().map(|key| hash(*key, self.seed)) {
                let least = &mut minima[cell_of(hash, count)];
                *least = hash.min(*least);
            }
            minima
        });
        let used = || a.iter().zip(&b).filter(|(a, b)| **a.min(b) != u64::MAX);
        let resemblance =
            used().filter(|(a, b)| **a as u16 == **b as u16).count() as f64 / used().count() as f64;
        (
            self.difference(
                resemblance / (1.0 + resemblance) * (self.a.len() + self.b.len()) as f64,
            ),
            count * MINIMUM_BYTES,
        )
    }

    /// Estimates from a random sample of B's keys, of which the first are the shared ones.
    fn by_sample(&self, count: usize) -> (f64, usize) {
        let count = count.min(self.b.len());
        let found = Rng::with_seed(self.seed)
            .choose_multiple(0..self.b.len(), count)
            .into_iter()
            .filter(|position| *position < self.shared)
            .count();
        (
            self.difference(found as f64 / count as f64 * self.b.len() as f64),
            count * KEY_BYTES,
        )
    }
}

pub(crate) fn measure(plan: Plan, progress: &ProgressCounter) -> Result<Measured, LabError> {
    let (only_a, only_b) = (plan.differences.div_ceil(2), plan.differences / 2);
    progress.add_total(plan.trials as u64);
    let results = trials::run(plan.trials, plan.seed, |_, mut random| {
        let keys: Vec<u64> = (0..plan.entries + only_b)
            .map(|_| random.u64(..1 << 60))
            .collect();
        let tables = TablePair {
            a: &keys[..plan.entries],
            b: &keys[only_a..],
            shared: plan.entries - only_a,
            seed: random.u64(..),
        };
        let results = ESTIMATORS.map(|(_, estimator)| SIZES.map(|cells| estimator(&tables, cells)));
        progress.advance(1);
        Ok(results)
    })?;
    let truth = plan.differences as f64;
    let trials = plan.trials as f64;
    let curve = |(method, (name, _)): (usize, (&'static str, Estimator))| {
        let point = |(size, cells): (usize, u32)| {
            let each = || results.iter().map(|trial| trial[method][size]);
            Point {
                cells,
                bytes: each().map(|(_, bytes)| bytes as f64).sum::<f64>() / trials,
                error: each()
                    .map(|(estimate, _)| (estimate - truth).abs())
                    .sum::<f64>()
                    / truth
                    / trials,
            }
        };
        Curve {
            name,
            points: SIZES.into_iter().enumerate().map(point).collect(),
        }
    };
    Ok(Measured {
        plan,
        methods: ESTIMATORS.into_iter().enumerate().map(curve).collect(),
    })
}
