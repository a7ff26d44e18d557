//! Everything that decides how a bridge behaves, already validated.

use std::time::Duration;

use crate::cuckoo;
use crate::frame::{Mac, PortId, Vlan};
use crate::hash::AddressHash;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(crate) table: cuckoo::Options,
    /// Queue steps done for each frame.
    pub(crate) ops_per_packet: u32,
    /// `None` keeps entries for ever.
    pub(crate) ageing: Option<Duration>,
    pub(crate) multicast: MulticastSettings,
    /// Bit `x` lets `01:80:c2:00:00:0x` through. BPDUs (bit 0) always pass, PAUSE (bit 1) never.
    pub(crate) pass_reserved: u16,
    pub(crate) ports: Vec<PortSettings>,
    pub(crate) statics: Vec<StaticEntry>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            table: cuckoo::Options::default(),
            ops_per_packet: 4,
            ageing: Some(Duration::from_secs(300)),
            multicast: MulticastSettings {
                mask_bits: 512,
                hash: AddressHash::Crc32,
                exact: true,
            },
            pass_reserved: 0,
            ports: Vec::new(),
            statics: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MulticastSettings {
    /// A power of two from 2 to 65,536.
    pub(crate) mask_bits: usize,
    pub(crate) hash: AddressHash,
    /// Whether a group that passes a port's mask must also be on its list.
    pub(crate) exact: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PortSettings {
    /// False for the place of a port that has been removed.
    pub(crate) present: bool,
    pub(crate) learning: bool,
    /// The multicast groups the port wants; `None` wants them all.
    pub(crate) groups: Option<Vec<Mac>>,
}

impl Default for PortSettings {
    fn default() -> PortSettings {
        PortSettings {
            present: true,
            learning: true,
            groups: None,
        }
    }
}

impl PortSettings {
    pub(crate) fn vacant() -> PortSettings {
        PortSettings {
            present: false,
            ..PortSettings::default()
        }
    }
}

/// A station that neither ages nor moves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StaticEntry {
    pub(crate) address: Mac,
    pub(crate) vlan: Vlan,
    pub(crate) port: PortId,
}
