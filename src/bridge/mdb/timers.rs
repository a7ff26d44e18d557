//! Numbered timers in a binary heap, so that they end in order whatever their lengths.
//!
//! Starting or stopping one takes at most 17 swaps, and nothing allocates.

use crate::frame::Nanos;

const STOPPED: u32 = u32::MAX;

pub(super) struct Timers {
    /// The end and number of each running timer. No entry ends before its parent.
    heap: Vec<(Nanos, u32)>,
    /// For each timer, its position in the heap.
    positions: Box<[u32]>,
}

impl Timers {
    pub(super) fn new(count: usize) -> Timers {
        Timers {
            heap: Vec::with_capacity(count),
            positions: vec![STOPPED; count].into(),
        }
    }

    /// `None` for a timer that is stopped.
    pub(super) fn end(&self, timer: usize) -> Option<Nanos> {
        Some(self.heap.get(self.positions[timer] as usize)?.0)
    }

    /// The earliest end, and whose it is.
    pub(super) fn first(&self) -> Option<(Nanos, usize)> {
        self.heap
            .first()
            .map(|(end, timer)| (*end, *timer as usize))
    }

    /// Starts the timer, or moves its end.
    pub(super) fn start(&mut self, timer: usize, end: Nanos) {
        let entry = (end, timer as u32);
        if self.positions[timer] == STOPPED {
            self.positions[timer] = self.heap.len() as u32;
            self.heap.push(entry);
        }
        self.sift(self.positions[timer] as usize, entry);
    }

    pub(super) fn stop(&mut self, timer: usize) {
        let position = std::mem::replace(&mut self.positions[timer], STOPPED) as usize;
        if position < self.heap.len()
            && let Some(last) = self.heap.pop()
            && position < self.heap.len()
        {
            self.sift(position, last);
        }
    }

    /// Puts `entry` in the heap, moving it up or down from `position`, which it overwrites.
    fn sift(&mut self, mut position: usize, entry: (Nanos, u32)) {
        while position > 0 && entry.0 < self.heap[(position - 1) / 2].0 {
            let parent = (position - 1) / 2;
            self.put(position, self.heap[parent]);
            position = parent;
        }
        while let Some(child) = self
            .earlier_child(position)
            .filter(|child| self.heap[*child].0 < entry.0)
        {
            self.put(position, self.heap[child]);
            position = child;
        }
        self.put(position, entry);
    }

    fn earlier_child(&self, position: usize) -> Option<usize> {
        let children = 2 * position + 1..self.heap.len().min(2 * position + 3);
        children.min_by_key(|child| self.heap[*child].0)
    }

    fn put(&mut self, position: usize, entry: (Nanos, u32)) {
        self.heap[position] = entry;
        self.positions[entry.1 as usize] = position as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_timer_is_always_the_earliest() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut timers, mut ends) = (Timers::new(40), [Nanos::MAX; 40]);
        for _ in 0..50_000 {
            let timer = random.usize(..40);
            if random.bool() {
                ends[timer] = random.u64(..100);
                timers.start(timer, ends[timer]);
            } else {
                ends[timer] = Nanos::MAX;
                timers.stop(timer);
            }
            assert_eq!(
                std::array::from_fn(|timer| timers.end(timer).unwrap_or(Nanos::MAX)),
                ends
            );
            let first = timers.first().map_or(Nanos::MAX, |(_, timer)| ends[timer]);
            assert_eq!(Some(&first), ends.iter().min());
        }
    }
}
