//! The files that a live switch's mirrors write to.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use tracing::warn;

use super::{Result, refused};
use crate::bridge::{Mirror, MirrorTarget};
use crate::capture::Writer;
use crate::engine::{MirrorFiles, Worker};
use crate::port::spool::Spool;

/// A file being written. Dropping it says how many frames it lacks.
pub(super) struct MirrorFile {
    path: PathBuf,
    spool: Spool,
}

impl Drop for MirrorFile {
    fn drop(&mut self) {
        let missed = self.spool.missed.load(Ordering::Relaxed);
        if missed > 0 {
            warn!(
                "{}: {missed} frames were left out, since they could not be written as fast as they came",
                self.path.display()
            );
        }
    }
}

/// The files of a new list of mirrors, ready to take the place of those in use.
pub(super) struct Prepared {
    /// By mirror: a file that is new.
    files: Vec<Option<MirrorFile>>,
    kept: Vec<Option<usize>>,
    /// By worker.
    pub(super) handovers: Vec<Handover>,
}

pub(super) struct Handover {
    files: MirrorFiles,
    /// By mirror: the position, in the list in use, of a file that stays open.
    kept: Vec<Option<usize>>,
}

impl Handover {
    /// Afterwards this holds the files that the worker is done with.
    pub(super) fn make(&mut self, worker: &mut Worker) {
        let mut old = Vec::new();
        worker.swap_mirror_files(&mut old);
        keep_from(&self.kept, &mut self.files, &mut old);
        worker.swap_mirror_files(&mut self.files);
        self.files = old;
    }
}

impl Prepared {
    pub(super) fn new(
        mirrors: &[Mirror],
        in_use: &[Option<MirrorFile>],
        workers: usize,
    ) -> Result<Prepared> {
        let position = |mirror: &Mirror| {
            in_use.iter().position(|file| {
                file.as_ref()
                    .is_some_and(|file| mirror.target == MirrorTarget::File(file.path.clone()))
            })
        };
        let kept: Vec<_> = mirrors.iter().map(position).collect();
        let handover = |_| Handover {
            files: mirrors.iter().map(|_| None).collect(),
            kept: kept.clone(),
        };
        let mut prepared = Prepared {
            files: mirrors.iter().map(|_| None).collect(),
            kept: kept.clone(),
            handovers: (0..workers).map(handover).collect(),
        };
        for (number, mirror) in mirrors.iter().enumerate() {
            if let (MirrorTarget::File(path), None) = (&mirror.target, kept[number]) {
                let file = Writer::resume(path).map_err(refused)?;
                let (spool, rings) =
                    Spool::start(file, workers, |error| warn!("{error}")).map_err(refused)?;
                prepared.files[number] = Some(MirrorFile {
                    path: path.clone(),
                    spool,
                });
                for (handover, ring) in prepared.handovers.iter_mut().zip(rings) {
                    handover.files[number] = Some(Box::new(ring));
                }
            }
        }
        Ok(prepared)
    }

    /// Once every handover has been made. Closes the files that no mirror has any more.
    pub(super) fn replace(mut self, in_use: &mut Vec<Option<MirrorFile>>) {
        keep_from(&self.kept, &mut self.files, in_use);
        *in_use = self.files;
    }
}

/// Moves the files that stay open from `old` to their places in `new`.
fn keep_from<T>(kept: &[Option<usize>], new: &mut [Option<T>], old: &mut [Option<T>]) {
    for (new, kept) in new.iter_mut().zip(kept) {
        if let Some(old) = kept.and_then(|position| old.get_mut(position)) {
            *new = old.take();
        }
    }
}
