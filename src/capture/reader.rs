//! Reads a capture's files one after another, as chunks of Ethernet frames.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::error::{Cause, LinkTypes, ReadError};
use super::ethernet::{self, Converter};
use super::file_reader::{FileReader, MAX_RECORDS, Tally};
use super::{Record, source};
use crate::frame::Timestamp;

/// What reading a capture found besides its frames.
#[derive(Clone, Debug, Default)]
pub(crate) struct Findings {
    /// The packets that are not Ethernet and were left out, and whether `--as-ethernet` would take some.
    pub(crate) skipped: u64,
    pub(crate) could_convert: bool,
    /// The frames that were given a header, some or all of whose addresses are made up.
    pub(crate) converted: u64,
    /// The times of the first frame and the last.
    pub(crate) span: Option<(Timestamp, Timestamp)>,
    /// The faults that were not fatal.
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct Reader {
    file: FileReader,
    /// The files still to come, the next one last.
    rest: Vec<PathBuf>,
    progress: Arc<AtomicU64>,
    makes_up: bool,
    converter: Converter,
    is_converted: bool,
    records: Vec<Record>,
    /// Of the files that have ended.
    tally: Tally,
    span: Option<(Timestamp, Timestamp)>,
    warnings: Vec<String>,
    finished: bool,
}

/// A line feed in a name could pass for the start of another message.
pub(super) fn name_of(path: &Path) -> String {
    match path == Path::new("-") {
        true => "standard input".to_owned(),
        false => path.to_string_lossy().replace('\n', "\\n"),
    }
}

fn open_file(
    path: &Path,
    progress: &Arc<AtomicU64>,
    makes_up: bool,
) -> Result<FileReader, ReadError> {
    let input = source::open(path, progress.clone())
        .map_err(|cause| ReadError::new(&name_of(path), cause))?;
    FileReader::new(name_of(path), input, makes_up)
}

impl Reader {
    /// Opens the first of the files; `-` is standard input. Bytes read, before decompression, are added to `progress`.
    pub(super) fn open(
        first: &Path,
        rest: &[PathBuf],
        makes_up: bool,
        progress: Arc<AtomicU64>,
    ) -> Result<Reader, ReadError> {
        let reader = Reader::of(open_file(first, &progress, makes_up)?, makes_up);
        Ok(Reader {
            rest: rest.iter().rev().cloned().collect(),
            progress,
            ..reader
        })
    }

    /// Reads the file header from `input`, which messages call `name`.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn from_read(
        name: &str,
        input: super::compression::Input,
        makes_up: bool,
    ) -> Result<Reader, ReadError> {
        Ok(Reader::of(
            FileReader::new(name.to_owned(), input, makes_up)?,
            makes_up,
        ))
    }

    fn of(file: FileReader, makes_up: bool) -> Reader {
        Reader {
            file,
            rest: Vec::new(),
            progress: Arc::default(),
            makes_up,
            converter: Converter::default(),
            is_converted: false,
            records: Vec::with_capacity(MAX_RECORDS),
            tally: Tally::default(),
            span: None,
            warnings: Vec::new(),
            finished: false,
        }
    }

    /// Replaces the chunk by the next, which is never empty. At the end, and on every call after
    /// the end or an error, returns false and leaves no records.
    pub(crate) fn refill(&mut self) -> Result<bool, ReadError> {
        self.records.clear();
        while self.records.is_empty() && !self.finished {
            self.next_chunk().inspect_err(|_| self.finished = true)?;
        }
        if let (Some(first), Some(last)) = (self.records.first(), self.records.last()) {
            self.span = Some((self.span.map_or(first.time, |span| span.0), last.time));
        }
        Ok(!self.finished)
    }

    fn next_chunk(&mut self) -> Result<(), ReadError> {
        let read = self.file.read_chunk(&mut self.records);
        read.map_err(|cause| ReadError::new(&self.file.name, cause))?;
        if self.records.is_empty() {
            return self.end_file();
        }
        self.is_converted = self.makes_up || self.file.has_other_links();
        if self.is_converted {
            self.converter
                .convert(self.file.bytes(), &mut self.records, self.makes_up);
        }
        Ok(())
    }

    fn end_file(&mut self) -> Result<(), ReadError> {
        let (tally, name) = (self.file.tally(), &self.file.name);
        self.warnings.extend(self.file.truncation());
        if tally.out_of_range > 0 {
            self.warnings.push(format!(
                "{name}: {} of its times are before 1970 or after 2262, and are taken for those limits; shift them with `editcap -t SECONDS IN OUT`",
                tally.out_of_range
            ));
        }
        while let Some(path) = self.rest.pop() {
            match open_file(&path, &self.progress, self.makes_up) {
                Err(error) if error.is_unfinished() => {
                    self.warnings.push(format!("left out {error}"))
                }
                next => {
                    self.file = next?;
                    self.tally.add(&tally);
                    return Ok(());
                }
            }
        }
        self.finished = true;
        match self.tally() {
            all if self.span.is_none() && all.skipped > 0 => Err(ReadError::new(
                name,
                Cause::NotEthernet(LinkTypes(all.skipped_link_types)),
            )),
            _ => Ok(()),
        }
    }

    /// Returns the frames of the current chunk, in file order.
    #[inline]
    pub(crate) fn records(&self) -> &[Record] {
        &self.records
    }

    /// Returns the bytes that the current records point into.
    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        if self.is_converted {
            &self.converter.bytes
        } else {
            self.file.bytes()
        }
    }

    fn tally(&self) -> Tally {
        let mut all = self.file.tally();
        all.add(&self.tally);
        all
    }

    /// Returns the most interfaces that any section has declared so far.
    pub(crate) fn interfaces(&self) -> usize {
        self.tally().interfaces
    }

    /// They are complete once `refill` has returned false.
    pub(crate) fn findings(&self) -> Findings {
        let tally = self.tally();
        Findings {
            skipped: tally.skipped + self.converter.skipped,
            could_convert: tally
                .skipped_link_types
                .into_iter()
                .any(ethernet::can_make_up),
            converted: self.converter.converted,
            span: self.span,
            warnings: self.warnings.clone(),
        }
    }
}
