//! The slots and queue cells that threads share, and the order of every access to them.
//!
//! One writer moves entries between the slots and the queue's cells while any number of readers
//! search. An entry is written to its destination before it is cleared from its source, so it is in
//! at least one of them wherever the writer stops. Readers search the slots and then the cells, so
//! they can miss only a move from a cell to a slot; the writer counts those moves, and a miss
//! stands only if the count has not changed.

use crossbeam_utils::CachePadded;

use super::geometry::{Candidate, MixedKey, VALUE_BITS};
use crate::pages::Pages;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, fence};

/// Cells are searched this many at a time.
pub(super) const CELL_GROUP: usize = 8;

pub(super) struct Store {
    pub(super) slots: Pages,
    /// Each cell holds a queued key with its lowest bit set, or zero if the cell is free.
    cell_keys: Box<[AtomicU64]>,
    /// Each cell holds the value in its low 16 bits and, above it, a count of the cell's uses.
    cell_values: Box<[AtomicU64]>,
    counters: CachePadded<Counters>,
}

/// The counters by which readers and the writer coordinate.
struct Counters {
    /// No cell at this index or above is in use.
    span: AtomicU64,
    /// The number of moves from a cell to a slot so far.
    moves: AtomicU64,
    /// The number of readers that lost a race twice and now ask the writer to start no move.
    pauses: AtomicU64,
}

/// Returns the index of the first of `cells` that holds `word`.
#[inline]
pub(super) fn position(cells: &[AtomicU64], word: u64) -> Option<usize> {
    cells.iter().position(|cell| cell.load(Acquire) == word)
}

/// Any thread may call these methods. `search` is [`position`] or a vector version of it.
impl Store {
    pub(super) fn new(slots: Pages, cells: usize) -> Self {
        let zeros = || {
            (0..cells.next_multiple_of(CELL_GROUP))
                .map(|_| AtomicU64::new(0))
                .collect()
        };
        let counters = Counters {
            span: AtomicU64::new(0),
            moves: AtomicU64::new(0),
            pauses: AtomicU64::new(0),
        };
        Store {
            slots,
            cell_keys: zeros(),
            cell_values: zeros(),
            counters: CachePadded::new(counters),
        }
    }

    pub(super) fn cell_bytes(&self) -> usize {
        2 * size_of_val(&*self.cell_keys)
    }

    /// Looks `key` up in at most four scans, whatever the writer does. Each scan asks for the
    /// `candidates` anew, since a growing table gains some.
    #[inline]
    pub(super) fn get<C: Iterator<Item = Candidate>>(
        &self,
        key: MixedKey,
        candidates: impl Fn() -> C,
        search: impl Fn(&[AtomicU64], u64) -> Option<usize>,
    ) -> Option<u16> {
        let scan = || self.scan(key, candidates(), &search);
        for _ in 0..2 {
            let before = self.moves();
            let found = scan();
            if found.is_some() || self.moves() == before {
                return found;
            }
        }
        self.with_writer_paused(scan)
    }

    /// Searches the slots and then the cells once. A concurrent move can cause a false miss.
    #[inline(always)]
    pub(super) fn scan(
        &self,
        key: MixedKey,
        candidates: impl Iterator<Item = Candidate>,
        search: impl Fn(&[AtomicU64], u64) -> Option<usize>,
    ) -> Option<u16> {
        match self.in_slots(candidates) {
            Some((_, word)) => Some(word as u16),
            None => self.in_cells(key, search).map(|(_, value)| value),
        }
    }

    /// Scans twice while asking the writer to pause. Once the request is visible the writer
    /// finishes at most one move, which can hide the key from only one of the scans.
    #[cold]
    pub(super) fn with_writer_paused(&self, scan: impl Fn() -> Option<u16>) -> Option<u16> {
        self.counters.pauses.fetch_add(1, Relaxed);
        fence(SeqCst);
        let found = scan().or_else(&scan);
        self.counters.pauses.fetch_sub(1, Release);
        found
    }

    #[inline(always)]
    pub(super) fn moves(&self) -> u64 {
        self.counters.moves.load(Acquire)
    }

    #[inline(always)]
    pub(super) fn has_queued(&self) -> bool {
        self.counters.span.load(Acquire) != 0
    }

    /// Reads a slot's word. An index out of range reads as an empty slot.
    #[inline(always)]
    pub(super) fn word(&self, index: usize) -> u64 {
        self.slots.get(index).map_or(0, |slot| slot.load(Acquire))
    }

    #[inline(always)]
    pub(super) fn in_slots(
        &self,
        candidates: impl Iterator<Item = Candidate>,
    ) -> Option<(Candidate, u64)> {
        candidates
            .map(|candidate| (candidate, self.word(candidate.index)))
            .find(|(candidate, word)| candidate.holds(*word))
    }

