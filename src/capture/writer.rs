//! Writes little-endian, nanosecond, Ethernet pcap and pcapng.
//!
//! Every write to the file is a run of whole records. The kernel serialises appends to a regular
//! file, so handles on several threads share one without a lock of their own.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pcap_parser::{BOM_MAGIC, EPB_MAGIC, IDB_MAGIC, SHB_MAGIC};
use tracing::warn;

use super::ethernet::ETHERNET;
use super::pcap::{FILE_HEADER_LEN, MAGIC_NANO, RECORD_HEADER_LEN};
use super::{MAX_FRAME, NANOS_PER_SECOND};
use crate::frame::Nanos;

/// An enhanced packet block without its frame.
const PACKET_BLOCK_LEN: usize = 32;
const FLUSH_LEN: usize = 64 << 10;
/// The buffer has room for the longest record when almost full. Pages never reached cost nothing.
const BUFFER_LEN: usize = FLUSH_LEN + PACKET_BLOCK_LEN + MAX_FRAME as usize;
/// The last time that pcap's 32-bit seconds can hold, in February 2106.
const LAST_TIME: Nanos = (u32::MAX as u64 + 1) * NANOS_PER_SECOND - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub(crate) enum Format {
    #[default]
    Pcap,
    Pcapng,
}

impl Format {
    pub(crate) fn extension(self) -> &'static str {
        match self {
            Format::Pcap => "pcap",
            Format::Pcapng => "pcapng",
        }
    }
}

/// A section of unknown length, and its one interface, which counts nanoseconds.
fn pcapng_header() -> Vec<u8> {
    const RESOLUTION: u32 = 9 | 1 << 16;
    let section = [SHB_MAGIC, 28, BOM_MAGIC, 1, u32::MAX, u32::MAX, 28];
    let interface = [
        IDB_MAGIC,
        32,
        ETHERNET.into(),
        MAX_FRAME,
        RESOLUTION,
        9,
        0,
        32,
    ];
    section
        .into_iter()
        .chain(interface)
        .flat_map(u32::to_le_bytes)
        .collect()
}

fn encode_pcapng(out: &mut Vec<u8>, time: Nanos, wire_len: u32, data: &[u8]) {
    let kept = &data[..data.len().min(MAX_FRAME as usize)];
    let padding = kept.len().next_multiple_of(4) - kept.len();
    let length = (PACKET_BLOCK_LEN + kept.len() + padding) as u32;
    let header = [
        EPB_MAGIC,
        length,
        0,
        (time >> 32) as u32,
        time as u32,
        kept.len() as u32,
        wire_len.max(data.len() as u32),
    ];
    for part in [
        header.map(u32::to_le_bytes).as_flattened(),
        kept,
        &[0; 3][..padding],
        &length.to_le_bytes(),
    ] {
        out.extend_from_slice(part);
    }
}

/// Returns the header that must precede the records that [`encode`] makes.
pub(crate) fn file_header() -> [u8; FILE_HEADER_LEN] {
    let mut header = [0; FILE_HEADER_LEN];
    header[..4].copy_from_slice(&MAGIC_NANO.to_le_bytes());
    header[4..8].copy_from_slice(&[2, 0, 4, 0]); // Version 2.4.
    header[16..20].copy_from_slice(&MAX_FRAME.to_le_bytes());
    header[20..22].copy_from_slice(&ETHERNET.to_le_bytes());
    header
}

/// Appends one record. A time past the format's last saturates, and a frame over [`MAX_FRAME`]
/// is cut there and keeps its wire length, so that other tools can always read the file.
#[inline]
pub(crate) fn encode(out: &mut Vec<u8>, time: Nanos, wire_len: u32, data: &[u8]) {
    let time = time.min(LAST_TIME);
    let full_len = u32::try_from(data.len()).unwrap_or(u32::MAX);
    let len = full_len.min(MAX_FRAME);
    let header = [
        (time / NANOS_PER_SECOND) as u32,
        (time % NANOS_PER_SECOND) as u32,
        len,
        wire_len.max(full_len),
    ];
    out.extend_from_slice(header.map(u32::to_le_bytes).as_flattened());
    out.extend_from_slice(&data[..len as usize]);
}

