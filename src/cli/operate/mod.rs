//! The commands that talk to a running switch.

pub(super) mod capture;
mod commands;
mod control;
mod events;
pub(super) mod top;

pub(super) use commands::{Arguments, Fdb, Port, Show, fdb, port, reload, show};
pub(super) use control::Control;
