//! A sorted table of the history: events by address, in a file that never changes.
//!
//! Its frames are the blocks of events, the filter units, the index of the blocks and a footer.

use std::cell::OnceCell;
use std::path::PathBuf;

use super::bloom::{self, UNITS};
use super::disk::{Disk, OpenFile};
use super::event::Event;
use super::framing::{self, FRAME_HEADER_LEN, Fields, HEADER_LEN, Magic};
use super::{Result, StateError};
use crate::frame::{Mac, Nanos};

const MAGIC: Magic = b"GUIRAtab";
const BLOCK_BYTES: usize = 4096;
const FOOTER_LEN: usize = FRAME_HEADER_LEN + 8 * 8;
const WRITE_BUFFER_LEN: usize = 1 << 20;

pub(super) fn name(number: u64) -> String {
    format!("{number:08}.table")
}

/// A table's address range, time range and counts, as its footer stores them.
#[derive(Clone, Copy)]
pub(super) struct Metadata {
    pub(super) first: Mac,
    pub(super) last: Mac,
    pub(super) oldest: Nanos,
    pub(super) newest: Nanos,
    pub(super) addresses: u64,
    pub(super) events: u64,
    pub(super) blocks: u64,
    blocks_end: u64,
}

/// A block's last address, and the offset at which the block ends.
type IndexEntry = (Mac, u64);

pub(super) struct Table {
    pub(super) number: u64,
    pub(super) meta: Metadata,
    pub(super) bytes: u64,
    path: PathBuf,
    file: Box<dyn OpenFile>,
    index: OnceCell<Vec<IndexEntry>>,
}

impl Metadata {
    pub(super) fn unit_bytes(&self) -> usize {
        bloom::unit_bytes(self.addresses)
    }

    /// Returns the offset of a filter unit. The index starts where unit number `UNITS` would.
    fn unit_start(&self, unit: usize) -> u64 {
        self.blocks_end + (unit * (FRAME_HEADER_LEN + self.unit_bytes())) as u64
    }

    pub(super) fn index_bytes(&self) -> usize {
        self.blocks as usize * size_of::<IndexEntry>()
    }
}

impl Table {
    pub(super) fn open(disk: &dyn Disk, number: u64) -> Result<Table> {
        let path = disk.path(&name(number));
        let file = disk.open(&name(number))?;
        let bytes = file.len().map_err(StateError::io(&path))?;
        let mut header = [0; HEADER_LEN];
        let mut footer = [0; FOOTER_LEN];
        let at = bytes
            .checked_sub(FOOTER_LEN as u64)
            .ok_or_else(|| framing::damaged(&path, bytes))?;
        file.read_at(&mut header, 0)
            .and_then(|()| file.read_at(&mut footer, at))
            .map_err(StateError::io(&path))?;
        framing::check_header(&header, MAGIC, &path)?;
        let words = framing::frame(&footer)
            .ok()
            .and_then(|payload| Fields(payload).all(Fields::u64));
        let Some(
            &[
                first,
                last,
                oldest,
                newest,
                addresses,
                events,
                blocks,
                blocks_end,
            ],
        ) = words.as_deref()
        else {
            return Err(framing::damaged(&path, at));
        };
        let meta = Metadata {
            first: Mac::from_bits(first),
            last: Mac::from_bits(last),
            oldest,
            newest,
            addresses,
            events,
            blocks,
            blocks_end,
        };
        if [addresses, events, blocks, blocks_end]
            .iter()
            .any(|count| !(1..bytes).contains(count))
            || meta.unit_start(UNITS) > at
        {
            return Err(framing::damaged(&path, at));
        }
        Ok(Table {
            number,
            meta,
            bytes,
            path,
            file,
            index: OnceCell::new(),
        })
    }

    /// Returns the events in the intact blocks of a damaged table.
    pub(super) fn salvage(disk: &dyn Disk, number: u64) -> Result<Vec<Event>> {
        let bytes = disk.read(&name(number))?.unwrap_or_default();
        let mut events = Vec::new();
        let take = |payload: &[u8]| {
            Event::decode_all(payload.strip_prefix(BLOCK_MARK)?).map(|read| events.extend(read))
        };
        framing::walk(&bytes, (MAGIC, false), &disk.path(&name(number)), take)?;
        Ok(events)
    }

    /// Reads and decodes the frame that lies between two offsets.
    fn read<T>(&self, start: u64, end: u64, decode: impl FnOnce(&[u8]) -> Option<T>) -> Result<T> {
        let damaged = || framing::damaged(&self.path, start);
        if end < start || end > self.bytes {
            return Err(damaged());
        }
        let mut bytes = vec![0; (end - start) as usize];
        self.file
            .read_at(&mut bytes, start)
            .map_err(StateError::io(&self.path))?;
        framing::frame(&bytes)
            .ok()
            .and_then(decode)
            .ok_or_else(damaged)
    }

    fn index(&self) -> Result<&[IndexEntry]> {
        if let Some(index) = self.index.get() {
            return Ok(index);
        }
        let decode = |payload: &[u8]| {
            Fields(payload)
                .all(|fields| Some((Mac::new(fields.array()?), fields.u64()?)))
                .filter(|index| index.len() as u64 == self.meta.blocks)
        };
        let mut index = self.read(
            self.meta.unit_start(UNITS),
            self.bytes - FOOTER_LEN as u64,
            decode,
        )?;
        index.shrink_to_fit();
        Ok(self.index.get_or_init(|| index))
    }

