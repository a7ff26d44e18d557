//! The `tap` driver. The device's own side is a host on the switch.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::io::Errno;

use super::buffer::{Arena, unwrap_frame, write_frame};
use super::counters::PortCounters;
use super::device::{Device, DeviceEvent, DeviceInfo, OpenError, OpenParams, Queues};
use super::netdev::{
    self, Context, InterfaceName, LinkMonitor, LinkState, LinkTracker, OsError, Raised, Watch,
};
use super::queues::{PortError, Receive, RxStatus, Transmit};
use crate::frame::{Batch, Frame, FrameSet, Nanos, PortId};
use crate::sys::link::Link;
use crate::sys::tap::Tap;

pub(super) struct TapDevice {
    name: InterfaceName,
    links: Arc<LinkMonitor>,
    open: Option<Open>,
}

struct Open {
    _watch: Watch,
    _tap: Arc<Tap>,
    _raised: Raised,
    state: Arc<LinkState>,
    /// The link as it was when its drops were last taken.
    link: Link,
}

impl TapDevice {
    pub(super) fn new(name: InterfaceName, links: Arc<LinkMonitor>) -> TapDevice {
        TapDevice {
            name,
            links,
            open: None,
        }
    }

    /// The senders do not check the link's state: the device may leave for a namespace where
    /// that cannot be seen, and a write reports by itself that the device is down.
    fn open_link(
        &mut self,
        params: &OpenParams,
        tap: Arc<Tap>,
        link: Link,
    ) -> Result<Queues, OsError> {
        let raised = Raised::new(&link)?;
        let receiver = Receiver {
            tap: tap.clone(),
            arena: Arena::new(),
            port: params.port,
        };
        let senders = (0..params.workers).map(|_| Box::new(Sender(tap.clone())) as _);
        let mut queues = Queues::with_offloads(vec![Box::new(receiver)], senders.collect());

        let state = Arc::<LinkState>::default();
        let mut tracker = LinkTracker::new(link.clone(), state.clone(), params.events.clone());
        queues.link_up = tracker.link().running;
        let (events, own_tap) = (params.events.clone(), tap.clone());
        let watch = self.links.watch_and_poll(move |links| {
            if !own_tap.exists() {
                return events.send(DeviceEvent::QueuesChanged);
            }
            // A device in another namespace is taken to be up.
            let elsewhere = || Link {
                running: true,
                ..tracker.link().clone()
            };
            tracker.update(tracker.find(links).cloned().unwrap_or_else(elsewhere));
        })?;
        self.open = Some(Open {
            _watch: watch,
            _tap: tap,
            _raised: raised,
            state,
            link,
        });
        Ok(queues)
    }

    fn explain(&self, error: OsError) -> OpenError {
        let fix = match error.errno() {
            libc::EBUSY => Some(format!(
                "another program holds this TAP device; give it as {}, without tap:",
                self.name
            )),
            libc::EINVAL => Some(
                "an interface that is not a single-queue TAP device has this name; choose another"
                    .to_owned(),
            ),
            libc::ENOENT | libc::ENODEV => Some(
                "this needs /dev/net/tun; try modprobe tun, or pass it to the container".to_owned(),
            ),
            _ => None,
        };
        error.explain(&self.name, fix)
    }
}

impl Device for TapDevice {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let tap = Tap::open(&self.name)
            .context("make a TAP device")
            .map_err(|error| self.explain(error))?;
        let link =
            netdev::find(&self.name)?.ok_or_else(|| netdev::unknown_interface(&self.name))?;
        self.open_link(params, Arc::new(tap), link)
            .map_err(|error| self.explain(error))
    }

    fn close(&mut self) {
        self.open = None;
    }

    fn info(&self) -> DeviceInfo {
        let mut info = DeviceInfo::new("tap");
        if let Some(open) = &self.open {
            info.mode = "offloads".to_owned();
            info.mtu = open.state.mtu();
        }
        info
    }

    /// What the device drops on its way out is what the switch did not receive.
    fn take_drops(&mut self) -> u64 {
        let Some(Open { link, .. }) = &mut self.open else {
            return 0;
        };
        match Link::numbered(link.index) {
            Ok(Some(now)) if now.kind == link.kind => now
                .tx_dropped
                .saturating_sub(std::mem::replace(&mut link.tx_dropped, now.tx_dropped)),
            _ => 0,
        }
    }
}

struct Receiver {
    tap: Arc<Tap>,
    arena: Arena,
    port: PortId,
}

impl Receive for Receiver {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let mut room = self.arena.room();
        while !batch.is_full() && room.has_space() {
            match rustix::io::read(&self.tap, room.space()) {
                Ok(len) => batch.push(unwrap_frame(room.keep(len), None, now, self.port)),
                // The device was deleted, and its descriptor would be ready for ever.
                Err(Errno::BADFD) => return Ok(RxStatus::Finished),
                Err(_) => break,
            }
        }
        Ok(RxStatus::after(batch))
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.tap.as_fd())
    }
}

struct Sender(Arc<Tap>);

impl Transmit for Sender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        for frame in selection.of(frames) {
            write_frame(&self.0, frame, counters);
        }
        Ok(())
    }
}
