//! The batch in hand: looking all of it up at once, and the fast path for ordinary frames.
//!
//! `FILTERING` is [`BatchState::filtering`] as a constant, so that features which are off cost nothing.

use super::counters::Counters;
use super::fdb::{Entry, Epoch, Fdb, Generation, key, station_of};
use super::flaps::FlapDetector;
use super::port_set::word_of;
use super::port_states::PortStates;
use super::rules::Rules;
use super::shared::Bridge;
use super::verdict::Outcome;
use crate::frame::{BATCH, Frame, FrameSet, Header, Nanos, PortId, PortMask, Vlan, VtepId};

/// Every value that an entry's port field can take, so that indexing by it needs no check.
pub(super) const PORT_FIELD: usize = 1 << 12;

/// All that one worker knows of its batch, by position in it, and the worker's counters.
#[repr(C, align(64))]
pub(super) struct BatchState {
    pub(super) sources: Lookups,
    pub(super) destinations: Lookups,
    pub(super) ingress: [PortId; BATCH],
    /// Valid only for the frames in `classified`. The others took the fast path.
    pub(super) outcomes: [Outcome; BATCH],
    pub(super) classified: FrameSet,
    /// Under `filtering`, the fields of each frame's [`VlanTagging`](super::vlan::VlanTagging).
    pub(super) tags: [u32; BATCH],
    pub(super) came_tagged: FrameSet,
    pub(super) lack_tag: FrameSet,
    /// Under `filtering`, the first word of each frame's [`egress_mask`].
    egress_masks: [PortMask; BATCH],
    /// The frames that came in by a port, and those of them that are in a VLAN.
    pub(super) received: FrameSet,
    pub(super) admitted: FrameSet,
    /// For each port, the frames it gets, exclusive-or `flooded`: so a plain flood writes two words.
    pub(super) egress: [FrameSet; PORT_FIELD],
    pub(super) flooded: FrameSet,
    /// The frames that go to one endpoint of a VXLAN port, and that endpoint for each.
    pub(super) to_one_vtep: FrameSet,
    pub(super) vteps: [VtepId; BATCH],
    /// Whether the rules filter or change frames, or some port is not forwarding.
    pub(super) filtering: bool,
    /// Whether the last frame was punted, which ends the batch.
    pub(super) punted: bool,
    /// The table's generation before the lookups.
    pub(super) generation: Generation,
    pub(super) counters: Counters,
    pub(super) flaps: FlapDetector,
    #[cfg(test)]
    pub(super) slow_path_frames: u64,
}

/// What frames in a row with the same port and tag have in common.
#[derive(Clone, Copy)]
struct Run {
    /// The port above the tag as it came.
    id: u64,
    tag: u32,
    egress_mask: PortMask,
}

impl Run {
    const NONE: Run = Run {
        id: u64::MAX,
        tag: 0,
        egress_mask: PortMask::EMPTY,
    };

    #[inline(always)]
    fn id_of(frame: &Frame<'_>, header: &Header) -> u64 {
        u64::from(frame.ingress.0) << 32 | u64::from(header.tag)
    }
}

#[repr(C)]
pub(super) struct Lookups {
    pub(super) keys: [u64; BATCH],
    pub(super) entries: [u16; BATCH],
}

impl Lookups {
    const EMPTY: Lookups = Lookups {
        keys: [0; BATCH],
        entries: [0; BATCH],
    };

    /// Updates the results for a key whose entry has just changed.
    #[inline(always)]
    pub(super) fn correct(&mut self, key: u64, entry: Entry) {
        for (known, value) in self.keys.iter().zip(&mut self.entries) {
            *value = if *known == key { entry.0 } else { *value };
        }
    }

    /// Turns the hits on entries that a flush covers into misses.
    #[cold]
    fn hide_flushed(&mut self, fdb: &Fdb, generation: Generation) {
        for (key, value) in self.keys.iter().zip(&mut self.entries) {
            if fdb.is_flushed(*key, Entry(*value), generation) {
                *value = Entry::NONE.0;
            }
        }
    }
}

