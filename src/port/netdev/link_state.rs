//! An interface's carrier and MTU: following them, and keeping from its senders what cannot leave.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crate::counters::Count;
use crate::frame::finish::Segments;
use crate::frame::{CUSTOMER_TAG, Frame, FrameSet, payload_of};
use crate::port::counters::{Loss, PortCounters};
use crate::port::device::{DeviceEvent, EventSender};
use crate::port::queues::{Detached, PortError, Transmit};
use crate::sys::link::Link;

/// What the workers know of a link.
#[derive(Default)]
pub(in crate::port) struct LinkState {
    running: AtomicBool,
    mtu: AtomicU32,
    /// The frames that the senders have counted as lost after offering them to the kernel.
    refused: AtomicU64,
    /// Those, and the frames that are being offered now.
    perhaps_refused: AtomicU64,
    /// The length of the longest frame that was too big, since the log last asked.
    too_big: AtomicU32,
}

impl LinkState {
    pub(in crate::port) fn mtu(&self) -> u32 {
        self.mtu.load(Relaxed)
    }

    pub(super) fn refused(&self) -> u64 {
        self.refused.load(SeqCst)
    }

    pub(super) fn perhaps_refused(&self) -> u64 {
        self.perhaps_refused.load(SeqCst)
    }

    /// Counts a refusal of a frame that will be offered again, since the kernel counts it as a drop.
    pub(in crate::port) fn count_retry(&self) {
        self.perhaps_refused.fetch_add(1, SeqCst);
        self.refused.fetch_add(1, SeqCst);
    }

    /// Explains the longest frame that has not fitted since the last call.
    pub(in crate::port) fn take_too_big(&self, name: &str) -> Option<String> {
        let len = Some(self.too_big.swap(0, Relaxed)).filter(|len| *len > 0)?;
        Some(format!(
            "lost a frame of {len} bytes as too_big; to carry it, raise the MTU at both ends of the link: ip link set {name} mtu {}",
            len.saturating_sub(14)
        ))
    }

    fn set(&self, link: &Link) {
        self.mtu.store(link.mtu, Relaxed);
        self.running.store(link.running, Relaxed);
    }

    /// Counts as lost the frames that the kernel would take from `sender` and then drop silently.
    pub(in crate::port) fn wrap(
        self: &Arc<LinkState>,
        sender: impl Transmit + 'static,
    ) -> Box<dyn Transmit> {
        Box::new(LinkChecked {
            state: self.clone(),
            sender,
        })
    }
}

/// Turns listings of the interfaces into one link's state and events.
pub(in crate::port) struct LinkTracker {
    /// The link as it was last seen.
    link: Link,
    state: Arc<LinkState>,
    events: EventSender,
}

impl LinkTracker {
    /// Looks at the link again, since opening it may have changed it.
    pub(in crate::port) fn new(
        found: Link,
        state: Arc<LinkState>,
        events: EventSender,
    ) -> LinkTracker {
        let link = Link::numbered(found.index).ok().flatten().unwrap_or(found);
        state.set(&link);
        LinkTracker {
            link,
            state,
            events,
        }
    }

    pub(in crate::port) fn link(&self) -> &Link {
        &self.link
    }

    pub(in crate::port) fn find<'a>(&self, links: &'a [Link]) -> Option<&'a Link> {
        links
            .iter()
            .find(|link| link.index == self.link.index && link.kind == self.link.kind)
    }

    /// A link that has been down since it was last seen gives both events.
    pub(in crate::port) fn update(&mut self, link: Link) {
        let before = std::mem::replace(&mut self.link, link);
        self.state.set(&self.link);
        let went_down = before.running
            && (!self.link.running || before.carrier_losses != self.link.carrier_losses);
        if went_down {
            self.events.send(DeviceEvent::LinkDown);
        }
        if self.link.running && (went_down || !before.running) {
            self.events.send(DeviceEvent::LinkUp);
        }
    }
}

struct LinkChecked<T> {
    state: Arc<LinkState>,
    sender: T,
}

/// The length on the wire of the frame, or of its longest segment.
fn longest(frame: &Frame<'_>) -> usize {
    Segments::new(frame.data, frame.offload).map_or(0, |segments| segments.len_of(0))
}

impl<T: Transmit> LinkChecked<T> {
    /// Keeps count of what is lost while the sender deals with `frames` frames.
    #[inline]
    fn counting<R>(
        &mut self,
        frames: u64,
        counters: &mut PortCounters,
        send: impl FnOnce(&mut T, &mut PortCounters) -> R,
    ) -> R {
        let (state, before) = (&*self.state, counters.tx_dropped);
        state.perhaps_refused.fetch_add(frames, SeqCst);
        let result = send(&mut self.sender, counters);
        let refused = counters.tx_dropped - before;
        state
            .perhaps_refused
            .fetch_add(refused.wrapping_sub(frames), SeqCst);
        if refused > 0 {
            state.refused.fetch_add(refused, SeqCst);
        }
        result
    }

    #[inline]
    fn offer(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        self.counting(selection.len(), counters, |sender, counters| {
            sender.transmit(frames, selection, counters)
        })
    }

    /// The header and a tag come on top of the MTU, as on a Linux bridge. A second tag is tried too, but
    /// many devices refuse it.
    fn offer_long(
        &mut self,
        frame: &Frame<'_>,
        mtu: usize,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        let offload = frame
            .offload
            .fitted(frame.data, mtu)
            .unwrap_or(frame.offload);
        let frame = Frame { offload, ..*frame };
        let (len, mut own) = (longest(&frame), PortCounters::default());
        if len <= mtu + payload_of(frame.data).map_or(18, |(_, start)| start.clamp(18, 22)) {
            self.offer(&[frame], FrameSet::only(0), &mut own)?;
        } else {
            own.count_lost(Loss::TooBig, 1);
        }
        let lost = &mut own.tx_dropped_by;
        if len > mtu + 18 {
            lost.too_big += std::mem::take(&mut lost.full);
        }
        if lost.too_big > 0 {
            self.state.too_big.fetch_max(len as u32, Relaxed);
        }
        counters.add(&own);
        Ok(())
    }
}

impl<T: Transmit> Transmit for LinkChecked<T> {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        if !self.state.running.load(Relaxed) {
            return Detached.transmit(frames, selection, counters);
        }
        let mtu = self.state.mtu() as usize;
        let is_long = |frame: &Frame<'_>| {
            let has_usual_tag = || frame.data.get(12..14) == Some(&CUSTOMER_TAG.to_be_bytes());
            frame.data.len() > mtu + 14 && (frame.data.len() > mtu + 18 || !has_usual_tag())
        };
        let long = selection.filter(|i| frames.get(i).is_some_and(is_long));
        for part in selection.split_at_each(long) {
            match (part & long).of(frames).next() {
                Some(frame) => self.offer_long(frame, mtu, counters)?,
                None => self.offer(frames, part, counters)?,
            }
        }
        Ok(())
    }

    fn flush(&mut self, counters: &mut PortCounters) -> Result<bool, PortError> {
        if !self.state.running.load(Relaxed) {
            self.discard_backlog(counters);
            return Ok(true);
        }
        self.counting(self.has_backlog().into(), counters, T::flush)
    }

    fn has_backlog(&self) -> bool {
        self.sender.has_backlog()
    }

    fn discard_backlog(&mut self, counters: &mut PortCounters) {
        self.sender.discard_backlog(counters);
    }

    fn unsent_bytes(&self) -> usize {
        if self.state.running.load(Relaxed) {
            self.sender.unsent_bytes()
        } else {
            0
        }
    }
}
