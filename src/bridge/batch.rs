//! The batch in hand: reading all its headers, putting its frames in VLANs, and looking them up at once.
//!
//! `FILTERING` is [`BatchState::filtering`] as a constant, so that features which are off cost nothing.

use std::collections::VecDeque;

use super::control::Injection;
use super::counters::Counters;
use super::egress_sets::EgressSets;
use super::fdb::{Entry, Fdb, Generation, WaitingList, key, station_of};
use super::flaps::FlapDetector;
use super::port_set::{PortSet, word_of};
use super::port_states::PortStates;
use super::rules::Rules;
use super::shared::Bridge;
use super::verdict::{FastFrames, Outcome};
use crate::cuckoo::Lookups;
use crate::frame::neighbour::may_have_message;
use crate::frame::{BATCH, Frame, FrameSet, Header, Mac, Nanos, PortId, PortMask, Vlan, VtepId};
use crate::simd::{GROUP, lanes, mask_of};

/// The positions in [`BatchState::lookups`].
const SOURCES: usize = 0;
pub(super) const DESTINATIONS: usize = 1;

/// All that one worker knows of its batch, by position in it, and the worker's counters.
#[repr(C, align(64))]
pub(super) struct BatchState {
    pub(super) lookups: [Lookups; 2],
    /// The port that each frame came by or, for a member, its bond.
    pub(super) ingress: [PortId; BATCH],
    /// Each frame's tag as it came or, under `filtering`, as a trunk sends it.
    pub(super) tags: [u32; BATCH],
    /// Under `filtering`, the first word of each run's [`BatchState::egress_mask`], at the run's first frame.
    pub(super) egress_masks: [PortMask; BATCH],
    /// The frames that came in by a port, those of them that are in a VLAN, and those of these
    /// that may reach some port and teach no neighbour.
    pub(super) received: FrameSet,
    pub(super) admitted: FrameSet,
    pub(super) open: FrameSet,
    /// The frames whose destination is a group or the broadcast address.
    pub(super) to_groups: FrameSet,
    /// Under `filtering`, the first frame of each run with the same port and tag.
    pub(super) run_starts: FrameSet,
    /// Under `filtering`, the flags of each frame's [`VlanTagging`](super::vlan::VlanTagging).
    pub(super) came_tagged: FrameSet,
    pub(super) lack_tag: FrameSet,
    pub(super) fast: FastFrames,
    /// The frames that go to one endpoint of a VXLAN port.
    pub(super) to_one_vtep: FrameSet,
    /// Whether the rules filter or change frames.
    pub(super) filtering: bool,
    /// Without `filtering`, whether there are bonds or some port is not forwarding.
    pub(super) is_gated: bool,
    /// Whether the last frame has ended the batch.
    pub(super) is_cut: bool,
    /// The table's generation before the lookups.
    pub(super) generation: Generation,
    /// A length of the queue, and the frames in a row that found it, which are not yet in the histogram.
    unsampled: (usize, u64),
    pub(super) waiting: WaitingList,
    pub(super) counters: Counters,
    /// Under `filtering` or `is_gated`, the ports that were forwarding when the batch began.
    pub(super) forwarding: PortSet,
    /// Valid only for frames that did not take the fast path.
    pub(super) outcomes: [Outcome; BATCH],
    /// Valid only for the frames in `to_one_vtep`.
    pub(super) vteps: [VtepId; BATCH],
    pub(super) flaps: FlapDetector,
    /// The answers to suppressed requests. It has room for one a frame.
    pub(super) replies: VecDeque<Injection>,
    pub(super) egress: EgressSets,
    #[cfg(test)]
    pub(super) slow_path_frames: u64,
}

