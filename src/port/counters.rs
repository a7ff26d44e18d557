//! What each port counts.

use rustix::io::Errno;

use crate::counters::counters;
use crate::frame::Frame;

counters! {
    /// A port's counters. Bytes are lengths on the wire, without the check sequence.
    #[non_exhaustive]
    #[repr(C)]
    pub struct PortCounters {
        /// Frames received.
        pub rx: u64,
        /// Bytes received.
        pub rx_bytes: u64,
        /// Frames sent.
        pub tx: u64,
        /// Bytes sent.
        pub tx_bytes: u64,
        /// Frames that arrived and could not be received. The device counts these, and not a worker.
        pub rx_dropped: u64,
        /// Frames that were switched to the port and did not leave.
        pub tx_dropped: u64,
        pub(crate) tx_dropped_by: Losses,
    }
}

counters! {
    pub(crate) struct Losses {
        pub(super) full: u64,
        pub(super) too_big: u64,
        link_down: u64,
        error: u64,
    }
}

/// Why a frame that was switched to a port did not leave by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loss {
    /// The port's queue had no room.
    Full,
    /// The frame was over the port's MTU.
    TooBig,
    /// The port had no link.
    LinkDown,
    /// Anything else.
    Error,
}

impl Loss {
    pub(super) fn from_errno(error: Errno) -> Loss {
        match error {
            Errno::AGAIN | Errno::NOBUFS | Errno::NOMEM => Loss::Full,
            Errno::MSGSIZE => Loss::TooBig,
            Errno::NETUNREACH | Errno::HOSTUNREACH | Errno::ADDRNOTAVAIL => Loss::LinkDown,
            // A TAP device gives the last two when it is down or deleted.
            Errno::NETDOWN | Errno::NXIO | Errno::NODEV | Errno::IO | Errno::BADFD => {
                Loss::LinkDown
            }
            _ => Loss::Error,
        }
    }
}

impl PortCounters {
    /// Counts a frame that has left.
    #[inline(always)]
    pub fn count_sent(&mut self, frame: &Frame<'_>) {
        self.count_sent_bytes(frame.wire_len);
    }

    #[inline(always)]
    pub(crate) fn count_sent_bytes(&mut self, len: u32) {
        self.tx += 1;
        self.tx_bytes += u64::from(len);
    }

    #[inline(always)]
    pub(crate) fn count_all_sent(&mut self, frames: u64, bytes: u64) {
        self.tx += frames;
        self.tx_bytes += bytes;
    }

    pub(crate) fn lost_as_full(&self) -> u64 {
        self.tx_dropped_by.full
    }

    /// Takes back a frame that has just been counted as [`Loss::Full`].
    pub(crate) fn retract_full(&mut self) {
        self.tx_dropped = self.tx_dropped.saturating_sub(1);
        self.tx_dropped_by.full = self.tx_dropped_by.full.saturating_sub(1);
    }

    /// Takes back frames that were counted as sent, and that a queue dropped afterwards.
    pub(crate) fn count_late_losses(&mut self, frames: u64) {
        let frames = frames.min(self.tx);
        self.tx -= frames;
        self.count_lost(Loss::Full, frames);
    }

    /// Counts this many frames that did not leave.
    #[inline]
    pub fn count_lost(&mut self, loss: Loss, frames: u64) {
        let by = &mut self.tx_dropped_by;
        self.tx_dropped += frames;
        *match loss {
            Loss::Full => &mut by.full,
            Loss::TooBig => &mut by.too_big,
            Loss::LinkDown => &mut by.link_down,
            Loss::Error => &mut by.error,
        } += frames;
    }
}
