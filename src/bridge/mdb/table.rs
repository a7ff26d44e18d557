//! The multicast table as the workers share it, and snooping on one frame.

use super::context::SnoopContext;
use super::groups::{Group, GroupTable};
use super::inbox::{Inbox, Request};
use super::listeners::ListenerFinder;
use super::members::{Membership, MembershipTable};
use crate::bridge::rules::SnoopingRules;
use crate::bridge::settings::MulticastSettings;
use crate::frame::membership::{Family, Message};
use crate::frame::{Nanos, PortId, Vlan};
use crate::simd::Simd;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Mutex};

/// The most records taken from one report: more than 9,216 bytes hold.
const MOST_RECORDS: usize = 1200;
/// The most joins, leaves and expiries made for one frame, or between two batches.
const CHANGES_AT_ONCE: usize = 4;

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
    pub(crate) fn has_queriers(&self) -> bool {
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

    /// Learns what there is to learn from a multicast frame's message.
    pub(in crate::bridge) fn snoop(
        &self,
        message: &Message<'_>,
        from: (Vlan, PortId),
        context: &mut SnoopContext<'_>,
    ) {
        if !matches!(message, Message::Data(_) | Message::Other) {
            self.queue_updates(message.clone(), from, context);
            // So a small report takes effect before the frame behind it.
            self.maintain(context);
        }
    }

    /// Floods streams until `time`, since the memberships may be wrong until then. Any thread may call this.
    pub(crate) fn flood_until(&self, time: Nanos) {
        self.groups.flood_until(time);
    }

    /// Whether streams are flooded, for want of room or after a topology change.
    #[inline]
    pub(in crate::bridge) fn is_flooding(&self, now: Nanos) -> bool {
        self.groups.is_flooding(now)
    }

    /// Starts on finding who gets frames that come at `now`, or while the table does not change.
    #[inline(always)]
    pub(in crate::bridge) fn finder<'a>(
        &'a self,
        rules: &'a SnoopingRules,
        now: Nanos,
    ) -> ListenerFinder<'a> {
        ListenerFinder::new(&self.groups, rules, now)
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
