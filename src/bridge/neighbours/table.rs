//! The neighbour table as the workers share it.
//!
//! A frame puts its news in a queue, and then whichever worker gets the writer applies a few. Nobody waits for it.

use std::net::IpAddr;

use super::binding::{Binding, BindingEdit, Update};
use super::slots::{Busy, Slots};
use super::writer::{Turn, Writer, WriterContext};
use crate::frame::{Nanos, Vlan};
use crate::queue::Queue;
use crate::simd::Simd;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU64, AtomicUsize, Mutex};

/// A frame brings at most two updates, so the queue only grows while another worker holds the writer.
const CHANGES_AT_ONCE: usize = 3;
const UPDATES: usize = 4096;
const EDITS_AT_ONCE: usize = 32;

pub(crate) struct NeighbourTable {
    slots: Slots,
    updates: Queue<Update>,
    /// Only workers take this, and they only try.
    writer: Mutex<Writer>,
    /// Copies of the writer's figures, for threads that do not hold it.
    oldest_claim: AtomicU64,
    len: AtomicUsize,
}

impl NeighbourTable {
    pub(in crate::bridge) fn new(most: usize, simd: Simd) -> Result<NeighbourTable, String> {
        let slots = Slots::new(most, simd)?;
        Ok(NeighbourTable {
            writer: Mutex::new(Writer::new(&slots, most)),
            slots,
            updates: Queue::new(UPDATES),
            oldest_claim: AtomicU64::new(Nanos::MAX),
            len: AtomicUsize::new(0),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    #[inline]
    pub(super) fn try_get(&self, vlan: Vlan, ip: IpAddr) -> Result<Option<Binding>, Busy> {
        Ok(self.slots.look_up(vlan, ip)?.map(|(_, binding)| binding))
    }

    /// This waits for a change that is under way, so no worker may call it.
    pub(crate) fn get(&self, vlan: Vlan, ip: IpAddr) -> Option<Binding> {
        when_free(|| self.try_get(vlan, ip))
    }

    /// Ordered by VLAN and address. This waits like [`NeighbourTable::get`].
    pub(crate) fn bindings(&self) -> Vec<Binding> {
        let mut all: Vec<_> = (0..self.slots.len())
            .filter_map(|slot| when_free(|| self.slots.read(slot)))
            .collect();
        all.sort_by_key(|binding| (binding.vlan, binding.ip));
        all.dedup_by_key(|binding| (binding.vlan, binding.ip));
        all
    }

    /// When [`NeighbourTable::maintain`] next has work.
    #[inline]
    pub(in crate::bridge) fn deadline(&self, ageing: Nanos) -> Nanos {
        match self.updates.is_empty() {
            true => self.oldest_claim.load(Relaxed).saturating_add(ageing),
            false => 0,
        }
    }

    /// Returns whether there was room.
    pub(super) fn post(&self, update: Update) -> bool {
        self.updates.push(update)
    }

    /// `None` if another worker has the writer.
    fn with_writer<T>(
        &self,
        context: &mut WriterContext<'_>,
        work: impl FnOnce(&mut Turn<'_, '_>) -> T,
    ) -> Option<T> {
        let mut writer = self.writer.try_lock().ok()?;
        let mut turn = Turn {
            writer: &mut writer,
            slots: &self.slots,
            context,
        };
        let result = work(&mut turn);
        let oldest = turn.oldest().and_then(|(_, binding)| binding.seen);
        self.oldest_claim
            .store(oldest.unwrap_or(Nanos::MAX), Relaxed);
        self.len.store(writer.len, Relaxed);
        Some(result)
    }

    /// Makes a bounded number of the changes that are due. Returns whether another call may help.
    pub(in crate::bridge) fn maintain(&self, context: &mut WriterContext<'_>) -> bool {
        let now = context.now;
        let step = |turn: &mut Turn<'_, '_>| match self.updates.pop() {
            Some(update) => {
                turn.apply(update);
                true
            }
            None => turn.oldest().is_some_and(|oldest| turn.expire(oldest, now)),
        };
        self.with_writer(context, |turn| (0..CHANGES_AT_ONCE).all(|_| step(turn)))
            .unwrap_or(false)
    }

    /// Makes some of `edits`, from the last, and takes those out.
    pub(in crate::bridge) fn edit(
        &self,
        edits: &mut Vec<BindingEdit>,
        context: &mut WriterContext<'_>,
    ) {
        self.with_writer(context, |turn| {
            std::iter::from_fn(|| edits.pop())
                .take(EDITS_AT_ONCE)
                .for_each(|edit| turn.edit(edit));
        });
    }
}

fn when_free<T>(read: impl Fn() -> Result<T, Busy>) -> T {
    loop {
        match read() {
            Ok(value) => return value,
            Err(Busy) => std::thread::yield_now(),
        }
    }
}
