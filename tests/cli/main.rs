//! The `guira` command, run as users run it. One binary, so that it is linked once.

mod analyze;
mod bench;
mod bridge;
mod captures;
mod commands;
mod diff;
mod failures;
#[allow(dead_code, reason = "shared with the live tests")]
#[path = "../live/harness/frames.rs"]
mod frames;
mod history;
mod neighbours;
mod pcap;
mod public_captures;
mod released;
mod replay;
mod reports;
#[path = "../../src/frame/samples.rs"]
mod samples;
mod size;
mod snooping;
#[path = "../support/mod.rs"]
mod support;
