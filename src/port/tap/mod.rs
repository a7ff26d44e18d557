//! The `tap` driver. The device's own side is a host on the switch.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::io::Errno;

use super::buffer::{Arena, unwrap_frame, write_frame};
use super::counters::PortCounters;
use super::device::{Device, DeviceEvent, DeviceInfo, OpenError, OpenParams, Queues};
use super::finish::for_kernel;
use super::netdev::{
    self, Context, InterfaceName, LinkMonitor, LinkState, LinkTracker, OsError, Raised, TxDrops,
    Watch,
};
use super::queues::{PortError, Receive, RxStatus, Transmit};
use crate::frame::{Batch, Frame, FrameSet, Nanos, PortId};
use crate::sys::bpf::steering_by_socket;
use crate::sys::link::Link;
use crate::sys::tap::Tap;

/// The kernel's limit.
const MOST_QUEUES: usize = 256;

pub(super) struct TapDevice {
    name: InterfaceName,
    links: Arc<LinkMonitor>,
    open: Option<Open>,
    /// The interface that had the name when the device was checked.
    index: Option<u32>,
}

struct Open {
    _watch: Watch,
    tap: Arc<Tap>,
    _raised: Raised,
    state: Arc<LinkState>,
    link: Link,
    drops: TxDrops,
}

impl TapDevice {
    pub(super) fn new(name: InterfaceName, links: Arc<LinkMonitor>) -> TapDevice {
        TapDevice {
            name,
            links,
            open: None,
            index: None,
        }
    }

    /// Opens a queue for each worker. A device that exists already keeps its kind, and may have only one.
    fn open_queues(&self, existing: Option<&Link>, workers: usize) -> io::Result<Vec<Arc<Tap>>> {
        let name = existing.map_or(&*self.name, |link| &link.name);
        if name.len() >= libc::IFNAMSIZ {
            return Err(Errno::NAMETOOLONG.into());
        }
        // The kernel would let two programs share the frames of a multi-queue device.
        if existing.is_some_and(|link| link.attached_queues > 0) {
            return Err(Errno::BUSY.into());
        }
        let open = |multi_queue| {
            let count = if multi_queue {
                workers.min(MOST_QUEUES)
            } else {
                1
            };
            (0..count)
                .map(|_| Tap::open(name, multi_queue).map(Arc::new))
                .collect::<io::Result<_>>()
        };
        if existing.is_some() {
            return open(true).or_else(|error| match error.kind() {
                io::ErrorKind::InvalidInput => open(false),
                _ => Err(error),
            });
        }
        // The kernel's own steering moves a flow to the queue of its last answer, which reorders it.
        let Some(Ok(steering)) = (workers > 1).then(steering_by_socket) else {
            return open(false);
        };
        let taps: Vec<_> = open(true)?;
        taps[0].steer(&steering).map(|()| taps)
    }

    /// The senders do not check the link's state: the device may leave for a namespace where
    /// that cannot be seen, and a write reports by itself that the device is down.
    fn open_link(
        &mut self,
        params: &OpenParams,
        taps: &[Arc<Tap>],
        link: Link,
    ) -> Result<Queues, OsError> {
        let raised = Raised::new(&link)?;
        let receiver = |tap: &Arc<Tap>| {
            Box::new(Receiver {
                tap: tap.clone(),
                arena: Arena::new(),
                port: params.port,
            }) as _
        };
        let sender = |tap: &Arc<Tap>| for_kernel(Box::new(Sender(tap.clone())));
        let senders = taps.iter().cycle().take(params.workers).map(sender);
        let mut queues =
            Queues::with_offloads(taps.iter().map(receiver).collect(), senders.collect());

        let state = Arc::<LinkState>::default();
        let mut tracker = LinkTracker::new(link.clone(), state.clone(), params.events.clone());
        queues.link_up = tracker.link().running;
        let (events, own_tap) = (params.events.clone(), taps[0].clone());
        let watch = self.links.watch_and_poll(move |links| {
            if own_tap.name().is_none() {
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
            tap: taps[0].clone(),
            drops: TxDrops::new(&link),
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
                "an interface that is not a TAP device has this name; choose another".to_owned(),
            ),
            libc::ENAMETOOLONG => Some("a new device's name has at most 15 bytes".to_owned()),
            libc::ENOENT | libc::ENODEV => Some(
                "this needs /dev/net/tun; try modprobe tun, or pass it to the container".to_owned(),
            ),
            _ => None,
        };
        error.explain(&self.name, fix)
    }
}

impl Device for TapDevice {
    fn check(&mut self) -> Result<(), OpenError> {
        self.index = Link::named(&self.name)
            .ok()
            .flatten()
            .map(|link| link.index);
        Ok(())
    }

    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let taps = Link::named(&self.name)
            .and_then(|existing| self.open_queues(existing.as_ref(), params.workers))
            .context("make a TAP device")
            .map_err(|error| self.explain(error))?;
        let link =
            netdev::find(&self.name)?.ok_or_else(|| netdev::unknown_interface(&self.name))?;
        self.index = Some(link.index);
        self.open_link(params, &taps, link)
            .map_err(|error| self.explain(error))
    }

    fn close(&mut self) {
        self.open = None;
        self.index = None;
    }

    fn info(&self) -> DeviceInfo {
        let mut info = DeviceInfo::new("tap");
        if let Some(open) = &self.open {
            info.mode = "offloads".to_owned();
            info.mtu = open.state.mtu();
        }
        info.interface = self.index;
        info
    }

    /// What the device drops on its way out is what the switch did not receive.
    fn take_drops(&mut self) -> u64 {
        let Some(Open {
            link, tap, drops, ..
        }) = &mut self.open
        else {
            return 0;
        };
        let is_it = |now: &Link| now.kind == link.kind && Some(&now.name) == tap.name().as_ref();
        match Link::numbered(link.index).ok().flatten().filter(is_it) {
            Some(now) => drops.take(&now, Some(now.queue_drops())),
            None => tap
                .link_elsewhere()
                .map_or(0, |(now, queue)| drops.take(&now, queue)),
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
                Ok(len) => batch.push_writable(unwrap_frame(room.keep(len), None, now, self.port)),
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
