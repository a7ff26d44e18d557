//! Guira is a userspace Ethernet switch whose work per frame has a fixed bound.

mod bridge;
mod capture;
mod config;
pub mod cuckoo;
mod frame;
mod hash;
pub mod mask;
mod pages;
mod simd;
#[cfg(test)]
mod testing;
mod lab;

pub use frame::{Mac, ParseMacError};