/// One word of the set of ports that a frame may go to, by the rules and the port states together.
#[inline(always)]
fn egress_mask(
    rules: &Rules,
    states: &PortStates,
    vlan: Vlan,
    ingress: PortId,
    word: usize,
) -> PortMask {
    if states.is_forwarding(ingress) {
        rules.flood_mask(vlan, ingress, word) & states.forwarding(word)
    } else {
        PortMask::EMPTY
    }
}

impl BatchState {
    pub(super) fn new() -> Box<BatchState> {
        Box::new(BatchState {
            sources: Lookups::EMPTY,
            destinations: Lookups::EMPTY,
            ingress: [PortId::default(); BATCH],
            outcomes: [Outcome::default(); BATCH],
            classified: FrameSet::EMPTY,
            tags: [0; BATCH],
            came_tagged: FrameSet::EMPTY,
            lack_tag: FrameSet::EMPTY,
            egress_masks: [PortMask::EMPTY; BATCH],
            received: FrameSet::EMPTY,
            admitted: FrameSet::EMPTY,
            egress: [FrameSet::EMPTY; PORT_FIELD],
            flooded: FrameSet::EMPTY,
            to_one_vtep: FrameSet::EMPTY,
            vteps: [VtepId::NONE; BATCH],
            filtering: false,
            punted: false,
            generation: Generation::default(),
            counters: Counters::default(),
            flaps: FlapDetector::new(),
            #[cfg(test)]
            slow_path_frames: 0,
        })
    }

    #[inline(always)]
    pub(super) fn clear(&mut self, rules: &Rules, filtering: bool) {
        self.egress[..rules.ports.len()].fill(FrameSet::EMPTY);
        self.flooded = FrameSet::EMPTY;
        self.to_one_vtep = FrameSet::EMPTY;
        self.classified = FrameSet::EMPTY;
        self.filtering = filtering;
        self.punted = false;
    }

    #[inline(always)]
    pub(super) fn vlan(&self, i: usize) -> Vlan {
        station_of(self.sources.keys[i]).0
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
        let latest_of = |frames: &[Frame<'_>]| {
            frames
                .iter()
                .fold(0, |latest, frame| frame.time.max(latest))
        };
        let mut latest = latest_of(frames);
        if latest >= deadline {
            frames = before(frames, deadline);
            latest = latest_of(frames);
        }
        let count = frames.len();
        let (mut refused, mut groups, mut run) = (FrameSet::EMPTY, FrameSet::EMPTY, Run::NONE);
        for (i, frame) in (0..BATCH).zip(frames) {
            self.ingress[i] = frame.ingress;
            let admitted = Header::parse(frame.data)
                .filter(|header| header.source.is_station())
                .and_then(|header| {
                    if !FILTERING {
                        return Some((header, header.vlan));
                    }
                    if run.id != Run::id_of(frame, &header) {
                        run = self.start_run(rules, &bridge.ports, frame, i)?;
                    }
                    (self.tags[i], self.egress_masks[i]) = (run.tag, run.egress_mask);
                    Some((header, Vlan::from_tci(run.tag as u16)))
                });
            let Some((header, vlan)) = admitted else {
                // No station has the key zero, so nothing is ever found or corrected for it.
                (self.sources.keys[i], self.destinations.keys[i]) = (0, 0);
                refused |= rarely(i);
                continue;
            };
            self.sources.keys[i] = key(vlan, header.source);
            self.destinations.keys[i] = key(vlan, header.destination);
            if header.destination.is_group() {
                groups |= rarely(i);
            }
        }
        self.received = FrameSet::first(count);
        self.admitted = self.received & !refused;

        let fdb = &bridge.fdb;
        self.generation = fdb.generation();
        let BatchState {
            sources,
            destinations,
            admitted,
            ..
        } = self;
        fdb.table()
            .find(&sources.keys, admitted.0, &mut sources.entries);
        fdb.table().find(
            &destinations.keys,
            (*admitted & !groups).0,
            &mut destinations.entries,
        );
        if fdb.has_flush_after(self.generation) {
            sources.hide_flushed(fdb, self.generation);
            destinations.hide_flushed(fdb, self.generation);
        }
        (count, latest)
    }

