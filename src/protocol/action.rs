//! What a protocol can ask of the bridge, besides port states and frames to send.

use crate::bridge::Notice;
use crate::frame::PortId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Notify(Notice),
    /// Forget the port's stations.
    Flush(PortId),
    /// Multicast listeners and routers may be behind other ports now.
    TopologyChanged,
}
