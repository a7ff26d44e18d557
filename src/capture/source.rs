//! A capture's bytes: opens the file or pipe and undoes its compression.
//!
//! Formats are recognised by magic number, never by name, and nothing seeks, so pipes work as files
//! do.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::compression::{Compression, Input};
use super::error::{Cause, Offset};

/// Opens `path`, or standard input for `-`, adding every byte read to `progress`.
pub(super) fn open(path: &Path, progress: Arc<AtomicU64>) -> Result<Input, Cause> {
    let file = if path == Path::new("-") {
        // A descriptor of our own avoids the lock and the buffer of `Stdin`.
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    }
    .map_err(Cause::Open)?;
    if file.is_terminal() {
        return Err(Cause::Terminal);
    }
    Ok(Box::new(CountingFile { file, progress }))
}

struct CountingFile {
    file: File,
    progress: Arc<AtomicU64>,
}

impl Read for CountingFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.progress.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

/// The decompressed bytes of an input.
pub(super) struct Source {
    input: Input,
    compression: Option<Compression>,
    delivered: u64,
    truncated: bool,
}

impl Source {
    pub(super) fn new(mut input: Input) -> Result<Source, Cause> {
        let unreadable = |error| {
            Cause::Io(
                Offset {
                    bytes: 0,
                    decompressed: false,
                },
                error,
            )
        };
        let mut magic = Vec::new();
        input
            .by_ref()
            .take(4)
            .read_to_end(&mut magic)
            .map_err(unreadable)?;
        let compression = Compression::of(&magic);
        let whole = Cursor::new(magic).chain(input);
        let input = match compression {
            None => Box::new(whole),
            Some(compression) => compression.decoder(whole).map_err(unreadable)?,
        };
        Ok(Source {
            input,
            compression,
            delivered: 0,
            truncated: false,
        })
    }

    /// Reads what has arrived, waiting only for the first byte. Returns 0 at the end of the input.
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Cause> {
        loop {
            match self.input.read(buffer) {
                Ok(count) => {
                    self.delivered += count as u64;
                    return Ok(count);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    self.truncated = true;
                    return Ok(0);
                }
                Err(error) => return Err(self.explain(error)),
            }
        }
    }

    /// Returns whether the compressed stream stopped before its end mark.
    pub(super) fn is_truncated(&self) -> bool {
        self.truncated
    }

    /// Returns the position `back` bytes before the end of what has been read.
    pub(super) fn offset(&self, back: usize) -> Offset {
        Offset {
            bytes: self.delivered - back as u64,
            decompressed: self.compression.is_some(),
        }
    }

    fn explain(&self, error: io::Error) -> Cause {
        match (self.compression, error.raw_os_error()) {
            (Some(compression), None) => {
                Cause::Decompress(self.offset(0), error, compression.command())
            }
            _ => Cause::Io(self.offset(0), error),
        }
    }
}

/// Identifies a file that starts with `head` and is no capture, so that the message can give a
/// remedy.
pub(super) fn identify_foreign(head: &[u8]) -> Cause {
    if let Some(inner) = Compression::of(head) {
        return Cause::CompressedTwice(inner.command());
    }
    let (format, command) = match head {
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => ("zip", "unzip"),
        [b'7', b'z', 0xbc, 0xaf, ..] => ("7z", "7z x"),
        _ if head
            .iter()
            .take(24)
            .all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) =>
        {
            return Cause::Text;
        }
        _ => {
            let magic = head
                .iter()
                .take(4)
                .fold(0, |magic, &byte| magic << 8 | u32::from(byte));
            return Cause::UnknownFormat(magic);
        }
    };
    Cause::UnsupportedCompression { format, command }
}
