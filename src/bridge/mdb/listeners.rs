//! Snooping's answer for one multicast frame.

use super::groups::{Group, GroupTable, Row, SourceRows};
use crate::bridge::rules::SnoopingRules;
use crate::frame::membership::{Message, Stream};
use crate::frame::{Family, Mac, Nanos, PortMask, Vlan};

/// Router solicitations must reach routers that never report.
const ALL_ROUTERS: Mac = Mac::from_bits(0x3333_0000_0002);

/// The ports that a frame is for, among those with no list of groups.
pub(in crate::bridge) enum Listeners<'a> {
    Everyone,
    /// Only router ports get the frame, whether or not they have a list.
    Routers(Routers<'a>),
    Members(Routers<'a>, StreamLookup<'a>),
}

/// The configured router ports, and the ports where snooping has found routers and queriers.
#[derive(Clone, Copy)]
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

/// The search for the listeners of one stream. Each of its two lookups is made once, and only if a mask asks for it.
pub(in crate::bridge) struct StreamLookup<'a> {
    groups: &'a GroupTable,
    vlan: Vlan,
    stream: Stream,
    masks: [Row<'a>; 2],
    by_source: Option<SourceRows<'a>>,
    by_group: Option<Row<'a>>,
}

impl StreamLookup<'_> {
    /// Of `ports`, in one word of a set: those whose mask accepts the stream, and those that want it.
    #[inline(always)]
    pub(in crate::bridge) fn select(
        &mut self,
        word: usize,
        ports: PortMask,
    ) -> (PortMask, PortMask) {
        let [any_source, listing] = [
            ports & self.masks[0].word(word),
            ports & self.masks[1].word(word),
        ];
        let (mut wanted, mut undecided) = (PortMask::EMPTY, any_source);
        if !listing.is_empty() {
            if self.by_source.is_none() {
                self.by_source = Some(self.groups.by_source(self.vlan, self.stream));
            }
            if let Some(rows) = self.by_source {
                wanted = listing & rows.included.word(word);
                if !undecided.is_empty() {
                    undecided = undecided & !wanted & !rows.excluded.word(word);
                }
            }
        }
        if !undecided.is_empty() {
            if self.by_group.is_none() {
                self.by_group = Some(self.groups.by_group(self.vlan, self.stream));
            }
            wanted |= undecided & self.by_group.unwrap_or(Row::EMPTY).word(word);
        }
        (any_source | listing, wanted)
    }
}

/// Finds the listeners of frames in a row. It looks routers and queriers up again only for another VLAN or family.
pub(in crate::bridge) struct ListenerFinder<'a> {
    groups: &'a GroupTable,
    rules: &'a SnoopingRules,
    now: Nanos,
    last: Option<(Vlan, Family)>,
    /// The router ports of `last`, if it has a querier, and whether its streams are flooded all the same.
    routers: Option<Routers<'a>>,
    is_flooding: bool,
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
            now,
            last: None,
            routers: None,
            is_flooding: false,
        }
    }

    #[inline(always)]
    pub(in crate::bridge) fn find(
        &mut self,
        vlan: Vlan,
        destination: Mac,
        message: &Message<'_>,
    ) -> Listeners<'a> {
        match *message {
            Message::Report(family, _) => self
                .routers(vlan, family)
                .map_or(Listeners::Everyone, Listeners::Routers),
            Message::Data(stream) => self.of_stream(vlan, destination, stream),
            _ => Listeners::Everyone,
        }
    }

    #[inline(always)]
    pub(in crate::bridge) fn of_stream(
        &mut self,
        vlan: Vlan,
        destination: Mac,
        stream: Stream,
    ) -> Listeners<'a> {
        if destination.is_link_control() || destination == ALL_ROUTERS {
            return Listeners::Everyone;
        }
        match self.routers(vlan, stream.family) {
            Some(routers) if !self.is_flooding => Listeners::Members(
                routers,
                StreamLookup {
                    groups: self.groups,
                    vlan,
                    stream,
                    masks: self.groups.masks(destination),
                    by_source: None,
                    by_group: None,
                },
            ),
            _ => Listeners::Everyone,
        }
    }

    #[inline(always)]
    fn routers(&mut self, vlan: Vlan, family: Family) -> Option<Routers<'a>> {
        if self.last != Some((vlan, family)) {
            self.look_up(vlan, family);
        }
        self.routers
    }

    #[inline(never)]
    fn look_up(&mut self, vlan: Vlan, family: Family) {
        let queriers = self.groups.ports(vlan, Group::Queriers(family));
        let is_queried = !queriers.is_empty() || self.rules.is_querier(vlan);
        self.last = Some((vlan, family));
        self.is_flooding = self.groups.is_flooding(vlan, family, self.now);
        self.routers = is_queried.then(|| Routers {
            rules: self.rules,
            snooped: [self.groups.ports(vlan, Group::Routers(family)), queriers],
        });
    }
}
