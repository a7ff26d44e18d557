//! A port whose other end is in the same program.

mod ring;

use std::fmt;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use self::ring::{RingReader, RingWriter, ring};
use super::buffer::Arena;
use super::counters::{Loss, PortCounters};
use super::device::{Device, DeviceEvent, DeviceInfo, EventSender, OpenError, OpenParams, Queues};
use super::queues::{Detached, PortError, Receive, RxStatus, Transmit};
use crate::frame::{Batch, Frame, FrameSet, Nanos, PortId};
use crate::sync::lock;
use crate::sys::Waker;

const LONGEST_FRAME: usize = u16::MAX as usize;

/// The switch's end of a link in memory. It needs no privilege.
pub struct MemoryDevice(Arc<Shared>);

/// The program's end of a link in memory. Each direction holds 1 MiB, and a frame at most 65,535 bytes.
pub struct MemoryLink(Arc<Shared>);

struct Shared {
    is_up: AtomicBool,
    /// Signals frames for the switch, and frames from it.
    to_switch: Waker,
    from_switch: Waker,
    /// The program's ends of the rings, once the device is open. No worker takes this lock.
    ends: Mutex<Option<Ends>>,
}

struct Ends {
    /// `None` once the device is closed.
    writer: Option<RingWriter>,
    /// One for each worker.
    readers: Vec<RingReader>,
    scratch: Box<[u8]>,
    events: EventSender,
}

impl MemoryDevice {
    /// The two ends of a new link, which is up.
    pub fn pair() -> io::Result<(MemoryDevice, MemoryLink)> {
        let shared = Arc::new(Shared {
            is_up: AtomicBool::new(true),
            to_switch: Waker::new()?,
            from_switch: Waker::new()?,
            ends: Mutex::new(None),
        });
        Ok((MemoryDevice(shared.clone()), MemoryLink(shared)))
    }
}

impl Device for MemoryDevice {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let (writer, reader) = ring();
        let (writers, readers): (Vec<_>, _) = (0..params.workers).map(|_| ring()).unzip();
        let receiver = Receiver {
            shared: self.0.clone(),
            ring: reader,
            arena: Arena::new(),
            port: params.port,
        };
        let senders = writers.into_iter().map(|ring| {
            Box::new(Sender {
                shared: self.0.clone(),
                ring,
            }) as _
        });
        let mut queues = Queues::new(vec![Box::new(receiver)], senders.collect());
        let mut ends = lock(&self.0.ends);
        queues.link_up = self.0.is_up.load(Relaxed);
        *ends = Some(Ends {
            writer: Some(writer),
            readers,
            scratch: vec![0; LONGEST_FRAME].into(),
            events: params.events.clone(),
        });
        Ok(queues)
    }

    fn close(&mut self) {
        if let Some(ends) = &mut *lock(&self.0.ends) {
            ends.writer = None;
        }
    }

    fn info(&self) -> DeviceInfo {
        DeviceInfo::new("memory")
    }
}

impl MemoryLink {
    /// Gives the switch a frame. Returns false if the frame is too long, or the link is full, down or
    /// on no switch.
    #[must_use]
    pub fn send(&self, frame: &[u8]) -> bool {
        let mut ends = lock(&self.0.ends);
        let writer = ends.as_mut().and_then(|ends| ends.writer.as_mut());
        let sent = self.0.is_up.load(Relaxed) && writer.is_some_and(|writer| writer.push(frame));
        self.0.to_switch.wake();
        sent
    }

    /// The next frame from the switch, if one comes in time. Frames that have left the switch can
    /// still be read after it has stopped.
    pub fn recv_timeout(&self, timeout: Duration) -> Option<Vec<u8>> {
        let start = Instant::now();
        loop {
            if let Some(Ends {
                readers, scratch, ..
            }) = &mut *lock(&self.0.ends)
                && let Some(len) = readers.iter_mut().find_map(|reader| reader.pop(scratch))
            {
                // Each worker's ring gets its turn.
                readers.rotate_left(1);
                return Some(scratch[..len].to_vec());
            }
            self.0
                .from_switch
                .wait(None, timeout.checked_sub(start.elapsed())?);
        }
    }

    /// Plugs the link in, or pulls it out.
    pub fn set_up(&self, up: bool) {
        let ends = lock(&self.0.ends);
        if self.0.is_up.swap(up, Relaxed) != up
            && let Some(ends) = &*ends
        {
            ends.events.send(if up {
                DeviceEvent::LinkUp
            } else {
                DeviceEvent::LinkDown
            });
        }
    }
}

impl fmt::Debug for MemoryDevice {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("MemoryDevice").finish_non_exhaustive()
    }
}

impl fmt::Debug for MemoryLink {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("MemoryLink").finish_non_exhaustive()
    }
}

struct Receiver {
    shared: Arc<Shared>,
    ring: RingReader,
    arena: Arena,
    port: PortId,
}

impl Receive for Receiver {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        // The reset comes first, so that a frame which this call misses wakes the worker again.
        self.shared.to_switch.reset();
        let mut room = self.arena.room();
        while !batch.is_full()
            && room.has_space()
            && let Some(len) = self.ring.pop(room.space())
        {
            batch.push(Frame::new(room.keep(len), now, self.port));
        }
        Ok(RxStatus::after(batch))
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.shared.to_switch.as_fd())
    }
}

struct Sender {
    shared: Arc<Shared>,
    ring: RingWriter,
}

impl Transmit for Sender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        if !self.shared.is_up.load(Relaxed) {
            return Detached.transmit(frames, selection, counters);
        }
        for frame in selection.of(frames) {
            if frame.data.len() > LONGEST_FRAME {
                counters.count_lost(Loss::TooBig, 1);
            } else if self.ring.push(frame.data) {
                counters.count_sent(frame);
            } else {
                counters.count_lost(Loss::Full, 1);
            }
        }
        self.shared.from_switch.wake();
        Ok(())
    }
}
