//! One worker's path through the bridge.
//!
//! A batch's sources and destinations are all looked up first, so that their cache misses overlap.
//! The ordinary frames are decided at once and the others in order, and whenever one changes the table, the
//! results held for the later ones are corrected. Verdicts are therefore those of frames that came one at a time.

use std::sync::Arc;

use super::batch::BatchState;
use super::classify::FrameContext;
use super::control::Injection;
use super::counters::Counters;
use super::egress::Egress;
use super::fdb::{Edit, FdbWriter, Kinds};
use super::gate;
use super::mdb::SnoopContext;
use super::neighbours::{BindingEdit, NeighbourTable, WriterContext};
use super::rules::Rules;
use super::shared::Bridge;
use super::verdict::FastFrames;
use crate::cuckoo::InsertError;
use crate::frame::{BATCH, CUSTOMER_TAG, Frame, FrameSet, Nanos, PortId, Vlan};

/// An idle worker gives the queue this many batches' worth of steps, and then takes it to be stuck.
const IDLE_ROUNDS: u32 = 4096;

pub(crate) struct Forwarder {
    bridge: Arc<Bridge>,
    rules: Arc<Rules>,
    /// The latest time seen, and the end of its ageing epoch.
    now: Nanos,
    epoch_end: Nanos,
    ageing_due: bool,
    idle_rounds: u32,
    /// Whether a batch ends wherever snooping has work due, so that all of it can be done before the next frame.
    pub(crate) is_replay: bool,
    batch: Box<BatchState>,
}

impl Forwarder {
    pub(crate) fn new(bridge: Arc<Bridge>, rules: Arc<Rules>) -> Forwarder {
        Forwarder {
            batch: BatchState::new(&bridge.fdb),
            bridge,
            rules,
            now: 0,
            epoch_end: 0,
            ageing_due: false,
            idle_rounds: 0,
            is_replay: false,
        }
    }

    #[inline]
    pub(crate) fn bridge(&self) -> &Bridge {
        &self.bridge
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.batch.counters
    }

    pub(crate) fn now(&self) -> Nanos {
        self.now
    }

