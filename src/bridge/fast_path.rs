//! The fast path: the verdicts on all of a batch's ordinary frames at once.
//!
//! An ordinary frame comes from a station whose entry is current, so it changes nothing and may be
//! handled out of turn. It goes to a known station, to the broadcast address, or to a group.

use super::batch::{BatchState, DESTINATIONS};
use super::egress_sets::EgressSets;
use super::fdb::{Entry, Epoch, station_of};
use super::mdb::Listeners;
use super::multicast;
use super::port_set::word_of;
use super::rules::Rules;
use super::shared::Bridge;
use super::verdict::{DropReason, FastFrames};
use super::vlan::packet_in;
use crate::frame::membership::{Stream, may_be_control};
use crate::frame::{BATCH, Frame, FrameSet, Mac, Nanos, PortId, PortMask};
use crate::simd::mask_of;

impl BatchState {
    /// The broadcast and multicast frames that are ordinary if their source is current. The batch starts at `now`.
    #[inline(always)]
    pub(super) fn find_floods(
        &self,
        bridge: &Bridge,
        rules: &Rules,
        frames: &[Frame<'_>],
        now: Nanos,
    ) -> FastFrames {
        if self.to_groups.is_empty() || rules.switching_ports < 2 {
            return FastFrames::default();
        }
        let destination = |i| station_of(self.destination(i).0).1;
        let broadcast =
            self.to_groups & FrameSet(mask_of(frames.len(), |i| destination(i) == Mac::BROADCAST));
        let multicast = self.to_groups & !broadcast;
        // One frame that a protocol or snooping may act on could change where the others go, as could the
        // end of a spell of flooding.
        let is_for_link = |i| destination(i).reserved().is_some() | (destination(i) == Mac::PVST);
        let is_in_turn = !multicast.is_empty()
            && (!bridge.mdb.is_settled(now)
                || mask_of(frames.len(), is_for_link) & multicast.0 != 0
                || any_may_be_control(frames, multicast));
        let floods = FastFrames {
            broadcast,
            multicast: multicast.provided(!is_in_turn),
            ..FastFrames::default()
        };
        if !rules.has_storm_control {
            return floods;
        }
        let rule = |i: usize| rules.ports.get(self.ingress[i].index());
        floods.within(
            self.to_groups
                .filter(|i| rule(i).is_some_and(|port| port.storm_interval == 0)),
        )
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
        let mut same_port =
            known & FrameSet(mask_of(count, |i| self.egress_of(i) == self.ingress[i]));
        let mut forwarded = known & !same_port;
        if FILTERING {
            // A hairpin port's own frames are forwarded or isolated like any others.
            same_port = same_port.filter(|i| !rules.is_hairpin(self.ingress[i % BATCH]));
            forwarded = self.reaching(rules, known & !same_port, count);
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

    /// Gives the frames in `self.fast` to their ports, and counts them. The batch started at `now`.
    #[inline(always)]
    pub(super) fn deliver_ordinary<const FILTERING: bool>(
        &mut self,
        bridge: &Bridge,
        rules: &Rules,
        frames: &[Frame<'_>],
        now: Nanos,
    ) {
        let FastFrames {
            forwarded,
            same_port,
            broadcast,
            multicast,
            ..
        } = self.fast;
        let (mut floods, count) = (broadcast | multicast, frames.len());
        if !multicast.is_empty() && !bridge.floods_all_groups(rules) {
            self.filter_multicast::<FILTERING>(bridge, rules, frames, now);
            floods = broadcast;
        }
        self.counters.forwarded += forwarded.len();
        self.counters.dropped[DropReason::SamePort as usize] += same_port.len();
        self.counters.flooded += (broadcast | self.fast.multicast).len();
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

    /// Gives each multicast frame to the ports that want it, and drops those that none wants.
    #[inline(always)]
    fn filter_multicast<const FILTERING: bool>(
        &mut self,
        bridge: &Bridge,
        rules: &Rules,
        frames: &[Frame<'_>],
        now: Nanos,
    ) {
        let mut finder = rules
            .snooping
            .as_ref()
            .filter(|snooping| bridge.has_querier(snooping))
            .map(|snooping| bridge.mdb.finder(snooping, now));
        let mut unwanted = FrameSet::EMPTY;
        for (i, frame) in self
            .fast
            .multicast
            .positions()
            .map_while(|i| Some((i, frames.get(i)?)))
        {
            let (vlan, group) = station_of(self.destination(i).0);
            let came_tagged = if FILTERING {
                self.came_tagged.contains(i)
            } else {
                self.tags[i] != 0
            };
            let mut listeners = Listeners::Everyone;
            if let Some(finder) = &mut finder
                && let Some(stream) = Stream::of(group, packet_in(frame.data, came_tagged))
            {
                listeners = finder.of_stream(vlan, group, stream);
            }
            let select = multicast::selector(rules, group, listeners);
            unwanted |= FrameSet::only(i).provided(!self.replicate(
                rules,
                &bridge.ports,
                (i, vlan),
                select,
            ));
        }
        (self.fast.multicast, self.fast.no_listener) = (self.fast.multicast & !unwanted, unwanted);
        self.counters.dropped[DropReason::NoListener as usize] += unwanted.len();
    }

    #[inline(always)]
    fn flood_by_runs(&mut self, rules: &Rules, mut floods: FrameSet) {
        while let Some(first) = floods.positions().next() {
            let run = floods & self.rest_of_run(first);
            for word in 0..rules.members.words() {
                let ports = self.egress_mask(rules, self.vlan(first), self.ingress[first], word);
                self.egress.add_to_word(word, ports, run);
            }
            floods = floods & !run;
        }
    }
}

/// The loop is apart so that it keeps all it needs in registers.
#[inline(never)]
fn any_may_be_control(frames: &[Frame<'_>], selection: FrameSet) -> bool {
    selection.of(frames).any(|frame| may_be_control(frame.data))
}

/// Adds each of `frames` to the set of its port: a port at a time while ports have many, and then a frame at a time.
#[inline(always)]
fn add_to_ports(
    egress: &mut EgressSets,
    mut frames: FrameSet,
    count: usize,
    port_of: impl Fn(usize) -> PortId,
) {
    /// Finding all of a port's frames costs about as much as adding this many singly.
    const MANY: u64 = 4;
    while let Some(port) = frames.positions().next().map(&port_of) {
        let together = frames & FrameSet(mask_of(count, |i| port_of(i) == port));
        egress.add(port, together);
        frames = frames & !together;
        if together.len() < MANY {
            return egress.add_each(frames, port_of);
        }
    }
}
