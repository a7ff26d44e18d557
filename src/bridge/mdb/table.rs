//! The multicast table as the workers share it, and snooping on one frame.

use super::context::SnoopContext;
use super::groups::{Group, GroupTable, Row};
use super::inbox::{Inbox, Request};
use super::listeners::{Listeners, Routers};
use super::members::{Membership, MembershipTable};
use crate::bridge::rules::SnoopingRules;
use crate::bridge::settings::MulticastSettings;
use crate::frame::membership::{Family, Message};
use crate::frame::{Mac, Nanos, PortId, Vlan};
use crate::simd::Simd;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Mutex};

/// The most records taken from one report: more than 9,216 bytes hold.
const MOST_RECORDS: usize = 1200;
/// The most joins, leaves and expiries made for one frame, or between two batches.
const CHANGES_AT_ONCE: usize = 4;
/// Router solicitations must reach routers that never report.
const ALL_ROUTERS: Mac = Mac::from_bits(0x3333_0000_0002);

pub(crate) struct Mdb {
    groups: GroupTable,
    inbox: Inbox,
    /// Only workers take this, and they only try.
    members: Mutex<MembershipTable>,
    /// Copies of some figures of `members`, for threads that do not hold it.
    next_due: AtomicU64,
    joined: AtomicUsize,
    has_queriers: AtomicBool,
}

/// How far a pass over all the memberships has come.
#[derive(Default)]
pub(crate) struct MdbCursor(usize);

impl MdbCursor {
    /// The most memberships that one call to [`Mdb::retain`] visits, and that it ends.
    pub(crate) const SLICE: usize = 256;
    const REMOVALS: usize = 16;
}

impl Mdb {
    pub(in crate::bridge) fn new(settings: &MulticastSettings, simd: Simd) -> Result<Mdb, String> {
        let members = MembershipTable::new(settings.max_groups);
        Ok(Mdb {
            groups: GroupTable::new(settings, members.capacity(), simd)?,
            inbox: Inbox::new(),
            members: Mutex::new(members),
            next_due: AtomicU64::new(Nanos::MAX),
            joined: AtomicUsize::new(0),
            has_queriers: AtomicBool::new(false),
        })
    }

    /// The number of memberships of IP groups.
    pub(crate) fn joined(&self) -> usize {
        self.joined.load(Relaxed)
    }

    /// Whether queries are heard in any VLAN.
    #[inline(always)]
    pub(in crate::bridge) fn has_queriers(&self) -> bool {
        self.has_queriers.load(Relaxed)
    }

    /// Whether some port leads to a router that sends queries.
    pub(crate) fn has_querying_router(&self, vlan: Vlan, family: Family) -> bool {
        let queriers = self.groups.ports(vlan, Group::Queriers(family));
        queriers.overlaps(self.groups.ports(vlan, Group::Routers(family)))
    }

    /// When [`Mdb::maintain`] next has work.
    #[inline]
    pub(in crate::bridge) fn deadline(&self) -> Nanos {
        if self.inbox.is_empty() {
            self.next_due.load(Relaxed)
        } else {
            0
        }
    }

    /// Makes a bounded number of the changes that are due. Returns whether another call would help.
    pub(in crate::bridge) fn maintain(&self, context: &mut SnoopContext<'_>) -> bool {
        let Ok(mut members) = self.members.try_lock() else {
            return false;
        };
        let expired = (0..CHANGES_AT_ONCE)
            .take_while(|_| members.expire_one(&self.groups, context.now))
            .count();
        context.counters.expired += expired as u64;
        let applied = (expired..CHANGES_AT_ONCE)
            .take_while(|_| members.apply_one(&self.groups, &self.inbox, context))
            .count();
        self.publish(&members);
        // An update that a descheduled worker is still pushing is due, but another call would not help.
        expired + applied > 0 && self.deadline() <= context.now
    }

