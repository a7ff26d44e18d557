//! The memberships and their timers, from which the shared groups and masks are kept.

use std::collections::VecDeque;

use super::context::SnoopContext;
use super::groups::{Group, GroupTable, Key};
use super::inbox::{Inbox, Update, Updates};
use super::timers::Timers;
use crate::bridge::control::{Punt, PuntKind};
use crate::bridge::events::Notice;
use crate::frame::membership::Change;
use crate::frame::{Nanos, PortId, Vlan};

/// Slots beyond `max_groups`, so that joins cannot crowd out routers and queriers.
const ROUTER_SLOTS: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Membership {
    pub(crate) vlan: Vlan,
    pub(crate) group: Group,
    pub(crate) port: PortId,
    pub(crate) expires: Nanos,
}

#[derive(Clone, Copy)]
struct Member {
    vlan: Vlan,
    group: Group,
    port: PortId,
    row: u16,
    /// Until then an IGMPv1 host may be listening, and leaves are ignored.
    v1_host_until: Nanos,
}

/// The limit that refused a join.
enum Limit {
    Port,
    Switch,
}

pub(super) struct MembershipTable {
    /// By slot, which is also the number of the member's timer. It grows within its capacity.
    members: Vec<Option<Member>>,
    timers: Timers,
    free_slots: Vec<u16>,
    /// Rows are reused oldest first, so that a worker which has just looked one up finds it empty at worst.
    free_rows: VecDeque<u16>,
    max_groups: usize,
    /// The memberships of IP groups: in all, and by port.
    joined: usize,
    joined_on: Box<[u32]>,
    /// The memberships of [`Group::Queriers`].
    queriers: usize,
    /// The records last taken from the inbox, unless all have been applied.
    in_hand: Option<Updates>,
}

