//! A place for one queue, which threads take it from and put it back in.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering};

/// Unlike `AtomicCell`, it is filled by a plain store. A swap would wait for every write to the peer's memory.
pub(super) struct Slot<Q>(AtomicPtr<Q>, PhantomData<Box<Q>>);

// SAFETY: the slot never lends its queue. It only moves it between threads.
unsafe impl<Q: Send> Sync for Slot<Q> {}

impl<Q> Default for Slot<Q> {
    fn default() -> Slot<Q> {
        Slot(AtomicPtr::default(), PhantomData)
    }
}

impl<Q> Slot<Q> {
    #[inline(always)]
    pub(super) fn take(&self) -> Option<Box<Q>> {
        let queue = self.0.swap(ptr::null_mut(), Ordering::Acquire);
        // SAFETY: the pointer came from `Box::into_raw`, and the swap has left no copy of it.
        (!queue.is_null()).then(|| unsafe { Box::from_raw(queue) })
    }

    /// The slot must be empty, or its queue is leaked.
    #[inline(always)]
    pub(super) fn put(&self, queue: Box<Q>) {
        self.0.store(Box::into_raw(queue), Ordering::Release);
    }
}

impl<Q> Drop for Slot<Q> {
    fn drop(&mut self) {
        self.take();
    }
}
