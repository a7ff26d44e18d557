//! IGMP and MLD snooping, after RFC 4541: who wants which group, and where the routers are.
//!
//! Any worker reads the groups and masks. Changes wait in an inbox for whichever worker wins a
//! try-lock, which with one worker is at once. All memory is set aside at the start.

mod querier;
mod roster;
mod store;
mod timers;

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crossbeam_queue::ArrayQueue;

use self::querier::{Querier, Query};
pub(crate) use self::roster::Membership;
use self::roster::{Heard, Roster};
pub(crate) use self::store::Group;
use self::store::{Row, Store};
use super::counters::Counters;
use super::notice::Notice;
use super::rules::{Rules, SnoopingRules};
use super::settings::Settings;
use crate::frame::membership::{Change, Family, Message};
use crate::frame::{Mac, Nanos, PortId, Vlan};
use crate::simd::Simd;

const INBOX_SIZE: usize = 4096;
/// Records taken from one report, and changes or expiries made at once: a 9,000-byte report's worth.
const AT_ONCE: usize = 1200;
/// Router solicitations must reach routers that never report.
const ALL_ROUTERS: Mac = Mac::from_bits(0x3333_0000_0002);

pub(crate) struct Mdb {
    store: Store,
    inbox: ArrayQueue<Heard>,
    /// When the next membership ends, and when the next query is to be sent.
    expiry_due: AtomicU64,
    query_due: AtomicU64,
    /// Workers only ever try this.
    keeper: Mutex<MdbWriter>,
    /// The source of the switch's own queries.
    address: Mac,
}

struct MdbWriter {
    roster: Roster,
    querier: Querier,
}

/// What a worker brings along.
pub(super) struct Visit<'a> {
    pub(super) rules: &'a Rules,
    pub(super) snooping: &'a SnoopingRules,
    pub(super) now: Nanos,
    pub(super) counters: &'a mut Counters,
    pub(super) notices: &'a ArrayQueue<Notice>,
}

/// Of the ports with no list of groups, those that a frame is for.
pub(super) enum Audience<'a> {
    Everyone,
    /// These alone, with a list or without.
    Routers(Routers<'a>),
    Members {
        routers: Routers<'a>,
        mask: Row<'a>,
        store: &'a Store,
        group: (Vlan, IpAddr),
    },
}

pub(super) struct Routers<'a> {
    rules: &'a SnoopingRules,
    heard: [Row<'a>; 2],
}

impl Routers<'_> {
    pub(super) fn word(&self, word: usize) -> u64 {
        self.rules.routers.word(word) | self.heard[0].word(word) | self.heard[1].word(word)
    }
}

impl<'a> Audience<'a> {
    /// Looked up apart, since most frames get no further than the masks.
    pub(super) fn members(&self) -> Row<'a> {
        match self {
            Audience::Members {
                store,
                group: (vlan, group),
                ..
            } => store.ports(*vlan, Group::Ip(*group)),
            _ => Row::EMPTY,
        }
    }
}

