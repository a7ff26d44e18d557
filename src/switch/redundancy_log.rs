//! Log lines for changes in spanning tree and in bonds.
//!
//! A notice only names what has changed, and the line says how that is now. So however fast a neighbour
//! makes a port change, the port gets one line for each look.

use std::collections::HashSet;

use tracing::{info, warn};

use super::shared::Shared;
use crate::bridge::Notice;

pub(super) fn write(changes: &HashSet<Notice>, shared: &Shared) {
    if changes.is_empty() {
        return;
    }
    let snapshot = shared.snapshot();
    let has_changed = |name: &str, notice: fn(_) -> Notice| {
        snapshot
            .layout
            .find(name)
            .is_ok_and(|port| changes.contains(&notice(port)))
    };
    for bond in shared.bonds() {
        for member in bond
            .members
            .iter()
            .filter(|member| has_changed(&member.name, Notice::Member))
        {
            info!(
                label = "bond",
                "{} in {} is {}: {}", member.name, bond.name, member.state, member.reason
            );
        }
        if has_changed(&bond.name, Notice::Bond) {
            let state = if bond.up { "up" } else { "down" };
            info!(
                label = "port",
                "{}: {state}, with {} of {} members",
                bond.name,
                bond.in_use(),
                bond.members.len()
            );
        }
    }
    let tree = shared.tree();
    if changes.contains(&Notice::Root) {
        match &tree.root_port {
            Some(port) => info!(label = "stp", "the root is {}, through {port}", tree.root),
            None => info!(label = "stp", "this switch, {}, is the root", tree.bridge),
        }
    }
    for port in tree
        .ports
        .iter()
        .filter(|port| has_changed(&port.name, Notice::Role))
    {
        let line = format!(
            "{} is {} and {}: {}",
            port.name, port.role, port.state, port.reason
        );
        if port.inconsistent {
            warn!("{line}");
        } else {
            info!(label = "stp", "{line}");
        }
    }
    if changes.contains(&Notice::TopologyChange) {
        info!(label = "stp", "topology change {}", tree.topology_changes);
    }
}
