//! Insertion, removal, single moves and sweeps: all that needs the table's one writer.

use std::fmt;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering;

use super::geometry::{Geometry, KEY_LIMIT, MAX_WAYS, Mixed, Place};
use super::options::{Eviction, Options};
use super::schedule::{Schedule, Waiting};
use super::store::Victim;
use super::table::Table;
use super::{hints, kernels};

/// Words in a cache line, the unit in which sweeps skip empty space.
const LINE: usize = 8;

/// The state that passes from one writer to the next.
pub(super) struct Mover {
    schedule: Schedule,
    random: fastrand::Rng,
    /// Writes to each slot, modulo 2^16; empty unless eviction goes by wear.
    wear: Vec<u16>,
    /// One bit for each line that may hold an entry, so that a sweep costs what the table holds.
    touched: Vec<u64>,
}

impl Mover {
    pub(super) fn new(
        options: &Options,
        geometry: &Geometry,
        cells: usize,
        random: fastrand::Rng,
    ) -> Mover {
        let counters = if options.eviction == Eviction::LeastWorn {
            geometry.slots()
        } else {
            0
        };
        Mover {
            schedule: Schedule::new(options.policy, cells),
            random,
            wear: vec![0; counters],
            touched: vec![0; geometry.words().div_ceil(LINE * 64)],
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.schedule.bytes() + size_of_val(&*self.wear) + size_of_val(&*self.touched)
    }
}

/// Why a new key was refused. The table is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InsertError {
    /// The table is at its `max_load`.
    #[error("the table is at its maximum load")]
    TableFull,
    /// The queue is full; steps will make room.
    #[error("the queue of pending moves is full")]
    QueueFull,
    /// The key needs more than 60 bits.
    #[error("the key is wider than 60 bits")]
    KeyTooWide,
}

/// What one step did.
#[derive(Clone, Copy)]
pub(crate) struct Move {
    /// The evictions in the chain that led to it.
    pub(crate) age: u32,
    pub(crate) slot: usize,
    pub(crate) evicted: bool,
}

/// How far a pass over all entries has come.
#[derive(Debug, Default)]
pub(crate) struct Sweep {
    line: usize,
}

/// The right to change a [`Table`], given up when dropped.
pub struct Writer<'a> {
    table: &'a Table,
    mover: MutexGuard<'a, Mover>,
}

enum Seat {
    Slot(Place),
    Cell(usize),
}

