//! The receive queue that plays captures, once or in a loop.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::deal::Dealer;
use super::merge::Merge;
use crate::capture::{Capture, Findings, Reader};
use crate::frame::{Batch, Nanos, PortId, Timestamp};
use crate::port::block::Block;
use crate::port::queues::{PortError, Receive, RxStatus};

/// An input within both limits is looped from memory; a larger one is read again for each pass.
const KEPT_BYTES: usize = 256 << 20;
const KEPT_FRAMES: usize = 4 << 20;

/// How frames get their ingress port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ingress {
    /// Each capture is a port.
    File,
    /// Each of this many interfaces of the one capture is a port.
    Interface(usize),
    /// The one capture's stations are dealt to this many ports. If the switch's table grows, so does the dealer's.
    Station { ports: usize, grows: bool },
}

#[derive(Clone, Copy)]
pub(crate) struct Looping {
    /// `None` goes on for ever.
    pub(crate) passes: Option<u64>,
    /// The most frames in all.
    pub(crate) limit: Option<u64>,
    /// The time between two passes; by default the mean gap between frames.
    pub(crate) gap: Option<Nanos>,
    /// Whether time runs on from pass to pass. Otherwise each has the capture's own times.
    pub(crate) runs_on: bool,
}

/// What the captures held besides frames.
#[derive(Clone, Default)]
pub(crate) struct Notes {
    /// By capture, for the first pass.
    pub(crate) findings: Vec<Findings>,
    /// The passes that were begun.
    pub(crate) passes: u64,
}

pub(crate) struct Replay {
    captures: Vec<Capture>,
    ingress: Ingress,
    merge: Merge,
    dealer: Option<Dealer>,
    /// Bytes of input played so far, over all passes.
    progress: Arc<AtomicU64>,
    looping: Looping,
    pass: u64,
    pass_ended: bool,
    first_pass: FirstPass,
    /// What is added to the times of this pass.
    delay: Nanos,
    /// The next kept frame to play.
    next: usize,
    notes: Arc<OnceLock<Notes>>,
}

/// What the first reading found, for the later passes.
#[derive(Default)]
struct FirstPass {
    kept: Option<Block>,
    /// Whether `kept` grows to hold any input.
    keeps_all: bool,
    start: Option<Nanos>,
    end: Nanos,
    frames: u64,
    bytes: u64,
    /// Set once the reading is over.
    findings: Option<Vec<Findings>>,
}

impl FirstPass {
    fn span(&self) -> Nanos {
        self.end - self.start.unwrap_or(self.end)
    }
}

/// Opens each capture and reads up to its first frames, so that a refusal comes before any output.
pub(crate) fn open(
    captures: &[Capture],
    progress: &Arc<AtomicU64>,
) -> Result<Vec<Reader>, PortError> {
    let open = |capture: &Capture| {
        let mut reader = capture.open(progress)?;
        reader.refill()?;
        Ok(reader)
    };
    captures.iter().map(open).collect()
}

impl Replay {
    /// `readers` are what [`open`] gave for `captures` and `progress`.
    pub(crate) fn new(
        captures: &[Capture],
        readers: Vec<Reader>,
        progress: Arc<AtomicU64>,
        ingress: Ingress,
        looping: Looping,
    ) -> Result<Replay, PortError> {
        // Room that is never used still counts under `ulimit -v`. Few files are compressed more than this.
        let size = captures.iter().map(Capture::size).sum::<Option<u64>>();
        let room = size.map_or(KEPT_BYTES, |size| {
            KEPT_BYTES.min((size as usize).saturating_mul(64))
        });
        Ok(Replay {
            captures: captures.to_vec(),
            ingress,
            merge: Merge::new(readers, matches!(ingress, Ingress::Interface(_))),
            dealer: match ingress {
                Ingress::Station {
                    ports: ports @ 2..,
                    grows,
                } => Some(Dealer::new(ports, grows)?),
                _ => None,
            },
            progress,
            looping,
            pass: 0,
            pass_ended: false,
            first_pass: FirstPass {
                kept: (looping.passes != Some(1))
                    .then(|| Block::with_room(room, room / (KEPT_BYTES / KEPT_FRAMES))),
                ..FirstPass::default()
            },
            delay: 0,
            next: 0,
            notes: Arc::default(),
        })
    }

    /// Reads the whole input into memory, whatever its size, before any of it is played.
    pub(crate) fn preload(&mut self) -> Result<(), PortError> {
        (self.first_pass.kept, self.first_pass.keeps_all) = (Some(Block::with_room(0, 0)), true);
        while !self.pass_ended {
            self.read(&mut Batch::new())?;
        }
        self.end_reading();
        self.pass_ended = self.first_pass.frames == 0;
        Ok(())
    }

    /// The cell that gets the notes when this is dropped, by whichever thread has it then.
    pub(crate) fn notes(&self) -> Arc<OnceLock<Notes>> {
        self.notes.clone()
    }

