//! One worker's path through the bridge.
//!
//! A batch's sources and destinations are all looked up first, so that their cache misses overlap.
//! The frames are then decided in order, and whenever one changes the table, the results held for
//! the later ones are corrected. Verdicts are therefore those of frames that came one at a time.

use std::sync::Arc;

use super::batch::Work;
use super::counters::Counters;
use super::decide::Case;
use super::edit::Edit;
use super::entry::key;
use super::fdb::Fdb;
use super::mirror::Mirrored;
use super::ports::bit;
use super::rules::Rules;
use super::snooping::Visit;
use super::verdict::{Flood, Outcome};
use super::vlan::{Mode, Retagging};
use crate::cuckoo::InsertError;
use crate::frame::membership::{self, QueryFrame};
use crate::frame::{BATCH, CUSTOMER_TAG, Frame, Nanos, PortId, Vlan, VtepId, ones};

/// The ingress of a frame that the switch itself sends.
const NO_PORT: PortId = PortId(PortId::LIMIT as u16);
/// Rounds of a batch's worth of steps that an idle worker gives a queue before it calls it stuck.
const IDLE_ROUNDS: u32 = 4096;

pub(crate) struct Forwarder {
    fdb: Arc<Fdb>,
    rules: Arc<Rules>,
    /// The latest time seen, and the end of its epoch.
    now: Nanos,
    epoch_end: Nanos,
    ageing_due: bool,
    idle_rounds: u32,
    work: Box<Work>,
}

impl Forwarder {
    pub(crate) fn new(fdb: Arc<Fdb>, rules: Arc<Rules>) -> Forwarder {
        Forwarder {
            fdb,
            rules,
            now: 0,
            epoch_end: 0,
            ageing_due: false,
            idle_rounds: 0,
            work: Work::new(),
        }
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.work.counters
    }

    pub(crate) fn swap_rules(&mut self, rules: &mut Arc<Rules>) {
        std::mem::swap(&mut self.rules, rules);
        // The ageing time may have changed with them.
        self.epoch_end = 0;
    }

    /// For a place that another port may take.
    pub(crate) fn reset_port(&mut self, port: PortId) {
        self.work.counters.reset_port(port);
    }

    pub(crate) fn entries(&self) -> usize {
        self.fdb.table.len()
    }

    pub(crate) fn now(&self) -> Nanos {
        self.now
    }

    /// Does one bounded slice of `edit`, if the table's writer is free. Once that was the last,
    /// gives the number of entries changed.
    pub(crate) fn edit(&mut self, edit: Edit, now: Nanos) -> Option<Result<u64, InsertError>> {
        self.idle_rounds = 0;
        self.fdb
            .try_writer()?
            .edit(edit, now, &mut self.work.counters)
    }

    /// When [`Forwarder::advance`] will next have something to do.
    pub(crate) fn next_upkeep(&self) -> Nanos {
        let (groups, ageing) = (
            &self.fdb.groups,
            if self.ageing_due {
                self.now
            } else {
                self.epoch_end
            },
        );
        let snooping = self
            .rules
            .snooping
            .as_ref()
            .map_or(Nanos::MAX, |_| groups.due());
        ageing.min(snooping).min(groups.query_due(&self.rules))
    }

