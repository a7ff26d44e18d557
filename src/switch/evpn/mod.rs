//! Connecting the EVPN state machines to netlink and to the tables.

mod bindings;
mod networks;
mod stations;
mod thread;

pub(super) use thread::spawn;
