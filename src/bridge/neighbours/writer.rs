//! Changing the bindings. Each change is a fixed amount of work.

use std::net::IpAddr;
use std::ops::Range;

use super::binding::{Binding, BindingEdit, News, Trust, Update};
use super::slots::Slots;
use crate::bridge::counters::NeighbourCounters;
use crate::bridge::events::{BindingChange, ChangeKind, Event, Events, Notice};
use crate::bridge::fdb::Fdb;
use crate::bridge::rules::Rules;
use crate::frame::neighbour::Claim;
use crate::frame::{Mac, Nanos, PortId, Vlan, VtepId};

/// A host that asks again so long after its last request has had no answer, whichever way that would have gone.
const RETRY: Range<Nanos> = 500_000_000..5_000_000_000;
/// RFC 9161 takes an address for a duplicate after this many moves in this time.
const MOST_MOVES: u8 = 5;
const MOVE_WINDOW: Nanos = 180_000_000_000;

/// What a change needs besides the table.
pub(in crate::bridge) struct WriterContext<'a> {
    pub(in crate::bridge) fdb: &'a Fdb,
    pub(in crate::bridge) events: &'a Events,
    pub(in crate::bridge) rules: &'a Rules,
    pub(in crate::bridge) counters: &'a mut NeighbourCounters,
    pub(in crate::bridge) now: Nanos,
}

/// What only the writer knows of a slot.
#[derive(Clone, Copy, Default)]
struct Private {
    /// The slot's neighbours in the ring of learned bindings, which is in the order of their last claims.
    older: u32,
    newer: u32,
    /// The time and the sender of the request that is being watched for a retry.
    asked: (Nanos, u64),
    moves: u8,
    /// When `moves` began to be counted.
    window: Nanos,
}

pub(super) struct Writer {
    /// By slot. One more element heads the ring.
    private: Box<[Private]>,
    /// By shard. Each has room for all its slots.
    free: Box<[Vec<u32>]>,
    /// By port index, the learned bindings.
    by_port: Box<[u32]>,
    most: usize,
    pub(super) len: usize,
}

/// The writer with the slots, for one turn.
pub(super) struct Turn<'a, 'context> {
    pub(super) writer: &'a mut Writer,
    pub(super) slots: &'a Slots,
    pub(super) context: &'a mut WriterContext<'context>,
}

impl Writer {
    pub(super) fn new(slots: &Slots, most: usize) -> Writer {
        let head = slots.len() as u32;
        let shard = |shard: usize| {
            (shard * slots.shard_len..(shard + 1) * slots.shard_len)
                .rev()
                .map(|slot| slot as u32)
                .collect()
        };
        Writer {
            private: vec![
                Private {
                    older: head,
                    newer: head,
                    ..Private::default()
                };
                slots.len() + 1
            ]
            .into(),
            free: (0..slots.shards).map(shard).collect(),
            by_port: vec![0; PortId::LIMIT].into(),
            most,
            len: 0,
        }
    }

    fn head(&self) -> usize {
        self.private.len() - 1
    }

    fn on_port(&mut self, port: PortId) -> &mut u32 {
        &mut self.by_port[port.index() % PortId::LIMIT]
    }

    fn link(&mut self, older: usize, newer: usize) {
        (self.private[older].newer, self.private[newer].older) = (newer as u32, older as u32);
    }
}

impl Turn<'_, '_> {
    fn get(&self, slot: usize) -> Option<Binding> {
        self.slots.read(slot).ok().flatten()
    }

    /// The learned binding that has gone longest without a claim.
    pub(super) fn oldest(&self) -> Option<(usize, Binding)> {
        let slot = self.writer.private[self.writer.head()].newer as usize;
        Some((slot, self.get(slot)?))
    }

    fn find(&self, vlan: Vlan, ip: IpAddr) -> Option<(usize, Binding)> {
        self.slots.look_up(vlan, ip).ok().flatten()
    }

