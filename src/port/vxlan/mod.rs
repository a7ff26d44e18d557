//! VXLAN ports (RFC 7348), over the kernel's UDP sockets. A port is one VNI, and has no interface.

mod device;
mod encapsulators;
mod offload;
mod published;
mod receive;
mod send;
mod tunnel;
mod underlay;

pub(crate) use device::VxlanDevice;
pub(crate) use tunnel::{Tunnel, TunnelStatus, VxlanSettings};
pub(super) use underlay::Underlays;