impl MembershipTable {
    pub(super) fn new(max_groups: usize) -> MembershipTable {
        let capacity = max_groups + ROUTER_SLOTS;
        MembershipTable {
            members: Vec::with_capacity(capacity),
            timers: Timers::new(capacity),
            free_slots: (0..capacity as u16).rev().collect(),
            free_rows: (0..capacity as u16).collect(),
            max_groups,
            joined: 0,
            joined_on: vec![0; PortId::LIMIT].into(),
            queriers: 0,
            in_hand: None,
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.max_groups + ROUTER_SLOTS
    }

    /// No slot from this one on has ever been used.
    pub(super) fn used_slots(&self) -> usize {
        self.members.len()
    }

    pub(super) fn joined(&self) -> usize {
        self.joined
    }

    pub(super) fn get(&self, slot: usize) -> Option<Membership> {
        let Member {
            vlan, group, port, ..
        } = (*self.members.get(slot)?)?;
        Some(Membership {
            vlan,
            group,
            port,
            expires: self.timers.end(slot),
        })
    }

    pub(super) fn queriers(&self) -> usize {
        self.queriers
    }

    /// When there is next something to do, whatever the inbox holds.
    pub(super) fn next_due(&self) -> Nanos {
        if self.in_hand.is_some() {
            return 0;
        }
        self.timers.first().map_or(Nanos::MAX, |(end, _)| end)
    }

    /// Ends the earliest membership if it is due, and says whether it did.
    pub(super) fn expire_one(&mut self, groups: &GroupTable, now: Nanos) -> bool {
        let due = self.timers.first().filter(|(end, _)| *end <= now);
        due.inspect(|(_, slot)| self.remove(groups, *slot))
            .is_some()
    }

    /// Applies the next record if there is one, and says whether there was.
    pub(super) fn apply_one(
        &mut self,
        groups: &GroupTable,
        inbox: &Inbox,
        context: &mut SnoopContext<'_>,
    ) -> bool {
        if self.in_hand.is_none() {
            self.in_hand = inbox.pop();
        }
        let update = self.in_hand.as_mut().and_then(Updates::pop);
        if self.in_hand.as_ref().is_some_and(Updates::is_empty) {
            self.in_hand = None;
        }
        match update {
            Some(Update {
                group: Group::Ip(group),
                ..
            }) if !group.is_multicast() => {}
            // The port may have been removed or changed since its frame came.
            Some(Update { vlan, port, .. }) if !context.rules.members.has(vlan, port) => {}
            Some(update) => self.apply(groups, update, context),
            None => return false,
        }
        true
    }

    fn apply(&mut self, groups: &GroupTable, update: Update, context: &mut SnoopContext<'_>) {
        let row = groups.get(Key::Group(update.vlan, update.group));
        let known = row
            .and_then(|row| groups.get(Key::Member(row, update.port)))
            .map(usize::from);
        if update.change == Change::Leave {
            if let Some(slot) = known {
                self.leave(groups, slot, context);
            }
            return;
        }
        let end = context.now.saturating_add(context.snooping.membership_time);
        let refused_by = match known.map_or_else(|| self.add(groups, update, row, context), Ok) {
            Ok(slot) => {
                self.timers.start(slot, end);
                if let (Change::V1Join, Some(member)) = (update.change, &mut self.members[slot]) {
                    member.v1_host_until = end;
                }
                return;
            }
            Err(Limit::Port) => Some(update.port),
            Err(Limit::Switch) => {
                groups.flood_until(end);
                None
            }
        };
        context.counters.refused += 1;
        context
            .events
            .notify(Notice::GroupLimit(refused_by), context.now);
    }

    /// Shortens the membership, and has the querier ask whether the port has other members.
    fn leave(&mut self, groups: &GroupTable, slot: usize, context: &mut SnoopContext<'_>) {
        let now = context.now;
        let Some(Member {
            vlan, group, port, ..
        }) = self.members[slot].filter(|member| member.v1_host_until <= now)
        else {
            return;
        };
        context.counters.leaves += 1;
        if context
            .rules
            .ports
            .get(port.index())
            .is_some_and(|port| port.fast_leave)
        {
            return self.remove(groups, slot);
        }
        let end = now.saturating_add(context.snooping.leave_time);
        self.timers.start(slot, end.min(self.timers.end(slot)));
        if let Group::Ip(group) = group
            && context.snooping.is_querier(vlan)
        {
            let kind = PuntKind::Leave { vlan, group };
            context.control.punt(
                Punt {
                    port,
                    time: now,
                    kind,
                },
                || {},
            );
        }
    }

    /// Returns the new member's slot. `row` is the group's, if it has other members.
    fn add(
        &mut self,
        groups: &GroupTable,
        update: Update,
        row: Option<u16>,
        context: &mut SnoopContext<'_>,
    ) -> Result<usize, Limit> {
        let Update {
            vlan, port, group, ..
        } = update;
        if let Group::Ip(_) = group {
            let most = context
                .rules
                .ports
                .get(port.index())
                .map_or(0, |port| port.max_groups);
            if self
                .joined_on
                .get(port.index())
                .is_none_or(|joined| *joined >= most)
            {
                return Err(Limit::Port);
            }
            if self.joined >= self.max_groups {
                return Err(Limit::Switch);
            }
        }
        // There are as many rows as slots, and each row in use has a member.
        let slot = self.free_slots.pop().ok_or(Limit::Switch)?;
        let row = row
            .or_else(|| self.free_rows.pop_front())
            .ok_or(Limit::Switch)?;
        groups.row(row).set(port, true);
        groups.set(Key::Group(vlan, group), Some(row));
        groups.set(Key::Member(row, port), Some(slot));
        if let Group::Ip(group) = group {
            groups.count_in_mask(group, port, 1);
            self.joined += 1;
            self.joined_on[port.index()] += 1;
            context.counters.joins += 1;
        }
        self.queriers += usize::from(matches!(group, Group::Queriers(_)));
        let slot = usize::from(slot);
        self.members.resize(self.members.len().max(slot + 1), None);
        self.members[slot] = Some(Member {
            vlan,
            group,
            port,
            row,
            v1_host_until: 0,
        });
        Ok(slot)
    }

    pub(super) fn remove(&mut self, groups: &GroupTable, slot: usize) {
        let Some(Member {
            vlan,
            group,
            port,
            row,
            ..
        }) = self.members.get_mut(slot).and_then(Option::take)
        else {
            return;
        };
        self.timers.stop(slot);
        self.queriers -= usize::from(matches!(group, Group::Queriers(_)));
        self.free_slots.push(slot as u16);
        groups.set(Key::Member(row, port), None);
        groups.row(row).set(port, false);
        if groups.row(row).is_empty() {
            groups.set(Key::Group(vlan, group), None);
            self.free_rows.push_back(row);
        }
        if let Group::Ip(group) = group {
            groups.count_in_mask(group, port, -1);
            self.joined -= 1;
            self.joined_on[port.index()] -= 1;
        }
    }
}
