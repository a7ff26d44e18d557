//! The memberships, their sources and their timers, from which the shared groups and masks are kept.
//!
//! A membership is one port's state for one group, as a router keeps it by RFC 3376 section 6.2. It lasts for as long
//! as it has a part: the wish for any source, which the RFC calls exclude mode, or an entry for one source. Each part
//! has a timer, and ends by itself, so no step touches more than one.

use std::collections::VecDeque;
use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::groups::{Group, GroupTable, Key, MaskPart};
use super::timers::Timers;
use crate::frame::{Nanos, PortId, Vlan};

/// Slots beyond `max_groups`, so that joins cannot crowd out routers and queriers.
const ROUTER_SLOTS: usize = 2048;
/// The most sources in one port's list for one group, as on the Linux bridge.
pub(super) const SOURCES_A_GROUP: usize = 32;

/// One part of a membership.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Membership {
    pub(crate) vlan: Vlan,
    pub(crate) group: Group,
    pub(crate) port: PortId,
    pub(crate) sources: Sources,
    pub(crate) expires: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sources {
    Any,
    Included(IpAddr),
    Excluded(IpAddr),
}

/// A part by its slot: a membership's for [`Sources::Any`], or a source's.
#[derive(Clone, Copy)]
pub(super) enum Part {
    Any(u16),
    Source(u16),
}

pub(super) struct Member {
    pub(super) vlan: Vlan,
    pub(super) group: Group,
    pub(super) port: PortId,
    /// The group's row, while the port wants any source.
    row: Option<u16>,
    pub(super) sources: ArrayVec<u16, SOURCES_A_GROUP>,
    /// Until these times a host of IGMPv1, and one of IGMPv2 or MLDv1, may be listening.
    pub(super) v1_host_until: Nanos,
    pub(super) v2_host_until: Nanos,
}

#[derive(Clone, Copy)]
pub(super) struct Source {
    member: u16,
    row: u16,
    pub(super) address: IpAddr,
    pub(super) is_excluded: bool,
}

/// Numbered values that come and go without allocating. The list grows within its capacity.
struct Slots<T> {
    values: Vec<Option<T>>,
    free: Vec<u16>,
    /// There are as many rows as slots, and each row in use has a value. Rows are reused oldest first, so that a
    /// worker which has just looked one up finds it empty at worst.
    free_rows: VecDeque<u16>,
}

impl<T> Slots<T> {
    fn new(capacity: usize) -> Slots<T> {
        Slots {
            values: Vec::with_capacity(capacity),
            free: (0..capacity as u16).rev().collect(),
            free_rows: (0..capacity as u16).collect(),
        }
    }

    fn get(&self, slot: u16) -> Option<&T> {
        self.values.get(usize::from(slot))?.as_ref()
    }

    fn get_mut(&mut self, slot: u16) -> Option<&mut T> {
        self.values.get_mut(usize::from(slot))?.as_mut()
    }

    fn insert(&mut self, value: T) -> Option<u16> {
        let slot = self.free.pop()?;
        match self.values.get_mut(usize::from(slot)) {
            Some(used) => *used = Some(value),
            None => self.values.push(Some(value)),
        }
        Some(slot)
    }

    fn remove(&mut self, slot: u16) -> Option<T> {
        let value = self.values.get_mut(usize::from(slot))?.take()?;
        self.free.push(slot);
        Some(value)
    }

    /// The row of `key`, which is given one if it has none.
    fn row_for(&mut self, groups: &GroupTable, key: Key) -> Option<u16> {
        groups.get(key).or_else(|| {
            let row = self.free_rows.pop_front();
            groups.set(key, row);
            row
        })
    }

    fn free_row(&mut self, groups: &GroupTable, key: Key, row: u16) {
        groups.set(key, None);
        self.free_rows.push_back(row);
    }
}

/// The limit that refused a join.
pub(super) enum Limit {
    Port,
    Switch,
}

pub(super) struct MembershipTable {
    members: Slots<Member>,
    sources: Slots<Source>,
    /// The timers of the memberships' slots, and then those of the sources'.
    timers: Timers,
    max_groups: usize,
    /// The memberships of IP groups: in all, and by port.
    joined: usize,
    joined_on: Box<[u32]>,
    /// The memberships of [`Group::Queriers`].
    queriers: usize,
}