    /// Admits the frame at position `i`, and so those behind it with the same port and tag.
    #[inline(never)]
    fn start_run(
        &mut self,
        rules: &Rules,
        states: &PortStates,
        frame: &Frame<'_>,
        i: usize,
    ) -> Option<Run> {
        let header = Header::parse(frame.data)?;
        let tagging = rules.admit(frame.ingress, &header, frame.data)?;
        let earlier = FrameSet::first(i);
        for (frames, flag) in [
            (&mut self.came_tagged, tagging.came_tagged),
            (&mut self.lack_tag, tagging.lacks_tag),
        ] {
            *frames = if flag {
                *frames | !earlier
            } else {
                *frames & earlier
            };
        }
        // Whether a priority tag is admitted depends on what follows it, so it starts no run.
        let stands_alone = tagging.came_tagged && tagging.lacks_tag;
        Some(Run {
            id: if stands_alone {
                Run::NONE.id
            } else {
                Run::id_of(frame, &header)
            },
            tag: tagging.tag,
            egress_mask: egress_mask(rules, states, tagging.vlan(), frame.ingress, 0),
        })
    }

    #[inline(always)]
    fn may_reach(&self, rules: &Rules, states: &PortStates, i: usize, egress: PortId) -> bool {
        let mask = match word_of(egress) {
            0 => self.egress_masks[i],
            // The entry names a VXLAN endpoint, which the full rules deal with.
            word if word >= rules.members.words() => PortMask::EMPTY,
            word => egress_mask(rules, states, self.vlan(i), self.ingress[i], word),
        };
        mask.contains(egress.index())
    }

    /// The fast path. Forwards the frames from `first` on, for as long as they go from a current
    /// station to a known one on another port. Returns how many that was.
    #[inline(always)]
    pub(super) fn forward_known<const FILTERING: bool>(
        &mut self,
        rules: &Rules,
        states: &PortStates,
        epoch: Epoch,
        first: usize,
        end: usize,
    ) -> usize {
        let mut next = first;
        while next < end.min(BATCH) {
            let ingress = self.ingress[next];
            let source = Entry(self.sources.entries[next]);
            let destination = Entry(self.destinations.entries[next]);
            let egress = destination.port();
            let is_current = source == epoch.seen_on(ingress) || source.is_pinned_to(ingress);
            if !is_current || !epoch.is_live(destination) || egress == ingress {
                break;
            }
            if FILTERING && !self.may_reach(rules, states, next, egress) {
                break;
            }
            self.egress[egress.index()] |= FrameSet::only(next);
            next += 1;
        }
        self.counters.forwarded += (next - first) as u64;
        next - first
    }

    #[inline(always)]
    pub(super) fn sample_queue(&mut self, length: usize, frames: usize) {
        if frames > 0 {
            self.counters
                .queue_lengths
                .saturating_record_n(length as u64, frames as u64);
        }
    }
}

/// [`FrameSet::only`], but cold. That keeps the caller's test a branch, which unicast frames pass in
/// one instruction.
#[cold]
#[inline]
fn rarely(position: usize) -> FrameSet {
    FrameSet::only(position)
}

/// The first frame and those behind it, up to one that is later than all of them and not before `deadline`.
#[cold]
fn before<'a, 'frame>(frames: &'a [Frame<'frame>], deadline: Nanos) -> &'a [Frame<'frame>] {
    let first = frames.first().map_or(0, |frame| frame.time);
    let is_early = |frame: &&Frame<'_>| frame.time < deadline || frame.time <= first;
    &frames[..frames.iter().take_while(is_early).count()]
}
