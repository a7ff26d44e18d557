//! The files around a replay: what its inputs hold, and outputs that never replace one.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::bridge::{Mirror, MirrorTarget};
use crate::capture::{Reader, Writer};
use crate::cli::output::{Failure, Result};
use crate::engine::MirrorFiles;
use crate::frame::PortId;
use crate::port::Transmit;
use crate::port::file::Discard;
use crate::port::replay::is_rereadable;

/// `None` if some input is a stream.
pub(super) fn total_size(inputs: &[PathBuf]) -> Option<u64> {
    inputs
        .iter()
        .map(|path| {
            path.metadata()
                .ok()
                .filter(|_| is_rereadable(path))
                .map(|metadata| metadata.len())
        })
        .sum()
}

/// Interfaces may be declared anywhere in a file, so it is read through once. Of a stream, only
/// those before its first frames can be known.
pub(super) fn interfaces(path: &Path, opened: &Reader) -> Result<usize> {
    let mut count = opened.interfaces();
    if is_rereadable(path) {
        let mut reader = Reader::open(path, Arc::default())?;
        // The replay itself reports any damage, once it has switched what comes before.
        while let Ok(true) = reader.refill() {}
        count = reader.interfaces();
    }
    if count > PortId::LIMIT {
        return Err(Failure::new(format!(
            "{}: has {count} interfaces, and a switch has at most {} ports; leave out --split",
            path.display(),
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

/// For each worker, a way out through each port.
pub(super) fn sinks<'a>(
    folder: Option<&Path>,
    ports: &[String],
    workers: usize,
    inputs: impl Iterator<Item = &'a PathBuf>,
) -> Result<Vec<Vec<Box<dyn Transmit>>>> {
    let Some(folder) = folder else {
        return Ok((0..workers)
            .map(|_| ports.iter().map(|_| Box::new(Discard) as _).collect())
            .collect());
    };
    let paths: Vec<PathBuf> = ports
        .iter()
        .map(|port| folder.join(format!("{port}.pcap")))
        .collect();
    fs::create_dir_all(folder).map_err(|error| {
        Failure::new(format!(
            "{}: cannot make this the output folder: {error}",
            folder.display()
        ))
    })?;
    let inputs: Vec<_> = inputs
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
        if workers > 1 && existing.is_some() && !path.is_file() {
            return Err(Failure::new(format!(
                "{}: several workers can share only a regular file; use --workers 1",
                path.display()
            )));
        }
    }
    let writers = paths
        .iter()
        .map(|path| Writer::create(path))
        .collect::<std::result::Result<Vec<_>, _>>()?;
    Ok((0..workers)
        .map(|_| {
            writers
                .iter()
                .map(|writer| Box::new(writer.share()) as _)
                .collect()
        })
        .collect())
}

/// The `taken` files exist by now.
pub(super) fn check_mirrors(mirrors: &[Mirror], taken: &[PathBuf]) -> Result {
    for mirror in mirrors {
        if let MirrorTarget::File(path) = &mirror.target
            && let Some(own) = identity(path)
            && let Some(other) = taken.iter().find(|other| identity(other) == Some(own))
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

/// For each worker. A replay's result is its own, so an earlier run's file is replaced.
pub(super) fn mirror_files(mirrors: &[Mirror], workers: usize) -> Result<Vec<MirrorFiles>> {
    let create = |mirror: &Mirror| match &mirror.target {
        MirrorTarget::File(path) => Writer::resume(path)
            .and_then(|_| Writer::create(path))
            .map(Some),
        _ => Ok(None),
    };
    let files = mirrors
        .iter()
        .map(create)
        .collect::<std::result::Result<Vec<_>, _>>()?;
    let share = |file: &Option<Writer>| Some(Box::new(file.as_ref()?.share()) as _);
    Ok((0..workers)
        .map(|_| files.iter().map(share).collect())
        .collect())
}
