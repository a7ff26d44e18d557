//! Applying the inbox's requests to the memberships, one part of a membership at a time.
//!
//! The tables of RFC 3376 section 6.4 and RFC 3810 section 7.4 come to three stages for a record: each source
//! that it lists, then the group, and then each source that the port has and the record does not list.

use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::context::SnoopContext;
use super::groups::{Group, GroupTable, Key};
use super::inbox::{BufferedRecord, Inbox, News, Request};
use super::members::{Limit, MembershipTable, Part, SOURCES_A_GROUP};
use crate::bridge::control::PuntKind;
use crate::bridge::events::Notice;
use crate::frame::membership::RecordKind::{
    self, Allow, Block, IsExclude, IsInclude, ToExclude, ToInclude, V1Join, V2Join, V2Leave,
};
use crate::frame::{Nanos, PortId, Vlan};

/// The request last taken from the inbox, and how far its first record has come.
#[derive(Default)]
pub(super) struct Applier {
    request: Option<Request>,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    /// The number of the record's sources that have been applied.
    listed: usize,
    /// Whether there was no room for one of them.
    has_overflowed: bool,
    /// Once the group has had its turn, the port's sources that are still to be looked at. Nothing else adds
    /// sources meanwhile, so a slot here can only have become vacant.
    own: Option<ArrayVec<u16, SOURCES_A_GROUP>>,
}

impl Applier {
    pub(super) fn is_busy(&self) -> bool {
        self.request.is_some()
    }

    /// Makes the next change if there is one, and says whether there was.
    pub(super) fn step(
        &mut self,
        (members, groups): (&mut MembershipTable, &GroupTable),
        inbox: &Inbox,
        context: &mut SnoopContext<'_>,
    ) -> bool {
        if self.request.is_none() {
            self.request = inbox.pop();
        }
        let Some(request) = &mut self.request else {
            return false;
        };
        let (vlan, port, family) = (request.vlan, request.port, request.family);
        let key = |group| (vlan, group, port);
        let has_more = match &mut request.news {
            // The port may have been removed or changed since its frame came.
            _ if !context.rules.members.has(vlan, port) => false,
            News::Router => {
                Editor::new(members, groups, context, key(Group::Routers(family))).want_any();
                false
            }
            News::Querier(response_time) => {
                Editor::new(members, groups, context, key(Group::Queriers(family)))
                    .hear_querier(*response_time);
                false
            }
            News::Records(records) => {
                if let Some(record) = records.first(family)
                    && record.group.is_multicast()
                    && Editor::new(members, groups, context, key(Group::Ip(record.group)))
                        .step(record, &mut self.progress)
                {
                    return true;
                }
                records.pop(family)
            }
        };
        self.progress = Progress::default();
        if !has_more {
            self.request = None;
        }
        true
    }
}

/// One change to one membership.
struct Editor<'a, 'context> {
    members: &'a mut MembershipTable,
    groups: &'a GroupTable,
    context: &'a mut SnoopContext<'context>,
    key: (Vlan, Group, PortId),
    /// The membership's slot, if it has one.
    slot: Option<u16>,
}

impl<'a, 'context> Editor<'a, 'context> {
    fn new(
        members: &'a mut MembershipTable,
        groups: &'a GroupTable,
        context: &'a mut SnoopContext<'context>,
        (vlan, group, port): (Vlan, Group, PortId),
    ) -> Editor<'a, 'context> {
        Editor {
            slot: groups.get(Key::Member(vlan, group, port)),
            members,
            groups,
            context,
            key: (vlan, group, port),
        }
    }

    fn hear_querier(&mut self, response_time: Nanos) {
        let SnoopContext { snooping, now, .. } = *self.context;
        if let (vlan, Group::Queriers(family), _) = self.key
            && !snooping.is_querier(vlan)
        {
            let wait = response_time.min(snooping.membership_time);
            self.groups
                .await_answers(vlan, family, now.saturating_add(wait));
        }
        self.want_any();
    }

    /// Makes the record's next change, and says whether it has more.
    fn step(&mut self, record: BufferedRecord<'_>, progress: &mut Progress) -> bool {
        let kind = record.kind;
        if let Some(address) = record.sources().nth(progress.listed) {
            progress.listed += 1;
            progress.has_overflowed |= self.on_listed(kind, address).is_none();
            return progress.listed < record.sources().len()
                || !matches!(kind, IsInclude | Allow | Block);
        }
        match &mut progress.own {
            Some(own) => {
                let slot = own.pop().filter(|slot| {
                    let source = self.members.source(*slot);
                    source.is_some_and(|source| {
                        record.sources().all(|listed| listed != source.address)
                    })
                });
                slot.and_then(|slot| self.on_unlisted(kind, slot));
                !own.is_empty()
            }
            None => {
                let own = self.on_group(kind, progress.has_overflowed);
                !progress.own.insert(own.unwrap_or_default()).is_empty()
            }
        }
    }

    /// `None` if there was no room.
    fn on_listed(&mut self, kind: RecordKind, address: IpAddr) -> Option<()> {
        let known = self
            .slot
            .and_then(|slot| self.members.find_source(slot, address));
        let (renewed, any_until) = (self.renewed_until(), self.any_until());
        // Without an entry of its own, a source is wanted for as long as any is.
        let is_wanted = known
            .and_then(|slot| self.members.source(slot))
            .map_or(any_until.is_some(), |source| !source.is_excluded);
        if kind == Block && !is_wanted {
            return Some(());
        }
        let slot = known.or_else(|| self.add_source(kind, address))?;
        let mut set =
            |is_excluded, end| self.members.set_source(self.groups, slot, is_excluded, end);
        match kind {
            _ if kind.includes() => set(false, renewed),
            _ if !is_wanted => set(true, renewed),
            IsExclude if known.is_none() => set(false, renewed),
            IsExclude => {}
            _ => {
                if known.is_none() {
                    set(false, any_until?);
                }
                self.give_up(kind, Part::Source(slot));
            }
        }
        Some(())
    }