    /// Shows `keep` the next slice of the memberships, and ends those that it refuses. Returns whether
    /// the pass is complete. Only a worker may call this, since the others could hold up snooping.
    pub(crate) fn retain(
        &self,
        cursor: &mut MdbCursor,
        mut keep: impl FnMut(Membership) -> bool,
    ) -> bool {
        let Ok(mut members) = self.members.try_lock() else {
            return false;
        };
        let end = members.used_slots().min(cursor.0 + MdbCursor::SLICE);
        let mut removals = MdbCursor::REMOVALS;
        while cursor.0 < end && removals > 0 {
            if members.get(cursor.0).is_some_and(|member| !keep(member)) {
                members.remove(&self.groups, cursor.0);
                removals -= 1;
            }
            cursor.0 += 1;
        }
        self.publish(&members);
        cursor.0 == members.used_slots()
    }

    fn publish(&self, members: &MembershipTable) {
        self.next_due.store(members.next_due(), Relaxed);
        self.joined.store(members.joined(), Relaxed);
        self.has_queriers.store(members.queriers() > 0, Relaxed);
    }

    /// Learns what there is to learn from a multicast frame, and says who is to get it.
    pub(in crate::bridge) fn snoop<'a>(
        &'a self,
        rules: &'a SnoopingRules,
        context: &mut SnoopContext<'_>,
        (vlan, port): (Vlan, PortId),
        destination: Mac,
        packet: &[u8],
    ) -> Listeners<'a> {
        let message = Message::parse(destination, packet);
        if !matches!(message, Message::Data(_) | Message::Other) {
            self.queue_updates(message.clone(), (vlan, port), context);
            // So a small report takes effect before the frame behind it.
            self.maintain(context);
        }

        let (family, group) = match message {
            Message::Report(family, _) => (family, None),
            Message::Data(group)
                if !destination.is_link_control() && destination != ALL_ROUTERS =>
            {
                (Family::of(group), Some(group))
            }
            _ => return Listeners::Everyone,
        };
        let queriers = self.groups.ports(vlan, Group::Queriers(family));
        if queriers.is_empty() && !rules.is_querier(vlan) {
            return Listeners::Everyone;
        }
        let routers = self.groups.ports(vlan, Group::Routers(family));
        match group {
            // A switch that queries needs the reports, though not the streams.
            None => Listeners::Routers(Routers {
                rules,
                snooped: [routers, queriers],
            }),
            Some(_) if self.groups.is_overflowing(context.now) => Listeners::Everyone,
            Some(group) => Listeners::Members {
                routers: Routers {
                    rules,
                    snooped: [routers, Row::EMPTY],
                },
                mask: self.groups.mask(destination),
                groups: &self.groups,
                group: (vlan, group),
            },
        }
    }

    #[inline]
    fn queue_updates(
        &self,
        message: Message<'_>,
        (vlan, port): (Vlan, PortId),
        context: &mut SnoopContext<'_>,
    ) {
        let may_be_router = context
            .rules
            .ports
            .get(port.index())
            .is_some_and(|port| port.may_be_router);
        let (from, now) = ((vlan, port), context.now);
        let ask = |family, requests: &[Request]| {
            self.inbox.push(
                from,
                family,
                now,
                requests.iter().map(|request| (&[][..], *request)),
            )
        };
        let refused = match message {
            Message::Query {
                family,
                from_router: true,
            } if may_be_router => ask(family, &[Request::Router, Request::Querier]),
            Message::Query { family, .. } if may_be_router => ask(family, &[Request::Querier]),
            Message::Router(family) if may_be_router => ask(family, &[Request::Router]),
            Message::Report(family, records) => {
                let records = records
                    .take(MOST_RECORDS)
                    .map(|(group, change)| (group, Request::Membership(change)));
                self.inbox.push(from, family, now, records)
            }
            Message::Malformed => {
                context.counters.malformed += 1;
                0
            }
            _ => 0,
        };
        context.counters.refused += refused as u64;
    }
}
