//! The pcapng format: sections of blocks, each section with its own byte order and interfaces.
//!
//! `pcap-parser` decodes section and interface headers. Packet blocks are walked here, because it
//! allocates for their options and needs even an unknown block whole in memory.
//! A bad block changes no state, so walking it again reports the same damage.

mod interface;

use arrayvec::ArrayVec;
use pcap_parser::{
    BOM_MAGIC, EPB_MAGIC, IDB_MAGIC, SHB_MAGIC, SPB_MAGIC, parse_sectionheaderblock,
};

use super::error::Corruption;
use super::ethernet::{self, ETHERNET};
use super::order::ByteOrder;
use super::{MAX_FRAME, Record};
use crate::frame::{Nanos, Timestamp};
use interface::Interface;

/// The longest block held in memory. A block that is not needed is discarded as it arrives,
/// whatever its length.
pub(super) const MAX_BLOCK: usize = 1 << 20;
const MAX_INTERFACES: usize = 1 << 16;
const OBSOLETE_PACKET: u32 = 2;
/// Every block has a type and a length before its body, and the length again after it.
const EMPTY_BLOCK_LEN: usize = 12;
const TRAILER_LEN: usize = 4;
/// The offset of the frame in an enhanced or obsolete packet block.
const PACKET_HEADER_LEN: usize = 28;
const SIMPLE_HEADER_LEN: usize = 12;
const OPTION_END: u16 = 0;
const OPTION_FLAGS: u16 = 2;

/// The parser's state between blocks.
pub(super) struct Pcapng {
    order: ByteOrder,
    interfaces: Vec<Interface>,
    /// The time of the last packet, which is given to simple packet blocks since they have none.
    last_time: Timestamp,
    makes_up: bool,
    /// Whether some packet that is read was not Ethernet.
    pub(super) has_other_links: bool,
    /// The packets whose time was before 1970 or after the last that there is.
    pub(super) out_of_range: u64,
    discarding: Option<OversizedBlock>,
    pub(super) max_interfaces: usize,
    /// The count of packets whose link type is not read. The first few of their link types
    /// are kept for the error message.
    pub(super) skipped: u64,
    pub(super) skipped_link_types: ArrayVec<u16, 8>,
}

/// A block that is being discarded as it arrives.
struct OversizedBlock {
    length: usize,
    discarded: usize,
}

impl Pcapng {
    /// Returns `None` unless `head` starts with a section header's block type.
    pub(super) fn from_magic(head: &[u8], makes_up: bool) -> Option<Pcapng> {
        head.starts_with(&SHB_MAGIC.to_le_bytes()).then(|| Pcapng {
            order: ByteOrder::Little,
            interfaces: Vec::new(),
            last_time: Timestamp::default(),
            makes_up,
            has_other_links: false,
            out_of_range: 0,
            discarding: None,
            max_interfaces: 0,
            skipped: 0,
            skipped_link_types: ArrayVec::new(),
        })
    }

    /// Returns how many bytes of an unfinished block have been discarded.
    pub(super) fn discarded(&self) -> usize {
        self.discarding.as_ref().map_or(0, |block| block.discarded)
    }

    /// Appends the whole frames from `cursor` on, and leaves it at the first partial or bad block.
    pub(super) fn parse_records(
        &mut self,
        bytes: &[u8],
        cursor: &mut usize,
        records: &mut Vec<Record>,
    ) -> Result<(), Corruption> {
        while self.continue_discarding(bytes, cursor)? {
            let rest = &bytes[*cursor..];
            let Some(head) = rest.first_chunk::<EMPTY_BLOCK_LEN>() else {
                break;
            };
            let kind = self.order.u32(head, 0);
            let order = if kind == SHB_MAGIC {
                section_order(head)?
            } else {
                self.order
            };
            let length = order.u32(head, 4) as usize;
            if length < EMPTY_BLOCK_LEN || !length.is_multiple_of(4) {
                return Err(Corruption::BlockLength(length));
            }
            if length > MAX_BLOCK {
                self.start_discarding(kind, head, length)?;
                continue;
            }
            let Some(block) = rest.get(..length) else {
                break;
            };
            if order.u32(block, length - TRAILER_LEN) as usize != length {
                return Err(Corruption::LengthsDiffer);
            }
            match kind {
                EPB_MAGIC | OBSOLETE_PACKET | SPB_MAGIC => {
                    self.packet(kind, block, *cursor, records)?
                }
                SHB_MAGIC => self.start_section(block, order)?,
                IDB_MAGIC => self.add_interface(block)?,
                _ => {}
            }
            *cursor += length;
        }
        Ok(())
    }

