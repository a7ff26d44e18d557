//! The `guira` command, run as users run it. One binary, so that it is linked once.

mod commands;
mod failures;
mod pcap;
mod public_captures;
mod replay;
#[path = "../support/mod.rs"]
mod support;
