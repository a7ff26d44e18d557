//! Snooping's answer for one multicast frame.

use std::net::IpAddr;

use super::groups::{Group, GroupTable, Row};
use crate::bridge::rules::SnoopingRules;
use crate::frame::membership::{Family, Message};
use crate::frame::{Mac, Nanos, PortMask, Vlan};

/// Router solicitations must reach routers that never report.
const ALL_ROUTERS: Mac = Mac::from_bits(0x3333_0000_0002);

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
    rules: &'a SnoopingRules,
    snooped: [Row<'a>; 2],
}

impl Routers<'_> {
    #[inline(always)]
    pub(in crate::bridge) fn word(&self, word: usize) -> PortMask {
        self.rules.routers.word(word) | self.snooped[0].word(word) | self.snooped[1].word(word)
    }
}

impl<'a> Listeners<'a> {
    /// The group's exact members. They are looked up apart, since most frames stop at the masks.
    #[inline(always)]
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

/// Finds the listeners of frames in a row. It looks routers and queriers up again only for another VLAN or family.
pub(in crate::bridge) struct ListenerFinder<'a> {
    groups: &'a GroupTable,
    rules: &'a SnoopingRules,
    is_flooding: bool,
    last: Option<(Vlan, Family)>,
    /// The routers and the queriers of `last`, if it has a querier.
    queried: Option<[Row<'a>; 2]>,
}

impl<'a> ListenerFinder<'a> {
    #[inline(always)]
    pub(super) fn new(
        groups: &'a GroupTable,
        rules: &'a SnoopingRules,
        now: Nanos,
    ) -> ListenerFinder<'a> {
        ListenerFinder {
            groups,
            rules,
            is_flooding: groups.is_flooding(now),
            last: None,
            queried: None,
        }
    }

    #[inline(always)]
    pub(in crate::bridge) fn find(
        &mut self,
        vlan: Vlan,
        destination: Mac,
        message: &Message<'_>,
    ) -> Listeners<'a> {
        let (family, group) = match *message {
            Message::Report(family, _) => (family, None),
            Message::Data(group)
                if !destination.is_link_control() && destination != ALL_ROUTERS =>
            {
                (Family::of(group), Some(group))
            }
            _ => return Listeners::Everyone,
        };
        if self.last != Some((vlan, family)) {
            self.look_up(vlan, family);
        }
        let (Some([routers, queriers]), rules) = (self.queried, self.rules) else {
            return Listeners::Everyone;
        };
        match group {
            // A switch that queries needs the reports, though not the streams.
            None => Listeners::Routers(Routers {
                rules,
                snooped: [routers, queriers],
            }),
            Some(_) if self.is_flooding => Listeners::Everyone,
            Some(group) => Listeners::Members {
                routers: Routers {
                    rules,
                    snooped: [routers, Row::EMPTY],
                },
                mask: self.groups.mask(destination),
                groups: self.groups,
                group: (vlan, group),
            },
        }
    }

    #[inline(never)]
    fn look_up(&mut self, vlan: Vlan, family: Family) {
        let queriers = self.groups.ports(vlan, Group::Queriers(family));
        let is_queried = !queriers.is_empty() || self.rules.is_querier(vlan);
        self.last = Some((vlan, family));
        self.queried =
            is_queried.then(|| [self.groups.ports(vlan, Group::Routers(family)), queriers]);
    }
}
