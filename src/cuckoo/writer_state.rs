//! The state that passes from one writer to the next. Readers never see it.

use super::geometry::Geometry;
use super::options::{Eviction, Options};
use super::schedule::Schedule;

/// The number of words in a cache line, the unit in which sweeps skip empty space.
pub(super) const LINE_WORDS: usize = 8;

/// The queue order, random walk and counters that only the current writer may touch.
pub(super) struct WriterState {
    pub(super) schedule: Schedule,
    pub(super) random: fastrand::Rng,
    /// The writes to each slot, modulo 2^16. It is empty unless eviction is least-worn.
    pub(super) wear: Vec<u16>,
    /// One bit is set for each cache line that may hold an entry, so that a sweep's cost follows
    /// the entries and not the slots.
    pub(super) used_lines: Vec<u64>,
    /// While the table grows, the first line of the old array that may hold an entry.
    pub(super) next_old_line: usize,
}

impl WriterState {
    pub(super) fn new(
        options: &Options,
        last: &Geometry,
        cells: usize,
        random: fastrand::Rng,
    ) -> WriterState {
        let counters = if options.eviction == Eviction::LeastWorn {
            last.words().end >> last.slot_shift
        } else {
            0
        };
        let mut used_lines = vec![1; last.words().end.div_ceil(LINE_WORDS * 64)];
        // Writing the zeros makes the pages resident now, and not during a step.
        std::hint::black_box(&mut used_lines).fill(0);
        WriterState {
            schedule: Schedule::new(options.policy, cells),
            random,
            wear: vec![0; counters],
            used_lines,
            next_old_line: 0,
        }
    }

    /// Leaves out the wear counters, whose pages are touched only for the arrays in use.
    pub(super) fn bytes(&self) -> usize {
        self.schedule.bytes() + size_of_val(&*self.used_lines)
    }
}
