//! Switching: learning, ageing and the verdict on each frame.
//!
//! There is no I/O and no clock here; time is an argument. All workers share one [`Fdb`] and one
//! set of [`Rules`], and each has its own [`Forwarder`].

mod batch;
mod counters;
mod decide;
mod edit;
mod entry;
mod fdb;
mod feed;
mod forwarder;
mod guards;
mod journal;
mod mirror;
mod multicast;
mod notice;
mod overlay;
mod ports;
mod restore;
mod rules;
mod settings;
mod snooping;
mod verdict;
mod vlan;

#[cfg(test)]
mod tests;

pub(crate) use counters::{Counters, SnoopingCounters};
pub(crate) use edit::{Edit, Kinds, Selector, Station};
pub(crate) use entry::{key, station_of};
pub(crate) use fdb::Fdb;
pub(crate) use feed::Reader;
pub(crate) use forwarder::Forwarder;
pub(crate) use journal::{Change, ChangeKind, Journal};
pub(crate) use mirror::{Mirror, MirrorTarget};
pub(crate) use notice::Notice;
pub(crate) use overlay::Advertisement;
pub(crate) use restore::{Restored, Saved, Standing};
pub(crate) use rules::Rules;
pub(crate) use settings::{PortSettings, Settings, StaticEntry};
pub(crate) use snooping::Group;
pub(crate) use verdict::{DropReason, Flood, Learning, Verdict};
pub(crate) use vlan::{Retagging, VlanSettings};
