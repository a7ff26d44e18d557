//! What it takes to get from one layout to another. Everything here is pure.
//!
//! Every settings struct is destructured whole, so a new key does not compile until somebody has said
//! what changing it on a running switch does.

use std::collections::HashSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use super::layout::Layout;
use crate::bridge::{MulticastSettings, NeighbourSettings, PortSettings, Settings, StaticEntry};
use crate::cuckoo::Options;
use crate::frame::{Mac, PortId, Vlan};
use crate::port::PortSpec;

/// Whatever else it lists, applying a plan gives the workers new rules and reconfigures the protocols.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Plan {
    pub(super) added: Vec<PortId>,
    pub(super) removed: Vec<PortId>,
    /// The ports that stay and differ in any way. Each of the next three lists is about ports that stay.
    pub(super) changed: Vec<PortId>,
    /// The ports that need a new device.
    pub(super) reopened: Vec<PortId>,
    /// The ports whose stations were learned under rules that no longer hold.
    pub(super) flushed: Vec<PortId>,
    pub(super) storm_control_reset: Vec<PortId>,
    pub(super) changes_ageing: bool,
    /// Whether some memberships may be on ports or in VLANs where the new layout allows none.
    pub(super) prunes_groups: bool,
    pub(super) stops_suppression: bool,
    pub(super) changes_sflow: bool,
    pub(super) statics_removed: Vec<(Vlan, Mac)>,
    pub(super) statics_added: Vec<StaticEntry>,
}

/// The first key that differs among those which give the shared memory its shape.
fn restart_key(old: &Layout, new: &Layout) -> Option<&'static str> {
    let Layout {
        settings,
        state,
        // `Plan::between` handles these.
        sflow: _,
        ports: _,
    } = new;
    let Settings {
        table:
            Options {
                slots,
                ways,
                max_load,
                queue_size,
                policy,
                eviction,
                seed,
                grows,
            },
        max_slots,
        refuses_on_full_queue,
        multicast:
            MulticastSettings {
                mask_bits,
                hash,
                max_groups,
                max_sources,
                // `Plan::between` handles this.
                snooping: _,
                // The rules or the protocols read these.
                exact: _,
                querier: _,
                querier_address: _,
                query_interval: _,
                leave_time: _,
            },
        neighbours:
            NeighbourSettings {
                most: max_neighbours,
                // `Plan::between` handles this.
                suppression: _,
                // The rules read this.
                ageing: _,
            },
        ops_per_packet: _,
        pass_reserved: _,
        guard_time: _,
        address: _,
        mirrors: _,
        verbatim: _,
        // `Plan::between` handles these.
        ageing: _,
        stp: _,
        ports: _,
        statics: _,
    } = settings;
    let (table, multicast) = (&old.settings.table, &old.settings.multicast);
    let keys = [
        (
            "table.slots",
            *slots == table.slots && *grows == table.grows,
        ),
        (
            "table.max_slots",
            !grows || *max_slots == old.settings.max_slots,
        ),
        ("table.ways", *ways == table.ways),
        ("table.max_load", *max_load == table.max_load),
        (
            "table.queue_size",
            *queue_size == table.queue_size
                && *refuses_on_full_queue == old.settings.refuses_on_full_queue,
        ),
        ("table.policy", *policy == table.policy),
        ("table.eviction", *eviction == table.eviction),
        ("table.seed", *seed == table.seed),
        ("multicast.mask_bits", *mask_bits == multicast.mask_bits),
        ("multicast.hash", *hash == multicast.hash),
        ("multicast.max_groups", *max_groups == multicast.max_groups),
        (
            "multicast.max_sources",
            *max_sources == multicast.max_sources,
        ),
        (
            "bridge.max_neighbours",
            *max_neighbours == old.settings.neighbours.most,
        ),
        ("[state]", *state == old.state),
    ];
    keys.into_iter().find(|(_, same)| !same).map(|(key, _)| key)
}

impl Plan {
    pub(super) fn between(old: &Layout, new: &Layout) -> Result<Plan> {
        if let Some(key) = restart_key(old, new) {
            return Err(Error::new(format!(
                "{key} cannot change while the switch runs; change it back, or restart"
            )));
        }
        let mut plan = Plan {
            changes_ageing: old.settings.ageing != new.settings.ageing,
            changes_sflow: old.sflow != new.sflow,
            stops_suppression: old.settings.neighbours.suppression
                && !new.settings.neighbours.suppression,
            ..Plan::default()
        };
        for id in (0..new.ports.len() as u16).map(PortId) {
            match (old.port(id), new.port(id)) {
                (None, Some(_)) => plan.added.push(id),
                (Some(_), None) => plan.removed.push(id),
                (Some(_), Some(_)) => plan.compare_port(id, old, new),
                (None, None) => {}
            }
        }
        let stops_snooping = old.settings.multicast.snooping && !new.settings.multicast.snooping;
        plan.prunes_groups = stops_snooping || !plan.flushed.is_empty() || !plan.removed.is_empty();
        plan.compare_statics(&old.settings.statics, &new.settings.statics);
        Ok(plan)
    }

