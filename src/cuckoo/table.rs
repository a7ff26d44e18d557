//! Building a table, and what any thread may do with it.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Mutex, TryLockError};

use crossbeam_utils::CachePadded;

use super::geometry::{Geometry, KEY_LIMIT, Mixed};
use super::hints::Hints;
use super::kernels;
use super::options::{Eviction, Options};
use super::store::Store;
use super::writer::{Mover, Writer};
use crate::pages::Pages;
use crate::simd::Simd;

/// A map from 60-bit keys to 16-bit values that never grows, rehashes or blocks.
pub struct Table {
    pub(super) geometry: Geometry,
    pub(super) store: Store<AtomicU64, Pages>,
    pub(super) hints: Hints,
    pub(super) simd: Simd,
    pub(super) capacity: usize,
    pub(super) queue_size: usize,
    pub(super) len: CachePadded<AtomicUsize>,
    bytes: usize,
    /// Only ever tried, never waited for.
    mover: CachePadded<Mutex<Mover>>,
}

/// A table could not be built: an option is out of range, memory is short, or `GUIRA_SIMD` names
/// instructions that the processor lacks.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BuildError(String);

impl Table {
    /// Builds an empty table and makes all its memory resident.
    ///
    /// The environment variable `GUIRA_SIMD` (`portable`, `avx2` or `avx512`) forces a vector
    /// path; all give the same results.
    pub fn new(options: &Options) -> Result<Table, BuildError> {
        Table::with_simd(options, Simd::select().map_err(BuildError)?)
    }

    pub(crate) fn with_simd(options: &Options, simd: Simd) -> Result<Table, BuildError> {
        options.validate().map_err(BuildError)?;
        let mut random = fastrand::Rng::with_seed(
            options
                .seed
                .unwrap_or_else(|| RandomState::new().hash_one(0)),
        );
        let geometry = Geometry::new(
            options.slots,
            options.ways,
            [random.u64(..), random.u64(..)],
        );
        let no_memory = |error| {
            BuildError(format!(
                "cannot get memory for {} slots: {error}; use fewer slots",
                options.slots
            ))
        };
        let slots = Pages::zeroed(geometry.words()).map_err(no_memory)?;
        // Hints are written at every move, which a table that spares its memory cannot want.
        let hinted = if options.eviction == Eviction::LeastWorn {
            0
        } else {
            geometry.slots()
        };
        let hints = Hints::new(hinted).map_err(no_memory)?;
        // During a move, the victim needs a cell before the mover gives up its own.
        let cells = options.queue_size + 1;
        let store = Store::new(slots, cells);
        let mover = Mover::new(options, &geometry, cells, random);
        Ok(Table {
            geometry,
            simd,
            capacity: options.capacity(),
            queue_size: options.queue_size,
            len: CachePadded::default(),
            bytes: size_of::<Table>() + store.bytes() + size_of_val(hints.words()) + mover.bytes(),
            store,
            hints,
            mover: CachePadded::new(Mutex::new(mover)),
        })
    }

    /// The value of `key`, whether it has its slot or still waits for one.
    #[inline]
    pub fn get(&self, key: u64) -> Option<u16> {
        (key < KEY_LIMIT).then(|| self.get_mixed(self.geometry.mix(key)))?
    }

    pub(super) fn get_mixed(&self, key: Mixed) -> Option<u16> {
        self.store
            .get(key, self.geometry.places(key), |cells, word| {
                kernels::position(self.simd, cells, word)
            })
    }

    /// Changes `key`'s value from `old` to `new` without being the writer. Fails if the value is
    /// no longer `old`, or if the entry is on the move.
    pub(crate) fn replace(&self, key: u64, old: u16, new: u16) -> bool {
        let found = self
            .store
            .in_slots(self.geometry.places(self.geometry.mix(key)));
        found.is_some_and(|(place, _)| {
            self.store
                .replace_word(place.index, place.word(old), place.word(new))
        })
    }

    /// Shows `each` every entry, without being the writer. If [`Table::moves`] changes meanwhile,
    /// an entry that moved may have been missed or shown twice.
    pub(crate) fn scan(&self, mut each: impl FnMut(u64, u16)) {
        for index in 0..self.geometry.words() {
            let word = self.store.word(index);
            if word != 0 {
                each(
                    self.geometry.unmix(self.geometry.occupant(index, word)),
                    word as u16,
                );
            }
        }
        for key in self.store.waiting_keys() {
            self.get_mixed(key)
                .into_iter()
                .for_each(|value| each(self.geometry.unmix(key), value));
        }
    }

    /// The right to change the table, unless another [`Writer`] has it now.
    pub fn try_writer(&self) -> Option<Writer<'_>> {
        match self.mover.try_lock() {
            Ok(mover) => Some(Writer::new(self, mover)),
            // The table is whole between any two of a writer's calls, so a caller's panic is no harm.
            Err(TryLockError::Poisoned(mover)) => Some(Writer::new(self, mover.into_inner())),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// The number of entries, waiting ones included.
    pub fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of slots over all ways.
    pub fn slots(&self) -> usize {
        self.geometry.slots()
    }

    /// All the memory that the table holds, which never changes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the queue holds anything.
    pub(crate) fn any_waiting(&self) -> bool {
        self.store.any_waiting()
    }

    /// How often an entry has gone from the queue to a slot.
    pub(crate) fn moves(&self) -> u64 {
        self.store.placements()
    }

    pub(crate) fn simd(&self) -> Simd {
        self.simd
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Table")
            .field("len", &self.len())
            .field("slots", &self.slots())
            .finish_non_exhaustive()
    }
}
