//! The control socket's messages. Their JSON form is a contract: fields are only ever added.

use serde::{Deserialize, Serialize};

use crate::frame::{Mac, Vlan, mac_as_text};
use crate::history::Event;
use crate::protocol::BondStatus;
use crate::sketch::Parameters;
use crate::switch::{FdbEntry, PortStatus, PortVlans};

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Request {
    Stats {},
    Ports {},
    Mdb {},
    Stp {},
    Lacp {},
    Vlans {},
    Config {},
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
        #[serde(default, skip_serializing_if = "Option::is_none")]
        address: Option<Address>,
    },
    Neighbours {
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
        #[serde(default, skip_serializing_if = "Option::is_none")]
        port: Option<String>,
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
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        keys: Vec<String>,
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

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Address(#[serde(with = "mac_as_text")] pub(crate) Mac);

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
pub(crate) struct Entries {
    pub(crate) entries: Vec<FdbEntry>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Bonds {
    pub(crate) bonds: Vec<BondStatus>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Vlans {
    pub(crate) ports: Vec<PortVlans>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ConfigFile {
    pub(crate) toml: String,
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
    /// The number of events since the last answer that are not in `events`.
    pub(crate) missed: u64,
}

/// What precedes each run of captured records.
#[derive(Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(crate) bytes: usize,
    /// Frames left out since the last chunk.
    pub(crate) missed: u64,
}