impl MembershipTable {
    pub(super) fn new(max_groups: usize, max_sources: usize) -> MembershipTable {
        let capacity = max_groups + ROUTER_SLOTS;
        MembershipTable {
            members: Slots::new(capacity),
            sources: Slots::new(max_sources),
            timers: Timers::new(capacity + max_sources),
            max_groups,
            joined: 0,
            joined_on: vec![0; PortId::LIMIT].into(),
            queriers: 0,
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.max_groups + ROUTER_SLOTS
    }

    pub(super) fn joined(&self) -> usize {
        self.joined
    }

    pub(super) fn queriers(&self) -> usize {
        self.queriers
    }

    pub(super) fn member(&mut self, slot: u16) -> Option<&mut Member> {
        self.members.get_mut(slot)
    }

    pub(super) fn source(&self, slot: u16) -> Option<Source> {
        self.sources.get(slot).copied()
    }

    pub(super) fn find_source(&self, member: u16, address: IpAddr) -> Option<u16> {
        let is_it = |slot: &u16| self.source(*slot).is_some_and(|own| own.address == address);
        self.members
            .get(member)?
            .sources
            .iter()
            .copied()
            .find(is_it)
    }

    /// A part's number, which is also that of its timer.
    pub(super) fn number(&self, part: Part) -> usize {
        match part {
            Part::Any(slot) => slot.into(),
            Part::Source(slot) => self.capacity() + usize::from(slot),
        }
    }

    /// The first part from `number` on whose slot has ever been used.
    pub(super) fn part_from(&self, number: usize) -> Option<Part> {
        if number < self.members.values.len() {
            return Some(Part::Any(number as u16));
        }
        let slot = number.saturating_sub(self.capacity());
        (slot < self.sources.values.len()).then_some(Part::Source(slot as u16))
    }

    /// `None` for a part that is not there.
    pub(super) fn end(&self, part: Part) -> Option<Nanos> {
        self.timers.end(self.number(part))
    }

    pub(super) fn set_end(&mut self, part: Part, end: Nanos) {
        self.timers.start(self.number(part), end);
    }

    pub(super) fn describe(&self, part: Part) -> Option<Membership> {
        let (member, sources) = match part {
            Part::Any(slot) => (slot, Sources::Any),
            Part::Source(slot) => match self.source(slot)? {
                source if source.is_excluded => (source.member, Sources::Excluded(source.address)),
                source => (source.member, Sources::Included(source.address)),
            },
        };
        let member = self.members.get(member)?;
        Some(Membership {
            vlan: member.vlan,
            group: member.group,
            port: member.port,
            sources,
            expires: self.end(part)?,
        })
    }

    /// When the first timer ends.
    pub(super) fn next_due(&self) -> Nanos {
        self.timers.first().map_or(Nanos::MAX, |(end, _)| end)
    }

    /// Handles the earliest timer if it is due, and says whether it did.
    pub(super) fn expire_one(&mut self, groups: &GroupTable, now: Nanos) -> bool {
        let due = self.timers.first().filter(|(end, _)| *end <= now);
        let part = due.and_then(|(_, number)| self.part_from(number));
        part.inspect(|part| self.expire(groups, *part)).is_some()
    }

    /// A source that nobody wants any more is excluded, if the port wants any other.
    pub(super) fn expire(&mut self, groups: &GroupTable, part: Part) {
        if let Part::Source(slot) = part
            && let Some(source) = self.source(slot).filter(|source| !source.is_excluded)
            && let Some(end) = self.end(Part::Any(source.member))
        {
            self.set_source(groups, slot, true, end);
        } else {
            self.remove(groups, part);
        }
    }

    /// Adds a membership, which must be given a part at once. `most` is its port's limit.
    pub(super) fn add_member(
        &mut self,
        groups: &GroupTable,
        (vlan, group, port): (Vlan, Group, PortId),
        most: u32,
    ) -> Result<u16, Limit> {
        let is_ip = matches!(group, Group::Ip(_));
        let on_port = self.joined_on.get_mut(port.index()).ok_or(Limit::Port)?;
        if is_ip && *on_port >= most {
            return Err(Limit::Port);
        }
        if is_ip && self.joined >= self.max_groups {
            return Err(Limit::Switch);
        }
        let member = Member {
            vlan,
            group,
            port,
            row: None,
            sources: ArrayVec::new(),
            v1_host_until: 0,
            v2_host_until: 0,
        };
        let slot = self.members.insert(member).ok_or(Limit::Switch)?;
        groups.set(Key::Member(vlan, group, port), Some(slot));
        *on_port += u32::from(is_ip);
        self.joined += usize::from(is_ip);
        self.queriers += usize::from(matches!(group, Group::Queriers(_)));
        Ok(slot)
    }

    /// Has the port want any source until `end`.
    pub(super) fn want_any(&mut self, groups: &GroupTable, slot: u16, end: Nanos) -> Option<()> {
        let &Member {
            vlan,
            group,
            port,
            row,
            ..
        } = self.members.get(slot)?;
        if row.is_none() {
            let row = self.members.row_for(groups, Key::Group(vlan, group))?;
            self.members.get_mut(slot)?.row = Some(row);
            groups.row(row).set(port, true);
            groups.count_in_mask(MaskPart::AnySource, group, port, 1);
        }
        self.set_end(Part::Any(slot), end);
        Some(())
    }

    /// Adds a source, which must be given to [`MembershipTable::set_source`] at once. `None` if there is no room.
    pub(super) fn add_source(
        &mut self,
        groups: &GroupTable,
        slot: u16,
        address: IpAddr,
    ) -> Option<u16> {
        let has_room =
            |member: &&mut Member| !member.sources.is_full() && !self.sources.free.is_empty();
        let member = self.members.get_mut(slot).filter(has_room)?;
        let Group::Ip(group) = member.group else {
            return None;
        };
        let source = Source {
            member: slot,
            row: self
                .sources
                .row_for(groups, Key::Source(member.vlan, group, address))?,
            address,
            is_excluded: false,
        };
        if member.sources.is_empty() {
            groups.count_in_mask(MaskPart::Listed, member.group, member.port, 1);
        }
        let source = self.sources.insert(source)?;
        member.sources.push(source);
        Some(source)
    }

    /// Includes or excludes a source until `end`.
    pub(super) fn set_source(
        &mut self,
        groups: &GroupTable,
        slot: u16,
        is_excluded: bool,
        end: Nanos,
    ) {
        let Some(source) = self.sources.get_mut(slot) else {
            return;
        };
        source.is_excluded = is_excluded;
        if let Some(member) = self.members.get(source.member) {
            let rows = groups.source_rows(Some(source.row));
            rows.included.set(member.port, !is_excluded);
            rows.excluded.set(member.port, is_excluded);
        }
        // An exclusion ends just after the wish for any source, so that no frame slips through between them.
        self.set_end(Part::Source(slot), end.saturating_add(is_excluded.into()));
    }

    /// Removes a part, and the membership with its last.
    pub(super) fn remove(&mut self, groups: &GroupTable, part: Part) -> Option<()> {
        self.timers.stop(self.number(part));
        let slot = match part {
            Part::Any(slot) => self.remove_any(groups, slot).and(Some(slot))?,
            Part::Source(slot) => self.remove_source(groups, slot)?,
        };
        let member = self.members.get(slot)?;
        if member.row.is_none() && member.sources.is_empty() {
            let Member {
                vlan, group, port, ..
            } = self.members.remove(slot)?;
            groups.set(Key::Member(vlan, group, port), None);
            let is_ip = matches!(group, Group::Ip(_));
            self.joined_on[port.index()] -= u32::from(is_ip);
            self.joined -= usize::from(is_ip);
            self.queriers -= usize::from(matches!(group, Group::Queriers(_)));
        }
        Some(())
    }

    fn remove_any(&mut self, groups: &GroupTable, slot: u16) -> Option<()> {
        let member = self.members.get_mut(slot)?;
        let (row, key) = (member.row.take()?, Key::Group(member.vlan, member.group));
        (member.v1_host_until, member.v2_host_until) = (0, 0);
        groups.row(row).set(member.port, false);
        groups.count_in_mask(MaskPart::AnySource, member.group, member.port, -1);
        if groups.row(row).is_empty() {
            self.members.free_row(groups, key, row);
        }
        Some(())
    }

    /// Returns the slot of the source's membership.
    fn remove_source(&mut self, groups: &GroupTable, slot: u16) -> Option<u16> {
        let source = self.sources.remove(slot)?;
        let member = self.members.get_mut(source.member)?;
        member.sources.retain(|own| *own != slot);
        if member.sources.is_empty() {
            groups.count_in_mask(MaskPart::Listed, member.group, member.port, -1);
        }
        let rows = groups.source_rows(Some(source.row));
        rows.included.set(member.port, false);
        rows.excluded.set(member.port, false);
        if let Group::Ip(group) = member.group
            && rows.included.is_empty()
            && rows.excluded.is_empty()
        {
            let key = Key::Source(member.vlan, group, source.address);
            self.sources.free_row(groups, key, source.row);
        }
        Some(source.member)
    }
}
