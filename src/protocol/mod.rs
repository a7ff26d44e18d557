//! Control protocols, as pure state machines: a frame, a link event or a deadline in; actions out.
//!
//! None has a socket or a clock. [`Protocols`] steps those that act on ports, and [`evpn`] keeps the
//! table in line with a routing daemon.

mod action;
mod bpdu_guard;
mod dispatch;
pub(crate) mod evpn;
mod querier;

pub(crate) use dispatch::Protocols;
