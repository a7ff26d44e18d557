//! The settings of spanning tree and of bonds.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::frame::PortId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StpSettings {
    pub(crate) enabled: bool,
    /// A multiple of 4,096.
    pub(crate) priority: u16,
    pub(crate) hello_time: Duration,
    pub(crate) max_age: Duration,
    pub(crate) forward_delay: Duration,
}

impl Default for StpSettings {
    fn default() -> StpSettings {
        StpSettings {
            enabled: false,
            priority: 32_768,
            hello_time: Duration::from_secs(2),
            max_age: Duration::from_secs(20),
            forward_delay: Duration::from_secs(15),
        }
    }
}

/// Each `None` leaves the choice to the port's kind, its link or the protocol.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StpPortSettings {
    pub(crate) enabled: Option<bool>,
    pub(crate) cost: Option<u32>,
    /// A multiple of 16.
    pub(crate) priority: u8,
    pub(crate) edge: Option<bool>,
    pub(crate) point_to_point: Option<bool>,
    pub(crate) root_guard: bool,
}

impl Default for StpPortSettings {
    fn default() -> StpPortSettings {
        StpPortSettings {
            enabled: None,
            cost: None,
            priority: 128,
            edge: None,
            point_to_point: None,
            root_guard: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Lacp {
    Active,
    /// The bond speaks only to a partner that is active.
    Passive,
    Off,
}

impl fmt::Display for Lacp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Lacp::Active => "active",
            Lacp::Passive => "passive",
            Lacp::Off => "off",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BondSettings {
    pub(crate) lacp: Lacp,
    /// Whether the partner is asked for an LACPDU every second, and not every thirty.
    pub(crate) is_fast: bool,
    /// Whether one member carries all flows.
    pub(crate) is_active_backup: bool,
    pub(crate) min_members: usize,
    /// Whether one member is used while no partner speaks LACP.
    pub(crate) fallback: bool,
}

impl BondSettings {
    pub(crate) const MOST_MEMBERS: usize = 32;
}

impl Default for BondSettings {
    fn default() -> BondSettings {
        BondSettings {
            lacp: Lacp::Active,
            is_fast: true,
            is_active_backup: false,
            min_members: 1,
            fallback: false,
        }
    }
}

/// A port's place in a bond.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MemberOf {
    pub(crate) bond: PortId,
    /// Its position in the bond's list. Where one member is chosen, the first is preferred.
    pub(crate) position: usize,
}