impl<'a> Writer<'a> {
    pub(super) fn new(table: &'a Table, mover: MutexGuard<'a, Mover>) -> Writer<'a> {
        Writer { table, mover }
    }

    /// The number of entries that wait for a slot.
    pub fn queue_len(&self) -> usize {
        self.mover.schedule.len()
    }

    /// Sets `key`'s value and returns the one it had. A new key joins the queue; nothing moves.
    pub fn insert(&mut self, key: u64, value: u16) -> Result<Option<u16>, InsertError> {
        let key = self.mix_and_prefetch(key).ok_or(InsertError::KeyTooWide)?;
        match self.seat_of(key) {
            Some((Seat::Slot(place), _)) => {
                let old = self.table.store.swap_word(place.index, place.word(value));
                Ok(Some(old as u16))
            }
            Some((Seat::Cell(cell), old)) => {
                self.table.store.set_cell_value(cell, value);
                Ok(Some(old))
            }
            None => self.enqueue(key, value).map(|()| None),
        }
    }

    /// Like [`Writer::insert`], with a value that depends on the present one. Returns false, with
    /// nothing written, if [`Table::replace`] changed that value after `value` saw it.
    #[inline]
    pub(crate) fn try_upsert(
        &mut self,
        key: u64,
        value: impl FnOnce(Option<u16>) -> u16,
    ) -> Result<bool, InsertError> {
        let key = self.mix_and_prefetch(key).ok_or(InsertError::KeyTooWide)?;
        let store = &self.table.store;
        match self.seat_of(key) {
            Some((Seat::Slot(place), old)) => {
                Ok(store.replace_word(place.index, place.word(old), place.word(value(Some(old)))))
            }
            Some((Seat::Cell(cell), old)) => {
                store.set_cell_value(cell, value(Some(old)));
                Ok(true)
            }
            None => self.enqueue(key, value(None)).map(|()| true),
        }
    }

    /// `None` for a key of more than 60 bits.
    #[inline(always)]
    fn mix_and_prefetch(&self, key: u64) -> Option<Mixed> {
        let key = (key < KEY_LIMIT).then(|| self.table.geometry.mix(key))?;
        self.prefetch(key);
        Some(key)
    }

    /// Puts a key that the table lacks in the queue.
    #[inline(always)]
    fn enqueue(&mut self, key: Mixed, value: u16) -> Result<(), InsertError> {
        let table = self.table;
        if table.len() >= table.capacity {
            return Err(InsertError::TableFull);
        }
        if self.queue_len() >= table.queue_size {
            return Err(InsertError::QueueFull);
        }
        let cell = self.take_cell();
        table.hints.add(key);
        table.store.fill_cell(cell, key, value);
        self.mover.schedule.push(Waiting {
            cell,
            age: 0,
            from: None,
        });
        table.len.store(table.len() + 1, Ordering::Relaxed);
        Ok(())
    }

    /// Removes `key` from its slot or from the queue, and returns its value.
    pub fn remove(&mut self, key: u64) -> Option<u16> {
        let key = self.mix_and_prefetch(key)?;
        match self.seat_of(key)? {
            (Seat::Slot(place), _) => {
                let old = self.table.store.swap_word(place.index, 0);
                self.forget(key, self.table.geometry.way_of(place.index));
                Some(old as u16)
            }
            (Seat::Cell(cell), value) => {
                self.remove_waiting(self.mover.schedule.position_of(cell)?);
                Some(value)
            }
        }
    }

    /// Makes at most one move: the next waiting entry takes a slot, and that slot's occupant, if
    /// any, joins the queue. Returns false if nothing was waiting.
    #[inline]
    pub fn step(&mut self) -> bool {
        self.step_keeping(|_, _| true)
    }

    /// Makes up to `steps` steps, stopping early once the queue is empty.
    #[inline]
    pub(crate) fn drain(&mut self, steps: usize) {
        for _ in 0..steps {
            if !self.step() {
                break;
            }
        }
    }

    /// Like [`Writer::step`], but removes the entry instead if `keep` refuses its key and value.
    #[inline]
    pub(crate) fn step_keeping(&mut self, keep: impl FnOnce(u64, u16) -> bool) -> bool {
        let Some(waiting) = self.mover.schedule.front() else {
            return false;
        };
        let (key, value) = self.table.store.cell(waiting.cell);
        if keep(self.table.geometry.unmix(key), value) {
            self.move_front(waiting, key);
        } else {
            self.remove_waiting(0);
        }
        true
    }

    /// Like [`Writer::step`], for experiments. `None` if nothing moved.
    pub(crate) fn make_move(&mut self) -> Option<Move> {
        let waiting = self.mover.schedule.front()?;
        self.move_front(waiting, self.table.store.cell(waiting.cell).0)
    }

    /// Looks at up to `lines` more cache lines and removes the entries that `keep` refuses; says
    /// whether the pass is complete. A complete pass has shown `keep` every entry that was there
    /// throughout, provided that the steps made meanwhile used the same `keep`.
    ///
    /// `removed` hears of each removal: a refused entry stays if its value has just been replaced.
    pub(crate) fn sweep(
        &mut self,
        sweep: &mut Sweep,
        lines: usize,
        mut keep: impl FnMut(u64, u16) -> bool,
        mut removed: impl FnMut(u64, u16),
    ) -> bool {
        let table = self.table;
        for _ in 0..lines {
            let Some(&touched) = self.mover.touched.get(sweep.line / 64) else {
                for position in (0..self.queue_len()).rev() {
                    let Some(cell) = self.mover.schedule.cell_at(position) else {
                        continue;
                    };
                    let (key, value) = table.store.cell(cell);
                    let key = table.geometry.unmix(key);
                    if !keep(key, value) {
                        self.remove_waiting(position);
                        removed(key, value);
                    }
                }
                return true;
            };
            let ahead = touched >> (sweep.line % 64);
            if ahead == 0 {
                sweep.line = (sweep.line + 1).next_multiple_of(64);
                continue;
            }
            let line = sweep.line + ahead.trailing_zeros() as usize;
            let mut left = 0;
            for index in line * LINE..(line + 1) * LINE {
                let word = table.store.word(index);
                if word == 0 {
                    continue;
                }
                let mixed = table.geometry.occupant(index, word);
                let key = table.geometry.unmix(mixed);
                if !keep(key, word as u16) && table.store.replace_word(index, word, 0) {
                    self.forget(mixed, table.geometry.way_of(index));
                    removed(key, word as u16);
                } else {
                    left += 1;
                }
            }
            if left == 0 {
                self.mover.touched[line / 64] &= !(1 << (line % 64));
            }
            sweep.line = line + 1;
        }
        false
    }

    /// Writes to each slot; empty unless eviction goes by wear.
    #[cfg(test)]
    pub(super) fn wear(&self) -> &[u16] {
        &self.mover.wear
    }

    fn move_front(&mut self, waiting: Waiting, key: Mixed) -> Option<Move> {
        let (store, geometry) = (&self.table.store, &self.table.geometry);
        let (mut places, mut occupants) = ([Place::default(); MAX_WAYS], [(0, 0); MAX_WAYS]);
        let mut empty = 0u32;
        for (way, place) in geometry.places(key).enumerate().take(MAX_WAYS) {
            places[way] = place;
            occupants[way] = self.occupant(place.index);
            empty |= u32::from(occupants[way].1 == 0) << way;
        }
        let way = self.choose_way(&places, empty, waiting.from) % MAX_WAYS;
        let (place, (index, word)) = (places[way], occupants[way]);
        let victim = (word != 0).then(|| {
            let key = geometry.occupant(index, word);
            self.prefetch(key);
            Victim {
                key,
                index,
                word,
                cell: self.take_cell(),
            }
        });

        let moved = store.place(waiting.cell, place, victim.as_ref());
        if moved {
            let mover = &mut *self.mover;
            mover.schedule.remove(0);
            self.table.hints.redirect(key, waiting.hinted_way(), way);
            if let Some(victim) = victim {
                mover.schedule.push(Waiting {
                    cell: victim.cell,
                    age: waiting.age.saturating_add(1),
                    from: Some(way as u8),
                });
            }
            mover.touched[place.index / LINE / 64] |= 1 << (place.index / LINE % 64);
            if let Some(wear) = mover.wear.get_mut(place.index >> geometry.spread) {
                *wear = wear.wrapping_add(1);
            }
        } else if let Some(victim) = victim {
            self.mover.schedule.free_cell(victim.cell);
        }
        store.set_span(self.mover.schedule.span());
        moved.then_some(Move {
            age: waiting.age,
            slot: place.index >> geometry.spread,
            evicted: word != 0,
        })
    }

    /// `empty` has a bit for each way whose slot is free.
    fn choose_way(&mut self, places: &[Place; MAX_WAYS], empty: u32, from: Option<u8>) -> usize {
        let (geometry, mover) = (&self.table.geometry, &mut *self.mover);
        if !mover.wear.is_empty() {
            let wear = |way: usize| mover.wear[places[way].index >> geometry.spread];
            // Counters wrap, so they are compared by their distance from the first.
            let rank = |way: &usize| {
                (
                    empty >> way & 1 == 0,
                    wear(*way).wrapping_sub(wear(0)) as i16,
                )
            };
            // Ties fall at random, as in the paper.
            let first = ((mover.random.u64(..) >> 32) as usize * geometry.ways) >> 32;
            return (first..geometry.ways)
                .chain(0..first)
                .min_by_key(rank)
                .unwrap_or(0);
        }
        if empty != 0 {
            return empty.trailing_zeros() as usize;
        }
        let choices = (geometry.ways - usize::from(from.is_some())) as u64;
        let choice = (((mover.random.u64(..) >> 32) * choices) >> 32) as usize;
        choice + usize::from(from.is_some_and(|from| choice >= from.into()))
    }

    /// The index and contents of the word that occupies `index`'s slot; zero contents if none does.
    #[inline(always)]
    fn occupant(&self, index: usize) -> (usize, u64) {
        let (store, spread) = (&self.table.store, self.table.geometry.spread);
        if spread == 0 {
            return (index, store.word(index));
        }
        let first = index >> spread << spread;
        (first..first + (1 << spread))
            .map(|index| (index, store.word(index)))
            .find(|(_, word)| *word != 0)
            .unwrap_or((index, 0))
    }

    fn seat_of(&self, key: Mixed) -> Option<(Seat, u16)> {
        let Table {
            store,
            geometry,
            simd,
            ..
        } = self.table;
        let hints = self.table.hints.words();
        if !hints::guess(hints::word(hints, hints::home(hints, key)), key).0 {
            return None;
        }
        if let Some((place, word)) = store.in_slots(geometry.places(key)) {
            return Some((Seat::Slot(place), word as u16));
        }
        let (cell, value) =
            store.in_cells(key, |cells, word| kernels::position(*simd, cells, word))?;
        Some((Seat::Cell(cell), value))
    }

    fn prefetch(&self, key: Mixed) {
        let hints = self.table.hints.words();
        kernels::prefetch(hints, hints::home(hints, key));
        for place in self.table.geometry.places(key) {
            kernels::prefetch(&self.table.store.slots, place.index);
        }
    }

    fn take_cell(&mut self) -> usize {
        let cell = self.mover.schedule.take_cell();
        self.table.store.set_span(self.mover.schedule.span());
        cell
    }

    fn remove_waiting(&mut self, position: usize) {
        if let Some(waiting) = self.mover.schedule.remove(position) {
            let (key, _) = self.table.store.cell(waiting.cell);
            self.table.store.clear_cell(waiting.cell);
            self.table.store.set_span(self.mover.schedule.span());
            self.forget(key, waiting.hinted_way());
        }
    }

    /// For a key that has left its slot or cell.
    fn forget(&mut self, key: Mixed, way: usize) {
        self.table.hints.remove(key, way);
        self.table
            .len
            .store(self.table.len() - 1, Ordering::Relaxed);
    }
}

impl fmt::Debug for Writer<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Writer")
            .field("queue_len", &self.queue_len())
            .finish_non_exhaustive()
    }
}