    /// Returns the sources that the last stage must look at.
    fn on_group(
        &mut self,
        kind: RecordKind,
        has_overflowed: bool,
    ) -> Option<ArrayVec<u16, SOURCES_A_GROUP>> {
        match kind {
            IsExclude | ToExclude | V1Join | V2Join => {
                let (slot, end) = (self.want_any()?, self.renewed_until());
                let member = self.members.member(slot)?;
                match kind {
                    V1Join => member.v1_host_until = end,
                    V2Join => member.v2_host_until = end,
                    _ => {}
                }
            }
            ToInclude | V2Leave if !has_overflowed => {
                if kind == V2Leave {
                    // Any other such host will answer the query that follows.
                    self.members.member(self.slot?)?.v2_host_until = 0;
                }
                self.give_up(kind, Part::Any(self.slot?));
            }
            _ => return None,
        }
        Some(self.members.member(self.slot?)?.sources.clone())
    }

    fn on_unlisted(&mut self, kind: RecordKind, slot: u16) -> Option<()> {
        let is_leaving = matches!(kind, ToInclude | V2Leave);
        match (self.members.source(slot)?.is_excluded, self.any_until()) {
            (false, _) if is_leaving => self.give_up(kind, Part::Source(slot)),
            (true, Some(end)) if is_leaving => {
                self.members.set_source(self.groups, slot, true, end);
                Some(())
            }
            _ => self.members.remove(self.groups, Part::Source(slot)),
        }
    }

    /// A host no longer wants `part`. Has the querier ask whether another does, and ends it unless one answers.
    fn give_up(&mut self, kind: RecordKind, part: Part) -> Option<()> {
        let SnoopContext {
            rules,
            snooping,
            now,
            ..
        } = *self.context;
        let (vlan, Group::Ip(group), port) = self.key else {
            return None;
        };
        let (end, soon) = (
            self.members.end(part)?,
            now.saturating_add(snooping.leave_time),
        );
        let member = self.members.member(self.slot?)?;
        // RFC 3376, section 7.3.2: beside such hosts, a router asks nobody.
        let is_heeded = member.v1_host_until <= now
            && (member.v2_host_until <= now || matches!(kind, ToInclude | V2Leave));
        self.context.counters.leaves += u64::from(is_heeded);
        if is_heeded && rules.ports.get(port.index())?.fast_leave {
            match part {
                // The port is about to want any other source.
                Part::Source(slot) if kind == ToExclude => {
                    self.members
                        .set_source(self.groups, slot, true, self.renewed_until());
                }
                _ => self.members.expire(self.groups, part),
            }
        } else if end > soon {
            let source = match part {
                Part::Any(_) => None,
                Part::Source(slot) => Some(self.members.source(slot)?.address),
            };
            // The querier asks even if this is not heeded, since a switch behind the port may have heeded it.
            let is_asked = !snooping.is_querier(vlan)
                || self.context.punt(
                    port,
                    PuntKind::Leave {
                        vlan,
                        group,
                        source,
                    },
                );
            if is_heeded && is_asked {
                self.members.set_end(part, soon);
            }
        }
        Some(())
    }

    fn renewed_until(&self) -> Nanos {
        let SnoopContext { snooping, now, .. } = *self.context;
        now.saturating_add(snooping.membership_time)
    }

    fn any_until(&self) -> Option<Nanos> {
        self.members.end(Part::Any(self.slot?))
    }

    /// With no room for a source, the port gets any, so that it loses no stream.
    fn add_source(&mut self, kind: RecordKind, address: IpAddr) -> Option<u16> {
        let member = self.join()?;
        let slot = self.members.add_source(self.groups, member, address);
        if slot.is_none() {
            self.context.counters.sources_ignored += 1;
            let notice = Notice::SourceLimit(self.key.2);
            self.context.events.notify(notice, self.context.now);
            if kind != Block {
                self.want_any();
            }
        }
        slot
    }

    /// Returns the membership's slot, unless a limit refuses it.
    fn want_any(&mut self) -> Option<u16> {
        let slot = self.join()?;
        self.members
            .want_any(self.groups, slot, self.renewed_until())?;
        Some(slot)
    }

    /// Adds the membership if it is new.
    fn join(&mut self) -> Option<u16> {
        if self.slot.is_some() {
            return self.slot;
        }
        let (_, group, port) = self.key;
        let most = self.context.rules.ports.get(port.index())?.max_groups;
        let refused_by = match self.members.add_member(self.groups, self.key, most) {
            Ok(slot) => {
                self.context.counters.joins += u64::from(matches!(group, Group::Ip(_)));
                return Some(*self.slot.insert(slot));
            }
            Err(Limit::Port) => Some(port),
            Err(Limit::Switch) => {
                self.groups.flood_until(self.renewed_until());
                None
            }
        };
        self.context.counters.refused += 1;
        let notice = Notice::GroupLimit(refused_by);
        self.context.events.notify(notice, self.context.now);
        None
    }
}