impl BatchState {
    pub(super) fn new(fdb: &Fdb) -> Box<BatchState> {
        Box::new(BatchState {
            lookups: [Lookups::EMPTY; 2],
            ingress: [PortId::default(); BATCH],
            tags: [0; BATCH],
            egress_masks: [PortMask::EMPTY; BATCH],
            received: FrameSet::EMPTY,
            admitted: FrameSet::EMPTY,
            open: FrameSet::EMPTY,
            to_groups: FrameSet::EMPTY,
            run_starts: FrameSet::EMPTY,
            came_tagged: FrameSet::EMPTY,
            lack_tag: FrameSet::EMPTY,
            fast: FastFrames::default(),
            to_one_vtep: FrameSet::EMPTY,
            filtering: false,
            is_gated: false,
            is_cut: false,
            generation: Generation::default(),
            unsampled: (0, 0),
            waiting: fdb.waiting_list(),
            counters: Counters::default(),
            forwarding: PortSet::default(),
            outcomes: [Outcome::default(); BATCH],
            vteps: [VtepId::NONE; BATCH],
            flaps: FlapDetector::new(),
            replies: VecDeque::with_capacity(BATCH),
            egress: EgressSets::EMPTY,
            #[cfg(test)]
            slow_path_frames: 0,
        })
    }

    #[inline(always)]
    pub(super) fn clear(&mut self, filtering: bool) {
        self.egress.clear();
        self.to_one_vtep = FrameSet::EMPTY;
        self.fast = FastFrames::default();
        self.filtering = filtering;
        self.is_cut = false;
    }

    /// The key and the entry of a frame's source.
    #[inline(always)]
    pub(super) fn source(&self, i: usize) -> (u64, Entry) {
        let lookups = &self.lookups[SOURCES];
        (lookups.keys[i], Entry(lookups.values[i]))
    }

    #[inline(always)]
    pub(super) fn destination(&self, i: usize) -> (u64, Entry) {
        let lookups = &self.lookups[DESTINATIONS];
        (lookups.keys[i], Entry(lookups.values[i]))
    }

    #[inline(always)]
    pub(super) fn vlan(&self, i: usize) -> Vlan {
        Vlan::from_tci(self.tags[i] as u16)
    }

