//! The benchmark's ports under spanning tree, and as bonds.

use std::time::Duration;

use crate::bridge::{BondSettings, Lacp, MemberOf, PortState};
use crate::frame::PortId;
use crate::lab::LabError;
use crate::port::MemoryLink;
use crate::switch::{Config, Switch};

/// Makes each port a bond of `members` new ones, if that is any. LACP is off, since it adds nothing to a frame's way.
pub(super) fn make_bonds(config: &mut Config, members: usize) -> Result<(), LabError> {
    let bonds = if members == 0 { 0 } else { config.ports.len() };
    if bonds * (1 + members) >= PortId::LIMIT {
        return Err(LabError::new(format!(
            "the bonds and their members must be under {} ports; lower --ports or --members",
            PortId::LIMIT
        )));
    }
    config.ensure_ports(bonds * (1 + members));
    let ports = &mut config.bridge.ports;
    for (bond, id) in (0..bonds).zip((0..).map(PortId)) {
        ports[bond].bond = Some(BondSettings {
            lacp: Lacp::Off,
            ..BondSettings::default()
        });
        for position in 0..members {
            ports[bonds + bond * members + position].member_of =
                Some(MemberOf { bond: id, position });
        }
    }
    Ok(())
}

/// The far end of a port that spanning tree keeps blocked, because its BPDUs come back.
pub(super) struct Loop(pub(super) MemoryLink);

impl Loop {
    pub(super) const NAME: &str = "looped";

    pub(super) fn send_back(&self) {
        while let Some(frame) = self.0.recv_timeout(Duration::ZERO) {
            let _ = self.0.send(&frame);
        }
    }

    pub(super) fn check_is_blocked(&self, switch: &Switch) -> Result<(), LabError> {
        match switch
            .tree()
            .ports
            .iter()
            .find(|port| port.name == Loop::NAME)
        {
            Some(port) if port.state == PortState::Discarding => Ok(()),
            _ => Err(LabError::new(
                "spanning tree has not kept the looped port blocked; this is a fault in Guira, please report it",
            )),
        }
    }
}