impl Mdb {
    pub(super) fn new(settings: &Settings, simd: Simd) -> Result<Mdb, String> {
        let roster = Roster::new(settings.multicast.max_groups);
        let bits = settings
            .table
            .seed
            .map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed)
            .u64(..1 << 40);
        Ok(Mdb {
            store: Store::new(&settings.multicast, roster.capacity(), simd)?,
            inbox: ArrayQueue::new(INBOX_SIZE),
            expiry_due: AtomicU64::new(Nanos::MAX),
            query_due: AtomicU64::new(0),
            keeper: Mutex::new(MdbWriter {
                roster,
                querier: Querier::new(),
            }),
            address: Mac::from_bits(0x02 << 40 | bits),
        })
    }

    /// When [`Mdb::upkeep`] next has work.
    #[inline]
    pub(super) fn due(&self) -> Nanos {
        if self.inbox.is_empty() {
            self.expiry_due.load(Relaxed)
        } else {
            0
        }
    }

    #[inline]
    pub(super) fn query_due(&self, rules: &Rules) -> Nanos {
        match &rules.snooping {
            Some(snooping) if !snooping.queried.is_empty() => self.query_due.load(Relaxed),
            _ => Nanos::MAX,
        }
    }

    /// Makes a bounded number of the changes that are due. Returns whether another call would help.
    pub(super) fn upkeep(&self, visit: &mut Visit<'_>) -> bool {
        let Ok(mut keeper) = self.keeper.try_lock() else {
            return false;
        };
        let MdbWriter { roster, querier } = &mut *keeper;
        visit.counters.snooping.expired += (0..AT_ONCE)
            .take_while(|_| roster.expire_one(&self.store, visit.now))
            .count() as u64;
        for heard in (0..AT_ONCE).map_while(|_| self.inbox.pop()) {
            if let (true, Group::Ip(group)) = (roster.apply(&self.store, heard, visit), heard.group)
            {
                querier.ask(heard.vlan, group, heard.port, visit.snooping);
            }
        }
        self.publish(&keeper);
        self.due() <= visit.now
    }

    fn publish(&self, keeper: &MdbWriter) {
        self.expiry_due.store(keeper.roster.next_expiry(), Relaxed);
        self.query_due.store(keeper.querier.due(), Relaxed);
    }

    /// Learns what there is to learn from a multicast frame, and says who is to get it.
    pub(super) fn hear<'a>(
        &'a self,
        snooping: &'a SnoopingRules,
        visit: &mut Visit<'_>,
        (vlan, port): (Vlan, PortId),
        destination: Mac,
        packet: &[u8],
    ) -> Audience<'a> {
        let message = Message::parse(destination, packet);
        let may_be_router = visit
            .rules
            .ports
            .get(port.index())
            .is_some_and(|port| port.may_be_router);
        let mut note = |group, change| {
            let lost = self
                .inbox
                .push(Heard {
                    vlan,
                    port,
                    group,
                    change,
                })
                .is_err();
            visit.counters.snooping.refused += u64::from(lost);
        };
        match message.clone() {
            Message::Query {
                family,
                from_router,
            } if may_be_router => {
                if from_router {
                    note(Group::Routers(family), Change::Join);
                }
                note(Group::Queriers(family), Change::Join);
            }
            Message::Router(family) if may_be_router => note(Group::Routers(family), Change::Join),
            Message::Report(_, records) => {
                for (group, change) in records
                    .take(AT_ONCE)
                    .filter(|(group, _)| group.is_multicast())
                {
                    note(Group::Ip(group), change);
                }
            }
            Message::Malformed => visit.counters.snooping.malformed += 1,
            _ => {}
        }
        if self.due() <= visit.now {
            self.upkeep(visit);
        }

        let (family, group) = match message {
            Message::Report(family, _) => (family, None),
            Message::Data(group)
                if !destination.is_link_control() && destination != ALL_ROUTERS =>
            {
                (Family::of(group), Some(group))
            }
            _ => return Audience::Everyone,
        };
        let queriers = self.store.ports(vlan, Group::Queriers(family));
        if queriers.is_empty() && snooping.queried.binary_search(&vlan).is_err() {
            return Audience::Everyone;
        }
        let (rules, routers) = (snooping, self.store.ports(vlan, Group::Routers(family)));
        match group {
            // A switch that queries needs the reports, though not the streams.
            None => Audience::Routers(Routers {
                rules,
                heard: [routers, queriers],
            }),
            Some(_) if self.store.is_overflowing(visit.now) => Audience::Everyone,
            Some(group) => Audience::Members {
                routers: Routers {
                    rules,
                    heard: [routers, Row::EMPTY],
                },
                mask: self.store.mask(destination),
                store: &self.store,
                group: (vlan, group),
            },
        }
    }

    /// The next query of the switch's own that is due, and its source.
    pub(super) fn next_query(&self, snooping: &SnoopingRules, now: Nanos) -> Option<(Query, Mac)> {
        let mut keeper = self.keeper.try_lock().ok()?;
        let query = keeper.querier.next(snooping, now);
        self.publish(&keeper);
        // A router that queries is left to it.
        let query = query.filter(|query| {
            let family = Family::of(query.group);
            let [queriers, routers] = [Group::Queriers(family), Group::Routers(family)]
                .map(|group| self.store.ports(query.vlan, group));
            !queriers.overlaps(routers)
        });
        Some((query?, self.address))
    }
}

/// For threads other than the workers, which meanwhile leave their changes in the inbox.
impl Mdb {
    fn keeper(&self) -> MutexGuard<'_, MdbWriter> {
        self.keeper.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// In no order.
    pub(crate) fn memberships(&self) -> Vec<Membership> {
        self.keeper().roster.memberships().collect()
    }

    /// Memberships of IP groups.
    pub(crate) fn joined(&self) -> usize {
        self.keeper().roster.joined()
    }

    /// Ends the memberships that `which` picks, and has the querier ask again at once.
    pub(crate) fn forget(&self, which: impl Fn(Vlan, PortId) -> bool) {
        let mut keeper = self.keeper();
        keeper.roster.forget(&self.store, which);
        keeper.querier = Querier::new();
        self.publish(&keeper);
    }
}
