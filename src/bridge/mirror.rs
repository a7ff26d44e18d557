//! Which frames are copied to a monitor.

use std::path::PathBuf;

use super::ports::PortSet;
use crate::frame::{PortId, Vlan};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mirror {
    /// `None` is all, here and for `vlans`, which ascend.
    pub(crate) ports: Option<Vec<PortId>>,
    pub(crate) vlans: Option<Vec<Vlan>>,
    pub(crate) inbound: bool,
    pub(crate) outbound: bool,
    pub(crate) target: MirrorTarget,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum MirrorTarget {
    /// It then takes no part in switching.
    Port(PortId),
    File(PathBuf),
    /// Its port has been removed.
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
    /// `None` for a file.
    pub(crate) port: Option<PortId>,
    pub(crate) as_they_came: u64,
    pub(crate) tagged: u64,
    pub(crate) untagged: u64,
}

impl Mirrored {
    pub(crate) fn all(&self) -> u64 {
        self.as_they_came | self.tagged | self.untagged
    }
}
