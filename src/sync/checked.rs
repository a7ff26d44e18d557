//! The shared types of the loom build. During a race, every access to them goes through loom.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};
use std::sync::{PoisonError, TryLockError, TryLockResult};

pub(crate) use loom::cell::UnsafeCell;

use super::model::{self, StandIn};

pub(crate) type AtomicBool = Atomic<bool>;
pub(crate) type AtomicI64 = Atomic<i64>;
pub(crate) type AtomicU16 = Atomic<u16>;
pub(crate) type AtomicU64 = Atomic<u64>;
pub(crate) type AtomicUsize = Atomic<usize>;

/// A value that fits a word.
pub(crate) trait Bits: Copy {
    fn to_bits(self) -> u64;
    fn from_bits(bits: u64) -> Self;
}

macro_rules! integer_bits {
    ($($integer:ty),*) => {$(
        impl Bits for $integer {
            fn to_bits(self) -> u64 {
                self as u64
            }
            fn from_bits(bits: u64) -> Self {
                bits as Self
            }
        }
    )*};
}

integer_bits!(i64, u16, u64, usize);

impl Bits for bool {
    fn to_bits(self) -> u64 {
        self.into()
    }
    fn from_bits(bits: u64) -> bool {
        bits != 0
    }
}

/// A word that holds the latest value written.
#[derive(Default)]
pub(crate) struct Atomic<T>(std::sync::atomic::AtomicU64, PhantomData<T>);

impl<T: Bits> Atomic<T> {
    pub(crate) fn new(value: T) -> Atomic<T> {
        Atomic(value.to_bits().into(), PhantomData)
    }

    fn latest(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn stand_in(&self) -> Option<StandIn> {
        model::stand_in(self.0.as_ptr().addr(), self.latest())
    }

    pub(crate) fn load(&self, order: Ordering) -> T {
        T::from_bits(match self.stand_in() {
            Some(StandIn { atomic, base }) => atomic.load(order).wrapping_add(base),
            None => self.latest(),
        })
    }

    pub(crate) fn store(&self, value: T, order: Ordering) {
        if let Some(StandIn { atomic, base }) = self.stand_in() {
            atomic.store(value.to_bits().wrapping_sub(base), order);
        }
        self.0.store(value.to_bits(), Relaxed);
    }

    pub(crate) fn compare_exchange(
        &self,
        old: T,
        new: T,
        success: Ordering,
        failure: Ordering,
    ) -> Result<T, T> {
        let Some(StandIn { atomic, base }) = self.stand_in() else {
            let result = (self.0).compare_exchange(old.to_bits(), new.to_bits(), Relaxed, Relaxed);
            return result.map(T::from_bits).map_err(T::from_bits);
        };
        let held = |value: T| value.to_bits().wrapping_sub(base);
        match atomic.compare_exchange(held(old), held(new), success, failure) {
            Ok(_) => {
                self.0.store(new.to_bits(), Relaxed);
                Ok(old)
            }
            Err(found) => Err(T::from_bits(found.wrapping_add(base))),
        }
    }

    /// Any other read-modify-write. An attempt that fails orders nothing, so it hides no fault.
    fn modify(&self, order: Ordering, change: impl Fn(u64) -> u64) -> T {
        let mut old = T::from_bits(self.latest());
        loop {
            match self.compare_exchange(old, T::from_bits(change(old.to_bits())), order, Relaxed) {
                Ok(old) => return old,
                Err(found) => old = found,
            }
        }
    }

    pub(crate) fn swap(&self, value: T, order: Ordering) -> T {
        self.modify(order, |_| value.to_bits())
    }

    pub(crate) fn fetch_add(&self, value: T, order: Ordering) -> T {
        self.modify(order, |old| old.wrapping_add(value.to_bits()))
    }

    pub(crate) fn fetch_sub(&self, value: T, order: Ordering) -> T {
        self.modify(order, |old| old.wrapping_sub(value.to_bits()))
    }

    pub(crate) fn fetch_max(&self, value: T, order: Ordering) -> T {
        self.modify(order, |old| old.max(value.to_bits()))
    }

    pub(crate) fn fetch_or(&self, value: T, order: Ordering) -> T {
        self.modify(order, |old| old | value.to_bits())
    }

    pub(crate) fn fetch_and(&self, value: T, order: Ordering) -> T {
        self.modify(order, |old| old & value.to_bits())
    }
}

pub(crate) fn fence(order: Ordering) {
    if model::is_racing() {
        loom::sync::atomic::fence(order);
    }
}

/// A mutex that is only ever tried. Loom's own blocks a thread that is about to try it when another
/// takes it, and so skips many of the cases in which the attempt fails.
#[derive(Default)]
pub(crate) struct Mutex<T> {
    held: AtomicBool,
    data: std::sync::Mutex<T>,
}

pub(crate) struct MutexGuard<'a, T> {
    // Fields drop in this order, so the data is free before another thread can be scheduled.
    data: std::sync::MutexGuard<'a, T>,
    _held: Held<'a>,
}

struct Held<'a>(&'a AtomicBool);

impl<T> Mutex<T> {
    pub(crate) fn new(data: T) -> Mutex<T> {
        Mutex {
            held: AtomicBool::new(false),
            data: data.into(),
        }
    }

    pub(crate) fn try_lock(&self) -> TryLockResult<MutexGuard<'_, T>> {
        let taken = self.held.compare_exchange(false, true, Acquire, Relaxed);
        taken.map_err(|_| TryLockError::WouldBlock)?;
        Ok(MutexGuard {
            data: self.data.lock().unwrap_or_else(PoisonError::into_inner),
            _held: Held(&self.held),
        })
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.store(false, Release);
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.data
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.data
    }
}