    /// The result of the last [`Forwarder::switch`] or [`Forwarder::inject`].
    #[inline]
    pub(crate) fn egress(&self) -> Egress<'_> {
        Egress {
            batch: &self.batch,
            rules: &self.rules,
            bridge: &self.bridge,
        }
    }

    /// Swaps, so that the caller and not the worker frees the old rules.
    pub(crate) fn swap_rules(&mut self, rules: &mut Arc<Rules>) {
        std::mem::swap(&mut self.rules, rules);
        // The ageing time may have changed with them.
        self.epoch_end = 0;
    }

    /// Clears a removed port's counters, since another port may get its index.
    pub(crate) fn reset_port(&mut self, port: PortId) {
        self.batch.counters.reset_port(port);
    }

    /// Does one bounded slice of `edit`. Returns the number of entries changed, or `None` if the edit
    /// must be given again: it is not finished, or another worker is writing the table.
    pub(crate) fn edit(&mut self, edit: Edit, now: Nanos) -> Option<Result<u64, InsertError>> {
        self.idle_rounds = 0;
        self.bridge
            .fdb
            .try_writer()?
            .edit(edit, now, &mut self.batch.counters)
    }

    /// `None` if suppression has never been on.
    #[inline(never)]
    fn with_neighbours<T>(
        &mut self,
        now: Nanos,
        work: impl FnOnce(&NeighbourTable, &mut WriterContext<'_>) -> T,
    ) -> Option<T> {
        let Bridge {
            fdb,
            neighbours,
            events,
            ..
        } = &*self.bridge;
        let (rules, counters) = (&*self.rules, &mut self.batch.counters.neighbours);
        Some(work(
            neighbours.get()?,
            &mut WriterContext {
                fdb,
                events,
                rules,
                counters,
                now,
            },
        ))
    }

    /// Makes a bounded number of `edits`, from the last, and takes those out.
    pub(crate) fn edit_bindings(&mut self, edits: &mut Vec<BindingEdit>, now: Nanos) {
        if self
            .with_neighbours(now, |table, context| table.edit(edits, context))
            .is_none()
        {
            edits.clear();
        }
    }

    #[inline]
    fn neighbours_deadline(&self) -> Nanos {
        let deadline = |ageing| Some(self.bridge.neighbours.get()?.deadline(ageing));
        self.rules
            .neighbour_ageing
            .and_then(deadline)
            .unwrap_or(Nanos::MAX)
    }

    /// Takes the next answer to a request that the last [`Forwarder::switch`] has suppressed.
    #[inline]
    pub(crate) fn next_reply(&mut self) -> Option<Injection> {
        self.batch.replies.pop_front()
    }

    #[inline(always)]
    pub(crate) fn has_replies(&self) -> bool {
        !self.batch.replies.is_empty()
    }

    /// Whether stations wait that [`Forwarder::idle`] could enter, once no other worker is writing the table.
    pub(crate) fn awaits_writer(&self) -> bool {
        !self.batch.waiting.is_empty() && self.idle_rounds < IDLE_ROUNDS
    }

    /// When [`Forwarder::advance`] or [`Forwarder::idle`] will next have something to do.
    pub(crate) fn next_deadline(&self) -> Nanos {
        let is_due = self.ageing_due || self.bridge.fdb.is_flushing() || self.awaits_writer();
        let fdb = if is_due { self.now } else { self.epoch_end };
        let mdb = self
            .rules
            .snooping
            .as_ref()
            .map_or(Nanos::MAX, |_| self.bridge.mdb.deadline());
        fdb.min(mdb).min(self.neighbours_deadline())
    }

    /// Moves the clock on to `now`, never back, and does one bounded slice of the sweeping and expiry
    /// that are due. Returns whether another call would do more.
    #[inline(always)]
    pub(crate) fn advance(&mut self, now: Nanos) -> bool {
        self.now = self.now.max(now);
        let deadline = self
            .epoch_end
            .min(self.bridge.mdb.deadline())
            .min(self.neighbours_deadline());
        (deadline <= self.now || self.ageing_due || self.bridge.fdb.is_flushing())
            && self.maintain()
    }

    #[inline(never)]
    fn maintain(&mut self) -> bool {
        let Bridge {
            fdb,
            mdb,
            events,
            control,
            ..
        } = &*self.bridge;
        let (rules, now, counters) = (&*self.rules, self.now, &mut self.batch.counters);
        if now >= self.epoch_end {
            self.epoch_end = fdb.epoch_end(now);
            self.ageing_due = true;
        }
        let mut more = false;
        if (self.ageing_due || fdb.is_flushing())
            && let Some(mut writer) = fdb.try_writer()
        {
            self.ageing_due = writer.maintain(now, counters);
            more = self.ageing_due;
        }
        if mdb.deadline() <= now
            && let Some(snooping) = &rules.snooping
        {
            more |= mdb.maintain(&mut SnoopContext {
                rules,
                snooping,
                now,
                counters: &mut counters.snooping,
                malformed: &mut counters.malformed,
                events,
                control,
            });
        }
        more | (self.neighbours_deadline() <= now
            && self.with_neighbours(now, NeighbourTable::maintain) == Some(true))
    }

    /// Whether entries wait for a slot or for a larger array, or stations for the writer.
    #[inline(always)]
    fn has_backlog(&self) -> bool {
        self.bridge.fdb.has_backlog() || !self.batch.waiting.is_empty()
    }

    /// Serves the table's queue as one batch of frames would. Returns whether another call would help.
    pub(crate) fn idle(&mut self) -> bool {
        if !self.has_backlog() || self.idle_rounds >= IDLE_ROUNDS {
            return false;
        }
        let Some(mut writer) = self.bridge.fdb.try_writer() else {
            return false;
        };
        let BatchState {
            waiting, counters, ..
        } = &mut *self.batch;
        let before = waiting.len();
        for _ in 0..BATCH {
            writer.take_waiting(waiting, counters);
            writer.step(self.rules.ops_per_packet, counters);
        }
        let has_come_further = writer.grow(BATCH, counters) || waiting.len() < before;
        self.idle_rounds = if has_come_further {
            0
        } else {
            self.idle_rounds + 1
        };
        drop(writer);
        self.has_backlog()
    }

    /// Finishes the sweeps and moves that are pending, and counts as refused the stations that a stuck queue
    /// keeps waiting. Called once no other worker can hold the table.
    pub(crate) fn settle(&mut self) {
        while self.idle() || self.advance(0) {}
        self.batch.waiting.refuse_all(&mut self.batch.counters);
    }

    /// Starts the flushes that the protocols have asked for. Returns false if another worker is writing the table.
    pub(crate) fn start_flushes(&mut self) -> bool {
        let Bridge { fdb, control, .. } = &*self.bridge;
        if !control.has_flushes() {
            return true;
        }
        let Some(mut writer) = fdb.try_writer() else {
            return false;
        };
        for port in control.take_flushes() {
            writer.edit(
                Edit::FlushPort(port, Kinds::Ageing),
                self.now,
                &mut self.batch.counters,
            );
        }
        true
    }

    /// Chooses the ports of one of the switch's own frames, as though it were a batch of one that was just switched.
    pub(crate) fn inject(&mut self, injection: &Injection) {
        let (rules, batch, frame) = (&*self.rules, &mut *self.batch, FrameSet::only(0));
        batch.clear(true);
        (
            batch.received,
            batch.admitted,
            batch.came_tagged,
            batch.lack_tag,
        ) = Default::default();
        let (tag, only) = match *injection {
            Injection::Link { port, .. } => return batch.egress.add(port, frame),
            Injection::Query { vlan, port, .. } => {
                batch.counters.snooping.queries += 1;
                (u32::from(CUSTOMER_TAG) << 16 | u32::from(vlan.id()), port)
            }
            Injection::Reply { tag, port, .. } => (tag, Some(port)),
        };
        let vlan = Vlan::from_tci(tag as u16);
        batch.tags[0] = tag;
        (batch.admitted, batch.lack_tag) = (frame, frame.provided(vlan.id() != 0));
        for port in only
            .map_or(0..rules.ports.len() as u16, |port| port.0..port.0 + 1)
            .map(PortId)
        {
            if self.bridge.ports.is_forwarding(port) && rules.members.has(vlan, port) {
                batch.egress.add(port, frame);
            }
        }
    }

    /// Decides the first of `frames`, after [`Forwarder::advance`] to its time, and up to a batch
    /// behind it. Returns how many that was. It stops before `deadline` or the end of the ageing epoch,
    /// and after a punt, since each of those can change the verdicts on later frames.
    pub(crate) fn switch(&mut self, frames: &[Frame<'_>], deadline: Nanos) -> usize {
        if let Some(verbatim) = &self.rules.verbatim
            && frames
                .first()
                .is_some_and(|frame| frame.ingress.index() < verbatim.inputs)
        {
            return self.batch.repeat(frames, &verbatim.outputs);
        }
        let simd = self.bridge.fdb.table().simd();
        let (rules, states) = (&*self.rules, &self.bridge.ports);
        self.batch.is_gated = rules.has_bonds || !states.all_forwarding(rules.members.words());
        if rules.filtering || self.batch.is_gated && !gate::has_two_open_ports(rules, states) {
            simd.run(
                #[inline(always)]
                || self.switch_with::<true, true>(frames, deadline),
            )
        } else {
            simd.run(
                #[inline(always)]
                || self.switch_with::<false, true>(frames, deadline),
            )
        }
    }

    #[cfg(test)]
    pub(super) fn slow_path_frames(&self) -> u64 {
        self.batch.slow_path_frames
    }

    /// Gives every frame the full rules, as an oracle for the shortcuts.
    #[cfg(test)]
    pub(super) fn switch_without_fast_path(
        &mut self,
        frames: &[Frame<'_>],
        deadline: Nanos,
    ) -> usize {
        self.switch_with::<true, false>(frames, deadline)
    }

    #[inline(always)]
    fn switch_with<const FILTERING: bool, const FAST_PATH: bool>(
        &mut self,
        frames: &[Frame<'_>],
        deadline: Nanos,
    ) -> usize {
        let has_backlog = self.has_backlog();
        let (bridge, rules, batch) = (&*self.bridge, &*self.rules, &mut *self.batch);
        let (fdb, is_replay) = (&bridge.fdb, self.is_replay);
        let snooping_due = || {
            if is_replay && rules.snooping.is_some() {
                bridge.mdb.deadline()
            } else {
                Nanos::MAX
            }
        };
        let deadline = deadline.min(self.epoch_end).min(snooping_due());
        self.idle_rounds = 0;
        batch.clear(FILTERING);
        let (mut count, mut latest) = batch.look_up::<FILTERING>(bridge, rules, frames, deadline);

        // The epoch is read after the entries, so that none of them is from a later one.
        let epoch = fdb.epoch();
        let mut floods = FastFrames::default();
        if FAST_PATH {
            floods = batch.find_floods(bridge, rules, &frames[..count], self.now);
            batch.fast = batch.find_ordinary::<FILTERING>(rules, epoch, floods, count);
        }
        let mut writer = if has_backlog { fdb.try_writer() } else { None };
        let (mut next, mut now) = (0, self.now);
        while let Some(position) = (batch.received & !batch.fast.all() & !FrameSet::first(next))
            .positions()
            .next()
        {
            serve_queue(batch, bridge, rules, &mut writer, position - next);
            let (frame, ingress) = (&frames[position], batch.ingress[position]);
            now = frames[next..=position]
                .iter()
                .fold(now, |now, frame| now.max(frame.time));
            let mut context = FrameContext {
                batch,
                bridge,
                rules,
                now,
                position,
                ingress,
                learned: None,
            };
            context.switch(frame, &mut writer);
            let is_stale = context
                .learned
                .is_some_and(|entry| batch.correct(position, entry));
            serve_queue(batch, bridge, rules, &mut writer, 1);
            next = position + 1;
            // A replay sends each answer before the next frame, so that its output depends on no batch size.
            if batch.is_cut || snooping_due() <= latest || is_replay && !batch.replies.is_empty() {
                (count, latest) = (next, now);
                batch.received = FrameSet::first(count);
                batch.fast = batch.fast.within(batch.received);
            } else if FAST_PATH && is_stale {
                let fresh = batch.find_ordinary::<FILTERING>(rules, epoch, floods, count);
                batch.fast = batch.fast.replaced_in(!FrameSet::first(next), fresh);
            }
        }
        serve_queue(batch, bridge, rules, &mut writer, count - next);
        if let Some(mut writer) = writer {
            writer.grow(count, &mut batch.counters);
        }
        batch.record_samples();
        batch.deliver_ordinary::<FILTERING>(bridge, rules, &frames[..count], self.now);
        let flooded = batch.egress.floods();
        if !flooded.is_empty() || FILTERING && !rules.mirrors.is_empty() {
            batch.egress.spread(rules.ports.len());
        }
        if !FILTERING && batch.is_gated {
            batch.gate_egress(rules, flooded);
        }
        self.now = self.now.max(latest);
        count
    }
}

/// Samples the queue's length for each of so many frames, and makes their steps if this worker is the writer.
#[inline(always)]
fn serve_queue(
    batch: &mut BatchState,
    bridge: &Bridge,
    rules: &Rules,
    writer: &mut Option<FdbWriter<'_>>,
    mut frames: usize,
) {
    let Some(writer) = writer else {
        return batch.sample_queue(bridge.fdb.queue_len(), frames);
    };
    while frames > 0 && (writer.queue_len() > 0 || !batch.waiting.is_empty()) {
        writer.take_waiting(&mut batch.waiting, &mut batch.counters);
        batch.sample_queue(writer.queue_len(), 1);
        writer.step(rules.ops_per_packet, &mut batch.counters);
        frames -= 1;
    }
    batch.sample_queue(0, frames);
}