    /// Moves the clock on to `now`, never back, and does one bounded slice of the ageing that is
    /// due. Returns whether another call would do more.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) -> bool {
        self.now = self.now.max(now);
        let (fdb, rules, now, counters) =
            (&*self.fdb, &*self.rules, self.now, &mut self.work.counters);
        if now >= self.epoch_end {
            (self.epoch_end, self.ageing_due) = (fdb.epoch_end(now), true);
        }
        let mut more = false;
        if self.ageing_due
            && let Some(mut writer) = fdb.try_writer()
        {
            self.ageing_due = writer.age(now, counters);
            more = self.ageing_due;
        }
        if fdb.groups.due() <= now
            && let Some(snooping) = &rules.snooping
        {
            more |= fdb.groups.upkeep(&mut Visit {
                rules,
                snooping,
                now,
                counters,
                notices: &fdb.notices,
            });
        }
        more
    }

    #[inline]
    pub(crate) fn has_query_due(&self) -> bool {
        self.fdb.groups.query_due(&self.rules) <= self.now
    }

    /// The switch's next query, if any, as though it were a batch of one that was just switched.
    pub(crate) fn query(&mut self) -> Option<(QueryFrame, PortId)> {
        let (fdb, rules, work) = (&*self.fdb, &*self.rules, &mut *self.work);
        let (query, source) = fdb.groups.next_query(rules.snooping.as_ref()?, self.now)?;
        work.clear(rules);
        work.sources.keys[0] = key(query.vlan, source);
        work.tags[0] = u32::from(CUSTOMER_TAG) << 16 | u32::from(query.vlan.id());
        (work.came_tagged, work.lack_tag) = (0, (query.vlan.id() != 0).into());
        (work.received, work.admitted) = (0, 1);
        work.counters.snooping.queries += 1;
        let mut case = Case {
            work,
            fdb,
            rules,
            now: self.now,
            position: 0,
            ingress: NO_PORT,
        };
        let asked = |word| query.port.map_or(u64::MAX, |port| bit(port, word));
        case.spread(query.vlan, Flood::Multicast, |word, offered, _| {
            offered & asked(word)
        })
        .ok()?;
        Some((
            membership::query(source, query.group, query.response_time),
            NO_PORT,
        ))
    }

    /// Serves the queue as one batch of frames would. Returns whether another call would help.
    pub(crate) fn idle(&mut self) -> bool {
        if !self.fdb.has_backlog() || self.idle_rounds >= IDLE_ROUNDS {
            return false;
        }
        let Some(mut writer) = self.fdb.try_writer() else {
            return false;
        };
        self.idle_rounds += 1;
        for _ in 0..BATCH {
            writer.take_handed_over(&mut self.work.counters);
            writer.step(self.rules.ops_per_packet, &mut self.work.counters);
        }
        drop(writer);
        self.fdb.has_backlog()
    }

    /// Decides the first of `frames`, after [`Forwarder::advance`] to its time, and those behind it
    /// up to the end of the batch or of the ageing epoch. Returns how many that was.
    pub(crate) fn switch(&mut self, frames: &[Frame<'_>]) -> usize {
        if self.rules.guarded {
            self.switch_under::<true>(frames)
        } else {
            self.switch_under::<false>(frames)
        }
    }

    fn switch_under<const GUARDED: bool>(&mut self, frames: &[Frame<'_>]) -> usize {
        let (fdb, rules, work) = (&*self.fdb, &*self.rules, &mut *self.work);
        self.idle_rounds = 0;
        work.clear(rules);
        let (count, latest) = work.look_up::<GUARDED>(fdb, rules, frames, self.epoch_end);

        // Read after the entries, so that none of them is from a later epoch.
        let epoch = fdb.epoch();
        let mut writer = if fdb.has_backlog() {
            fdb.try_writer()
        } else {
            None
        };
        let (mut next, mut now) = (0, self.now);
        while next < count {
            let first = next;
            if (writer.is_none() || !fdb.has_backlog()) && !(GUARDED && fdb.guards.any_blocked(now))
            {
                let run = work.forward_known::<GUARDED>(rules, epoch, next, count);
                let queue_len = if writer.is_none() { fdb.queue_len() } else { 0 };
                work.sample_queue(queue_len, run);
                next += run;
            }
            let Some(frame) = frames[..count].get(next) else {
                break;
            };
            now = frames[first..=next]
                .iter()
                .fold(now, |now, frame| now.max(frame.time));
            Case {
                work,
                fdb,
                rules,
                now,
                position: next,
                ingress: frame.ingress,
            }
            .decide(frame, &mut writer);
            if let Some(writer) = &mut writer {
                writer.take_handed_over(&mut work.counters);
                work.sample_queue(writer.queue_len(), 1);
                writer.step(rules.ops_per_packet, &mut work.counters);
            } else {
                work.sample_queue(fdb.queue_len(), 1);
            }
            next += 1;
        }
        self.now = self.now.max(latest);
        count
    }
}

/// What is to be done with the frames just switched. Sets of them have one bit a frame.
impl Forwarder {
    /// Each port that gets some.
    #[inline]
    pub(crate) fn egress(&self) -> impl Iterator<Item = (PortId, u64)> {
        let selections = self.work.egress[..self.rules.ports.len()]
            .iter()
            .map(|frames| frames ^ self.work.flooded);
        (0..)
            .map(PortId)
            .zip(selections)
            .filter(|(_, frames)| *frames != 0)
    }

    pub(crate) fn outcomes(&self) -> &[Outcome; BATCH] {
        &self.work.outcomes
    }

    /// `None` for a frame that was taken into no VLAN.
    pub(crate) fn vlan(&self, position: usize) -> Option<Vlan> {
        (self.work.admitted >> position & 1 != 0).then(|| self.work.vlan(position))
    }

    fn those(&self, frames: u64, test: impl Fn(usize) -> bool) -> u64 {
        ones(frames).fold(0, |picked, i| picked | u64::from(test(i)) << i)
    }

    /// Those of `frames` that leave `port` without their tag.
    #[inline]
    pub(crate) fn untagged_on(&self, port: PortId, frames: u64) -> u64 {
        match self.rules.ports.get(port.index()).map(|port| port.mode) {
            Some(Mode::Access(_) | Mode::Tunnel(_)) => frames,
            Some(Mode::Native(native)) => self.those(frames, |i| self.work.vlan(i) == native),
            _ => 0,
        }
    }

    /// For a VXLAN port, the endpoint that each frame goes to.
    #[inline]
    pub(crate) fn remotes_on(&self, port: PortId) -> Option<impl Fn(usize) -> VtepId> {
        self.rules
            .ports
            .get(port.index())
            .filter(|port| port.overlay)?;
        // A mirror's copies go to all.
        let addressed = self.work.addressed & self.work.egress[port.index()];
        Some(move |i: usize| {
            if addressed >> i & 1 != 0 {
                self.work.remotes[i]
            } else {
                VtepId::NONE
            }
        })
    }

    /// `None` if the rules neither change nor mirror any frame.
    #[inline]
    pub(crate) fn retagging(&self) -> Option<Retagging<'_>> {
        self.rules.guarded.then(|| {
            let (mut tagged, mut untagged) = (0, 0);
            for (port, frames) in self.egress() {
                let bare = self.untagged_on(port, frames);
                (tagged, untagged) = (tagged | frames & !bare, untagged | bare);
            }
            let Work {
                came_tagged,
                lack_tag,
                ref tags,
                ..
            } = *self.work;
            Retagging {
                tagged: tagged & lack_tag,
                untagged: untagged & came_tagged,
                came_tagged,
                tags,
            }
        })
    }

    /// For each mirror in turn. It takes a frame once: as it came, or else as it first left.
    pub(crate) fn mirrored(&self) -> impl Iterator<Item = Mirrored> {
        self.rules.mirrors.iter().map(|mirror| {
            let in_vlans = mirror.vlans.as_ref().map_or(u64::MAX, |vlans| {
                self.those(self.work.admitted, |i| {
                    vlans.binary_search(&self.work.vlan(i)).is_ok()
                })
            });
            let as_they_came = self.those(self.work.received & in_vlans, |i| {
                mirror.inbound.contains(self.work.ingress[i])
            });
            let mut taken = Mirrored {
                port: mirror.port,
                as_they_came,
                ..Mirrored::default()
            };
            for (port, frames) in self
                .egress()
                .filter(|(port, _)| mirror.outbound.contains(*port))
            {
                let fresh = frames & in_vlans & !taken.all();
                taken.untagged |= self.untagged_on(port, fresh);
                taken.tagged |= fresh & !taken.untagged;
            }
            taken
        })
    }
}
