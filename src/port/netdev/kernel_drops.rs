//! The frames that an interface or its queue has dropped, where no system call could say so.

use std::sync::Arc;

use super::link_state::LinkState;
use crate::sys::link::Link;

/// Follows a counter that may start again, as a queue's does when that is replaced.
#[derive(Clone, Copy)]
pub(in crate::port) struct Growth(pub(in crate::port) u64);

impl Growth {
    pub(in crate::port) fn to(&mut self, now: u64) -> u64 {
        now.saturating_sub(std::mem::replace(&mut self.0, now))
    }
}

/// The kernel's counts of frames that did not leave an interface.
pub(in crate::port) struct TxDrops([Growth; 2]);

impl TxDrops {
    pub(in crate::port) fn new(link: &Link) -> TxDrops {
        TxDrops([link.tx_dropped, link.queue_drops()].map(Growth))
    }

    /// The drops since the last call, with those of the link's queue if they are known.
    pub(in crate::port) fn take(&mut self, link: &Link, queue_drops: Option<u64>) -> u64 {
        let [device, queue] = &mut self.0;
        device.to(link.tx_dropped) + queue_drops.map_or(0, |drops| queue.to(drops))
    }
}

/// Finds the frames that the senders counted as sent, and the kernel dropped afterwards.
pub(in crate::port) struct LateLosses {
    index: u32,
    state: Arc<LinkState>,
    drops: TxDrops,
    /// The kernel's drops so far, with the senders' losses that it turned out not to have counted.
    total: u64,
    reported: u64,
}

impl LateLosses {
    pub(in crate::port) fn new(link: &Link, state: Arc<LinkState>) -> LateLosses {
        LateLosses {
            index: link.index,
            state,
            drops: TxDrops::new(link),
            total: 0,
            reported: 0,
        }
    }

    /// The kernel's counts include the frames that it refused at once, which the senders have counted too.
    /// Those are read before and after, so that a race makes a loss late and never counts it twice.
    pub(in crate::port) fn take(&mut self) -> u64 {
        let surely_refused = self.state.refused();
        if let Ok(Some(link)) = Link::numbered(self.index) {
            self.total += self.drops.take(&link, Some(link.queue_drops()));
        }
        self.total = self.total.max(self.reported + surely_refused);
        let late = self
            .total
            .saturating_sub(self.reported + self.state.perhaps_refused());
        self.reported += late;
        late
    }
}