    /// Returns the cell in which `key` is queued, and its value.
    #[inline(always)]
    pub(super) fn in_cells(
        &self,
        key: MixedKey,
        search: impl Fn(&[AtomicU64], u64) -> Option<usize>,
    ) -> Option<(usize, u16)> {
        let span = self.counters.span.load(Acquire) as usize;
        if span == 0 {
            return None;
        }
        let cell = search(
            self.cell_keys.get(..span.next_multiple_of(CELL_GROUP))?,
            key.0 | 1,
        )?;
        // The value belongs to this key only if the cell was not reused while it was read.
        let value = self.cell_values[cell].load(Acquire);
        let same_key = self.cell_keys[cell].load(Acquire) == key.0 | 1;
        let same_use = self.cell_values[cell].load(Acquire) ^ value <= VALUE_BITS;
        (same_key && same_use).then_some((cell, value as u16))
    }

    /// Yields the queued keys. Each may have moved to a slot by the time the caller sees it.
    pub(super) fn waiting_keys(&self) -> impl Iterator<Item = MixedKey> {
        let words = self.cell_keys.iter().map(|cell| cell.load(Acquire));
        words
            .filter(|word| *word != 0)
            .map(|word| MixedKey(word & !1))
    }

    /// Swaps a slot's word if it is still `old`. Only the writer may change more than the value.
    #[inline(always)]
    pub(super) fn replace_word(&self, index: usize, old: u64, new: u64) -> bool {
        self.slots
            .get(index)
            .is_some_and(|slot| slot.compare_exchange(old, new, AcqRel, Relaxed).is_ok())
    }
}

/// An entry about to lose its slot.
pub(super) struct Victim {
    pub(super) key: MixedKey,
    pub(super) index: usize,
    pub(super) word: u64,
    /// The free cell that the victim will be queued in. The span already covers it.
    pub(super) cell: usize,
}

/// Only the table's one writer may call these methods.
impl Store {
    /// Moves `victim` from its slot to its cell. Returns false, with nothing moved, if a reader has
    /// just changed its value.
    #[inline]
    pub(super) fn evict(&self, victim: &Victim) -> bool {
        self.fill_cell(victim.cell, victim.key, victim.word as u16);
        let is_evicted = self.replace_word(victim.index, victim.word, 0);
        if !is_evicted {
            self.clear_cell(victim.cell);
        }
        is_evicted
    }

    pub(super) fn set_span(&self, span: usize) {
        self.counters.span.store(span as u64, Release);
    }

    /// Overwrites an occupied slot. Other threads may replace its value at any moment, so only the
    /// word returned here tells what was overwritten.
    pub(super) fn swap_word(&self, index: usize, word: u64) -> u64 {
        self.slots[index].swap(word, AcqRel)
    }

    #[inline]
    pub(super) fn cell(&self, cell: usize) -> (MixedKey, u16) {
        (
            MixedKey(self.cell_keys[cell].load(Relaxed) & !1),
            self.cell_values[cell].load(Relaxed) as u16,
        )
    }

    pub(super) fn fill_cell(&self, cell: usize, key: MixedKey, value: u16) {
        let next_use = (self.cell_values[cell].load(Relaxed) | VALUE_BITS).wrapping_add(1);
        self.cell_values[cell].store(next_use | u64::from(value), Release);
        self.cell_keys[cell].store(key.0 | 1, Release);
    }

    pub(super) fn set_cell_value(&self, cell: usize, value: u16) {
        let this_use = self.cell_values[cell].load(Relaxed) & !VALUE_BITS;
        self.cell_values[cell].store(this_use | u64::from(value), Release);
    }

    pub(super) fn clear_cell(&self, cell: usize) {
        self.cell_keys[cell].store(0, Release);
    }

    /// Moves the entry in `cell` to `candidate`, and its `victim`, if any, to a cell. Returns
    /// false, with nothing moved, if a reader asks for a pause or has just changed the victim's
    /// value.
    #[inline]
    pub(super) fn move_to_slot(
        &self,
        cell: usize,
        candidate: Candidate,
        victim: Option<&Victim>,
    ) -> bool {
        fence(SeqCst);
        if self.counters.pauses.load(Acquire) != 0 || !victim.is_none_or(|it| self.evict(it)) {
            return false;
        }
        // The slot is empty, so no other thread writes to it.
        self.slots[candidate.index].store(candidate.word(self.cell(cell).1), Release);
        self.counters
            .moves
            .store(self.counters.moves.load(Relaxed) + 1, Release);
        self.clear_cell(cell);
        true
    }
}
