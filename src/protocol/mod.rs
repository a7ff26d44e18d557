//! Control protocols, as pure state machines: a frame, a link event or a deadline in; actions out.
//!
//! None has a socket or a clock. [`Protocols`] steps those that act on ports, and [`evpn`] keeps the
//! table in line with a routing daemon.

mod action;
mod bond;
mod bpdu_guard;
mod dispatch;
mod election;
pub(crate) mod evpn;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod link;
mod querier;
mod stp;
#[cfg(test)]
mod tests;
mod timer;

pub(crate) use bond::BondStatus;
pub(crate) use dispatch::Protocols;
pub(crate) use link::Link;
pub(crate) use stp::{Role, TreeStatus};
