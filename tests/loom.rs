//! The modules that loom checks and those that they use, as a crate that builds in a fraction of the
//! library's time. It is empty without `--cfg loom`, which `tests/loom` passes.
#![cfg(loom)]
#![allow(
    dead_code,
    unused_imports,
    reason = "these modules also hold what only the upper layers use"
)]

#[path = "../src/bridge/mod.rs"]
mod bridge;
#[path = "../src/counters.rs"]
mod counters;
#[path = "../src/cuckoo/mod.rs"]
mod cuckoo;
#[path = "../src/frame/mod.rs"]
mod frame;
#[path = "../src/hash.rs"]
mod hash;
#[path = "../src/mask.rs"]
mod mask;
#[path = "../src/protocol/mod.rs"]
mod protocol;
#[path = "../src/queue.rs"]
mod queue;
#[path = "../src/simd.rs"]
mod simd;
#[path = "../src/sync/mod.rs"]
mod sync;
#[path = "../src/testing.rs"]
mod testing;

/// Stands in for the mappings, whose system calls would take most of each interleaving's time.
mod pages {
    use std::io;
    use std::ops::{Deref, Range};

    use crate::sync::AtomicU64;

    pub(crate) struct Pages(Box<[AtomicU64]>);

    impl Pages {
        pub(crate) fn zeroed(words: usize) -> io::Result<Pages> {
            Ok(Pages((0..words).map(|_| AtomicU64::new(0)).collect()))
        }

        pub(crate) fn reserved(words: usize) -> io::Result<Pages> {
            Pages::zeroed(words)
        }

        pub(crate) fn populate(&self, _: Range<usize>) {}

        /// The words are zero already, and stay readable.
        pub(crate) fn release(&self, _: Range<usize>) {}
    }

    impl Deref for Pages {
        type Target = [AtomicU64];

        fn deref(&self) -> &[AtomicU64] {
            &self.0
        }
    }
}
