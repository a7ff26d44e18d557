//! Snooping's answer for one multicast frame.

use std::net::IpAddr;

use super::groups::{Group, GroupTable, Row};
use crate::bridge::rules::SnoopingRules;
use crate::frame::{PortMask, Vlan};

/// The ports that a frame is for, among those with no list of groups.
pub(in crate::bridge) enum Listeners<'a> {
    Everyone,
    /// Only router ports get the frame, whether or not they have a list.
    Routers(Routers<'a>),
    Members {
        routers: Routers<'a>,
        /// The ports whose mask accepts the frame.
        mask: Row<'a>,
        groups: &'a GroupTable,
        group: (Vlan, IpAddr),
    },
}

/// The configured router ports, and up to two sets that snooping has found.
pub(in crate::bridge) struct Routers<'a> {
    pub(super) rules: &'a SnoopingRules,
    pub(super) snooped: [Row<'a>; 2],
}

impl Routers<'_> {
    pub(in crate::bridge) fn word(&self, word: usize) -> PortMask {
        self.rules.routers.word(word) | self.snooped[0].word(word) | self.snooped[1].word(word)
    }
}

impl<'a> Listeners<'a> {
    /// The group's exact members. They are looked up apart, since most frames stop at the masks.
    pub(in crate::bridge) fn members(&self) -> Row<'a> {
        match self {
            Listeners::Members {
                groups,
                group: (vlan, group),
                ..
            } => groups.ports(*vlan, Group::Ip(*group)),
            _ => Row::EMPTY,
        }
    }
}
