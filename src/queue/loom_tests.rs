//! The queue under loom, which also reports any two accesses to a value that are not ordered.

use std::iter;
use std::sync::Arc;

use super::Queue;
use crate::sync::model::{Limits, check, race};

const LIMITS: Limits = Limits {
    preemptions: 2,
    atomics: 4,
};

/// Returns the values that fitted.
fn push(queue: &Queue<u32>, values: &[u32]) -> Vec<u32> {
    let values = values.iter().copied();
    values.filter(|value| queue.push(*value)).collect()
}

fn pop(queue: &Queue<u32>, attempts: usize) -> Vec<u32> {
    (0..attempts).filter_map(|_| queue.pop()).collect()
}

fn sorted(parts: &[Vec<u32>]) -> Vec<u32> {
    let mut all = parts.concat();
    all.sort_unstable();
    all
}

#[test]
fn two_producers_and_a_consumer_lose_and_repeat_nothing() {
    check(LIMITS, || {
        let queue = Arc::new(Queue::new(2));
        let inner = queue.clone();
        let ((first, second), mut popped) = race(
            &queue,
            move |_| race(&inner, |q| push(q, &[1, 2]), |q| push(q, &[3])),
            |queue| pop(queue, 2),
        );
        popped.extend(iter::from_fn(|| queue.pop()));
        assert!(popped.len() >= 2);
        assert!(popped.iter().filter(|value| **value != 3).eq(&first));
        assert_eq!(sorted(&[popped]), sorted(&[first, second]));
    });
}

#[test]
fn two_consumers_share_the_values_while_the_ring_wraps() {
    check(LIMITS, || {
        let queue = Arc::new(Queue::new(2));
        let (waiting, inner) = (push(&queue, &[1, 2]), queue.clone());
        let ((first, second), pushed) = race(
            &queue,
            move |_| race(&inner, |q| pop(q, 2), |q| pop(q, 1)),
            |queue| push(queue, &[3, 4]),
        );
        assert!(first.is_sorted());
        let left = pop(&queue, 2);
        assert_eq!(sorted(&[first, second, left]), [waiting, pushed].concat());
    });
}
