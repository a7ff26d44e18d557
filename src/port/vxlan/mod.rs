//! VXLAN ports (RFC 7348), over the kernel's UDP sockets. A port has one VNI or one for each VLAN, and no interface.

mod device;
mod encapsulators;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod network;
mod offload;
mod published;
mod receive;
mod send;
mod tunnel;
mod underlay;

pub(crate) use device::VxlanDevice;
pub(crate) use network::Network;
pub(crate) use tunnel::{Tunnel, TunnelStatus, VxlanSettings};
pub(super) use underlay::Underlays;
