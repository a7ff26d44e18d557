//! The live switch, between hosts in network namespaces that each test makes. Needs root.

#[macro_use]
mod harness;

mod bench;
mod capture;
mod cards;
mod chains;
mod control;
mod diff;
mod evpn;
mod forwarding;
mod history;
mod hosts;
mod idle;
mod in_force;
mod interfaces;
mod logging;
mod machine;
mod monitoring;
mod neighbours;
mod offloads;
mod overload;
#[allow(dead_code, reason = "shared with the command's tests")]
#[path = "../cli/pcap.rs"]
mod pcap;
mod peers;
mod protocol;
mod recovery;
mod redundancy;
mod released;
mod reload;
mod replay;
mod sflow;
mod shipped;
mod snooping;
mod startup;
#[path = "../support/mod.rs"]
mod support;
mod tcpreplay;
mod vlans;
mod vxlan;
