//! Guira is a userspace Ethernet switch whose work per frame has a fixed bound.

mod bridge;
pub mod cuckoo;
mod frame;
mod hash;

pub use frame::{Mac, ParseMacError};
