//! Guira is a userspace Ethernet switch whose work per frame has a fixed bound.
//!
//! The switch is the `guira` command. The library offers the structures behind it, each usable
//! alone: the [`cuckoo`] table, the multicast [`mask`], and the [`sketch`] that compares two tables.

mod bridge;
mod capture;
mod cli;
mod config;
mod control;
pub mod cuckoo;
mod engine;
mod fabric;
mod frame;
mod hash;
mod history;
mod lab;
pub mod mask;
mod pages;
mod port;
mod report;
mod simd;
pub mod sketch;
mod sys;
mod telemetry;
#[cfg(test)]
mod testing;

pub use cli::run_command;
pub use frame::{Mac, ParseMacError};
