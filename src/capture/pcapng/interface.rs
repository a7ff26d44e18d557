//! What a pcapng interface description says about its packets: link type, clock and lengths.

use pcap_parser::{
    OptionCode, parse_interfacedescriptionblock_be, parse_interfacedescriptionblock_le,
};

use crate::capture::NANOS_PER_SECOND;
use crate::capture::error::Corruption;
use crate::capture::order::ByteOrder;

const IF_FCSLEN: OptionCode = OptionCode(13);

#[derive(Clone, Copy)]
pub(super) struct Interface {
    pub(super) link_type: u16,
    pub(super) snap_len: u32,
    pub(super) fcs_len: u32,
    tick: Tick,
    offset_nanos: i128,
}

/// The unit of an interface's timestamps.
#[derive(Clone, Copy)]
enum Tick {
    /// A tick is this many nanoseconds.
    Nanos(u64),
    /// A nanosecond is this many ticks.
    PerNano(u64),
    /// A tick is two to the minus this many seconds.
    Binary(u8),
}

impl Tick {
    fn from_resolution(if_tsresol: u8) -> Tick {
        match u32::from(if_tsresol) {
            digits @ 0..=9 => Tick::Nanos(10u64.pow(9 - digits)),
            digits @ 10..=127 => Tick::PerNano(10u64.saturating_pow(digits - 9)),
            _ => Tick::Binary(if_tsresol & 0x7f),
        }
    }
}

impl Interface {
    pub(super) fn parse(block: &[u8], order: ByteOrder) -> Result<Interface, Corruption> {
        let (_, description) = match order {
            ByteOrder::Little => parse_interfacedescriptionblock_le(block),
            ByteOrder::Big => parse_interfacedescriptionblock_be(block),
        }
        .map_err(|_| Corruption::InterfaceDescription)?;
        let option = |code| {
            let found = description
                .options
                .iter()
                .find(|option| option.code == code)?;
            found.as_bytes().ok()
        };
        // `pcap-parser` decodes the offset as little-endian in every section.
        let offset_seconds = option(OptionCode::IfTsoffset)
            .and_then(|value| value.try_into().ok())
            .map_or(0, |value| order.i64(value));
        // The specification says bits but its example is in bytes, and writers follow either.
        let fcs_len = match option(IF_FCSLEN) {
            Some(&[bytes @ 0..8]) => bytes,
            Some(&[bits]) => bits / 8,
            _ => 0,
        };
        Ok(Interface {
            link_type: description.linktype.0 as u16,
            snap_len: if description.snaplen == 0 {
                u32::MAX
            } else {
                description.snaplen
            },
            fcs_len: fcs_len.into(),
            tick: Tick::from_resolution(description.if_tsresol),
            offset_nanos: i128::from(offset_seconds) * i128::from(NANOS_PER_SECOND),
        })
    }

    /// Returns the nanoseconds since 1970 of a packet stamped `ticks`. No field of a file can make that overflow.
    #[inline(always)]
    pub(super) fn time(&self, ticks: u64) -> i128 {
        let nanos = match self.tick {
            Tick::Nanos(nanos) => u128::from(ticks) * u128::from(nanos),
            Tick::PerNano(count) => (ticks / count).into(),
            Tick::Binary(shift) => (u128::from(ticks) * u128::from(NANOS_PER_SECOND)) >> shift,
        };
        nanos as i128 + self.offset_nanos
    }
}
