//! Streams one file or pipe as chunks of records that point into one fixed buffer.
//!
//! The input is read only when the buffer holds no whole record, so a pipe never delays a frame
//! that has arrived, and an error never hides the frames before it.

use super::Record;
use super::compression::Input;
use super::error::{Cause, Offset, ReadError};
use super::ethernet::ETHERNET;
use super::pcap::{FILE_HEADER_LEN, Pcap, RECORD_HEADER_LEN};
use super::pcapng::{MAX_BLOCK, Pcapng};
use super::source::{self, Source};

/// A read is large enough to amortise the system call, and small enough to stay in the L2 cache.
const READ_LEN: usize = 128 << 10;
/// The most records that one read can complete, given that none is shorter than a pcap record
/// header.
pub(super) const MAX_RECORDS: usize = READ_LEN / RECORD_HEADER_LEN + 2;

pub(super) struct FileReader {
    pub(super) name: String,
    window: Window,
    format: Format,
    makes_up: bool,
    records: u64,
    /// The counts of the pcapng captures that have ended in this file.
    ended: Tally,
}

/// What pcapng sections held besides the records.
#[derive(Clone, Default)]
pub(super) struct Tally {
    pub(super) skipped: u64,
    pub(super) skipped_link_types: Vec<u16>,
    pub(super) out_of_range: u64,
    pub(super) interfaces: usize,
}

impl Tally {
    pub(super) fn add(&mut self, other: &Tally) {
        self.skipped += other.skipped;
        self.out_of_range += other.out_of_range;
        self.interfaces = self.interfaces.max(other.interfaces);
        self.skipped_link_types.extend(&other.skipped_link_types);
        self.skipped_link_types.sort_unstable();
        self.skipped_link_types.dedup();
        self.skipped_link_types.truncate(8);
    }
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

impl FileReader {
    /// Reads the file header from `input`, which messages call `name`.
    pub(super) fn new(name: String, input: Input, makes_up: bool) -> Result<FileReader, ReadError> {
        let named = |cause| ReadError::new(&name, cause);
        let mut window = Window::new(input).map_err(named)?;
        let format = window.read_file_header(makes_up).map_err(named)?;
        Ok(FileReader {
            name,
            window,
            format,
            makes_up,
            records: 0,
            ended: Tally::default(),
        })
    }

    /// Returns the bytes that the last records point into.
    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        &self.window.buffer[..self.window.filled]
    }

    /// Whether some of the last records may not be Ethernet.
    pub(super) fn has_other_links(&self) -> bool {
        match &self.format {
            Format::Pcap(pcap) => pcap.link_type != ETHERNET,
            Format::Pcapng(pcapng) => pcapng.has_other_links,
        }
    }

    pub(super) fn tally(&self) -> Tally {
        let mut tally = match &self.format {
            Format::Pcap(_) => Tally {
                interfaces: 1,
                ..Tally::default()
            },
            Format::Pcapng(pcapng) => Tally {
                skipped: pcapng.skipped,
                skipped_link_types: pcapng.skipped_link_types.to_vec(),
                out_of_range: pcapng.out_of_range,
                interfaces: pcapng.max_interfaces,
            },
        };
        tally.add(&self.ended);
        tally
    }

    /// Fills the empty `records` with the next chunk. They stay empty at the end.
    pub(super) fn read_chunk(&mut self, records: &mut Vec<Record>) -> Result<(), Cause> {
        loop {
            let Window {
                buffer,
                cursor,
                filled,
                ..
            } = &mut self.window;
            let bytes = &buffer[..*filled];
            let parsed = match &mut self.format {
                Format::Pcap(pcap) => pcap.parse_records(bytes, cursor, records),
                Format::Pcapng(pcapng) => pcapng.parse_records(bytes, cursor, records),
            };
            // Any corruption after these records stays at the cursor, and the next call reports it.
            if !records.is_empty() {
                self.records += records.len() as u64;
                return Ok(());
            }
            match parsed {
                Err(_) if self.is_at_another_capture() => {
                    self.ended = self.tally();
                    self.format = self.window.read_file_header(self.makes_up)?;
                }
                Err(corruption) => return Err(Cause::Corrupt(self.record_offset(), corruption)),
                Ok(()) if self.window.read_more()? => {}
                Ok(()) => return Ok(()),
            }
        }
    }

    /// Captures are often joined with `cat`. A pcapng one needs no help to follow another of its kind.
    fn is_at_another_capture(&self) -> bool {
        let rest = &self.bytes()[self.window.cursor..];
        Pcap::starts_file(rest)
            || matches!(self.format, Format::Pcap(_)) && Pcapng::from_magic(rest, false).is_some()
    }

    /// At the end, says whether and where the file was cut.
    pub(super) fn truncation(&self) -> Option<String> {
        let cut = match self.unfinished_len() {
            0 => self
                .window
                .source
                .is_truncated()
                .then_some("the compressed stream is cut short")?,
            _ => "the file ends inside the record",
        };
        let (name, offset, frames) = (&self.name, self.record_offset(), self.records);
        let plural = if frames == 1 { "" } else { "s" };
        Some(format!(
            "{name}: {cut} at {offset}; kept the {frames} whole frame{plural} before it"
        ))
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

    fn read_file_header(&mut self, makes_up: bool) -> Result<Format, Cause> {
        while self.filled - self.cursor < FILE_HEADER_LEN && self.read_more()? {}
        let head = &self.buffer[self.cursor..self.filled];
        match (
            Pcap::from_magic(head),
            Pcapng::from_magic(head, makes_up),
            head.first_chunk(),
        ) {
            (Some(pcap), _, Some(header)) => {
                self.cursor += FILE_HEADER_LEN;
                pcap.with_header(header, makes_up).map(Format::Pcap)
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
