//! A switch's counters in Prometheus's text format.

use std::fmt::Display;

use crate::bridge::PortState;
use crate::counters::Count;
use crate::protocol::{BondStatus, Role, TreeStatus};
use crate::switch::PortStatus;
use crate::telemetry::{Bins, Summary};

const QUEUE_EDGES: &[u64] = &[0, 1, 2, 4, 8, 16, 32, 64, 256, 1024];
const LATENCY_EDGES: &[u64] = &[
    500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000, 200_000, 500_000, 1_000_000, 10_000_000,
];

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    /// Starts a family, which is a counter if its name says so.
    fn family(&mut self, name: &'static str, help: &str) -> &mut Page {
        self.start(
            name,
            if name.ends_with("_total") {
                "counter"
            } else {
                "gauge"
            },
            help,
        )
    }

    fn start(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Page {
        self.text += &format!("# HELP guira_{name} {help}\n# TYPE guira_{name} {kind}\n");
        self.family = name;
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) -> &mut Page {
        self.part("", labels, value)
    }

    fn part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) -> &mut Page {
        let quoted = |(name, value): &(&str, &str)| {
            format!(
                "{name}=\"{}\"",
                value
                    .replace('\\', r"\\")
                    .replace('"', "\\\"")
                    .replace('\n', r"\n")
            )
        };
        let labels = labels.iter().map(quoted).collect::<Vec<_>>().join(",");
        let labels = if labels.is_empty() {
            labels
        } else {
            format!("{{{labels}}}")
        };
        self.text += &format!("guira_{}{suffix}{labels} {value}\n", self.family);
        self
    }

    /// `bins` and `edges` are in units of which `per_unit` make the metric's own.
    fn histogram(
        &mut self,
        name: &'static str,
        help: &str,
        bins: &Bins,
        edges: &[u64],
        per_unit: f64,
    ) {
        let up_to = |edge: u64| {
            bins.iter()
                .filter(|bin| bin.0 <= edge)
                .map(|bin| bin.1)
                .sum::<u64>()
        };
        self.start(name, "histogram", help);
        for edge in edges {
            self.part(
                "_bucket",
                &[("le", &(*edge as f64 / per_unit).to_string())],
                up_to(*edge),
            );
        }
        let sum = bins
            .iter()
            .fold(0.0, |sum, bin| sum + bin.0 as f64 * bin.1 as f64)
            / per_unit;
        self.part("_bucket", &[("le", "+Inf")], up_to(u64::MAX))
            .part("_sum", &[], sum)
            .part("_count", &[], up_to(u64::MAX));
    }

    fn tree(&mut self, tree: &TreeStatus) {
        self.family("stp_root_cost", "The cost of the way to the root.")
            .sample(&[("root", &tree.root)], tree.root_cost);
        self.family(
            "stp_topology_changes_total",
            "Topology changes, detected or heard of.",
        )
        .sample(&[], tree.topology_changes);
        self.family("stp_port_role", "1 for the role that the port has.");
        for port in &tree.ports {
            for role in [
                Role::Root,
                Role::Designated,
                Role::Alternate,
                Role::Backup,
                Role::Disabled,
            ] {
                self.sample(
                    &[("port", &port.name), ("role", &role.to_string())],
                    u8::from(port.role == role),
                );
            }
        }
        self.family("stp_port_state", "1 for the state that the port is in.");
        for port in &tree.ports {
            for state in [
                PortState::Discarding,
                PortState::Learning,
                PortState::Forwarding,
            ] {
                self.sample(
                    &[("port", &port.name), ("state", &state.to_string())],
                    u8::from(port.state == state),
                );
            }
        }
        self.family(
            "stp_port_changes_total",
            "Changes of the port's role or state.",
        );
        for port in &tree.ports {
            self.sample(&[("port", &port.name)], port.changes);
        }
        self.family("stp_bpdus_total", "Valid BPDUs through each port.");
        for port in &tree.ports {
            self.sample(
                &[("port", &port.name), ("direction", "rx")],
                port.bpdus_received,
            )
            .sample(
                &[("port", &port.name), ("direction", "tx")],
                port.bpdus_sent,
            );
        }
    }

    fn bonds(&mut self, bonds: &[BondStatus]) {
        let members = || {
            bonds.iter().flat_map(|bond| {
                bond.members
                    .iter()
                    .map(|member| ([("bond", &*bond.name), ("port", &member.name)], member))
            })
        };
        self.family(
            "bond_member_distributing",
            "Whether the member carries its bond's traffic.",
        );
        for (labels, member) in members() {
            self.sample(&labels, u8::from(member.distributing));
        }
        self.family(
            "bond_member_changes_total",
            "How often the member has begun or ceased to.",
        );
        for (labels, member) in members() {
            self.sample(&labels, member.changes);
        }
        self.family("bond_lacpdus_total", "Valid LACPDUs through each member.");
        for ([bond, port], member) in members() {
            self.sample(&[bond, port, ("direction", "rx")], member.lacpdus_received)
                .sample(&[bond, port, ("direction", "tx")], member.lacpdus_sent);
        }
    }

    fn ports(&mut self, ports: &[PortStatus]) {
        self.family("port_up", "Whether the port's link is up.");
        for port in ports {
            self.sample(&[("port", &port.name)], u8::from(port.state.has_link()));
        }
        self.family("port_frames_total", "Frames through each port.");
        // Prometheus would take a counter that falls for one that has started again.
        for PortStatus {
            name,
            counters,
            highest_tx,
            ..
        } in ports
        {
            self.sample(&[("port", name), ("direction", "rx")], counters.rx)
                .sample(&[("port", name), ("direction", "tx")], highest_tx);
        }
        self.family(
            "port_bytes_total",
            "Bytes through each port, without check sequences.",
        );
        for PortStatus { name, counters, .. } in ports {
            self.sample(&[("port", name), ("direction", "rx")], counters.rx_bytes)
                .sample(&[("port", name), ("direction", "tx")], counters.tx_bytes);
        }
        self.family(
            "port_peer_faults_total",
            "Connections that were closed for something that the port's peer did.",
        );
        for PortStatus { name, peer, .. } in ports {
            if let Some(peer) = peer {
                self.sample(&[("port", name)], peer.faults);
            }
        }
        self.family("port_dropped_frames_total", "Frames lost at each port.");
        for PortStatus { name, counters, .. } in ports {
            self.sample(
                &[("port", name), ("direction", "rx"), ("reason", "full")],
                counters.rx_dropped,
            );
            for (reason, frames) in counters.tx_dropped_by.labelled() {
                self.sample(
                    &[("port", name), ("direction", "tx"), ("reason", reason)],
                    frames,
                );
            }
        }
    }
}