    /// Puts `new` in the slot, as the newest binding.
    fn replace(&mut self, slot: usize, old: Option<Binding>, new: Option<Binding>) {
        let writer = &mut *self.writer;
        if let Some(old) = old.filter(|old| old.seen.is_some()) {
            let Private { older, newer, .. } = writer.private[slot];
            writer.link(older as usize, newer as usize);
            *writer.on_port(old.port) -= 1;
        }
        if let Some(new) = new.filter(|new| new.seen.is_some()) {
            writer.link(writer.private[writer.head()].older as usize, slot);
            writer.link(slot, writer.head());
            *writer.on_port(new.port) += 1;
        }
        self.slots.write(slot, new);
    }

    fn report(&self, binding: Binding, kind: Option<ChangeKind>, time: Nanos) {
        let Binding {
            vlan,
            ip,
            mac,
            port,
            ..
        } = binding;
        self.context.events.table_changed(|| {
            let (port, remote) = self
                .context
                .fdb
                .station(vlan, mac)
                .map_or((port, VtepId::NONE), |station| {
                    (station.port, station.remote)
                });
            Event::Binding(BindingChange {
                time,
                ip,
                address: mac,
                vlan,
                port,
                remote,
                kind,
            })
        });
    }

    fn insert(&mut self, binding: Binding, time: Nanos) {
        let place = self.slots.place(binding.vlan, binding.ip);
        let has_room = self.writer.len < self.writer.most && self.slots.find(place).is_none();
        let free = self.writer.free.get_mut(place.shard).filter(|_| has_room);
        let Some(slot) = free.and_then(Vec::pop).map(|slot| slot as usize) else {
            return self.refuse(None);
        };
        self.writer.len += 1;
        self.writer.private[slot].moves = 0;
        self.replace(slot, None, Some(binding));
        self.slots.set_index(place, Some(slot));
        self.context.counters.learned += 1;
        self.report(binding, Some(ChangeKind::Learned), time);
    }

    fn refuse(&mut self, port: Option<PortId>) {
        self.context.counters.refused += 1;
        self.context
            .events
            .notify(Notice::NeighbourLimit(port), self.context.now);
    }

    fn remove(&mut self, (slot, binding): (usize, Binding), kind: ChangeKind, time: Nanos) {
        let place = self.slots.place(binding.vlan, binding.ip);
        self.slots.set_index(place, None);
        self.replace(slot, Some(binding), None);
        self.writer.free[place.shard].push(slot as u32);
        self.writer.len -= 1;
        self.report(binding, Some(kind), time);
    }

    /// Removes the binding if its life has ended by `now`, and says whether it did.
    pub(super) fn expire(&mut self, found: (usize, Binding), now: Nanos) -> bool {
        let end = self
            .context
            .rules
            .neighbour_ageing
            .zip(found.1.seen)
            .map(|(ageing, seen)| seen.saturating_add(ageing));
        let Some(end) = end.filter(|end| *end <= now) else {
            return false;
        };
        self.context.counters.aged += 1;
        self.remove(found, ChangeKind::Aged, end);
        true
    }

    fn set_trust(&mut self, (slot, binding): (usize, Binding), trust: Trust) {
        if binding.trust != Trust::Duplicate {
            self.slots.write(slot, Some(Binding { trust, ..binding }));
        }
    }

    /// Gives a binding other values, and reports whatever that changes.
    fn change(&mut self, (slot, old): (usize, Binding), new: Binding, time: Nanos) {
        self.replace(slot, Some(old), Some(new));
        if (old.mac, old.seen.is_some()) != (new.mac, new.seen.is_some()) {
            self.context.counters.moved += 1;
            self.report(new, Some(ChangeKind::Moved), time);
        } else if old.is_router != new.is_router {
            self.report(new, None, time);
        }
    }

