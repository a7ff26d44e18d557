//! Streams a capture as chunks of records that point into one fixed buffer.
//!
//! The input is read only when the buffer holds no whole record, so a pipe never delays a frame
//! that has arrived, and an error never hides the frames before it.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::Record;
use super::error::{Cause, LinkTypes, Offset, ReadError};
use super::pcap::{FILE_HEADER_LEN, Pcap, RECORD_HEADER_LEN};
use super::pcapng::{MAX_BLOCK, Pcapng};
use super::source::{self, Input, Source};

/// A read is large enough to amortise the system call, and small enough to stay in the L2 cache.
const READ_LEN: usize = 128 << 10;
/// The most records that one read can complete, given that none is shorter than a pcap record
/// header.
const MAX_RECORDS: usize = READ_LEN / RECORD_HEADER_LEN + 2;

/// Reads the Ethernet frames of a pcap or pcapng capture, plain, gzip or zstd.
pub(crate) struct Reader {
    name: String,
    window: Window,
    format: Format,
    records: Vec<Record>,
    frames: u64,
    finished: bool,
    warnings: Vec<String>,
}

enum Format {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

/// The part of the input that is in memory; `cursor..filled` has not been walked yet.
struct Window {
    source: Source,
    buffer: Box<[u8]>,
    cursor: usize,
    filled: usize,
}

impl Reader {
    /// Opens `path`, or standard input for `-`. Bytes read, before decompression, are added to
    /// `progress`.
    pub(crate) fn open(path: &Path, progress: Arc<AtomicU64>) -> Result<Reader, ReadError> {
        let name = if path == Path::new("-") {
            "standard input".into()
        } else {
            path.to_string_lossy()
        };
        let input = source::open(path, progress).map_err(|cause| ReadError::new(&name, cause))?;
        Reader::from_read(&name, input)
    }

    /// Reads the file header from `input`, which messages call `name`.
    pub(crate) fn from_read(name: &str, input: Input) -> Result<Reader, ReadError> {
        let named = |cause| ReadError::new(name, cause);
        let mut window = Window::new(input).map_err(named)?;
        let format = window.read_file_header().map_err(named)?;
        Ok(Reader {
            name: name.to_owned(),
            window,
            format,
            records: Vec::with_capacity(MAX_RECORDS),
            frames: 0,
            finished: false,
            warnings: Vec::new(),
        })
    }

    /// Replaces the chunk by the next, which is never empty. At the end, and on every call after
    /// the end or an error, returns false and leaves no records.
    pub(crate) fn refill(&mut self) -> Result<bool, ReadError> {
        self.records.clear();
        if self.finished {
            return Ok(false);
        }
        let outcome = self.next_chunk();
        self.frames += self.records.len() as u64;
        self.finished = self.records.is_empty();
        outcome.map_err(|cause| ReadError::new(&self.name, cause))?;
        Ok(!self.finished)
    }

    /// Returns the frames of the current chunk, in file order.
    #[inline]
    pub(crate) fn records(&self) -> &[Record] {
        &self.records
    }

    /// Returns the bytes that the current records point into.
    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.window.buffer[..self.window.filled]
    }

    /// Returns how many packets so far came from pcapng interfaces other than Ethernet.
    pub(crate) fn skipped(&self) -> u64 {
        match &self.format {
            Format::Pcap(_) => 0,
            Format::Pcapng(pcapng) => pcapng.skipped,
        }
    }

    /// Returns the most interfaces that any section has declared so far.
    pub(crate) fn interfaces(&self) -> usize {
        match &self.format {
            Format::Pcap(_) => 1,
            Format::Pcapng(pcapng) => pcapng.max_interfaces,
        }
    }

    /// Returns the faults that were not fatal. The list is complete once `refill` has returned
    /// false.
    pub(crate) fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn next_chunk(&mut self) -> Result<(), Cause> {
        loop {
            let Window {
                buffer,
                cursor,
                filled,
                ..
            } = &mut self.window;
            let bytes = &buffer[..*filled];
            let parsed = match &mut self.format {
                Format::Pcap(pcap) => pcap.parse_records(bytes, cursor, &mut self.records),
                Format::Pcapng(pcapng) => pcapng.parse_records(bytes, cursor, &mut self.records),
            };
            // Any corruption after these records stays at the cursor, and the next call reports it.
            if !self.records.is_empty() {
                return Ok(());
            }
            parsed.map_err(|corruption| Cause::Corrupt(self.record_offset(), corruption))?;
            if !self.window.read_more()? {
                return self.finish();
            }
        }
    }

    fn finish(&mut self) -> Result<(), Cause> {
        let cut = if self.unfinished_len() > 0 {
            Some("the file ends inside the record")
        } else {
            self.window
                .source
                .is_truncated()
                .then_some("the compressed stream is cut short")
        };
        if let Some(cut) = cut {
            let name = &self.name;
            let offset = self.record_offset();
            let frames = self.frames;
            let plural = if frames == 1 { "" } else { "s" };
            self.warnings.push(format!(
                "{name}: {cut} at {offset}; kept the {frames} whole frame{plural} before it"
            ));
        }
        match &self.format {
            Format::Pcapng(pcapng) if self.frames == 0 && pcapng.skipped > 0 => Err(
                Cause::NotEthernet(LinkTypes(pcapng.skipped_link_types.to_vec())),
            ),
            _ => Ok(()),
        }
    }

    /// Returns how many bytes have been read since the last whole record.
    fn unfinished_len(&self) -> usize {
        let discarded = match &self.format {
            Format::Pcap(_) => 0,
            Format::Pcapng(pcapng) => pcapng.discarded(),
        };
        discarded + self.window.filled - self.window.cursor
    }

    /// Returns the offset of the record at which parsing stopped.
    fn record_offset(&self) -> Offset {
        self.window.source.offset(self.unfinished_len())
    }
}

impl Window {
    fn new(input: Input) -> Result<Window, Cause> {
        Ok(Window {
            source: Source::new(input)?,
            // Zeroed pages cost nothing until a long record reaches them.
            buffer: vec![0; MAX_BLOCK + READ_LEN].into_boxed_slice(),
            cursor: 0,
            filled: 0,
        })
    }

    fn read_file_header(&mut self) -> Result<Format, Cause> {
        while self.filled < FILE_HEADER_LEN && self.read_more()? {}
        let head = &self.buffer[..self.filled];
        match (
            Pcap::from_magic(head),
            Pcapng::from_magic(head),
            head.first_chunk(),
        ) {
            (Some(pcap), _, Some(header)) => {
                self.cursor = FILE_HEADER_LEN;
                pcap.with_header(header).map(Format::Pcap)
            }
            (_, Some(pcapng), Some(_)) => Ok(Format::Pcapng(pcapng)),
            (None, None, _) if !self.source.is_truncated() && head.is_empty() => Err(Cause::Empty),
            (None, None, _) if !head.is_empty() => Err(source::identify_foreign(head)),
            _ => Err(Cause::TruncatedHeader(self.source.offset(0))),
        }
    }

    /// Moves the partial record to the front and reads once behind it. Returns false at the end of
    /// the input.
    fn read_more(&mut self) -> Result<bool, Cause> {
        if self.cursor > 0 {
            self.buffer.copy_within(self.cursor..self.filled, 0);
            self.filled -= self.cursor;
            self.cursor = 0;
        }
        // There is room, since both formats refuse to wait for more than `MAX_BLOCK` bytes.
        let count = self
            .source
            .read(&mut self.buffer[self.filled..][..READ_LEN])?;
        self.filled += count;
        Ok(count > 0)
    }
}
