//! The multicast table as the workers share it, and snooping on one frame.

use super::context::SnoopContext;
use super::groups::{Group, GroupTable, Row};
use super::listeners::{Listeners, Routers};
use super::members::{Membership, MembershipTable, Update};
use crate::bridge::rules::SnoopingRules;
use crate::bridge::settings::MulticastSettings;
use crate::frame::membership::{Change, Family, Message};
use crate::frame::{Mac, Nanos, PortId, Vlan};
use crate::queue::Queue;
use crate::simd::Simd;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU64, AtomicUsize, Mutex};

const INBOX_SIZE: usize = 4096;
/// The most records taken from one report, and updates or expiries made at once: a 9,000-byte
/// report's worth.
const AT_ONCE: usize = 1200;
/// Router solicitations must reach routers that never report.
const ALL_ROUTERS: Mac = Mac::from_bits(0x3333_0000_0002);

pub(crate) struct Mdb {
    groups: GroupTable,
    inbox: Queue<Update>,
    /// Only workers take this, and they only try.
    members: Mutex<MembershipTable>,
    /// Copies of two figures of `members`, for threads that do not hold it.
    next_expiry: AtomicU64,
    joined: AtomicUsize,
}

/// How far a pass over all the memberships has come.
#[derive(Default)]
pub(crate) struct MdbCursor(usize);

impl MdbCursor {
    /// The most memberships that one call to [`Mdb::retain`] visits.
    pub(crate) const SLICE: usize = 256;
}

impl Mdb {
    pub(in crate::bridge) fn new(settings: &MulticastSettings, simd: Simd) -> Result<Mdb, String> {
        let members = MembershipTable::new(settings.max_groups);
        Ok(Mdb {
            groups: GroupTable::new(settings, members.capacity(), simd)?,
            inbox: Queue::new(INBOX_SIZE),
            members: Mutex::new(members),
            next_expiry: AtomicU64::new(Nanos::MAX),
            joined: AtomicUsize::new(0),
        })
    }

    /// The number of memberships of IP groups.
    pub(crate) fn joined(&self) -> usize {
        self.joined.load(Relaxed)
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
            self.next_expiry.load(Relaxed)
        } else {
            0
        }
    }

    /// Makes a bounded number of the changes that are due. Returns whether another call would help.
    pub(in crate::bridge) fn maintain(&self, context: &mut SnoopContext<'_>) -> bool {
        let Ok(mut members) = self.members.try_lock() else {
            return false;
        };
        let expired = (0..AT_ONCE)
            .take_while(|_| members.expire_one(&self.groups, context.now))
            .count();
        context.counters.expired += expired as u64;
        let mut applied = 0;
        for update in (0..AT_ONCE).map_while(|_| self.inbox.pop()) {
            members.apply(&self.groups, update, context);
            applied += 1;
        }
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
        for slot in cursor.0..end {
            if members.get(slot).is_some_and(|member| !keep(member)) {
                members.remove(&self.groups, slot);
            }
        }
        cursor.0 = end;
        self.publish(&members);
        end == members.used_slots()
    }

    fn publish(&self, members: &MembershipTable) {
        self.next_expiry.store(members.next_expiry(), Relaxed);
        self.joined.store(members.joined(), Relaxed);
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
        self.queue_updates(message.clone(), vlan, port, context);
        if self.deadline() <= context.now {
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
        vlan: Vlan,
        port: PortId,
        context: &mut SnoopContext<'_>,
    ) {
        let may_be_router = context
            .rules
            .ports
            .get(port.index())
            .is_some_and(|port| port.may_be_router);
        let mut queue = |group, change| {
            let queued = self.inbox.push(Update {
                vlan,
                port,
                group,
                change,
            });
            context.counters.refused += u64::from(!queued);
        };
        match message {
            Message::Query {
                family,
                from_router,
            } if may_be_router => {
                if from_router {
                    queue(Group::Routers(family), Change::Join);
                }
                queue(Group::Queriers(family), Change::Join);
            }
            Message::Router(family) if may_be_router => queue(Group::Routers(family), Change::Join),
            Message::Report(_, records) => {
                for (group, change) in records
                    .take(AT_ONCE)
                    .filter(|(group, _)| group.is_multicast())
                {
                    queue(Group::Ip(group), change);
                }
            }
            Message::Malformed => context.counters.malformed += 1,
            _ => {}
        }
    }
}
