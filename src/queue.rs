//! A bounded queue for any number of producers and consumers, none of which ever waits.
//!
//! It is Dmitry Vyukov's ring, in which a slot's stamp says whose turn it is. Where that turn belongs
//! to a thread that has not finished, `crossbeam_queue::ArrayQueue` spins until it has, which lasts
//! as long as that thread is descheduled. This queue reports itself full or empty instead.
#![allow(unsafe_code)]

use crossbeam_utils::CachePadded;

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU64, UnsafeCell};

/// An attempt fails only because another thread's succeeded, so this many in a row are very rare.
const ATTEMPTS: usize = 64;

pub(crate) struct Queue<T> {
    /// The positions of the next pop and the next push. They never wrap.
    head: CachePadded<AtomicU64>,
    tail: CachePadded<AtomicU64>,
    slots: Box<[Slot<T>]>,
}

struct Slot<T> {
    /// The position that may be pushed here, or one more than the position that may be popped.
    stamp: AtomicU64,
    value: UnsafeCell<Option<T>>,
}

// SAFETY: a slot's value is reached only by the one thread that has claimed its position, and the
// stamp's release and acquire order that access after the one before it.
unsafe impl<T: Send> Sync for Queue<T> {}

impl<T> Queue<T> {
    /// `capacity` is rounded up to a power of two, and to at least two.
    pub(crate) fn new(capacity: usize) -> Queue<T> {
        // A model builds its queues anew for every interleaving, so they must be small.
        #[cfg(loom)]
        let capacity = capacity.min(8);
        let slot = |position| Slot {
            stamp: AtomicU64::new(position),
            value: UnsafeCell::new(None),
        };
        Queue {
            head: CachePadded::new(AtomicU64::new(0)),
            tail: CachePadded::new(AtomicU64::new(0)),
            slots: (0..capacity.next_power_of_two().max(2) as u64)
                .map(slot)
                .collect(),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// Pushes that are under way count already.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        let head = self.head.load(Relaxed);
        self.tail.load(Relaxed).saturating_sub(head) as usize
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns false, and drops `value`, if no slot is free.
    #[must_use]
    pub(crate) fn push(&self, value: T) -> bool {
        let Some((slot, position)) = self.claim(&self.tail, 0) else {
            return false;
        };
        // SAFETY: this thread has claimed the slot, and holds it until it advances the stamp.
        slot.value.with_mut(|held| unsafe { *held = Some(value) });
        slot.stamp.store(position + 1, Release);
        true
    }

    /// `None` if the queue is empty, or its oldest value is still being pushed.
    #[inline]
    pub(crate) fn pop(&self) -> Option<T> {
        let (slot, position) = self.claim(&self.head, 1)?;
        // SAFETY: this thread has claimed the slot, and holds it until it advances the stamp.
        let value = slot.value.with_mut(|held| unsafe { (*held).take() });
        slot.stamp
            .store(position + self.slots.len() as u64, Release);
        value
    }

    /// Takes the position at `cursor`, if its slot's stamp is `lead` ahead of that position.
    #[inline]
    fn claim(&self, cursor: &AtomicU64, lead: u64) -> Option<(&Slot<T>, u64)> {
        let mut position = cursor.load(Relaxed);
        for _ in 0..ATTEMPTS {
            let slot = self.slots.get(position as usize & (self.slots.len() - 1))?;
            if slot.stamp.load(Acquire) < position + lead {
                return None;
            }
            // A later stamp means that the cursor has moved on, and then this fails.
            match cursor.compare_exchange(position, position + 1, Relaxed, Relaxed) {
                Ok(_) => return Some((slot, position)),
                Err(current) => position = current,
            }
        }
        None
    }
}

#[cfg(all(test, loom))]
#[path = "queue/loom_tests.rs"]
mod loom_tests;

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn one_thread_sees_a_plain_bounded_queue() {
        let mut random = fastrand::Rng::with_seed(1);
        let (queue, mut plain) = (Queue::new(8), VecDeque::new());
        for value in 0..10_000 {
            if random.bool() {
                assert_eq!(queue.push(value), plain.len() < 8);
                plain.push_back(value);
                plain.truncate(8);
            } else {
                assert_eq!(queue.pop(), plain.pop_front());
            }
            assert_eq!(queue.len(), plain.len());
        }
    }

    #[test]
    fn a_thread_that_stops_halfway_makes_no_other_wait() {
        let queue = Queue::new(2);
        let (stalled_push, position) = queue.claim(&queue.tail, 0).unwrap();
        assert!(queue.push(1));
        assert_eq!(queue.pop(), None);

        stalled_push.stamp.store(position + 1, Release);
        queue.claim(&queue.head, 1).unwrap();
        assert_eq!(queue.pop(), Some(1));
        assert!(!queue.push(2));
    }
}
