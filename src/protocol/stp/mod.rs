//! Rapid spanning tree, after IEEE 802.1D-2004 clause 17, whose sections the comments cite.
//!
//! The standard's state machines run here until none has a step left, after each input. Its timers are
//! deadlines, so nothing ticks. `Port::announce` and `offers` say where this is stricter than the standard.

mod information;
mod offers;
mod port;
mod role;
mod status;
#[cfg(test)]
mod tests;
mod topology;
mod transitions;
mod transmit;
mod tree;

pub(crate) use role::Role;
pub(crate) use status::TreeStatus;
pub(super) use tree::SpanningTree;
