//! Bonds, after IEEE 802.1AX-2014, whose sections the comments cite.
//!
//! A bond is one aggregator with a fixed list of members. So there is nothing to wait for before a member
//! attaches, and the standard's mux machine comes down to a function of what the members have heard.

mod aggregator;
mod buckets;
mod member;
mod status;
#[cfg(test)]
mod tests;

pub(super) use aggregator::Bond;
pub(crate) use status::BondStatus;
