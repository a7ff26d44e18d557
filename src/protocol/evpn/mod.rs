//! EVPN through FRR: keeping the table and the kernel devices that FRR watches in line, both ways.
//!
//! News from either side only marks a station. What is done about it follows from how both sides are
//! then, so news may come twice, and after any is lost it is enough to mark them all.

mod bindings;
mod machine;
mod segment;

#[cfg(test)]
mod tests;

pub(crate) use bindings::{BindingAction, Bindings, KernelBinding};
pub(crate) use machine::{Action, Evpn, KernelEntry, Zebra};
pub(crate) use segment::{Side, Vni};
