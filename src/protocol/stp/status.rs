//! The tree as `guira show stp` gives it. Its JSON form is a contract: fields are only ever added.

use serde::{Deserialize, Serialize};

use super::port::{Info, Port};
use super::role::Role;
use super::tree::SpanningTree;
use crate::bridge::PortState;
use crate::frame::bpdu::Vector;
use crate::frame::{Nanos, PortId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TreeStatus {
    pub(crate) enabled: bool,
    pub(crate) bridge: String,
    pub(crate) root: String,
    pub(crate) root_port: Option<String>,
    pub(crate) root_cost: u32,
    /// The times in force, in seconds.
    pub(crate) hello_time: f64,
    pub(crate) max_age: f64,
    pub(crate) forward_delay: f64,
    pub(crate) topology_changes: u64,
    pub(crate) seconds_since_change: Option<f64>,
    pub(crate) ports: Vec<TreePortStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TreePortStatus {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) state: PortState,
    /// Why the port has that role and state, for a person to read.
    pub(crate) reason: String,
    pub(crate) id: String,
    pub(crate) cost: u32,
    pub(crate) edge: bool,
    pub(crate) point_to_point: bool,
    /// `rstp`, or `stp` beside a classic neighbour.
    pub(crate) protocol: String,
    /// The bridge and port that speak for the link. A disabled port has none.
    pub(crate) designated_bridge: Option<String>,
    pub(crate) designated_port: Option<String>,
    /// Whether root guard or a loop behind the port keeps it discarding.
    pub(crate) inconsistent: bool,
    pub(crate) bpdus_received: u64,
    pub(crate) bpdus_sent: u64,
    /// How often its role or state has changed.
    pub(crate) changes: u64,
}

impl SpanningTree {
    /// `is_guarded` says whether BPDU guard has blocked a port.
    pub(in crate::protocol) fn status(
        &self,
        name: &dyn Fn(PortId) -> String,
        is_guarded: impl Fn(PortId) -> bool,
        now: Nanos,
    ) -> TreeStatus {
        let describe = |(id, port): (PortId, &Port)| {
            let designated = (port.info != Info::Disabled).then_some(port.vector);
            TreePortStatus {
                name: name(id),
                role: port.role,
                state: port.state(),
                reason: match is_guarded(id) {
                    true => "BPDU guard has blocked it".to_owned(),
                    false => self.reason(port, name),
                },
                id: format!("{:04x}", port.id),
                cost: port.cost(),
                edge: port.is_edge,
                point_to_point: port.is_point_to_point(),
                protocol: if port.sends_rstp || port.link.is_none() {
                    "rstp"
                } else {
                    "stp"
                }
                .to_owned(),
                designated_bridge: designated.map(|vector| vector.bridge.to_string()),
                designated_port: designated.map(|vector| format!("{:04x}", vector.port)),
                inconsistent: port.looped.is_running() || self.is_root_guarded(port),
                bpdus_received: port.bpdus_received,
                bpdus_sent: port.bpdus_sent,
                changes: port.changes,
            }
        };
        TreeStatus {
            enabled: self.settings.enabled,
            bridge: self.id.to_string(),
            root: self.root.to_string(),
            root_port: self.root_port.map(name),
            root_cost: self.root_cost,
            hello_time: self.times.hello_time.as_secs_f64(),
            max_age: self.times.max_age.as_secs_f64(),
            forward_delay: self.times.forward_delay.as_secs_f64(),
            topology_changes: self.changes,
            seconds_since_change: self
                .last_change
                .map(|time| now.saturating_sub(time) as f64 / 1e9),
            ports: self.numbered_ports().map(describe).collect(),
        }
    }

    /// Whether the port offers a better way than the root port does.
    fn is_root_guarded(&self, port: &Port) -> bool {
        let offered = (
            port.vector.root,
            port.vector.cost.saturating_add(port.cost()),
        );
        port.role == Role::Alternate
            && port.settings.root_guard
            && offered < (self.root, self.root_cost)
    }

    fn reason(&self, port: &Port, name: &dyn Fn(PortId) -> String) -> String {
        let Vector {
            root, bridge, cost, ..
        } = port.vector;
        let cost = cost.saturating_add(port.cost());
        let root_port = self.root_port.map(name).unwrap_or_default();
        match port.role {
            Role::Disabled => "its link is down".to_owned(),
            Role::Root => format!("the best way to the root, at cost {cost} through {bridge}"),
            Role::Alternate if self.is_root_guarded(port) => {
                format!("root guard: {bridge} offers the root {root} at cost {cost}")
            }
            Role::Alternate if cost == self.root_cost => {
                format!("as good a way through {bridge}, but {root_port} wins the tie")
            }
            Role::Alternate => {
                format!("a way through {bridge} at cost {cost}, which is not the best")
            }
            Role::Backup => {
                let other = PortId((port.vector.port & 0xfff).saturating_sub(1));
                format!("it hears this switch's own port {}", name(other))
            }
            Role::Designated => designated_reason(port).to_owned(),
        }
    }
}

fn designated_reason(port: &Port) -> &'static str {
    if port.looped.is_running() {
        "its own BPDUs come back, so there is a loop behind it"
    } else if port.is_edge && port.settings.edge == Some(true) {
        "an edge port by configuration"
    } else if port.is_edge {
        "an edge port, since no bridge answers"
    } else if port.forward {
        "its link's best way to the root"
    } else if !port.sends_rstp {
        "its neighbour speaks classic STP, so it waits out the forward delay"
    } else if !port.is_point_to_point() {
        "its link is shared, so it waits out the forward delay"
    } else {
        "it waits for a neighbour to agree, or for silence to show a host"
    }
}
