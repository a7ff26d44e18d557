//! What the workers share about each port in order to protect the others from it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use super::entry::Entry;
use crate::frame::{Nanos, PortId};

/// A port under storm control may send this long's allowance at once.
const STORM_BURST: Nanos = 100_000_000;

/// A cache line each, since different workers write them.
#[derive(Default)]
#[repr(align(64))]
struct Guard {
    /// Entries other than static ones. Two workers' changes can cross, so it may dip below zero.
    stations: AtomicI64,
    /// When the frames flooded so far will have been paid for.
    storm_debt: AtomicU64,
    blocked_until: AtomicU64,
}

pub(crate) struct Guards {
    ports: Box<[Guard]>,
    /// No port is blocked from then on.
    all_open_from: AtomicU64,
}

impl Guards {
    pub(super) fn new() -> Guards {
        Guards {
            ports: (0..PortId::LIMIT).map(|_| Guard::default()).collect(),
            all_open_from: AtomicU64::new(0),
        }
    }

    #[inline(always)]
    fn of(&self, port: PortId) -> &Guard {
        &self.ports[port.index() % PortId::LIMIT]
    }

    pub(crate) fn stations(&self, port: PortId) -> u64 {
        self.of(port).stations.load(Relaxed).max(0) as u64
    }

    /// Counts an entry's change, which may be from or to none.
    #[inline]
    pub(super) fn recount(&self, old: Entry, new: Entry) {
        if old.learned_on() != new.learned_on() {
            for (port, change) in [(old.learned_on(), -1), (new.learned_on(), 1)] {
                port.map(|port| self.of(port).stations.fetch_add(change, Relaxed));
            }
        }
    }

    /// Whether the port may flood a frame now, at one every `interval`.
    pub(super) fn may_flood(&self, port: PortId, interval: Nanos, now: Nanos) -> bool {
        let debt = &self.of(port).storm_debt;
        match debt.load(Relaxed).checked_sub(now) {
            Some(STORM_BURST..) => return false,
            Some(_) => _ = debt.fetch_add(interval, Relaxed),
            None => debt.store(now.saturating_add(interval), Relaxed),
        }
        true
    }

    #[inline(always)]
    pub(super) fn any_blocked(&self, now: Nanos) -> bool {
        now < self.all_open_from.load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_blocked(&self, port: PortId, now: Nanos) -> bool {
        self.any_blocked(now) && now < self.of(port).blocked_until.load(Relaxed)
    }

    pub(super) fn block(&self, port: PortId, until: Nanos) {
        self.of(port).blocked_until.store(until, Relaxed);
        self.all_open_from.fetch_max(until, Relaxed);
    }

    pub(crate) fn reopen(&self, port: PortId) {
        self.of(port).blocked_until.store(0, Relaxed);
        self.of(port).storm_debt.store(0, Relaxed);
    }
}
