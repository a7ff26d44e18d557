//! Running a model under loom.
//!
//! A bridge has far more atomics than loom can create for every interleaving. So they are plain
//! words while a model has one thread, and during a [`race`] each borrows one of loom's from a pool
//! at its first access. The pool is filled before the threads start, as loom requires.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use loom::sync::atomic::AtomicU64;
use loom::thread::{self, JoinHandle};

use crate::simd::Simd;

/// Loom's default stack is too small for a batch.
const STACK_SIZE: usize = 1 << 16;

/// How far a model is explored, and the room that it needs.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most times in one interleaving that a thread is stopped for another.
    pub(crate) preemptions: usize,
    /// The most atomics that one race touches. Each adds to the time of every interleaving.
    pub(crate) atomics: usize,
}

/// One of loom's atomics, standing in for a word. It starts at zero, so it holds the word's value
/// less `base`.
pub(super) struct StandIn {
    pub(super) atomic: Rc<AtomicU64>,
    pub(super) base: u64,
}

struct Pool {
    atomics: Vec<Rc<AtomicU64>>,
    /// For each atomic that is lent, the address of its word and that word's first value.
    lent: Vec<(usize, u64)>,
}

// Loom runs all of a model's threads on the test's own, so they share these.
thread_local! {
    static POOL: RefCell<Option<Pool>> = const { RefCell::new(None) };
    static POOL_SIZE: Cell<usize> = const { Cell::new(0) };
    static SWAPPED: Cell<bool> = const { Cell::new(false) };
}

/// Whether loom is to see accesses now. It cannot schedule a thread that is unwinding.
pub(super) fn is_racing() -> bool {
    POOL.with_borrow(Option::is_some) && !std::thread::panicking()
}

/// Returns the stand-in for the word at `address`, which now holds `value`, or `None` outside a race.
pub(super) fn stand_in(address: usize, value: u64) -> Option<StandIn> {
    POOL.with_borrow_mut(|pool| {
        let Pool { atomics, lent } = pool.as_mut().filter(|_| !std::thread::panicking())?;
        let known = lent.iter().position(|(word, _)| *word == address);
        let index = known.unwrap_or_else(|| {
            lent.push((address, value));
            lent.len() - 1
        });
        Some(StandIn {
            atomic: atomics.get(index).expect("too few `atomics`").clone(),
            base: lent[index].1,
        })
    })
}

/// The vector kernels read memory behind loom's back, so models take the portable path.
pub(crate) fn portable() -> Simd {
    Simd::available()[0]
}

fn spawn<T: Send + 'static>(run: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let builder = thread::Builder::new().stack_size(STACK_SIZE);
    builder.spawn(run).unwrap()
}

/// Runs `model` under every interleaving within `limits`.
pub(crate) fn check(limits: Limits, model: impl Fn() + Send + Sync + 'static) {
    let model = Arc::new(model);
    POOL_SIZE.set(limits.atomics);
    // Loom remembers only an atomic's last access, so a thread that loads and then stores hides its
    // conflict with an earlier reader. Letting each side start first makes up for that.
    for swapped in [false, true] {
        SWAPPED.set(swapped);
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(limits.preemptions);
        builder.max_branches = 10_000;
        let model = model.clone();
        builder.check(move || {
            let model = model.clone();
            spawn(move || model()).join().unwrap();
        });
    }
}

/// Runs two functions on `shared` at once, and returns their results. Either may hold a further race.
pub(crate) fn race<S, A, B>(
    shared: &Arc<S>,
    first: impl FnOnce(&S) -> A + Send + 'static,
    second: impl FnOnce(&S) -> B + Send + 'static,
) -> (A, B)
where
    S: Send + Sync + 'static,
    A: Send + 'static,
    B: Send + 'static,
{
    let is_outermost = !is_racing();
    if is_outermost {
        POOL.set(Some(Pool {
            atomics: (0..POOL_SIZE.get()).map(|_| Rc::default()).collect(),
            lent: Vec::new(),
        }));
    }
    let theirs = shared.clone();
    let results = if SWAPPED.get() {
        let thread = spawn(move || first(&theirs));
        let second = second(shared);
        (thread.join().unwrap(), second)
    } else {
        let thread = spawn(move || second(&theirs));
        (first(shared), thread.join().unwrap())
    };
    if is_outermost {
        POOL.set(None);
    }
    results
}