pub(super) fn render(
    summary: &Summary,
    ports: &[PortStatus],
    tree: &TreeStatus,
    bonds: &[BondStatus],
) -> String {
    let Summary {
        fdb,
        queue,
        mask,
        dropped,
        ..
    } = summary;
    let mut page = Page::default();
    page.family("frames_total", "Frames received, by verdict.");
    for (verdict, frames) in [
        ("forwarded", summary.forwarded),
        ("flooded", summary.flooded),
        ("dropped", dropped.values().sum()),
    ] {
        page.sample(&[("verdict", verdict)], frames);
    }
    page.family(
        "dropped_frames_total",
        "Frames that the forwarding rules dropped.",
    );
    for (reason, frames) in dropped {
        page.sample(&[("reason", reason)], frames);
    }
    page.ports(ports);
    if tree.enabled {
        page.tree(tree);
    }
    if !bonds.is_empty() {
        page.bonds(bonds);
    }
    page.family("fdb_entries", "Stations in the table.")
        .sample(&[], fdb.entries);
    page.family("fdb_slots", "Slots of the table.")
        .sample(&[], fdb.slots);
    page.family("fdb_events_total", "Changes to the table, and refusals.");
    for (event, count) in fdb.counters.labelled() {
        page.sample(&[("event", event)], count);
    }
    page.family(
        "snooping_memberships",
        "Pairs of a port and a group it has joined.",
    )
    .sample(&[], summary.snooping.memberships);
    page.family("snooping_events_total", "What snooping has heard and done.");
    for (event, count) in summary.snooping.counters.labelled() {
        page.sample(&[("event", event)], count);
    }
    if let Some(sflow) = summary.sflow {
        page.family("sflow_samples_total", "Frames that were sampled.")
            .sample(&[], sflow.samples);
        page.family("sflow_lost_total", "Samples that were not sent.")
            .sample(&[], sflow.lost);
    }
    if let Some(neighbours) = &summary.neighbours {
        page.family("neighbour_bindings", "IP addresses whose station is known.")
            .sample(&[], neighbours.bindings);
        page.family(
            "neighbour_events_total",
            "What neighbour suppression has learned and done.",
        );
        for (event, count) in neighbours.counters.labelled() {
            page.sample(&[("event", event)], count);
        }
    }
    page.family(
        "vxlan_refused_total",
        "Datagrams that a VXLAN port did not take.",
    );
    for port in ports {
        for (reason, count) in port.vxlan.iter().flat_map(|vxlan| &vxlan.refused) {
            page.sample(&[("port", &port.name), ("reason", reason)], count);
        }
    }
    if let Some(history) = summary.history {
        page.family(
            "new_stations_total",
            "Addresses that the history had never seen.",
        )
        .sample(&[], history.new_stations);
        page.family("history_events_total", "Events for the history.")
            .sample(&[("fate", "kept")], history.events)
            .sample(&[("fate", "lost")], history.lost);
    }
    page.family("queue_overflows_total", "Stations refused by a full queue.")
        .sample(&[], queue.overflows);
    page.family(
        "mask_rejected_total",
        "Multicast frames rejected by a port's mask.",
    )
    .sample(&[], mask.counters.rejected);
    page.family(
        "mask_false_accepts_total",
        "Unwanted multicast frames that passed a port's mask.",
    )
    .sample(&[], mask.counters.false_accepts);
    page.histogram(
        "queue_length",
        "Entries waiting for a slot, as each frame found them.",
        &queue.histogram,
        QUEUE_EDGES,
        1.0,
    );
    page.family(
        "worker_busy_seconds_total",
        "Time that the workers together have spent on frames.",
    )
    .sample(&[], summary.busy_seconds);
    page.histogram(
        "latency_seconds",
        "From receiving a frame's batch to transmitting it.",
        &summary.latency_ns.histogram,
        LATENCY_EDGES,
        1e9,
    );
    page.text
}
