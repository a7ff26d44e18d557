//! A cuckoo hash table whose evictions wait in a bounded, searchable queue.

mod options;

pub use options::{Eviction, Options, ParseOptionError, Policy};
