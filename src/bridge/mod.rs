//! Switching: learning, ageing and the verdict on each frame.
//!
//! There is no I/O and no clock here; time is an argument. All workers share one [`Fdb`] and one
//! set of [`Rules`], and each has its own [`Forwarder`].

mod counters;
mod edit;
mod entry;
mod fdb;
mod forwarder;
mod multicast;
mod rules;
mod settings;
mod verdict;

#[cfg(test)]
mod tests;

pub(crate) use counters::Counters;
pub(crate) use edit::{Edit, Selector};
pub(crate) use fdb::Fdb;
pub(crate) use forwarder::Forwarder;
pub(crate) use rules::Rules;
pub(crate) use settings::{PortSettings, Settings, StaticEntry};
pub(crate) use verdict::{DropReason, Flood, Learning, Verdict};