/// Yields the time, wire length and bytes of each whole record that [`encode`] made.
pub(crate) fn decode(mut records: &[u8]) -> impl Iterator<Item = (Nanos, u32, &[u8])> {
    std::iter::from_fn(move || {
        let (header, rest) = records.split_first_chunk::<RECORD_HEADER_LEN>()?;
        let word = |index: usize| u32::from_le_bytes(header.as_chunks().0[index]);
        let data;
        (data, records) = rest.split_at_checked(word(2) as usize)?;
        Some((
            u64::from(word(0)) * NANOS_PER_SECOND + u64::from(word(1)),
            word(3),
            data,
        ))
    })
}

/// The error of a capture that cannot be written. Each variant starts with the file's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error("{0}: cannot create it: {1}")]
    Create(String, io::Error),
    #[error("{0}: is a terminal, and a capture is binary; pipe it to a program, or name a file")]
    Terminal(String),
    #[error(
        "{0}: exists, and is not a capture that Guira can add to; move it, or name another file"
    )]
    Foreign(String),
    #[error(
        "{0}: the disk is full, so the capture is incomplete; free some space or write elsewhere"
    )]
    DiskFull(String),
    #[error("{0}: the pipe was closed by the program reading it, so the capture is incomplete")]
    ClosedPipe(String),
    #[error("{0}: cannot write, so the capture is incomplete: {1}")]
    Io(String, io::Error),
}

/// A buffered handle on a capture file. Dropping it flushes, but only [`Writer::flush`] reports errors.
pub(crate) struct Writer {
    target: Arc<SharedFile>,
    buffer: Vec<u8>,
}

/// The file that all handles of one capture share.
struct SharedFile {
    name: String,
    file: File,
    format: Format,
    /// The frames whose time the format cannot hold.
    too_late: AtomicU64,
}

impl Writer {
    /// Creates or empties `path`, or takes standard output for `-`, and writes the file header.
    pub(crate) fn create(path: &Path) -> Result<Writer, WriteError> {
        Writer::create_as(path, Format::Pcap)
    }

    pub(crate) fn create_as(path: &Path, format: Format) -> Result<Writer, WriteError> {
        let (name, opened) = if path == Path::new("-") {
            // A descriptor of our own avoids `Stdout`, which splits writes at newline bytes.
            let descriptor = io::stdout().as_fd().try_clone_to_owned();
            ("standard output".to_owned(), descriptor.map(File::from))
        } else {
            let mut options = File::options();
            // `append(true)` cannot be combined with truncation; the flag itself can.
            options
                .write(true)
                .create(true)
                .truncate(true)
                .custom_flags(libc::O_APPEND);
            (path.display().to_string(), options.open(path))
        };
        match opened {
            Ok(file) if file.is_terminal() => Err(WriteError::Terminal(name)),
            Ok(file) => Writer::from_file(name, file, format),
            Err(error) => Err(WriteError::Create(name, error)),
        }
    }

