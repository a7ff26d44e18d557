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

use super::error::{Cause, Offset};

/// A window of 128 MiB is the most that `zstd -d` allows by default, and enough for `--ultra -22`.
const ZSTD_WINDOW_LOG: u32 = 27;

pub(super) type Input = Box<dyn Read + Send>;

/// Opens `path`, or standard input for `-`, adding every byte read to `progress`.
pub(super) fn open(path: &Path, progress: Arc<AtomicU64>) -> Result<Input, Cause> {
    let file = if path == Path::new("-") {
        // A descriptor of our own avoids the lock and the buffer of `Stdin`.
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    }
    .map_err(Cause::Open)?;
    if file.metadata().is_ok_and(|metadata| metadata.is_dir()) {
        return Err(Cause::Directory);
    }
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Compression {
    fn of(head: &[u8]) -> Compression {
        match head {
            [0x1f, 0x8b, ..] => Compression::Gzip,
            // The second pattern is a skippable frame, which pzstd puts first.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Compression::Zstd,
            _ => Compression::None,
        }
    }
}

/// The decompressed bytes of an input.
pub(super) struct Source {
    input: Input,
    compression: Compression,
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
        let input: Input = match compression {
            Compression::None => Box::new(whole),
            Compression::Gzip => Box::new(flate2::read::MultiGzDecoder::new(whole)),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::new(whole).map_err(unreadable)?;
                decoder
                    .window_log_max(ZSTD_WINDOW_LOG)
                    .map_err(unreadable)?;
                Box::new(decoder)
            }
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
            decompressed: self.compression != Compression::None,
        }
    }

    fn explain(&self, error: io::Error) -> Cause {
        let advice = match (self.compression, error.raw_os_error()) {
            (Compression::Gzip, None) => "the gzip data is damaged, so copy the file again",
            (Compression::Zstd, None) => {
                "copy the file again or, if its window is over 128 MiB, pipe it in from `zstd -dc --long=31`"
            }
            _ => return Cause::Io(self.offset(0), error),
        };
        Cause::Decompress(self.offset(0), error, advice)
    }
}

/// Identifies a file that starts with `head` and is no capture, so that the message can give a
/// remedy.
pub(super) fn identify_foreign(head: &[u8]) -> Cause {
    let (format, command) = match head {
        [0xfd, b'7', b'z', b'X', b'Z', ..] => ("xz", "xz -dc"),
        [b'B', b'Z', b'h', ..] => ("bzip2", "bzip2 -dc"),
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => ("lz4", "lz4 -dc"),
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => ("zip", "unzip"),
        [b'7', b'z', 0xbc, 0xaf, ..] => ("7z", "7z x"),
        _ if Compression::of(head) != Compression::None => ("twice-compressed", "zstd -dc"),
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