    /// Whether some input may keep its reader waiting.
    pub(crate) fn has_stream(&self) -> bool {
        self.captures
            .iter()
            .any(|capture| capture.stream().is_some())
    }

    /// The number of the pass that the next frames are of, and the gap before it. Each batch is of one pass.
    pub(super) fn upcoming_pass(&self) -> (u64, Nanos) {
        let mean_gap = self.first_pass.span() / self.first_pass.frames.saturating_sub(1).max(1);
        (
            self.pass + u64::from(self.pass_ended),
            self.looping.gap.unwrap_or(mean_gap),
        )
    }

    fn end_reading(&mut self) {
        if self.first_pass.findings.is_none() {
            self.first_pass.bytes = self.progress.load(Ordering::Relaxed);
            self.first_pass.findings = Some(self.merge.findings());
        }
    }

    fn start_next_pass(&mut self) -> Result<(), PortError> {
        self.end_reading();
        let (pass, gap) = self.upcoming_pass();
        if self.looping.runs_on {
            let delay =
                i128::from(self.delay) + i128::from(self.first_pass.span()) + i128::from(gap);
            Timestamp::new(i128::from(self.first_pass.end) + delay).ok_or_else(|| {
                PortError::new(format!("after {pass} passes the next would run past the year 2262, where the switch's clock ends; give --loop {pass} or less"))
            })?;
            self.delay = delay as Nanos;
        }
        (self.pass, self.pass_ended, self.next) = (pass, false, 0);
        if self.first_pass.kept.is_some() {
            self.progress
                .fetch_add(self.first_pass.bytes, Ordering::Relaxed);
        } else if let Some(path) = self.captures.iter().find_map(Capture::stream) {
            return Err(PortError::new(format!(
                "{}: a stream over {} MiB or {KEPT_FRAMES} frames cannot be looped; add --preload-pcap, or save it to a file first",
                path.display(),
                KEPT_BYTES >> 20
            )));
        } else {
            self.merge = Merge::new(
                open(&self.captures, &self.progress)?,
                matches!(self.ingress, Ingress::Interface(_)),
            );
        }
        Ok(())
    }

    #[inline]
    fn read<'a>(&'a mut self, batch: &mut Batch<'a>) -> Result<(), PortError> {
        self.merge.fill(self.delay, batch)?;
        self.pass_ended = batch.is_empty();
        if let Some(dealer) = &mut self.dealer {
            dealer.deal(batch);
        } else if let Ingress::Interface(ports) = self.ingress
            && let Some(PortId(interface)) = batch
                .iter()
                .map(|frame| frame.ingress)
                .find(|port| port.index() >= ports)
        {
            return Err(PortError::new(format!(
                "{}: interface {interface} appears late in the stream, after the switch was built with {ports} ports; give --ports {} or more",
                self.captures[0].files()[0].display(),
                interface + 1
            )));
        }
        let first = &mut self.first_pass;
        if first.findings.is_none() && (first.keeps_all || self.looping.passes != Some(1)) {
            for frame in batch.iter() {
                first.start.get_or_insert(frame.time);
                (first.end, first.frames) = (first.end.max(frame.time), first.frames + 1);
                if first.keeps_all && !first.kept.as_mut().is_some_and(|kept| kept.grow_for(frame))
                {
                    return Err(PortError::new(format!(
                        "memory ran out after {} frames; leave out --preload-pcap",
                        first.frames
                    )));
                }
                first.kept.take_if(|kept| !kept.push(frame));
            }
        }
        if let Some(left) = self.looping.limit.as_mut().filter(|_| !first.keeps_all) {
            keep_within(left, batch);
        }
        Ok(())
    }
}

/// Cuts the batch to the frames that are `left`, and counts it against them.
fn keep_within(left: &mut u64, batch: &mut Batch<'_>) {
    batch.truncate((*left).min(batch.len() as u64) as usize);
    *left -= batch.len() as u64;
}

impl Receive for Replay {
    fn receive<'a>(&'a mut self, _: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let is_last = self.looping.passes == Some(self.pass + 1) || self.first_pass.frames == 0;
        if self.looping.limit == Some(0) || self.pass_ended && is_last {
            return Ok(RxStatus::Finished);
        }
        if self.pass_ended {
            self.start_next_pass()?;
        }
        if self.first_pass.findings.is_none() || self.first_pass.kept.is_none() {
            self.read(batch)?;
        } else if let Some(kept) = &self.first_pass.kept {
            kept.lend(self.next, self.delay, batch);
            self.next += batch.len();
            self.pass_ended = self.next == kept.len();
            if let Some(left) = &mut self.looping.limit {
                keep_within(left, batch);
            }
        }
        Ok(RxStatus::More)
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        self.end_reading();
        let findings = self.first_pass.findings.take().unwrap_or_default();
        self.notes.get_or_init(|| Notes {
            findings,
            passes: self.pass + 1,
        });
    }
}