    #[inline(always)]
    fn packet(
        &mut self,
        kind: u32,
        block: &[u8],
        block_start: usize,
        records: &mut Vec<Record>,
    ) -> Result<(), Corruption> {
        let order = self.order;
        let is_simple = kind == SPB_MAGIC;
        let header_len = if is_simple {
            SIMPLE_HEADER_LEN
        } else {
            PACKET_HEADER_LEN
        };
        let Some(body) = block.get(header_len..block.len() - TRAILER_LEN) else {
            return Err(Corruption::BlockLength(block.len()));
        };
        let (number, interface) = self.interface_of(kind, block)?;
        let (time, len, wire_len) = if is_simple {
            let wire_len = order.u32(block, 8);
            (
                self.last_time.nanos().into(),
                wire_len.min(interface.snap_len),
                wire_len,
            )
        } else {
            let ticks = u64::from(order.u32(block, 12)) << 32 | u64::from(order.u32(block, 16));
            (
                interface.time(ticks),
                order.u32(block, 20),
                order.u32(block, 24),
            )
        };
        if len as usize > body.len() {
            return Err(Corruption::FrameOutsideBlock(len));
        }
        let in_range = Timestamp::new(time);
        let time = in_range
            .unwrap_or_else(|| Timestamp::clamped(time.clamp(0, Nanos::MAX.into()) as Nanos));
        if !ethernet::is_read(interface.link_type, self.makes_up) {
            self.skip_packet(interface.link_type);
        } else if len > MAX_FRAME {
            return Err(Corruption::FrameTooLong(len));
        } else {
            let options = if is_simple {
                &[]
            } else {
                &body[(len as usize).next_multiple_of(4)..]
            };
            let fcs_len = fcs_len_in_flags(options, order).unwrap_or(interface.fcs_len);
            let start = (block_start + header_len) as u32;
            self.has_other_links |= interface.link_type != ETHERNET;
            self.out_of_range += u64::from(in_range.is_none());
            records.push(
                Record {
                    time,
                    start,
                    len,
                    wire_len,
                    interface: number as u16,
                    link_type: interface.link_type,
                }
                .without_fcs(fcs_len),
            );
        }
        self.last_time = time;
        Ok(())
    }

    #[inline(always)]
    fn interface_of(&self, kind: u32, head: &[u8]) -> Result<(u32, Interface), Corruption> {
        let number = match kind {
            EPB_MAGIC => self.order.u32(head, 8),
            OBSOLETE_PACKET => self.order.u16(head, 8).into(),
            _ => 0,
        };
        let interface = self.interfaces.get(number as usize);
        Ok((
            number,
            *interface.ok_or(Corruption::UnknownInterface(number))?,
        ))
    }

    fn skip_packet(&mut self, link_type: u16) {
        self.skipped += 1;
        if !self.skipped_link_types.is_full() && !self.skipped_link_types.contains(&link_type) {
            self.skipped_link_types.push(link_type);
        }
    }

    fn start_section(&mut self, block: &[u8], order: ByteOrder) -> Result<(), Corruption> {
        let (_, header) = parse_sectionheaderblock(block).map_err(|_| Corruption::SectionHeader)?;
        if header.major_version != 1 {
            return Err(Corruption::SectionVersion(header.major_version));
        }
        self.order = order;
        self.interfaces.clear();
        Ok(())
    }

    fn add_interface(&mut self, block: &[u8]) -> Result<(), Corruption> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Corruption::TooManyInterfaces(MAX_INTERFACES));
        }
        self.interfaces.push(Interface::parse(block, self.order)?);
        self.max_interfaces = self.max_interfaces.max(self.interfaces.len());
        Ok(())
    }

    /// Starts to discard a block that is too long to hold, unless its content is needed.
    #[cold]
    fn start_discarding(
        &mut self,
        kind: u32,
        head: &[u8],
        length: usize,
    ) -> Result<(), Corruption> {
        let too_long = Corruption::BlockTooLong {
            length,
            limit: MAX_BLOCK,
        };
        match kind {
            SHB_MAGIC | IDB_MAGIC => return Err(too_long),
            EPB_MAGIC | OBSOLETE_PACKET | SPB_MAGIC => {
                match self.interface_of(kind, head)?.1.link_type {
                    link_type if ethernet::is_read(link_type, self.makes_up) => {
                        return Err(too_long);
                    }
                    link_type => self.skip_packet(link_type),
                }
            }
            _ => {}
        }
        self.discarding = Some(OversizedBlock {
            length,
            discarded: 0,
        });
        Ok(())
    }

    /// Discards what has arrived of an oversized block. Returns true once the cursor is between
    /// blocks.
    #[inline(always)]
    fn continue_discarding(
        &mut self,
        bytes: &[u8],
        cursor: &mut usize,
    ) -> Result<bool, Corruption> {
        let Some(block) = &mut self.discarding else {
            return Ok(true);
        };
        let step = (block.length - TRAILER_LEN - block.discarded).min(bytes.len() - *cursor);
        block.discarded += step;
        *cursor += step;
        let Some(trailer) = bytes[*cursor..].first_chunk::<TRAILER_LEN>() else {
            return Ok(false);
        };
        if self.order.u32(trailer, 0) as usize != block.length {
            return Err(Corruption::LengthsDiffer);
        }
        *cursor += TRAILER_LEN;
        self.discarding = None;
        Ok(true)
    }
}

fn section_order(head: &[u8; EMPTY_BLOCK_LEN]) -> Result<ByteOrder, Corruption> {
    [ByteOrder::Little, ByteOrder::Big]
        .into_iter()
        .find(|order| order.u32(head, 8) == BOM_MAGIC)
        .ok_or(Corruption::SectionHeader)
}

/// Returns the check sequence's length if a packet's flags give one, which overrides the
/// interface's.
#[inline(always)]
fn fcs_len_in_flags(mut options: &[u8], order: ByteOrder) -> Option<u32> {
    loop {
        let (head, rest) = options.split_first_chunk::<4>()?;
        match (order.u16(head, 0), usize::from(order.u16(head, 2))) {
            (OPTION_END, _) => return None,
            (OPTION_FLAGS, 4) => {
                let fcs_len = order.u32(rest.get(..4)?, 0) >> 5 & 0xf;
                return (fcs_len != 0).then_some(fcs_len);
            }
            (_, len) => options = rest.get(len.next_multiple_of(4)..)?,
        }
    }
}
