//! Which frames are copied to a monitor.

use std::path::PathBuf;

use super::port_set::PortSet;
use crate::frame::{FrameSet, PortId, Vlan};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mirror {
    /// The ports whose frames are copied; `None` is all.
    pub(crate) ports: Option<Vec<PortId>>,
    /// The VLANs whose frames are copied, ascending; `None` is all.
    pub(crate) vlans: Option<Vec<Vlan>>,
    pub(crate) inbound: bool,
    pub(crate) outbound: bool,
    pub(crate) target: MirrorTarget,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum MirrorTarget {
    /// This port then takes no part in switching.
    Port(PortId),
    File(PathBuf),
    /// The target port has been removed.
    Nowhere,
}

impl Mirror {
    pub(crate) const LIMIT: usize = 8;

    /// Gives each port the number that `renumber` says; one that gets none is left out.
    pub(crate) fn renumber(&mut self, renumber: impl Fn(PortId) -> Option<PortId>) {
        if let Some(ports) = &mut self.ports {
            *ports = ports.iter().copied().filter_map(&renumber).collect();
        }
        if let MirrorTarget::Port(port) = self.target {
            self.target = renumber(port).map_or(MirrorTarget::Nowhere, MirrorTarget::Port);
        }
    }
}

/// A mirror in the form that the data path reads.
pub(super) struct MirrorRule {
    pub(super) inbound: PortSet,
    pub(super) outbound: PortSet,
    pub(super) vlans: Option<Vec<Vlan>>,
    pub(super) port: Option<PortId>,
}

impl MirrorRule {
    pub(super) fn new(mirror: &Mirror, ports: usize) -> MirrorRule {
        let port = match mirror.target {
            MirrorTarget::Port(port) => Some(port),
            _ => None,
        };
        let chosen = |wanted: bool| {
            let is_chosen = |id: &PortId| {
                wanted
                    && Some(*id) != port
                    && mirror.ports.as_ref().is_none_or(|ports| ports.contains(id))
            };
            (0..ports as u16).map(PortId).filter(is_chosen).collect()
        };
        MirrorRule {
            inbound: chosen(mirror.inbound),
            outbound: chosen(mirror.outbound),
            vlans: mirror.vlans.clone(),
            port,
        }
    }
}

/// The frames of a batch that one mirror takes. Each is in at most one of the three.
#[derive(Default)]
pub(crate) struct Mirrored {
    /// The target port; `None` for a file.
    pub(crate) port: Option<PortId>,
    pub(crate) as_they_came: FrameSet,
    pub(crate) tagged: FrameSet,
    pub(crate) untagged: FrameSet,
}

impl Mirrored {
    pub(crate) fn all(&self) -> FrameSet {
        self.as_they_came | self.tagged | self.untagged
    }
}
