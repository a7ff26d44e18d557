//! What each port counts.

use serde::{Deserialize, Serialize};

use crate::frame::Frame;

/// Bytes are lengths on the wire, without the check sequence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PortCounters {
    pub(crate) rx: u64,
    pub(crate) rx_bytes: u64,
    pub(crate) tx: u64,
    pub(crate) tx_bytes: u64,
    /// Counted by the kernel, and added when the counters are read.
    pub(crate) rx_dropped: u64,
    pub(crate) tx_dropped: u64,
    pub(crate) tx_dropped_by: Losses,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Losses {
    full: u64,
    too_big: u64,
    link_down: u64,
    error: u64,
}

impl Losses {
    pub(crate) fn named(&self) -> [(&'static str, u64); 4] {
        [
            ("full", self.full),
            ("too_big", self.too_big),
            ("link_down", self.link_down),
            ("error", self.error),
        ]
    }
}

/// Why a frame that was switched to a port did not leave by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    Full,
    TooBig,
    LinkDown,
    Error,
}

impl PortCounters {
    #[inline(always)]
    pub(crate) fn count_sent(&mut self, frame: &Frame<'_>) {
        self.count_sent_bytes(frame.wire_len);
    }

    #[inline(always)]
    pub(crate) fn count_sent_bytes(&mut self, len: u32) {
        self.tx += 1;
        self.tx_bytes += u64::from(len);
    }

    #[inline]
    pub(crate) fn count_lost(&mut self, loss: Loss, frames: u64) {
        let by = &mut self.tx_dropped_by;
        self.tx_dropped += frames;
        *match loss {
            Loss::Full => &mut by.full,
            Loss::TooBig => &mut by.too_big,
            Loss::LinkDown => &mut by.link_down,
            Loss::Error => &mut by.error,
        } += frames;
    }

    pub(crate) fn add(&mut self, other: &PortCounters) {
        self.combine(other, u64::wrapping_add);
    }

    /// Sets each counter to `operation` of it and the other's.
    pub(crate) fn combine(&mut self, other: &PortCounters, operation: fn(u64, u64) -> u64) {
        let mut other = *other;
        for (ours, theirs) in self.each().into_iter().zip(other.each()) {
            *ours = operation(*ours, *theirs);
        }
    }

    fn each(&mut self) -> [&mut u64; 10] {
        let PortCounters {
            rx,
            rx_bytes,
            tx,
            tx_bytes,
            rx_dropped,
            tx_dropped,
            tx_dropped_by:
                Losses {
                    full,
                    too_big,
                    link_down,
                    error,
                },
        } = self;
        [
            rx, rx_bytes, tx, tx_bytes, rx_dropped, tx_dropped, full, too_big, link_down, error,
        ]
    }
}
