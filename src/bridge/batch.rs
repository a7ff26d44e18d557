//! The batch in hand: looking all of it up at once, and the short way for ordinary frames.
//!
//! `GUARDED` is [`Rules::guarded`] as a constant, so that features which are off cost nothing.

use super::counters::Counters;
use super::entry::{Entry, Epoch, key, station_of};
use super::fdb::Fdb;
use super::notice::Flaps;
use super::rules::Rules;
use super::verdict::Outcome;
use super::vlan::Placed;
use crate::frame::{BATCH, Frame, Header, Nanos, PortId, Vlan, VtepId, lowest};

/// Every value that an entry's port field can take, so that indexing by it needs no check.
pub(super) const PORT_FIELD: usize = 1 << 12;

#[repr(C, align(64))]
pub(super) struct Work {
    pub(super) sources: Lookups,
    pub(super) destinations: Lookups,
    pub(super) ingress: [PortId; BATCH],
    pub(super) outcomes: [Outcome; BATCH],
    /// Under guarded rules, each frame's [`Placed`], with a bit a frame for its flags.
    pub(super) tags: [u32; BATCH],
    pub(super) came_tagged: u64,
    pub(super) lack_tag: u64,
    /// Likewise, the first word of each frame's [`Rules::reach`].
    reach: [u64; BATCH],
    /// The frames that came in by a port, and those of them that are in a VLAN.
    pub(super) received: u64,
    pub(super) admitted: u64,
    /// For each port, the frames it gets, exclusive-or `flooded`.
    pub(super) egress: [u64; PORT_FIELD],
    pub(super) flooded: u64,
    /// The frames that go to one endpoint of a VXLAN port, and for those, which.
    pub(super) addressed: u64,
    pub(super) remotes: [VtepId; BATCH],
    pub(super) counters: Counters,
    pub(super) flaps: Flaps,
}

/// What frames in a row with the same port and tag have in common.
#[derive(Clone, Copy)]
struct Run {
    mark: u64,
    tag: u32,
    reach: u64,
}

impl Run {
    const NONE: Run = Run {
        mark: u64::MAX,
        tag: 0,
        reach: 0,
    };

    #[inline(always)]
    fn mark_of(frame: &Frame<'_>, header: &Header) -> u64 {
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

    #[inline(always)]
    pub(super) fn correct(&mut self, key: u64, entry: Entry) {
        for (known, value) in self.keys.iter().zip(&mut self.entries) {
            *value = if *known == key { entry.0 } else { *value };
        }
    }
}

impl Work {
    pub(super) fn new() -> Box<Work> {
        Box::new(Work {
            sources: Lookups::EMPTY,
            destinations: Lookups::EMPTY,
            ingress: [PortId::default(); BATCH],
            outcomes: [Outcome::default(); BATCH],
            tags: [0; BATCH],
            came_tagged: 0,
            lack_tag: 0,
            reach: [0; BATCH],
            received: 0,
            admitted: 0,
            egress: [0; PORT_FIELD],
            flooded: 0,
            addressed: 0,
            remotes: [VtepId::NONE; BATCH],
            counters: Counters::default(),
            flaps: Flaps::new(),
        })
    }

    #[inline(always)]
    pub(super) fn clear(&mut self, rules: &Rules) {
        self.egress[..rules.ports.len()].fill(0);
        (self.flooded, self.addressed, self.outcomes) = (0, 0, [Outcome::default(); BATCH]);
    }

    #[inline(always)]
    pub(super) fn vlan(&self, i: usize) -> Vlan {
        station_of(self.sources.keys[i]).0
    }

