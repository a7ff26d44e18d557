//! The files around a replay: what its inputs hold, and outputs that never replace one.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::bridge::{Mirror, MirrorTarget};
use crate::capture::{Capture, Format, Reader};
use crate::cli::output::{Failure, Result};
use crate::frame::PortId;

/// Interfaces may be declared anywhere in a file, so it is read through once. Of a stream, only
/// those before its first frames can be known.
pub(super) fn interfaces(capture: &Capture, opened: &Reader) -> Result<usize> {
    let mut count = opened.interfaces();
    if capture.stream().is_none() {
        let mut reader = capture.open(&Arc::default())?;
        // The replay itself reports any damage, once it has switched what comes before.
        while let Ok(true) = reader.refill() {}
        count = reader.interfaces();
    }
    if count > PortId::LIMIT {
        return Err(Failure::new(format!(
            "{}: has {count} interfaces, and a switch has at most {} ports; leave out --split",
            capture.files()[0].display(),
            PortId::LIMIT
        )));
    }
    Ok(count)
}

/// The device and inode, which see through links and spellings.
fn identity(path: &Path) -> Option<(u64, u64)> {
    if path == Path::new("-") {
        return rustix::fs::fstat(io::stdin())
            .ok()
            .map(|status| (status.st_dev, status.st_ino));
    }
    path.metadata()
        .ok()
        .map(|metadata| (metadata.dev(), metadata.ino()))
}

/// Whether two paths lead to one file, or will once it has been made.
fn is_same_file(one: &Path, other: &Path) -> bool {
    /// The kernel's own limit on links in a row.
    const MOST_LINKS: usize = 40;
    let locate = |path: &Path| {
        let follow = |path: &PathBuf| Some(path.parent()?.join(path.read_link().ok()?));
        let target = std::iter::successors(std::path::absolute(path).ok(), follow)
            .take(MOST_LINKS)
            .last()?;
        Some((identity(target.parent()?)?, target.file_name()?.to_owned()))
    };
    match (identity(one), identity(other)) {
        (None, None) => locate(one).is_some_and(|own| Some(own) == locate(other)),
        (one, other) => one == other,
    }
}

/// Makes the output folder, and returns the path of each port's file there. No input is among them.
pub(super) fn output_paths(
    folder: &Path,
    ports: &[String],
    format: Format,
    inputs: &[PathBuf],
) -> Result<Vec<PathBuf>> {
    fs::create_dir_all(folder).map_err(|error| {
        Failure::new(format!(
            "{}: cannot make this the output folder: {error}",
            folder.display()
        ))
    })?;
    let paths: Vec<PathBuf> = ports
        .iter()
        .map(|port| folder.join(format!("{port}.{}", format.extension())))
        .collect();
    let inputs: Vec<_> = inputs
        .iter()
        .filter_map(|input| Some((identity(input)?, input)))
        .collect();
    for path in &paths {
        let existing = identity(path);
        if let Some((_, input)) = inputs.iter().find(|(input, _)| Some(*input) == existing) {
            return Err(Failure::new(format!(
                "writing {} would overwrite the input {}; choose another --out folder",
                path.display(),
                input.display()
            )));
        }
    }
    Ok(paths)
}

/// Refuses a mirror's file that is one of the `taken` ones.
pub(super) fn check_mirrors(mirrors: &[Mirror], taken: &[PathBuf]) -> Result {
    for mirror in mirrors {
        if let MirrorTarget::File(path) = &mirror.target
            && let Some(other) = taken.iter().find(|other| is_same_file(path, other))
        {
            return Err(Failure::new(format!(
                "the mirror's file {} is also {}, which this replay uses; choose another",
                path.display(),
                other.display()
            )));
        }
    }
    Ok(())
}
