//! The one place that changes a switch's ports and rules.
//!
//! Starting, `port add`, `port del` and a reload all make a new layout, and apply it in `apply`. What
//! devices report is handled in `links`. One lock puts these changes in order, and covers nothing else.

mod apply;
mod links;
mod state;

pub(super) use apply::SuppliedDevices;
pub(super) use state::{DeviceInbox, DeviceReport, Manager};
