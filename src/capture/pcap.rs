//! The classic pcap format: one file header, then records.
//!
//! The header's snap length is ignored, since writers put 0, all ones or too little there.
//! `pcap-parser` is not used: it lacks the big-endian modified format, and this walk is the hot
//! path of a replay, which wants nothing but offsets into the buffer.

use super::error::{Cause, Corruption, LinkTypes};
use super::ethernet;
use super::order::ByteOrder;
use super::{MAX_FRAME, NANOS_PER_SECOND, Record};
use crate::frame::Timestamp;

pub(super) const FILE_HEADER_LEN: usize = 24;
pub(super) const RECORD_HEADER_LEN: usize = 16;
pub(super) const MAGIC_NANO: u32 = 0xa1b2_3c4d;
const MAGIC_MICRO: u32 = 0xa1b2_c3d4;
/// Kuznetzov's variant adds an interface index, a protocol and a packet type to each record.
const MAGIC_MODIFIED: u32 = 0xa1b2_cd34;
/// This bit of the link type field says that its top four bits give the check sequence's length in
/// 16-bit words.
const FCS_DECLARED: u32 = 1 << 26;

/// How one file lays out its records.
#[derive(Clone, Copy)]
pub(super) struct Pcap {
    order: ByteOrder,
    nanos_per_tick: u64,
    record_header_len: usize,
    fcs_len: u32,
    pub(super) link_type: u16,
}

impl Pcap {
    /// Recognises the byte order and variant. Returns `None` unless `head` starts with a pcap magic
    /// number.
    pub(super) fn from_magic(head: &[u8]) -> Option<Pcap> {
        let magic: &[u8; 4] = head.first_chunk()?;
        [ByteOrder::Little, ByteOrder::Big]
            .into_iter()
            .find_map(|order| {
                let (nanos_per_tick, record_header_len) = match order.u32(magic, 0) {
                    MAGIC_MICRO => (1000, RECORD_HEADER_LEN),
                    MAGIC_NANO => (1, RECORD_HEADER_LEN),
                    MAGIC_MODIFIED => (1000, RECORD_HEADER_LEN + 8),
                    _ => return None,
                };
                Some(Pcap {
                    order,
                    nanos_per_tick,
                    record_header_len,
                    fcs_len: 0,
                    link_type: ethernet::ETHERNET,
                })
            })
    }

    /// Whether `head` has a magic number, and behind it the usual version.
    #[cold]
    pub(super) fn starts_file(head: &[u8]) -> bool {
        head.len() >= 8
            && Pcap::from_magic(head)
                .is_some_and(|pcap| [4, 6].map(|at| pcap.order.u16(head, at)) == [2, 4])
    }

    /// Checks and applies the rest of the file header.
    pub(super) fn with_header(
        self,
        header: &[u8; FILE_HEADER_LEN],
        makes_up: bool,
    ) -> Result<Pcap, Cause> {
        let version = self.order.u16(header, 4);
        if version != 2 {
            return Err(Cause::PcapVersion(version));
        }
        let link = self.order.u32(header, 20);
        if !ethernet::is_read(link as u16, makes_up) {
            return Err(Cause::NotEthernet(LinkTypes(vec![link as u16])));
        }
        let fcs_len = if link & FCS_DECLARED == 0 {
            0
        } else {
            (link >> 28) * 2
        };
        Ok(Pcap {
            fcs_len,
            link_type: link as u16,
            ..self
        })
    }

    /// Appends the whole records from `cursor` on, and leaves it at the first partial or bad one.
    pub(super) fn parse_records(
        self,
        bytes: &[u8],
        cursor: &mut usize,
        records: &mut Vec<Record>,
    ) -> Result<(), Corruption> {
        // Each arm inlines a loop with the byte order folded in.
        match self.order {
            ByteOrder::Little => self.parse_records_in(ByteOrder::Little, bytes, cursor, records),
            ByteOrder::Big => self.parse_records_in(ByteOrder::Big, bytes, cursor, records),
        }
    }

    #[inline(always)]
    fn parse_records_in(
        self,
        order: ByteOrder,
        bytes: &[u8],
        cursor: &mut usize,
        records: &mut Vec<Record>,
    ) -> Result<(), Corruption> {
        // Each record's position depends on the one before, so that stays in a register.
        let mut at = *cursor;
        while let Some(header) = bytes[at..].first_chunk::<RECORD_HEADER_LEN>() {
            let len = order.u32(header, 8);
            // The header of a file that follows this one reads as an empty record.
            if !(1..=MAX_FRAME).contains(&len) && (len > 0 || Pcap::starts_file(header)) {
                *cursor = at;
                return Err(if len > 0 {
                    Corruption::FrameTooLong(len)
                } else {
                    Corruption::FileHeader
                });
            }
            let start = at + self.record_header_len;
            let end = start + len as usize;
            if end > bytes.len() {
                break;
            }
            let record = Record {
                time: Timestamp::clamped(
                    u64::from(order.u32(header, 0)) * NANOS_PER_SECOND
                        + u64::from(order.u32(header, 4)) * self.nanos_per_tick,
                ),
                start: start as u32,
                len,
                wire_len: order.u32(header, 12),
                interface: 0,
                link_type: self.link_type,
            };
            records.push(record.without_fcs(self.fcs_len));
            at = end;
        }
        *cursor = at;
        Ok(())
    }
}