    /// Looks up the first of `frames` and those behind it that are before `deadline`. Returns how
    /// many that was, and the latest of their times.
    #[inline(always)]
    pub(super) fn look_up<const FILTERING: bool>(
        &mut self,
        bridge: &Bridge,
        rules: &Rules,
        frames: &[Frame<'_>],
        deadline: Nanos,
    ) -> (usize, Nanos) {
        let mut frames = &frames[..frames.len().min(BATCH)];
        let mut latest = self.read_headers(frames);
        if latest >= deadline {
            frames = before(frames, deadline);
            latest = frames
                .iter()
                .fold(0, |latest, frame| frame.time.max(latest));
        }
        let count = frames.len();
        self.received = FrameSet::first(count);
        (self.admitted, self.open) = (self.received, self.received);
        for first in lanes(count) {
            for tag in &mut self.tags[first..first + GROUP] {
                *tag = Header::tag_in(u32::from_be(*tag));
            }
        }
        if FILTERING || self.is_gated {
            for word in 0..rules.members.words() {
                self.forwarding
                    .set_word(word, bridge.ports.forwarding(word));
            }
            if FILTERING {
                self.admit(rules, frames);
            } else {
                self.gate_ingress(rules, count);
            }
        }
        if rules.neighbour_ageing.is_some() {
            self.close_neighbour_messages(frames);
        }
        let [sources, destinations] = &mut self.lookups;
        let mut to_groups = 0;
        for first in lanes(count) {
            for i in first..first + GROUP {
                let vlan = Vlan::from_tci(self.tags[i] as u16);
                let key_of = |word| key(vlan, Mac::from_bits(u64::from_be(word) >> 16));
                (sources.keys[i], destinations.keys[i]) =
                    (key_of(sources.keys[i]), key_of(destinations.keys[i]));
                to_groups |= destinations.keys[i];
            }
        }
        self.to_groups = FrameSet::EMPTY;
        if Mac::from_bits(to_groups).is_group() {
            let is_group = |i: usize| station_of(destinations.keys[i]).1.is_group();
            self.to_groups = FrameSet(mask_of(count, is_group)) & self.received;
        }

        let fdb = &bridge.fdb;
        self.generation = fdb.generation();
        sources.missing = self.admitted.0;
        destinations.missing = (self.admitted & !self.to_groups).0;
        fdb.table().find(&mut self.lookups, count);
        let sources = &self.lookups[SOURCES];
        let learns = |port: &PortId| {
            rules
                .ports
                .get(port.index())
                .is_some_and(|port| port.learning)
        };
        // A live batch is from one port, so the first frame's speaks for all.
        if sources.missing != 0 && learns(&self.ingress[0]) {
            for i in FrameSet(sources.missing).positions() {
                fdb.table().prepare_insertion(sources.keys[i]);
            }
        }
        if fdb.has_flush_after(self.generation) {
            self.hide_flushed(fdb);
        }
        (count, latest)
    }

    /// Copies each frame's addresses and what follows them, as they are. Returns the latest time.
    /// The loop is apart so that it keeps all it needs in registers.
    #[inline(never)]
    fn read_headers(&mut self, frames: &[Frame<'_>]) -> Nanos {
        let [sources, destinations] = &mut self.lookups;
        let mut latest = 0;
        for (i, frame) in (0..BATCH).zip(frames) {
            let padded;
            let head = match frame.data.first_chunk::<16>() {
                Some(head) => head,
                None => {
                    padded = pad(frame.data);
                    &padded
                }
            };
            destinations.keys[i] = bytemuck::pod_read_unaligned(&head[..8]);
            sources.keys[i] = bytemuck::pod_read_unaligned(&head[6..14]);
            self.tags[i] = bytemuck::pod_read_unaligned(&head[12..]);
            self.ingress[i] = frame.ingress;
            latest = frame.time.max(latest);
        }
        latest
    }

    /// Puts the frames in their VLANs, a run at a time.
    #[inline(always)]
    fn admit(&mut self, rules: &Rules, frames: &[Frame<'_>]) {
        let count = frames.len().min(BATCH);
        let like_first = mask_of(count, |i| {
            (self.ingress[i] == self.ingress[0]) & (self.tags[i] == self.tags[0])
        });
        let sets = [
            &mut self.admitted,
            &mut self.open,
            &mut self.run_starts,
            &mut self.came_tagged,
            &mut self.lack_tag,
        ];
        sets.into_iter().for_each(|set| *set = FrameSet::EMPTY);
        let mut first = 0;
        while first < count {
            let (link, tag) = (self.ingress[first], self.tags[first]);
            let end = match first {
                // Whether a priority tag is admitted depends on what follows it, so it stands alone.
                _ if tag != 0 && Vlan::from_tci(tag as u16).id() == 0 => first + 1,
                0 => count.min(like_first.trailing_ones() as usize),
                _ => (first + 1..count)
                    .find(|i| (self.ingress[*i], self.tags[*i]) != (link, tag))
                    .unwrap_or(count),
            };
            self.run_starts |= FrameSet::only(first);
            let ingress = rules.logical(link);
            if ingress != link {
                self.ingress[first..end].fill(ingress);
            }
            if let Some(tagging) = rules.admit(ingress, tag, frames[first].data) {
                let run = FrameSet::first(end) & !FrameSet::first(first);
                let mask = |word| self.egress_mask(rules, tagging.vlan(), ingress, word);
                let first_mask = mask(0);
                let is_open = !first_mask.is_empty()
                    || (1..rules.members.words()).any(|word| !mask(word).is_empty());
                if tagging.tag != tag {
                    self.tags[first..end].fill(tagging.tag);
                }
                self.egress_masks[first] = first_mask;
                self.admitted |= run;
                self.open |= run.provided(is_open && self.forwarding.contains(link));
                self.came_tagged |= run.provided(tagging.came_tagged);
                self.lack_tag |= run.provided(tagging.lacks_tag);
            }
            first = end;
        }
    }

    /// One word of the set of ports that a frame may go to, by the rules and the port states together.
    #[inline(always)]
    pub(super) fn egress_mask(
        &self,
        rules: &Rules,
        vlan: Vlan,
        ingress: PortId,
        word: usize,
    ) -> PortMask {
        if self
            .forwarding
            .word(word_of(ingress))
            .contains(ingress.index())
        {
            rules.flood_mask(vlan, ingress, word) & self.forwarding.word(word)
        } else {
            PortMask::EMPTY
        }
    }

    /// Gives the frame at `position` to the forwarding ports that `select` picks from each word of its flood
    /// mask. Returns whether there were any.
    #[inline(always)]
    pub(super) fn replicate(
        &mut self,
        rules: &Rules,
        states: &PortStates,
        (position, vlan): (usize, Vlan),
        mut select: impl FnMut(usize, PortMask, &mut Counters) -> PortMask,
    ) -> bool {
        let mut has_egress = false;
        for word in 0..rules.members.words() {
            let candidates = rules.flood_mask(vlan, self.ingress[position], word);
            let selected = select(word, candidates, &mut self.counters) & states.forwarding(word);
            self.egress
                .add_to_word(word, selected, FrameSet::only(position));
            has_egress |= !selected.is_empty();
        }
        has_egress
    }

    /// Keeps ARP and neighbour discovery off the fast path.
    #[inline(never)]
    fn close_neighbour_messages(&mut self, frames: &[Frame<'_>]) {
        self.replies.clear();
        let messages = (0..BATCH).zip(frames).fold(0, |set, (i, frame)| {
            set | u64::from(may_have_message(frame.data)) << i
        });
        self.open = self.open & !FrameSet(messages);
    }

    /// Turns the hits on entries that a flush covers into misses.
    #[cold]
    fn hide_flushed(&mut self, fdb: &Fdb) {
        for lookups in &mut self.lookups {
            for i in self.received.positions() {
                if fdb.is_flushed(lookups.keys[i], Entry(lookups.values[i]), self.generation) {
                    lookups.values[i] = Entry::NONE.0;
                }
            }
        }
    }

    /// Gives the frames from `position` on the new entry of that frame's source. Returns whether any
    /// later frame names the station.
    #[inline(always)]
    pub(super) fn correct(&mut self, position: usize, entry: Entry) -> bool {
        let key = self.source(position).0;
        let later = self.received & !FrameSet::first(position + 1);
        let is_named = |lookups: &Lookups| {
            lookups
                .keys
                .iter()
                .fold(0, |hits, other| hits + u64::from(*other == key))
        };
        if self.lookups.iter().map(is_named).sum::<u64>() == 1 {
            return false;
        }
        for lookups in &mut self.lookups {
            for i in later.positions().filter(|i| lookups.keys[*i] == key) {
                lookups.values[i] = entry.0;
            }
        }
        true
    }

    /// Notes that `frames` frames found the queue at this length.
    #[inline(always)]
    pub(super) fn sample_queue(&mut self, length: usize, frames: usize) {
        if frames > 0 && length != self.unsampled.0 {
            self.record_samples();
            self.unsampled.0 = length;
        }
        self.unsampled.1 += frames as u64;
    }

    #[inline]
    pub(super) fn record_samples(&mut self) {
        let (length, frames) = (self.unsampled.0, std::mem::take(&mut self.unsampled.1));
        if frames > 0 {
            self.counters
                .queue_lengths
                .saturating_record_n(length as u64, frames);
        }
    }
}

/// The head of a frame of under 16 bytes. A runt gets the source zero, which no entry has, and a tag that is cut
/// off counts as none.
#[cold]
fn pad(data: &[u8]) -> [u8; 16] {
    let mut head = [0; 16];
    if let Some(header) = data.first_chunk::<14>() {
        head[..12].copy_from_slice(&header[..12]);
    }
    head
}

/// The first frame and those behind it, up to one that is later than all of them and not before `deadline`.
#[cold]
fn before<'a, 'frame>(frames: &'a [Frame<'frame>], deadline: Nanos) -> &'a [Frame<'frame>] {
    let first = frames.first().map_or(0, |frame| frame.time);
    let is_early = |frame: &&Frame<'_>| frame.time < deadline || frame.time <= first;
    &frames[..frames.iter().take_while(is_early).count()]
}
