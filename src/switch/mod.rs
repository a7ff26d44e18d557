//! A whole switch, for a program to embed. The `guira` command is built on the same.
//!
//! A [`Builder`] takes a [`Config`] and any ports of the program's own, and starts a [`Switch`]. Its
//! [`Handle`] reads statistics and events, edits the table, and changes the ports. The switch logs
//! through the `tracing` crate.
//!
//! ```
//! use std::time::Duration;
//!
//! use guira::switch::device::MemoryDevice;
//! use guira::switch::{Config, Switch};
//!
//! let (a, left) = MemoryDevice::pair()?;
//! let (b, right) = MemoryDevice::pair()?;
//! let config = Config::from_toml("table.slots = 4096")?;
//! let switch = Switch::builder(config).device("a", a).device("b", b).start()?;
//!
//! let broadcast = [&[0xff; 6][..], &[2, 0, 0, 0, 0, 1], &[0x88, 0xb5]].concat();
//! assert!(left.send(&broadcast));
//! assert_eq!(right.recv_timeout(Duration::from_secs(20)), Some(broadcast));
//! assert_eq!(switch.stop()?.flooded, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod builder;
mod config;
mod dry_run;
mod error;
mod events;
mod evpn;
mod fdb_sketch;
mod handle;
mod in_force;
mod layout;
mod log;
mod manager;
mod mirrors;
mod monitor;
mod neighbours;
mod observe;
mod plan;
mod port;
mod redundancy_log;
mod running;
mod sflow;
mod shared;
mod table;

#[cfg(test)]
mod tests;

/// What a kind of port implements, and the one built-in kind that a program makes itself.
///
/// A [`Device`](device::Device) opens into queues. Workers call those once a batch, through
/// [`Receive`](device::Receive) and [`Transmit`](device::Transmit). `examples/custom_port.rs` has a whole one.
pub mod device {
    pub use crate::frame::{Batch, Frame, FrameSet, Nanos, PortId};
    pub use crate::port::{
        Device, DeviceEvent, DeviceInfo, EventSender, Loss, MemoryDevice, MemoryLink, OpenError,
        OpenParams, PortError, Queues, Receive, RxStatus, Transmit,
    };
}

pub use builder::Builder;
pub(crate) use dry_run::dry_run;
pub use error::Error;
pub use events::{Event, Events};
pub use handle::Handle;
pub(crate) use in_force::PortVlans;
pub(crate) use neighbours::Neighbours;
pub(crate) use observe::ObserverId;
pub use plan::PortChanges;
pub use port::{PortCondition, PortStatus};
pub(crate) use running::Finished;
pub use running::Switch;
pub use table::{FdbEntry, FdbFilter};

pub use crate::config::Config;
pub use crate::port::PortCounters;
pub use crate::telemetry::{PortSummary, Summary};
