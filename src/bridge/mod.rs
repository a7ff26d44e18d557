//! Switching: learning, ageing, snooping and the verdict on each frame.
//!
//! There is no I/O and no clock here; time is an argument. All workers share one [`Bridge`] and one
//! set of [`Rules`], and each has its own [`Forwarder`].

mod batch;
mod bonds;
mod classify;
mod control;
mod counters;
mod egress;
mod egress_sets;
mod events;
mod fast_path;
mod fdb;
mod flaps;
mod forwarder;
#[cfg(any(all(test, not(loom)), fuzzing))]
pub mod fuzzing;
mod gate;
mod group_lists;
mod index;
mod mdb;
mod mirror;
mod multicast;
mod neighbours;
mod policer;
mod port_set;
mod port_states;
mod redundancy;
mod repeat;
mod rules;
mod settings;
mod shared;
mod verdict;
mod vlan;

#[cfg(test)]
mod tests;

pub(crate) use bonds::BUCKETS;
pub(crate) use control::{ControlFrame, Injection, Punt, PuntKind};
pub(crate) use counters::{
    Counters, FdbCounters, FlawCounters, MaskCounters, NeighbourCounters, SnoopingCounters,
};
pub(crate) use egress::{Egress, Retagging};
pub(crate) use events::{Change, ChangeKind, Event, Events, Notice};
pub(crate) use fdb::{
    Advertisement, Edit, Kinds, Restored, Saved, Selector, Standing, Station, key, station_of,
};
pub(crate) use forwarder::Forwarder;
pub(crate) use mdb::{Group, MdbCursor, Membership, Sources};
pub(crate) use mirror::{Mirror, MirrorTarget};
pub(crate) use neighbours::{Binding, BindingEdit, Trust};
pub(crate) use port_states::PortState;
pub(crate) use redundancy::{BondSettings, Lacp, MemberOf, StpPortSettings, StpSettings};
pub(crate) use rules::Rules;
pub(crate) use settings::{
    MulticastSettings, NeighbourSettings, PortSettings, Settings, StaticEntry, Verbatim,
};
pub(crate) use shared::Bridge;
pub(crate) use verdict::{DropReason, Flood, Learning, Verdict};
pub(crate) use vlan::{Translation, VlanSettings};
