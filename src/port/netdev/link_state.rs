//! An interface's carrier and MTU: following them, and keeping from its senders what cannot leave.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use crate::frame::finish::Segments;
use crate::frame::{Frame, FrameSet, payload_of};
use crate::port::counters::{Loss, PortCounters};
use crate::port::device::{DeviceEvent, EventSender};
use crate::port::queues::{Detached, PortError, Transmit};
use crate::sys::link::Link;

/// What the workers know of a link.
#[derive(Default)]
pub(in crate::port) struct LinkState {
    running: AtomicBool,
    mtu: AtomicU32,
}

impl LinkState {
    pub(in crate::port) fn mtu(&self) -> u32 {
        self.mtu.load(Relaxed)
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

/// The header and a tag come on top of the MTU, as on a Linux bridge, and so does a second tag.
#[inline]
fn fits(frame: &Frame<'_>, mtu: usize) -> bool {
    frame.data.len() <= mtu + 18 || {
        let longest =
            Segments::new(frame.data, frame.offload).map_or(0, |segments| segments.len_of(0));
        longest <= mtu + payload_of(frame.data).map_or(18, |(_, start)| start.clamp(18, 22))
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
        let oversized = selection.filter(|i| frames.get(i).is_some_and(|frame| !fits(frame, mtu)));
        counters.count_lost(Loss::TooBig, oversized.len());
        self.sender
            .transmit(frames, selection & !oversized, counters)
    }

    fn flush(&mut self, counters: &mut PortCounters) -> Result<bool, PortError> {
        Ok(!self.state.running.load(Relaxed) || self.sender.flush(counters)?)
    }

    fn unsent_bytes(&self) -> usize {
        if self.state.running.load(Relaxed) {
            self.sender.unsent_bytes()
        } else {
            0
        }
    }
}