    /// Opens a regular file for appending. It must be new, empty or one that Guira wrote. A
    /// truncated last record is removed.
    pub(crate) fn resume(path: &Path) -> Result<Writer, WriteError> {
        let name = path.display().to_string();
        let failed = |error| WriteError::Create(name.clone(), error);
        if path.exists() && !path.is_file() {
            return Err(WriteError::Foreign(name));
        }
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path)
            .map_err(failed)?;
        let len = file.metadata().map_err(failed)?.len();
        if len == 0 {
            return Writer::from_file(name, file, Format::Pcap);
        }
        let whole =
            whole_records_end(&file, len).ok_or_else(|| WriteError::Foreign(name.clone()))?;
        file.set_len(whole).map_err(failed)?;
        Ok(Writer {
            target: SharedFile::new(name, file, Format::Pcap),
            buffer: Vec::with_capacity(BUFFER_LEN),
        })
    }

    /// Writes records that [`encode`] made straight to the file, bypassing the buffer.
    pub(crate) fn append(&self, records: &[u8]) -> Result<(), WriteError> {
        self.target.append(records)
    }

    pub(super) fn from_file(
        name: String,
        file: File,
        format: Format,
    ) -> Result<Writer, WriteError> {
        let target = SharedFile::new(name, file, format);
        // The header is not buffered, so that it comes first whichever handle flushes first.
        match format {
            Format::Pcap => target.append(&file_header())?,
            Format::Pcapng => target.append(&pcapng_header())?,
        }
        Ok(Writer {
            target,
            buffer: Vec::with_capacity(BUFFER_LEN),
        })
    }

    /// Returns another handle on the same file, with its own buffer. The file must be a regular
    /// one, because a pipe interleaves long writes.
    pub(crate) fn share(&self) -> Writer {
        Writer {
            target: Arc::clone(&self.target),
            buffer: Vec::with_capacity(BUFFER_LEN),
        }
    }

    /// Adds a record without allocating.
    #[inline]
    pub(crate) fn write(
        &mut self,
        time: Nanos,
        wire_len: u32,
        data: &[u8],
    ) -> Result<(), WriteError> {
        if self.target.format == Format::Pcapng {
            encode_pcapng(&mut self.buffer, time, wire_len, data);
        } else {
            if time > LAST_TIME {
                self.target.too_late.fetch_add(1, Ordering::Relaxed);
            }
            encode(&mut self.buffer, time, wire_len, data);
        }
        if self.buffer.len() >= FLUSH_LEN {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Appends the buffered records to the file. On an error they are discarded.
    pub(crate) fn flush(&mut self) -> Result<(), WriteError> {
        let outcome = self.target.append(&self.buffer);
        self.buffer.clear();
        outcome
    }
}

/// Returns where the last whole record ends in a file of `len` bytes, or `None` if [`Writer`] did
/// not make the file.
fn whole_records_end(file: &File, len: u64) -> Option<u64> {
    let mut input = io::BufReader::with_capacity(1 << 20, file);
    let mut header = [0; FILE_HEADER_LEN];
    input.read_exact(&mut header).ok()?;
    if header != file_header() {
        return None;
    }
    let mut end = FILE_HEADER_LEN as u64;
    let mut record = [0; RECORD_HEADER_LEN];
    while end + RECORD_HEADER_LEN as u64 <= len {
        input.read_exact(&mut record).ok()?;
        let captured = u32::from_le_bytes(record.as_chunks().0[2]);
        if captured > MAX_FRAME {
            return None;
        }
        let next = end + RECORD_HEADER_LEN as u64 + u64::from(captured);
        if next > len {
            break;
        }
        end = next;
        input.seek_relative(captured.into()).ok()?;
    }
    Some(end)
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.flush();
    }
}

impl Drop for SharedFile {
    fn drop(&mut self) {
        if let frames @ 1.. = *self.too_late.get_mut() {
            warn!(
                "{}: pcap's times end in February 2106, and {frames} of its frames were later and have that time; `replay --out-format pcapng` keeps them all",
                self.name
            );
        }
    }
}

impl SharedFile {
    fn new(name: String, file: File, format: Format) -> Arc<SharedFile> {
        Arc::new(SharedFile {
            name,
            file,
            format,
            too_late: AtomicU64::new(0),
        })
    }

    fn append(&self, bytes: &[u8]) -> Result<(), WriteError> {
        (&self.file).write_all(bytes).map_err(|error| {
            let name = self.name.clone();
            match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => WriteError::DiskFull(name),
                ErrorKind::BrokenPipe => WriteError::ClosedPipe(name),
                _ => WriteError::Io(name, error),
            }
        })
    }
}