    /// The trust in a binding after a claim by `mac`.
    fn judge_claim(&mut self, (slot, old): (usize, Binding), mac: Mac, time: Nanos) -> Trust {
        let own = &mut self.writer.private[slot];
        if time.saturating_sub(own.window) >= MOVE_WINDOW {
            own.moves = 0;
        }
        if mac != old.mac {
            // A duplicate stays one until it has kept still for a whole window.
            if own.moves == 0 || own.moves >= MOST_MOVES - 1 {
                own.window = time;
            }
            own.moves = own.moves.saturating_add(1);
        }
        if own.moves < MOST_MOVES {
            return Trust::Confirmed;
        }
        if old.trust != Trust::Duplicate {
            self.context.counters.duplicates += 1;
            let notice = Notice::DuplicateAddress {
                ip: old.ip,
                vlan: old.vlan,
                stations: [old.mac, mac],
            };
            self.context.events.notify(notice, time);
        }
        Trust::Duplicate
    }

    fn learn(
        &mut self,
        found: Option<(usize, Binding)>,
        (claim, port): (Claim, PortId),
        Update { vlan, ip, time, .. }: Update,
    ) {
        let is_counted = found.is_some_and(|(_, old)| old.seen.is_some() && old.port == port);
        let limit = self
            .context
            .rules
            .ports
            .get(port.index())
            .map_or(0, |port| port.max_neighbours);
        if !is_counted && *self.writer.on_port(port) >= limit {
            self.hear(found, claim, time);
            return self.refuse(Some(port));
        }
        let mut new = Binding {
            vlan,
            ip,
            mac: claim.mac,
            port,
            seen: Some(time),
            is_router: claim.is_router,
            trust: Trust::Confirmed,
        };
        let Some(found @ (_, old)) = found else {
            return self.insert(new, time);
        };
        new.is_router = new
            .is_router
            .or(old.is_router.filter(|_| old.mac == new.mac));
        new.trust = self.judge_claim(found, new.mac, time);
        self.change(found, new, time);
    }

    fn hear(&mut self, found: Option<(usize, Binding)>, claim: Claim, time: Nanos) {
        match found {
            Some(found @ (_, old)) if old.mac == claim.mac => {
                let new = Binding {
                    seen: old.seen.and(Some(time)),
                    is_router: old.seen.and(claim.is_router).or(old.is_router),
                    trust: self.judge_claim(found, claim.mac, time),
                    ..old
                };
                self.change(found, new, time);
            }
            Some(found) if claim.overrides => self.set_trust(found, Trust::Doubtful),
            _ => {}
        }
    }

    pub(super) fn apply(&mut self, update: Update) {
        let found = self
            .find(update.vlan, update.ip)
            .filter(|found| !self.expire(*found, update.time));
        match (update.news, found) {
            (News::Learn(claim, port), _) => self.learn(found, (claim, port), update),
            (News::Hearsay(claim), _) => self.hear(found, claim, update.time),
            (News::Probed(mac), Some(found)) if found.1.mac != mac => {
                self.set_trust(found, Trust::Doubtful)
            }
            (News::Asked { station, asker }, Some(found @ (slot, binding)))
                if binding.mac == station && binding.trust != Trust::Doubtful =>
            {
                let asked = &mut self.writer.private[slot].asked;
                let since = update.time.saturating_sub(asked.0);
                if binding.trust == Trust::Confirmed || since >= RETRY.end {
                    *asked = (update.time, asker.to_bits());
                    self.set_trust(found, Trust::Asked);
                } else if RETRY.contains(&since) && asked.1 == asker.to_bits() {
                    self.set_trust(found, Trust::Doubtful);
                }
            }
            _ => {}
        }
    }

    pub(super) fn edit(&mut self, edit: BindingEdit) {
        let (BindingEdit::Advertise(Binding { vlan, ip, .. })
        | BindingEdit::Withdraw(vlan, ip)
        | BindingEdit::Remove(vlan, ip)) = edit;
        let now = self.context.now;
        match (edit, self.find(vlan, ip)) {
            (BindingEdit::Advertise(new), None) => self.insert(new, now),
            (BindingEdit::Advertise(new), Some(found)) => {
                let trust = self.judge_claim(found, new.mac, now);
                self.change(found, Binding { trust, ..new }, now);
            }
            (BindingEdit::Withdraw(..), Some((_, Binding { seen: Some(_), .. }))) | (_, None) => {}
            (_, Some(found)) => self.remove(found, ChangeKind::Flushed, now),
        }
    }
}
