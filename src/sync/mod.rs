//! The types through which workers share the table and the bridge.
//!
//! `cuckoo`, `queue` and `bridge` take them from here and nowhere else, so that a build with
//! `--cfg loom` can check every shared access.

#[cfg(all(test, loom))]
mod checked;
#[cfg(all(test, loom))]
pub(crate) mod model;
#[cfg(not(all(test, loom)))]
mod native;

pub(crate) use std::sync::atomic::Ordering;

#[cfg(all(test, loom))]
pub(crate) use checked::{
    AtomicBool, AtomicI64, AtomicU16, AtomicU64, AtomicUsize, Mutex, MutexGuard, UnsafeCell, fence,
};
#[cfg(not(all(test, loom)))]
pub(crate) use native::{
    AtomicBool, AtomicI64, AtomicU16, AtomicU64, AtomicUsize, Mutex, MutexGuard, UnsafeCell, fence,
};

/// Locks a mutex that no worker waits for. If its last holder panicked, the data is used as it is,
/// so that the switch can still be stopped and its interfaces put back.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
