//! What the drivers on kernel interfaces share: finding one, following its link, and explaining errors.

mod error;
mod host_stack;
mod interface;
mod kernel_drops;
mod link_state;
mod monitor;
mod numa;

pub(super) use error::{Context, OsError, grant_capabilities, unknown_interface};
pub(super) use host_stack::HostStack;
pub(crate) use interface::InterfaceName;
pub(super) use interface::{DriverQueues, Raised, find};
pub(super) use kernel_drops::{Growth, LateLosses, TxDrops};
pub(super) use link_state::{LinkState, LinkTracker};
pub(super) use monitor::{LinkMonitor, Watch};
pub(super) use numa::numa_warning;
