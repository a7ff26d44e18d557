//! The fast path: the verdicts on all of a batch's ordinary frames at once.
//!
//! An ordinary frame comes from a station whose entry is current, so it changes nothing and may be
//! handled out of turn. It goes to a known station, or to every port of its VLAN.

use super::batch::{BatchState, DESTINATIONS};
use super::egress_sets::EgressSets;
use super::fdb::{Entry, Epoch, station_of};
use super::port_set::word_of;
use super::rules::Rules;
use super::verdict::{DropReason, FastFrames};
use crate::frame::membership::is_plain_data;
use crate::frame::{Frame, FrameSet, Mac, PortId, PortMask};
use crate::simd::mask_of;

impl BatchState {
    /// The frames that are flooded if their source is current. `floods_groups` is whether multicast is.
    #[inline(always)]
    pub(super) fn find_floods(
        &self,
        rules: &Rules,
        frames: &[Frame<'_>],
        floods_groups: bool,
    ) -> FastFrames {
        let mut floods = self.to_groups;
        if floods.is_empty() || rules.switching_ports < 2 {
            return FastFrames::default();
        }
        if rules.has_storm_control {
            let rule = |i: usize| rules.ports.get(self.ingress[i].index());
            floods = floods.filter(|i| rule(i).is_some_and(|port| port.storm_interval == 0));
        }
        let is_broadcast = |i| station_of(self.destination(i).0).1 == Mac::BROADCAST;
        let broadcast = floods & FrameSet(mask_of(frames.len(), is_broadcast));
        let is_plain = |i: usize| frames.get(i).is_some_and(|frame| is_plain_data(frame.data));
        FastFrames {
            broadcast,
            multicast: (floods & !broadcast)
                .provided(floods_groups)
                .filter(is_plain),
            ..FastFrames::default()
        }
    }

    /// The ordinary frames among the first `count`, by the entries as they are now.
    #[inline(always)]
    pub(super) fn find_ordinary<const FILTERING: bool>(
        &self,
        rules: &Rules,
        epoch: Epoch,
        floods: FastFrames,
        count: usize,
    ) -> FastFrames {
        let is_current = |i: usize| {
            let (source, ingress) = (self.source(i).1, self.ingress[i]);
            (source == epoch.seen_on(ingress)) | source.is_pinned_to(ingress)
        };
        let current = FrameSet(mask_of(count, is_current)) & self.open;
        let known = current & FrameSet(mask_of(count, |i| epoch.is_live(self.destination(i).1)));
        let same_port = known & FrameSet(mask_of(count, |i| self.egress_of(i) == self.ingress[i]));
        let mut forwarded = known & !same_port;
        if FILTERING {
            forwarded = self.reaching(rules, forwarded, count);
        }
        FastFrames {
            forwarded,
            same_port,
            ..floods.within(current)
        }
    }

    #[inline(always)]
    fn egress_of(&self, i: usize) -> PortId {
        self.destination(i).1.port()
    }

    /// The position of the first frame in the run of the frame at `i`.
    #[inline(always)]
    fn run_start(&self, i: usize) -> usize {
        (self.run_starts & FrameSet::first(i + 1))
            .0
            .checked_ilog2()
            .unwrap_or(0) as usize
    }

    /// The frames from position `i` to the end of its run.
    #[inline(always)]
    fn rest_of_run(&self, i: usize) -> FrameSet {
        let next_start = (self.run_starts & !FrameSet::first(i + 1))
            .positions()
            .next();
        next_start.map_or(FrameSet::ALL, FrameSet::first) & !FrameSet::first(i)
    }

    /// Those of `frames` that may go to their destination's port. Often all are like the first.
    #[inline(always)]
    fn reaching(&self, rules: &Rules, frames: FrameSet, count: usize) -> FrameSet {
        let Some(first) = frames.positions().next() else {
            return frames;
        };
        let port = self.egress_of(first);
        let alike = frames
            & self.rest_of_run(first)
            & FrameSet(mask_of(count, |i| self.egress_of(i) == port));
        let mut reaching = alike.provided(self.may_reach(rules, first));
        for i in (frames & !alike).positions() {
            reaching |= FrameSet::only(i).provided(self.may_reach(rules, i));
        }
        reaching
    }

    #[inline(always)]
    fn may_reach(&self, rules: &Rules, i: usize) -> bool {
        let egress = self.egress_of(i);
        let mask = match word_of(egress) {
            0 => self.egress_masks[self.run_start(i)],
            // The entry names a VXLAN endpoint, which the full rules deal with.
            word if word >= rules.members.words() => PortMask::EMPTY,
            word => self.egress_mask(rules, self.vlan(i), self.ingress[i], word),
        };
        mask.contains(egress.index())
    }

    /// Gives the frames in `self.fast` to their ports, and counts them.
    #[inline(always)]
    pub(super) fn deliver_ordinary<const FILTERING: bool>(&mut self, rules: &Rules, count: usize) {
        let FastFrames {
            forwarded,
            same_port,
            broadcast,
            multicast,
        } = self.fast;
        let floods = broadcast | multicast;
        self.counters.forwarded += forwarded.len();
        self.counters.dropped[DropReason::SamePort as usize] += same_port.len();
        self.counters.flooded += floods.len();
        let entries = &self.lookups[DESTINATIONS].values;
        add_to_ports(&mut self.egress, forwarded, count, |i| {
            Entry(entries[i]).port()
        });
        if FILTERING {
            self.flood_by_runs(rules, floods);
        } else {
            self.egress.flood(floods);
            add_to_ports(&mut self.egress, floods, count, |i| self.ingress[i]);
        }
    }

    #[inline(always)]
    fn flood_by_runs(&mut self, rules: &Rules, mut floods: FrameSet) {
        while let Some(first) = floods.positions().next() {
            let run = floods & self.rest_of_run(first);
            for word in 0..rules.members.words() {
                let ports = self.egress_mask(rules, self.vlan(first), self.ingress[first], word);
                for bit in ports.positions() {
                    self.egress.add(PortId((word * 64 + bit) as u16), run);
                }
            }
            floods = floods & !run;
        }
    }
}

/// Adds each of `frames` to the set of its port. Often all have the same port as the first.
#[inline(always)]
fn add_to_ports(
    egress: &mut EgressSets,
    frames: FrameSet,
    count: usize,
    port_of: impl Fn(usize) -> PortId,
) {
    let Some(port) = frames.positions().next().map(&port_of) else {
        return;
    };
    let together = frames & FrameSet(mask_of(count, |i| port_of(i) == port));
    egress.add(port, together);
    egress.add_each(frames & !together, port_of);
}
