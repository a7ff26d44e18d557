//! One capture in one or more files, as `tcpdump -C` and `dumpcap -b` leave it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tracing::warn;

use super::error::{Cause, ReadError};
use super::reader::{Reader, name_of};
use crate::frame::Timestamp;

/// One stream of frames that can be opened.
#[derive(Clone)]
pub(crate) struct Capture {
    /// In the order in which they are read. There is at least one.
    files: Vec<PathBuf>,
    /// Whether packets of other link types are given Ethernet headers.
    as_ethernet: bool,
}

/// Whether `path` can be read a second time.
fn is_rereadable(path: &Path) -> bool {
    path != Path::new("-") && path.is_file()
}

/// Whether there are several, and they differ only in their digits and in how they are compressed.
pub(crate) fn are_named_like_parts(paths: &[PathBuf]) -> bool {
    let stem = |path: &PathBuf| {
        let name = path
            .to_string_lossy()
            .replace(|c: char| c.is_ascii_digit(), "");
        [".gz", ".zst", ".xz", ".bz", ".lz"]
            .into_iter()
            .fold(name, |name, ending| {
                name.trim_end_matches(ending).to_owned()
            })
    };
    paths.len() > 1 && paths.iter().all(|path| stem(path) == stem(&paths[0]))
}

impl Capture {
    /// The frames of `paths`, one after another. There must be at least one. The files of a folder, and files that are named
    /// like parts, are put in the order of their first frames, since a shell puts 10 before 2 and a ring of files wraps.
    pub(crate) fn new(paths: &[PathBuf], as_ethernet: bool) -> Result<Capture, ReadError> {
        let mut files = Vec::new();
        if are_named_like_parts(paths) && paths.iter().all(|path| is_rereadable(path)) {
            files = in_time_order(paths.to_vec(), as_ethernet, false)?;
        } else {
            for path in paths {
                match path != Path::new("-") && path.is_dir() {
                    true => files.extend(captures_in(path, as_ethernet)?),
                    false => files.push(path.clone()),
                }
            }
        }
        Ok(Capture { files, as_ethernet })
    }

    pub(crate) fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// The first of its files that cannot be read a second time.
    pub(crate) fn stream(&self) -> Option<&Path> {
        self.files
            .iter()
            .map(PathBuf::as_path)
            .find(|path| !is_rereadable(path))
    }

    /// The bytes of all its files, unless one is a stream.
    pub(crate) fn size(&self) -> Option<u64> {
        self.files
            .iter()
            .map(|path| Some(path.metadata().ok().filter(|_| is_rereadable(path))?.len()))
            .sum()
    }

    /// Bytes read, before decompression, are added to `progress`.
    pub(crate) fn open(&self, progress: &Arc<AtomicU64>) -> Result<Reader, ReadError> {
        Reader::open(
            &self.files[0],
            &self.files[1..],
            self.as_ethernet,
            progress.clone(),
        )
    }
}

fn captures_in(folder: &Path, as_ethernet: bool) -> Result<Vec<PathBuf>, ReadError> {
    let failed = |cause| ReadError::new(&name_of(folder), cause);
    let listing = folder
        .read_dir()
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = listing.map_err(|error| failed(Cause::Open(error)))?;
    paths.retain(|path| {
        path.is_file()
            && path
                .file_name()
                .is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
    });
    paths.sort();
    let files = in_time_order(paths, as_ethernet, true)?;
    if files.is_empty() {
        Err(failed(Cause::NoCaptures))
    } else {
        Ok(files)
    }
}

fn in_time_order(
    paths: Vec<PathBuf>,
    as_ethernet: bool,
    skips_others: bool,
) -> Result<Vec<PathBuf>, ReadError> {
    let mut timed = Vec::new();
    for path in paths {
        match Reader::open(&path, &[], as_ethernet, Arc::default()) {
            Ok(mut reader) => {
                // Damage is reported when the frames before it have been played.
                let _ = reader.refill();
                timed.push((reader.records().first().map(|record| record.time), path));
            }
            Err(error) if skips_others && error.is_foreign() => warn!("left out {error}"),
            // It goes last, where the reader warns of it.
            Err(error) if error.is_unfinished() => timed.push((Some(Timestamp::LAST), path)),
            Err(error) => return Err(error),
        }
    }
    timed.sort_by_key(|(time, _)| *time);
    Ok(timed.into_iter().map(|(_, path)| path).collect())
}
