//! A value that a service thread replaces while workers read it, without a lock.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};

pub(super) struct Published<T>(ArcSwap<T>);

impl<T> Published<T> {
    pub(super) fn new(value: T) -> Published<T> {
        Published(ArcSwap::from_pointee(value))
    }

    /// A worker holds the guard for at most a batch.
    pub(super) fn get(&self) -> Guard<Arc<T>> {
        self.0.load()
    }

    pub(super) fn copy(&self) -> T
    where
        T: Clone,
    {
        T::clone(&self.get())
    }

    /// Waits for the readers of the old value, so that no worker has to free it.
    pub(super) fn set(&self, value: T) {
        let old = self.0.swap(Arc::new(value));
        while Arc::strong_count(&old) > 1 {
            std::thread::sleep(std::time::Duration::from_micros(50));
        }
    }
}
