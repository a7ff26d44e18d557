//! The receive queue that plays captures, once or in a loop.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::deal::Dealer;
use super::merge::{Merge, Notes};
use crate::capture::Reader;
use crate::frame::{Batch, Nanos, PortId};
use crate::port::block::Block;
use crate::port::queues::{PortError, Receive, RxStatus};

/// An input within both limits is looped from memory; a larger one is read again for each pass.
const KEPT_BYTES: usize = 256 << 20;
const KEPT_FRAMES: usize = 4 << 20;

/// How frames get their ingress port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ingress {
    /// Each file is a port.
    File,
    /// Each of this many interfaces of the one file is a port.
    Interface(usize),
    /// The one file's stations are dealt to this many ports. If the switch's table grows, so does the dealer's.
    Station { ports: usize, grows: bool },
}

pub(crate) struct Replay {
    paths: Vec<PathBuf>,
    ingress: Ingress,
    merge: Merge,
    dealer: Option<Dealer>,
    /// Bytes of input played so far, over all passes.
    progress: Arc<AtomicU64>,
    passes: u64,
    pass: u64,
    pass_ended: bool,
    first_pass: FirstPass,
    /// The next kept frame to play.
    next: usize,
    notes: Arc<OnceLock<Notes>>,
}

/// What the first pass found, for the later ones.
#[derive(Default)]
struct FirstPass {
    kept: Option<Block>,
    start: Option<Nanos>,
    end: Nanos,
    frames: u64,
    bytes: u64,
    notes: Notes,
}

impl FirstPass {
    /// Passes follow each other at the input's mean gap between frames.
    fn period(&self) -> Nanos {
        let span = self.end - self.start.unwrap_or(self.end);
        span.saturating_add(span / self.frames.saturating_sub(1).max(1))
    }
}

/// Whether `path` can be read a second time.
pub(crate) fn is_rereadable(path: &Path) -> bool {
    path != Path::new("-") && path.is_file()
}

/// Opens each capture and reads up to its first frames, so that a refusal comes before any output.
pub(crate) fn open(paths: &[PathBuf], progress: &Arc<AtomicU64>) -> Result<Vec<Reader>, PortError> {
    let open = |path: &PathBuf| {
        let mut reader = Reader::open(path, progress.clone())?;
        reader.refill()?;
        Ok(reader)
    };
    paths.iter().map(open).collect()
}

impl Replay {
    /// `readers` are what [`open`] gave for `paths` and `progress`.
    pub(crate) fn new(
        paths: &[PathBuf],
        readers: Vec<Reader>,
        progress: Arc<AtomicU64>,
        ingress: Ingress,
        passes: u64,
    ) -> Result<Replay, PortError> {
        Ok(Replay {
            paths: paths.to_vec(),
            ingress,
            merge: Merge::new(readers, matches!(ingress, Ingress::Interface(_))),
            dealer: if let Ingress::Station {
                ports: ports @ 2..,
                grows,
            } = ingress
            {
                Some(Dealer::new(ports, grows)?)
            } else {
                None
            },
            progress,
            passes,
            pass: 0,
            pass_ended: false,
            first_pass: FirstPass {
                kept: (passes > 1).then(|| Block::with_room(KEPT_BYTES, KEPT_FRAMES)),
                ..FirstPass::default()
            },
            next: 0,
            notes: Arc::default(),
        })
    }

    /// The cell that gets the notes when this is dropped, by whichever thread has it then.
    pub(crate) fn notes(&self) -> Arc<OnceLock<Notes>> {
        self.notes.clone()
    }

    /// Whether some input may keep its reader waiting.
    pub(crate) fn has_stream(&self) -> bool {
        !self.paths.iter().all(|path| is_rereadable(path))
    }

    fn start_next_pass(&mut self) -> Result<(), PortError> {
        if self.pass == 0 {
            self.first_pass.bytes = self.progress.load(Ordering::Relaxed);
            self.first_pass.notes = self.merge.notes();
        }
        (self.pass, self.pass_ended, self.next) = (self.pass + 1, false, 0);
        if self.first_pass.kept.is_some() {
            self.progress
                .fetch_add(self.first_pass.bytes, Ordering::Relaxed);
        } else if let Some(path) = self.paths.iter().find(|path| !is_rereadable(path)) {
            return Err(PortError::new(format!(
                "{}: a stream over {} MiB or {KEPT_FRAMES} frames cannot be looped; save it to a file first",
                path.display(),
                KEPT_BYTES >> 20
            )));
        } else {
            self.merge = Merge::new(
                open(&self.paths, &self.progress)?,
                matches!(self.ingress, Ingress::Interface(_)),
            );
        }
        Ok(())
    }
}

impl Receive for Replay {
    fn receive<'a>(&'a mut self, _: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        if self.pass_ended {
            if self.pass + 1 >= self.passes || self.first_pass.frames == 0 {
                return Ok(RxStatus::Finished);
            }
            self.start_next_pass()?;
        }
        let first = &mut self.first_pass;
        let delay = if self.pass > 0 {
            first.period().saturating_mul(self.pass)
        } else {
            0
        };
        if self.pass > 0 && first.kept.is_some() {
            if let Some(kept) = &first.kept {
                kept.lend(self.next, delay, batch);
                self.next += batch.len();
                self.pass_ended = self.next == kept.len();
            }
            return Ok(RxStatus::More);
        }

        self.merge.fill(delay, batch)?;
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
                self.paths[0].display(),
                interface + 1
            )));
        }
        if self.pass == 0 && self.passes > 1 {
            for frame in batch.iter() {
                first.start.get_or_insert(frame.time);
                (first.end, first.frames) = (first.end.max(frame.time), first.frames + 1);
                first.kept.take_if(|kept| !kept.push(frame));
            }
        }
        Ok(RxStatus::More)
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        let mut notes = if self.pass == 0 {
            self.merge.notes()
        } else {
            std::mem::take(&mut self.first_pass.notes)
        };
        notes.not_ethernet = notes.not_ethernet.saturating_mul(self.pass + 1);
        self.notes.get_or_init(|| notes);
    }
}
