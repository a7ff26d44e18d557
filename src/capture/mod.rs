//! Capture files: reads pcap and pcapng, plain or compressed, and writes both.
//!
//! Memory use is fixed whatever a file's headers claim. Nothing here knows of ports or switching.

mod compression;
mod error;
mod ethernet;
mod file_reader;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod order;
mod parts;
mod pcap;
mod pcapng;
mod reader;
mod source;
#[cfg(test)]
mod tests;
pub(crate) mod writer;

pub(crate) use error::ReadError;
pub(crate) use parts::{Capture, are_named_like_parts};
pub(crate) use reader::{Findings, Reader};
pub(crate) use writer::{Format, WriteError, Writer};

use crate::frame::Timestamp;

/// The most captured bytes of one frame, read or written, since tcpdump and tshark refuse more.
pub(crate) const MAX_FRAME: u32 = 262_144;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The time and position of an Ethernet frame, which is at `start..start + len` of
/// [`Reader::bytes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) time: Timestamp,
    pub(crate) start: u32,
    pub(crate) len: u32,
    /// The frame's original length, which is at least `len`. Neither length counts a check sequence
    /// that the file declares.
    pub(crate) wire_len: u32,
    /// The interface's number within its pcapng section; 0 for pcap.
    pub(crate) interface: u16,
    link_type: u16,
}

impl Record {
    /// Turns the lengths a file states into those of the frame without its check sequence.
    #[inline(always)]
    fn without_fcs(self, fcs_len: u32) -> Record {
        let wire_len = self.wire_len.max(self.len).saturating_sub(fcs_len);
        // A frame that the snap length cut has already lost some or all of its sequence.
        Record {
            len: self.len.min(wire_len),
            wire_len,
            ..self
        }
    }
}
