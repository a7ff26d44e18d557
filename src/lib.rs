//! Guira is a userspace Ethernet switch whose work per frame has a fixed bound.
//!
//! A program embeds the whole of it through [`switch`]. The structures behind it are usable alone: the
//! [`cuckoo`] table, the multicast [`mask`], and the [`sketch`] that compares two tables.
//!
//! The default feature, `cli`, adds the `guira` command with its control socket, metrics, benchmarks
//! and reports. A program that wants none of those sets `default-features = false`.
#![cfg_attr(
    not(feature = "cli"),
    allow(
        dead_code,
        unused_imports,
        reason = "the lower layers also hold what only the command uses"
    )
)]

mod bridge;
mod capture;
#[cfg(feature = "cli")]
mod cli;
mod config;
mod counters;
pub mod cuckoo;
mod engine;
mod frame;
mod hash;
mod history;
#[cfg(feature = "cli")]
mod lab;
pub mod mask;
#[cfg(feature = "cli")]
mod mgmt;
mod pages;
mod port;
mod protocol;
mod queue;
#[cfg(feature = "cli")]
mod report;
mod simd;
pub mod sketch;
pub mod switch;
mod sync;
mod sys;
mod telemetry;
#[cfg(test)]
mod testing;

#[cfg(feature = "cli")]
pub use cli::run_command;
pub use frame::{Mac, ParseMacError};
#[cfg(fuzzing)]
pub use {
    bridge::fuzzing as fuzz_snooping, capture::fuzzing as fuzz_capture,
    config::fuzzing as fuzz_config, frame::fuzzing as fuzz_offload, mgmt::fuzzing as fuzz_control,
    port::fuzzing as fuzz_peer, port::vxlan::fuzzing as fuzz_vxlan,
    protocol::fuzzing as fuzz_protocol, sys::fuzzing as fuzz_netlink,
};