    fn compare_port(&mut self, id: PortId, old: &Layout, new: &Layout) {
        let (was, is) = (
            &old.settings.ports[id.index()],
            &new.settings.ports[id.index()],
        );
        let PortSettings {
            // These decide which stations the port may have.
            ref vlans,
            learning,
            sticky,
            locked,
            // A VXLAN port's VLAN is part of what its device shows to FRR.
            overlay,
            storm_limit,
            // The rules or the protocols read these. A lower limit removes nothing.
            max_stations: _,
            flood: _,
            isolated: _,
            hairpin: _,
            bpdu_guard: _,
            groups: _,
            router: _,
            fast_leave: _,
            max_groups: _,
            max_neighbours: _,
            stp: _,
            bond: _,
            member_of: _,
            present: _,
        } = *is;
        let [(old_name, old_spec), (name, spec)] =
            [old, new].map(|layout| layout.port(id).map(|port| (&port.name, &port.spec)).unzip());
        // An interface gets a queue for control frames only when it is opened.
        let needs_control_queue = matches!(spec, Some(Some(PortSpec::Interface(..))))
            && new.settings.has_link_protocol(id)
            && !old.settings.has_link_protocol(id);
        let is_reopened = old_spec != spec
            || needs_control_queue
            || overlay && *vlans != was.vlans && spec.is_some_and(Option::is_some);
        let stops_switching = old.settings.switches(id) && !new.settings.switches(id);
        let binds_otherwise =
            (vlans, learning, sticky, locked) != (&was.vlans, was.learning, was.sticky, was.locked);
        for (list, includes) in [
            (
                &mut self.changed,
                is_reopened || old_name != name || was != is,
            ),
            (&mut self.reopened, is_reopened),
            (&mut self.flushed, binds_otherwise || stops_switching),
            (
                &mut self.storm_control_reset,
                storm_limit != was.storm_limit,
            ),
        ] {
            list.extend(includes.then_some(id));
        }
    }

    /// The entries of a port that goes are flushed with it.
    fn compare_statics(&mut self, old: &[StaticEntry], new: &[StaticEntry]) {
        let staying: HashSet<_> = new
            .iter()
            .map(|entry| (entry.vlan, entry.address))
            .collect();
        let on_staying_ports = old
            .iter()
            .filter(|entry| !self.removed.contains(&entry.port));
        self.statics_removed = on_staying_ports
            .map(|entry| (entry.vlan, entry.address))
            .filter(|key| !staying.contains(key))
            .collect();
        let old: HashSet<_> = old.iter().collect();
        self.statics_added = new
            .iter()
            .filter(|entry| !old.contains(entry))
            .copied()
            .collect();
    }

    pub(super) fn report(&self, old: &Layout, new: &Layout) -> PortChanges {
        let names = |ids: &[PortId], layout: &Layout| {
            ids.iter()
                .filter_map(|id| Some(layout.port(*id)?.name.clone()))
                .collect()
        };
        PortChanges {
            added: names(&self.added, new),
            changed: names(&self.changed, new),
            removed: names(&self.removed, old),
            warnings: Vec::new(),
        }
    }
}

/// What a reload, or the adding of a port, did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortChanges {
    /// The names of the ports that are new.
    pub added: Vec<String>,
    /// The names of the ports whose keys changed.
    pub changed: Vec<String>,
    /// The names of the ports that are gone.
    pub removed: Vec<String>,
    /// Anything that the operator should know.
    pub warnings: Vec<String>,
}

impl fmt::Display for PortChanges {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists = [
            ("added", &self.added),
            ("changed", &self.changed),
            ("removed", &self.removed),
        ];
        let parts: Vec<_> = lists
            .iter()
            .filter(|(_, ports)| !ports.is_empty())
            .map(|(verb, ports)| format!("{verb} {}", ports.join(", ")))
            .collect();
        if parts.is_empty() {
            out.write_str("the ports are as they were")
        } else {
            out.write_str(&parts.join("; "))
        }
    }
}
