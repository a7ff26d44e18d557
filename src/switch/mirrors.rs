//! The files that mirrors write to.
//!
//! A live switch adds to a file through a spool, so that the disk never slows forwarding. A replay's
//! result is its own, so it replaces the file and leaves nothing out.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::error::{Error, Result};
use super::log::DeferredLog;
use crate::bridge::{Mirror, MirrorTarget, Rules};
use crate::capture::Writer;
use crate::engine::{Clock, MirrorFiles, WorkerPool};
use crate::port::spool::Spool;

struct MirrorFile {
    path: PathBuf,
    /// `None` in a replay.
    spool: Option<Spool>,
}

/// By mirror, the files in use.
#[derive(Default)]
pub(super) struct OpenMirrors(Vec<Option<MirrorFile>>);

/// The files of a new list of mirrors, ready to take the place of those in use.
pub(super) struct PreparedMirrors {
    /// By mirror: a file that is newly opened.
    files: Vec<Option<MirrorFile>>,
    /// By mirror: the position, among the files in use, of one that stays open.
    kept: Vec<Option<usize>>,
    /// By worker, its way into each of `files`.
    writers: Vec<MirrorFiles>,
    created: CreatedFiles,
    /// A replay's files, which still hold the frames of the last one.
    replaced: Vec<PathBuf>,
}

impl PreparedMirrors {
    /// This cannot be undone, so it comes after all else that can fail. The writers append, and so stay valid.
    pub(super) fn empty_replaced_files(&self) -> Result {
        let empty = |path: &PathBuf| Writer::create(path).map(drop).map_err(Error::new);
        self.replaced.iter().try_for_each(empty)
    }
}

/// Files that did not exist before. Dropping this removes them, so that a failed change leaves none.
#[derive(Default)]
struct CreatedFiles(Vec<PathBuf>);

impl Drop for CreatedFiles {
    fn drop(&mut self) {
        for path in &self.0 {
            let _ = std::fs::remove_file(path);
        }
    }
}

fn path_of(mirror: &Mirror) -> Option<&Path> {
    match &mirror.target {
        MirrorTarget::File(path) => Some(path),
        MirrorTarget::Port(_) | MirrorTarget::Nowhere => None,
    }
}

impl OpenMirrors {
    pub(super) fn prepare(
        &self,
        mirrors: &[Mirror],
        clock: Clock,
        workers: usize,
        worker_cores: &[usize],
    ) -> Result<PreparedMirrors> {
        let position = |path: &Path| {
            self.0
                .iter()
                .position(|file| file.as_ref().is_some_and(|file| file.path == path))
        };
        let mut prepared = PreparedMirrors {
            files: mirrors.iter().map(|_| None).collect(),
            kept: mirrors
                .iter()
                .map(|mirror| position(path_of(mirror)?))
                .collect(),
            writers: (0..workers)
                .map(|_| mirrors.iter().map(|_| None).collect())
                .collect(),
            created: CreatedFiles::default(),
            replaced: Vec::new(),
        };
        for (number, mirror) in mirrors.iter().enumerate() {
            let Some(path) = path_of(mirror).filter(|_| prepared.kept[number].is_none()) else {
                continue;
            };
            if path.symlink_metadata().is_err() {
                prepared.created.0.push(path.to_owned());
            }
            // This refuses a file that Guira did not write, in a replay too.
            let file = Writer::resume(path).map_err(Error::new)?;
            let slots = prepared
                .writers
                .iter_mut()
                .map(|writers| &mut writers[number]);
            let mut spool = None;
            if clock == Clock::Captured {
                prepared.replaced.push(path.to_owned());
                slots.for_each(|slot| *slot = Some(Box::new(file.share())));
            } else {
                let (started, rings) =
                    Spool::start(file, workers, worker_cores).map_err(Error::new)?;
                slots
                    .zip(rings)
                    .for_each(|(slot, ring)| *slot = Some(Box::new(ring)));
                spool = Some(started);
            }
            prepared.files[number] = Some(MirrorFile {
                path: path.to_owned(),
                spool,
            });
        }
        Ok(prepared)
    }

    /// Gives the workers the prepared files, and with them the rules that number the mirrors alike.
    /// Closes the files that no mirror has any more.
    pub(super) fn replace(
        &mut self,
        mut prepared: PreparedMirrors,
        rules: &Arc<Rules>,
        pool: &WorkerPool,
        log: &mut DeferredLog,
    ) {
        prepared.created.0.clear();
        for (worker, writers) in prepared.writers.drain(..).enumerate() {
            let state = (writers, prepared.kept.clone(), rules.clone());
            pool.call(worker, state, |worker, (writers, kept, rules)| {
                keep_from(kept, writers, worker.mirror_files());
                std::mem::swap(writers, worker.mirror_files());
                worker.forwarder().swap_rules(rules);
            });
        }
        keep_from(&prepared.kept, &mut prepared.files, &mut self.0);
        self.close(log);
        self.0 = prepared.files;
    }

    /// Closes the files, which no worker may have any more, and logs how many frames each lacks.
    pub(super) fn close(&mut self, log: &mut DeferredLog) {
        for MirrorFile { path, spool } in self.0.drain(..).flatten() {
            let missed = spool.map_or(0, |spool| spool.missed.load(Ordering::Relaxed));
            if missed > 0 {
                log.warning(format!(
                    "{}: {missed} frames were left out, since they could not be written as fast as they came",
                    path.display()
                ));
            }
        }
    }
}

/// Moves the files that stay open from `old` to their positions in `new`.
fn keep_from<T>(kept: &[Option<usize>], new: &mut [Option<T>], old: &mut [Option<T>]) {
    for (new, kept) in new.iter_mut().zip(kept) {
        if let Some(old) = kept.and_then(|position| old.get_mut(position)) {
            *new = old.take();
        }
    }
}