    /// Takes the first of `frames` and those behind it that are before `epoch_end`. Returns how many
    /// that was, and the latest of their times.
    #[inline(always)]
    pub(super) fn look_up<const GUARDED: bool>(
        &mut self,
        fdb: &Fdb,
        rules: &Rules,
        frames: &[Frame<'_>],
        epoch_end: Nanos,
    ) -> (usize, Nanos) {
        let (mut count, mut latest) = (frames.len().min(BATCH), 0);
        let (mut refused, mut groups, mut run) = (0, 0, Run::NONE);
        for (i, frame) in frames.iter().enumerate().take(BATCH) {
            if frame.time > latest {
                if frame.time >= epoch_end && i > 0 {
                    count = i;
                    break;
                }
                latest = frame.time;
            }
            self.ingress[i] = frame.ingress;
            let admitted = Header::parse(frame.data)
                .filter(|header| header.source.is_station())
                .and_then(|header| {
                    if !GUARDED {
                        return Some((header, header.vlan));
                    }
                    if run.mark != Run::mark_of(frame, &header) {
                        run = self.start_run(rules, frame, i)?;
                    }
                    (self.tags[i], self.reach[i]) = (run.tag, run.reach);
                    Some((header, Vlan::from_tci(run.tag as u16)))
                });
            let Some((header, vlan)) = admitted else {
                // No station has the key zero, so nothing is ever found or corrected for it.
                (self.sources.keys[i], self.destinations.keys[i]) = (0, 0);
                refused |= 1 << i;
                continue;
            };
            self.sources.keys[i] = key(vlan, header.source);
            self.destinations.keys[i] = key(vlan, header.destination);
            if header.destination.is_group() {
                groups |= rare_bit(i);
            }
        }
        (self.received, self.admitted) = (lowest(count), lowest(count) & !refused);
        let Work {
            sources,
            destinations,
            admitted,
            ..
        } = self;
        fdb.table
            .find(&sources.keys, *admitted, &mut sources.entries);
        fdb.table.find(
            &destinations.keys,
            *admitted & !groups,
            &mut destinations.entries,
        );
        (count, latest)
    }

    /// Admits the frame at position `i`, and so those behind it with the same port and tag.
    #[inline(never)]
    fn start_run(&mut self, rules: &Rules, frame: &Frame<'_>, i: usize) -> Option<Run> {
        let header = Header::parse(frame.data)?;
        let placed: Placed = rules.admit(frame.ingress, &header, frame.data)?;
        for (frames, flag) in [
            (&mut self.came_tagged, placed.came_tagged),
            (&mut self.lack_tag, placed.lacks_tag),
        ] {
            *frames = *frames & lowest(i) | if flag { !lowest(i) } else { 0 };
        }
        // Whether a priority tag is admitted depends on what follows it.
        let stands_alone = placed.came_tagged && placed.lacks_tag;
        Some(Run {
            mark: if stands_alone {
                Run::NONE.mark
            } else {
                Run::mark_of(frame, &header)
            },
            tag: placed.tag,
            reach: rules.reach(placed.vlan(), frame.ingress, 0),
        })
    }

    #[inline(always)]
    fn reaches(&self, rules: &Rules, i: usize, egress: PortId) -> bool {
        let word = match egress.index() / 64 {
            0 => self.reach[i],
            // An endpoint, which the full rules deal with.
            word if word >= rules.members.words() => 0,
            word => rules.reach(self.vlan(i), self.ingress[i], word),
        };
        word >> (egress.index() % 64) & 1 != 0
    }

    /// Forwards the run of frames from `first` on that go from a current station to a known one on
    /// another port. Returns its length.
    #[inline(always)]
    pub(super) fn forward_known<const GUARDED: bool>(
        &mut self,
        rules: &Rules,
        epoch: Epoch,
        first: usize,
        end: usize,
    ) -> usize {
        let mut next = first;
        while next < end.min(BATCH) {
            let (ingress, source, destination) = (
                self.ingress[next],
                Entry(self.sources.entries[next]),
                Entry(self.destinations.entries[next]),
            );
            let egress = destination.port();
            let is_current = source == epoch.seen_on(ingress) || source.is_pinned_to(ingress);
            if !is_current || !epoch.is_live(destination) || egress == ingress {
                break;
            }
            if GUARDED && !self.reaches(rules, next, egress) {
                break;
            }
            self.egress[egress.index()] |= 1 << next;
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

/// Being cold, it keeps its caller's test a branch, which unicast frames pass in one instruction.
#[cold]
#[inline]
fn rare_bit(position: usize) -> u64 {
    1 << position
}