    fn read_block<T>(&self, block: usize, decode: impl FnOnce(&[u8]) -> Option<T>) -> Result<T> {
        let index = self.index()?;
        let start = block
            .checked_sub(1)
            .map_or(HEADER_LEN as u64, |before| index[before].1);
        self.read(start, index[block].1, |payload| {
            decode(payload.strip_prefix(BLOCK_MARK)?)
        })
    }

    pub(super) fn block(&self, block: usize) -> Result<Vec<Event>> {
        self.read_block(block, Event::decode_all)
    }

    pub(super) fn unit(&self, unit: usize) -> Result<Box<[u8]>> {
        self.read(
            self.meta.unit_start(unit),
            self.meta.unit_start(unit + 1),
            |payload| Some(payload.into()),
        )
    }

    pub(super) fn verify(&self) -> Result {
        (0..self.meta.blocks as usize).try_for_each(|block| self.block(block).map(drop))?;
        (0..UNITS).try_for_each(|unit| self.unit(unit).map(drop))
    }

    pub(super) fn covers(&self, address: Mac) -> bool {
        (self.meta.first..=self.meta.last).contains(&address)
    }

    /// Returns the blocks that may have events of `address`, which the table must cover.
    pub(super) fn blocks_of(&self, address: Mac) -> Result<std::ops::RangeInclusive<usize>> {
        let index = self.index()?;
        let [first, last] = [
            index.partition_point(|entry| entry.0 < address),
            index.partition_point(|entry| entry.0 <= address),
        ]
        .map(|block| block.min(index.len() - 1));
        Ok(first..=last)
    }

    /// Returns whether the table has any event of `address`, reading only one block.
    pub(super) fn has(&self, address: Mac) -> Result<bool> {
        self.read_block(*self.blocks_of(address)?.start(), |events| {
            Some(Event::any_of(events, address))
        })
    }
}

/// This prefix tells a block from the other frames when the index is lost.
const BLOCK_MARK: &[u8] = b"events";

/// A table being written. It must be given events in the order of their addresses.
pub(super) struct Builder {
    number: u64,
    /// The bytes that are still to be appended to the file.
    pending: Vec<u8>,
    /// The number of bytes that the file already has.
    written: u64,
    block: Vec<u8>,
    index: Vec<u8>,
    addresses: Vec<Mac>,
    pub(super) meta: Metadata,
}

impl Builder {
    pub(super) fn new(number: u64, first: Mac) -> Builder {
        let meta = Metadata {
            first,
            last: first,
            oldest: Nanos::MAX,
            newest: 0,
            addresses: 0,
            events: 0,
            blocks: 0,
            blocks_end: 0,
        };
        Builder {
            number,
            pending: framing::header(MAGIC),
            written: 0,
            block: BLOCK_MARK.to_vec(),
            index: Vec::new(),
            addresses: vec![first],
            meta,
        }
    }

    pub(super) fn add(&mut self, event: &Event, disk: &dyn Disk) -> Result {
        if self.block.len() >= BLOCK_BYTES {
            self.end_block();
        }
        if self.pending.len() >= WRITE_BUFFER_LEN {
            disk.append(&name(self.number), &self.pending)?;
            self.written += self.pending.drain(..).len() as u64;
        }
        let meta = &mut self.meta;
        if std::mem::replace(&mut meta.last, event.key()) != event.key() {
            self.addresses.push(event.key());
        }
        meta.oldest = meta.oldest.min(event.time);
        meta.newest = meta.newest.max(event.time);
        meta.events += 1;
        event.encode(&mut self.block);
        Ok(())
    }

    fn end_block(&mut self) {
        framing::add_frame(&mut self.pending, &self.block);
        self.block.truncate(BLOCK_MARK.len());
        self.meta.blocks += 1;
        self.meta.blocks_end = self.written + self.pending.len() as u64;
        self.index.extend(self.meta.last.octets());
        self.index.extend(self.meta.blocks_end.to_le_bytes());
    }

    pub(super) fn finish(mut self, disk: &dyn Disk) -> Result<Table> {
        self.end_block();
        for unit in 0..UNITS {
            let bits = bloom::build_unit(&self.addresses, self.number, unit);
            framing::add_frame(&mut self.pending, &bits);
        }
        framing::add_frame(&mut self.pending, &self.index);
        let Metadata {
            first,
            last,
            oldest,
            newest,
            events,
            blocks,
            blocks_end,
            ..
        } = self.meta;
        let footer = [
            first.to_bits(),
            last.to_bits(),
            oldest,
            newest,
            self.addresses.len() as u64,
            events,
            blocks,
            blocks_end,
        ];
        framing::add_frame(
            &mut self.pending,
            footer.map(u64::to_le_bytes).as_flattened(),
        );
        disk.append(&name(self.number), &self.pending)?;
        disk.sync(&name(self.number))?;
        Table::open(disk, self.number)
    }
}
