//! What the drivers on kernel interfaces share: finding one, following its link, and explaining errors.

mod error;
mod interface;
mod link_state;
mod monitor;

pub(super) use error::{Context, OsError, grant_capabilities, unknown_interface};
pub(crate) use interface::InterfaceName;
pub(super) use interface::{DriverQueues, Raised, find};
pub(super) use link_state::{LinkState, LinkTracker};
pub(super) use monitor::{LinkMonitor, Watch};
