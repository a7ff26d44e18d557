//! The `guira` command, run as users run it. One binary, so that it is linked once.

mod analyze;
mod bench;
mod bridge;
mod commands;
mod diff;
mod failures;
mod history;
mod pcap;
mod public_captures;
mod replay;
mod reports;
mod size;
mod snooping;
#[path = "../support/mod.rs"]
mod support;
