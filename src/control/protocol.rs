//! The control socket's messages. Their JSON form is a contract: fields are only ever added.

use serde::{Deserialize, Serialize};

use crate::frame::{Mac, Vlan, mac_as_text};
use crate::history::Event;
use crate::port::PortCounters;
use crate::port::live::TunnelStatus;
use crate::sketch::Parameters;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Request {
    Stats {},
    Ports {},
    Mdb {},
    Events {
        #[serde(default)]
        follow: bool,
    },
    Sketch(Parameters),
    Keys {},
    Reload {},
    Fdb {
        port: Option<String>,
        vlan: Option<Vlan>,
    },
    FdbAdd {
        #[serde(with = "mac_as_text")]
        address: Mac,
        port: String,
        vlan: Option<Vlan>,
    },
    FdbDel {
        #[serde(with = "mac_as_text")]
        address: Mac,
        vlan: Option<Vlan>,
    },
    FdbFlush {
        port: Option<String>,
        vlan: Option<Vlan>,
        #[serde(default, rename = "static")]
        with_static: bool,
    },
    PortAdd {
        interface: String,
        name: Option<String>,
    },
    PortDel {
        port: String,
    },
    Capture {
        port: String,
        #[serde(default)]
        direction: Direction,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reply<T> {
    Result(T),
    Error(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    In,
    Out,
    #[default]
    Both,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Ports {
    pub(crate) ports: Vec<PortStatus>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PortStatus {
    pub(crate) name: String,
    pub(crate) interface: String,
    pub(crate) driver: String,
    pub(crate) mode: String,
    pub(crate) state: String,
    pub(crate) mtu: u32,
    /// For each receive queue, its worker.
    pub(crate) workers: Vec<usize>,
    /// Its entries, other than static ones.
    pub(crate) stations: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) vxlan: Option<TunnelStatus>,
    #[serde(flatten)]
    pub(crate) counters: PortCounters,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Entries<Name = String> {
    pub(crate) entries: Vec<Entry<Name>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Entry<Name> {
    #[serde(with = "mac_as_text")]
    pub(crate) address: Mac,
    pub(crate) vlan: Vlan,
    pub(crate) port: Name,
    #[serde(rename = "static")]
    pub(crate) is_static: bool,
    pub(crate) sticky: bool,
    pub(crate) age: f64,
    /// Behind a VXLAN port, its endpoint, and whether EVPN gave it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) remote: Option<std::net::IpAddr>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) evpn: bool,
}

/// What precedes a message that is not JSON.
#[derive(Serialize, Deserialize)]
pub(crate) struct Binary {
    pub(crate) bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Changed {
    pub(crate) changed: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Events {
    pub(crate) events: Vec<Event>,
    /// Those since the last answer that are not among them.
    pub(crate) missed: u64,
}

/// The names of ports.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Reloaded {
    pub(crate) added: Vec<String>,
    pub(crate) changed: Vec<String>,
    pub(crate) removed: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

impl std::fmt::Display for Reloaded {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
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
        out.write_str(&if parts.is_empty() {
            "the ports are as they were".to_owned()
        } else {
            parts.join("; ")
        })
    }
}

/// What precedes each run of captured records.
#[derive(Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(crate) bytes: usize,
    /// Frames left out since the last chunk.
    pub(crate) missed: u64,
}
