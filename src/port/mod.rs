//! Where frames come from and go to. Nothing here knows how they are switched.
//!
//! A [`PortSpec`] names a port, and its [`Device`] opens it. That gives receive queues and senders,
//! which the workers call once a batch. Each driver has a folder; `netdev` holds what the drivers on
//! kernel interfaces share, and `peer` what those share whose link is another program.

mod block;
mod bond;
mod buffer;
mod counters;
mod device;
mod dgram;
pub(crate) mod fan_out;
pub(crate) mod file;
mod finish;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod interface;
mod memif;
mod memory;
mod netdev;
pub(crate) mod pace;
mod packet;
mod peer;
mod queues;
pub(crate) mod replay;
mod socket;
mod spec;
mod spelling;
pub(crate) mod spool;
mod stream;
mod tap;
mod vhost;
pub(crate) mod vxlan;
mod xdp;

pub use counters::{Loss, PortCounters};
pub(crate) use device::PeerStatus;
pub use device::{Device, DeviceEvent, DeviceInfo, EventSender, OpenError, OpenParams, Queues};
pub(crate) use dgram::DgramSettings;
pub(crate) use finish::FinishOffloads;
pub(crate) use interface::Driver;
pub(crate) use memif::MemifSettings;
pub use memory::{MemoryDevice, MemoryLink};
pub(crate) use netdev::InterfaceName;
pub(crate) use peer::{Address, SocketSettings};
pub(crate) use queues::Detached;
pub use queues::{PortError, Receive, RxStatus, Transmit};
pub(crate) use spec::{Drivers, PortSpec};
pub(crate) use spelling::with_absolute_paths;
