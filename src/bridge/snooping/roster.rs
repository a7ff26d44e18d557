//! The memberships and their timers, from which the shared groups and masks are kept.

use std::collections::VecDeque;

use super::Visit;
use super::store::{Group, Key, Store};
use super::timers::{Length, Timers};
use crate::bridge::notice::Notice;
use crate::frame::membership::Change;
use crate::frame::{Nanos, PortId, Vlan};

/// Places beyond `max_groups`, so that joins cannot crowd out routers and queriers.
const FOR_ROUTERS: usize = 2048;

#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub(super) vlan: Vlan,
    pub(super) port: PortId,
    pub(super) group: Group,
    pub(super) change: Change,
}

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
    silent_until: Nanos,
}

pub(super) struct Roster {
    members: Box<[Option<Member>]>,
    timers: Timers,
    free_places: Vec<u16>,
    /// Taken oldest first, so that a worker which has just looked a row up finds it empty at worst.
    free_rows: VecDeque<u16>,
    max_groups: usize,
    /// Memberships of IP groups: in all, and by port.
    joined: usize,
    joined_on: Box<[u32]>,
}

impl Roster {
    pub(super) fn new(max_groups: usize) -> Roster {
        let capacity = max_groups + FOR_ROUTERS;
        Roster {
            members: vec![None; capacity].into(),
            timers: Timers::new(capacity),
            free_places: (0..capacity as u16).rev().collect(),
            free_rows: (0..capacity as u16).collect(),
            max_groups,
            joined: 0,
            joined_on: vec![0; PortId::LIMIT].into(),
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.members.len()
    }

    pub(super) fn joined(&self) -> usize {
        self.joined
    }

    pub(super) fn next_expiry(&self) -> Nanos {
        self.timers.first().0
    }

    pub(super) fn expire_one(&mut self, store: &Store, now: Nanos) -> bool {
        let (end, place) = self.timers.first();
        end <= now && self.remove(store, place)
    }

    pub(super) fn memberships(&self) -> impl Iterator<Item = Membership> {
        self.members
            .iter()
            .enumerate()
            .filter_map(|(place, member)| {
                let Member {
                    vlan, group, port, ..
                } = (*member)?;
                Some(Membership {
                    vlan,
                    group,
                    port,
                    expires: self.timers.end(place),
                })
            })
    }

    pub(super) fn forget(&mut self, store: &Store, which: impl Fn(Vlan, PortId) -> bool) {
        for place in 0..self.members.len() {
            if self.members[place].is_some_and(|member| which(member.vlan, member.port)) {
                self.remove(store, place);
            }
        }
    }

    /// Returns whether the port should now be asked if it has other members.
    pub(super) fn apply(&mut self, store: &Store, heard: Heard, visit: &mut Visit<'_>) -> bool {
        let row = store.get(Key::Group(heard.vlan, heard.group));
        let known = row
            .and_then(|row| store.get(Key::Member(row, heard.port)))
            .map(usize::from);
        if heard.change == Change::Leave {
            return known.is_some_and(|place| self.leave(store, place, visit));
        }
        let end = visit.now.saturating_add(visit.snooping.membership_time());
        match known.map_or_else(|| self.add(store, heard, row, visit), Ok) {
            Ok(place) => {
                self.timers.start(place, Length::Long, end);
                if let (Change::SilentJoin, Some(member)) = (heard.change, &mut self.members[place])
                {
                    member.silent_until = end;
                }
            }
            Err(port) => {
                if port.is_none() {
                    store.overflow(end);
                }
                visit.counters.snooping.refused += 1;
                let _ = visit.notices.push(Notice::GroupLimit(port));
            }
        }
        false
    }

    fn leave(&mut self, store: &Store, place: usize, visit: &mut Visit<'_>) -> bool {
        let Some(member) = self.members[place].filter(|member| member.silent_until <= visit.now)
        else {
            return false;
        };
        visit.counters.snooping.leaves += 1;
        if visit
            .rules
            .ports
            .get(member.port.index())
            .is_some_and(|port| port.fast_leave)
        {
            return !self.remove(store, place);
        }
        let end = visit.now.saturating_add(visit.snooping.leave_time);
        if end < self.timers.end(place) {
            self.timers.start(place, Length::Short, end);
        }
        true
    }

    /// The error names the port, if it is that port's limit which is in the way.
    fn add(
        &mut self,
        store: &Store,
        heard: Heard,
        row: Option<u16>,
        visit: &mut Visit<'_>,
    ) -> Result<usize, Option<PortId>> {
        let Heard {
            vlan, port, group, ..
        } = heard;
        let most = visit
            .rules
            .ports
            .get(port.index())
            .map_or(0, |port| port.max_groups);
        match group {
            Group::Ip(_)
                if self
                    .joined_on
                    .get(port.index())
                    .is_none_or(|joined| *joined >= most) =>
            {
                return Err(Some(port));
            }
            Group::Ip(_) if self.joined >= self.max_groups => return Err(None),
            _ => {}
        }
        // There are as many rows as places, and each row in use has a member.
        let place = self.free_places.pop().ok_or(None)?;
        let row = row.or_else(|| self.free_rows.pop_front()).ok_or(None)?;
        store.row(row).set(port, true);
        store.set(Key::Group(vlan, group), Some(row));
        store.set(Key::Member(row, port), Some(place));
        if let Group::Ip(group) = group {
            store.count_in_mask(group, port, 1);
            self.joined += 1;
            self.joined_on[port.index()] += 1;
            visit.counters.snooping.joins += 1;
        }
        self.members[usize::from(place)] = Some(Member {
            vlan,
            group,
            port,
            row,
            silent_until: 0,
        });
        Ok(place.into())
    }

    fn remove(&mut self, store: &Store, place: usize) -> bool {
        let Some(Member {
            vlan,
            group,
            port,
            row,
            ..
        }) = self.members.get_mut(place).and_then(Option::take)
        else {
            return false;
        };
        self.timers.stop(place);
        self.free_places.push(place as u16);
        store.set(Key::Member(row, port), None);
        store.row(row).set(port, false);
        if store.row(row).is_empty() {
            store.set(Key::Group(vlan, group), None);
            self.free_rows.push_back(row);
        }
        if let Group::Ip(group) = group {
            store.count_in_mask(group, port, -1);
            self.joined -= 1;
            self.joined_on[port.index()] -= 1;
        }
        true
    }
}
