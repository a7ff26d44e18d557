//! The multicast table as the workers share it, and snooping on one frame.

use super::apply::Applier;
use super::context::SnoopContext;
use super::groups::GroupTable;
use super::inbox::{Inbox, News, Request};
use super::listeners::ListenerFinder;
use super::members::{Membership, MembershipTable};
use crate::bridge::control::PuntKind;
use crate::bridge::rules::SnoopingRules;
use crate::bridge::settings::MulticastSettings;
use crate::frame::membership::{Message, is_anonymous};
use crate::frame::{Family, Mac, Nanos, PortId, Vlan};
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
    members: Mutex<(MembershipTable, Applier)>,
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
        let members = MembershipTable::new(settings.max_groups, settings.max_sources);
        Ok(Mdb {
            groups: GroupTable::new(settings, members.capacity(), simd)?,
            inbox: Inbox::new(),
            members: Mutex::new((members, Applier::default())),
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
        let Ok(mut held) = self.members.try_lock() else {
            return false;
        };
        let (members, applier) = &mut *held;
        let expired = (0..CHANGES_AT_ONCE)
            .take_while(|_| members.expire_one(&self.groups, context.now))
            .count();
        context.counters.expired += expired as u64;
        let applied = (expired..CHANGES_AT_ONCE)
            .take_while(|_| applier.step((members, &self.groups), &self.inbox, context))
            .count();
        self.publish(members, applier);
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
        let Ok(mut held) = self.members.try_lock() else {
            return false;
        };
        let (members, applier) = &mut *held;
        let mut removals = MdbCursor::REMOVALS;
        for _ in 0..MdbCursor::SLICE {
            let Some(part) = members.part_from(cursor.0).filter(|_| removals > 0) else {
                break;
            };
            if members.describe(part).is_some_and(|member| !keep(member)) {
                members.remove(&self.groups, part);
                removals -= 1;
            }
            cursor.0 = members.number(part) + 1;
        }
        self.publish(members, applier);
        members.part_from(cursor.0).is_none()
    }

    fn publish(&self, members: &MembershipTable, applier: &Applier) {
        let next_due = if applier.is_busy() {
            0
        } else {
            members.next_due()
        };
        self.next_due.store(next_due, Relaxed);
        self.joined.store(members.joined(), Relaxed);
        self.has_queriers.store(members.queriers() > 0, Relaxed);
    }

    /// Learns what there is to learn from a multicast frame's message.
    pub(in crate::bridge) fn snoop(
        &self,
        message: &Message<'_>,
        from: (Vlan, PortId, Mac),
        context: &mut SnoopContext<'_>,
    ) {
        if !matches!(message, Message::Data(_) | Message::Other) {
            self.queue_requests(message, from, context);
            // So a small report takes effect before the frame behind it.
            self.maintain(context);
        }
    }

    /// Floods streams until `time`, since the memberships may be wrong until then. Any thread may call this.
    pub(crate) fn flood_until(&self, time: Nanos) {
        self.groups.flood_until(time);
    }

    /// The switch is about to query in `vlan`, and gives listeners until `time` to answer. Any thread may call this.
    pub(crate) fn await_answers(&self, vlan: Vlan, time: Nanos) {
        for family in Family::BOTH {
            self.groups.await_answers(vlan, family, time);
        }
    }

    /// Whether no streams are flooded for a time: for want of room, after a topology change, or for a new querier.
    #[inline]
    pub(in crate::bridge) fn is_settled(&self, now: Nanos) -> bool {
        self.groups.is_settled(now)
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
    fn queue_requests(
        &self,
        message: &Message<'_>,
        (vlan, port, sender): (Vlan, PortId, Mac),
        context: &mut SnoopContext<'_>,
    ) {
        let rule = context.rules.ports.get(port.index());
        let (may_be_router, now) = (rule.is_some_and(|port| port.may_be_router), context.now);
        let mut ask = |family, news| {
            let request = Request {
                vlan,
                port,
                family,
                news,
            };
            context.counters.refused += u64::from(!self.inbox.push(request, 1, now));
        };
        match *message {
            Message::Query {
                querier,
                response_time,
            } if may_be_router => {
                let family = Family::of(querier);
                if !is_anonymous(querier) {
                    ask(family, News::Router);
                }
                if let Some(response_time) = response_time {
                    ask(family, News::Querier(response_time));
                    if context.snooping.is_querier(vlan) {
                        context.punt(
                            port,
                            PuntKind::Query {
                                vlan,
                                querier,
                                sender,
                            },
                        );
                    }
                }
            }
            Message::Router(family) if may_be_router => ask(family, News::Router),
            Message::Report(family, ref records) => {
                let (from, records) = ((vlan, port, family), records.clone().take(MOST_RECORDS));
                match family {
                    Family::V4 => {
                        self.inbox
                            .push_records::<4>(from, records, now, context.counters)
                    }
                    Family::V6 => {
                        self.inbox
                            .push_records::<16>(from, records, now, context.counters)
                    }
                }
            }
            Message::Malformed(flaw) => {
                context.counters.malformed += 1;
                context.malformed.count(flaw);
            }
            _ => {}
        }
    }
}
