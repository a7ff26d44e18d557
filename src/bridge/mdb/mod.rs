//! The multicast table, kept by IGMP and MLD snooping after RFC 4541: who wants which group, and
//! where the routers are.
//!
//! Any worker reads the groups and masks. Changes wait in an inbox for whichever worker wins a
//! try-lock, and are made a few at a time. All memory is set aside at the start.

mod apply;
mod context;
mod groups;
mod inbox;
mod listeners;
mod members;
mod table;
mod timers;

pub(super) use context::SnoopContext;
pub(crate) use groups::Group;
pub(super) use listeners::Listeners;
pub(crate) use members::{Membership, Sources};
pub(crate) use table::{Mdb, MdbCursor};
