//! What a port's thread can do while it talks to a peer: wait, and change the queues that workers use.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::endpoint::Endpoint;
use super::fault::End;
use super::queue::RxQueue;
use super::queue_set::{LARGEST_MTU, QueueSet};
use super::slot::Slot;
use crate::frame::{OffloadSet, ones};
use crate::port::device::{DeviceEvent, EventSender, PeerStatus};
use crate::sync::lock;
use crate::sys::sigbus::Alarm;

/// The pause between attempts to connect, and after an error in one.
const RETRY: Duration = Duration::from_millis(200);
/// Each loss of a link sweeps the table, so no peer may cause one more often than this.
const LEAST_DOWN_TIME: Duration = Duration::from_millis(50);

/// What the port's thread tells its device.
#[derive(Default)]
pub(super) struct Report {
    pub(super) mode: String,
    pub(super) peer: PeerStatus,
    /// At most one of each kind.
    pub(super) warnings: Vec<(&'static str, String)>,
}

/// What a device and its thread share beside the queues.
#[derive(Default)]
pub(super) struct Control {
    pub(super) report: Mutex<Report>,
    pub(super) is_stopping: AtomicBool,
}

pub(in crate::port) struct Session<R, T> {
    set: Arc<QueueSet<R, T>>,
    control: Arc<Control>,
    endpoint: Box<dyn Endpoint>,
    events: EventSender,
    alarm: Arc<Alarm>,
    /// The slots that have a queue, or will when a worker puts it back.
    rx_installed: u64,
    tx_installed: u64,
    is_up: bool,
    went_down: Option<Instant>,
}

/// Waits for the worker that has the queue, which is for at most a pass. A worker that has ended may keep
/// it, so a port that is being closed does not wait.
fn withdraw<Q>(
    slot: &Slot<Q>,
    installed: &mut u64,
    index: usize,
    control: &Control,
) -> Option<Box<Q>> {
    while *installed >> index & 1 != 0 {
        if let Some(queue) = slot.take() {
            *installed &= !(1 << index);
            return Some(queue);
        }
        if control.is_stopping.load(Ordering::Acquire) {
            break;
        }
        std::thread::sleep(Duration::from_micros(20));
    }
    None
}

/// Changing the queues. Each index is below [`MOST_QUEUES`](super::MOST_QUEUES).
impl<R: RxQueue, T> Session<R, T> {
    pub(super) fn new(
        set: Arc<QueueSet<R, T>>,
        control: Arc<Control>,
        endpoint: Box<dyn Endpoint>,
        events: EventSender,
    ) -> Session<R, T> {
        Session {
            alarm: Alarm::new(set.waker.clone()),
            set,
            control,
            endpoint,
            events,
            rx_installed: 0,
            tx_installed: 0,
            is_up: false,
            went_down: None,
        }
    }

    /// A worker polls the queue once at least, so frames that are there already need no signal.
    pub(in crate::port) fn install_rx(
        &mut self,
        index: usize,
        mut queue: Box<R>,
    ) -> Result<(), End> {
        // A port that is being closed may have failed to withdraw the last queue.
        if self.rx_installed >> index & 1 != 0 {
            return Err(End::Stopping);
        }
        let wakeups = &self.set.wakeups[self.set.receiver_of(index)];
        if let Some(descriptor) = queue.descriptor() {
            wakeups
                .poller
                .add_edge_triggered(descriptor)
                .map_err(|error| {
                    End::fault(format!("its descriptor cannot be watched: {error}"))
                })?;
        }
        queue.want_signals(false);
        self.set.rx[index].put(queue);
        self.rx_installed |= 1 << index;
        self.set.rx_enabled.fetch_or(1 << index, Ordering::Release);
        wakeups.waker.wake();
        Ok(())
    }

    /// When this returns, no frame borrows the queue's buffers.
    pub(in crate::port) fn withdraw_rx(&mut self, index: usize) -> Option<Box<R>> {
        self.set
            .rx_enabled
            .fetch_and(!(1 << index), Ordering::Release);
        let queue = withdraw(
            &self.set.rx[index],
            &mut self.rx_installed,
            index,
            &self.control,
        )?;
        if let Some(descriptor) = queue.descriptor() {
            self.set.wakeups[self.set.receiver_of(index)]
                .poller
                .remove(descriptor);
        }
        Some(queue)
    }

    pub(in crate::port) fn install_tx(&mut self, index: usize, queue: Box<T>) {
        if self.tx_installed >> index & 1 != 0 {
            return;
        }
        self.set.tx[index].put(queue);
        self.tx_installed |= 1 << index;
        self.set.tx_enabled.fetch_or(1 << index, Ordering::Release);
    }

    /// Frames for the queue wait in the backlogs until it is installed again or disabled.
    pub(in crate::port) fn withdraw_tx(&mut self, index: usize) -> Option<Box<T>> {
        withdraw(
            &self.set.tx[index],
            &mut self.tx_installed,
            index,
            &self.control,
        )
    }

    pub(in crate::port) fn disable_tx(&mut self, index: usize) {
        self.set
            .tx_enabled
            .fetch_and(!(1 << index), Ordering::Release);
    }

    pub(in crate::port) fn set_offloads(&self, offloads: OffloadSet) {
        self.set.offloads.store(offloads);
    }

    pub(in crate::port) fn set_mtu(&self, mtu: u32) {
        self.set.mtu.store(mtu, Ordering::Relaxed);
    }

    /// For the mappings of the peer's memory.
    pub(in crate::port) fn alarm(&self) -> &Arc<Alarm> {
        &self.alarm
    }

    /// `mode` says how the port works while its link is up.
    pub(in crate::port) fn set_link(&mut self, mode: Option<String>) {
        let was_up = std::mem::replace(&mut self.is_up, mode.is_some());
        lock(&self.control.report).mode = mode.unwrap_or_default();
        if self.is_up && !was_up {
            std::thread::sleep(self.went_down.map_or(Duration::ZERO, |since| {
                LEAST_DOWN_TIME.saturating_sub(since.elapsed())
            }));
            self.events.send(DeviceEvent::LinkUp);
        } else if was_up && !self.is_up {
            self.went_down = Some(Instant::now());
            self.events.send(DeviceEvent::LinkDown);
        }
    }

    pub(in crate::port) fn warn(&self, kind: &'static str, text: String) {
        let warnings = &mut lock(&self.control.report).warnings;
        warnings.retain(|(other, _)| *other != kind);
        warnings.push((kind, text));
    }

    /// Leaves the port as it is with no peer, and counts and logs any fault.
    pub(super) fn finish(&mut self, end: End) {
        self.set.tx_enabled.store(0, Ordering::Release);
        for index in ones(self.rx_installed | self.tx_installed) {
            drop((self.withdraw_rx(index), self.withdraw_tx(index)));
        }
        self.set.fault.store(None);
        self.alarm.take();
        self.set_offloads(OffloadSet::default());
        self.set_mtu(LARGEST_MTU);
        if let End::Fault(reason) = end {
            self.warn(
                "peer_fault",
                format!("the connection was closed, because {reason}"),
            );
            let peer = &mut lock(&self.control.report).peer;
            (peer.faults, peer.last_fault) = (peer.faults + 1, Some(reason));
        }
        self.set_link(None);
    }
}

/// Waiting.
impl<R: RxQueue, T> Session<R, T> {
    fn check(&self) -> Result<(), End> {
        if self.control.is_stopping.load(Ordering::Acquire) {
            Err(End::Stopping)
        } else if self.alarm.take() {
            Err(End::fault("it has shrunk the memory that it shared"))
        } else {
            self.set
                .fault
                .load()
                .map_or(Ok(()), |fault| Err(fault.into()))
        }
    }

    /// Returns which of the descriptors are ready. It may return early.
    fn poll(
        &self,
        descriptors: [Option<BorrowedFd<'_>>; 2],
        timeout: Duration,
    ) -> Result<[bool; 2], End> {
        let waker = self.set.waker.as_fd();
        let mut polled = [Some(waker), descriptors[0], descriptors[1]]
            .map(|descriptor| PollFd::from_borrowed_fd(descriptor.unwrap_or(waker), PollFlags::IN));
        self.check()?;
        let _ = poll(&mut polled, Timespec::try_from(timeout).ok().as_ref());
        if !polled[0].revents().is_empty() {
            self.set.waker.reset();
        }
        self.check()?;
        Ok([0, 1]
            .map(|index| descriptors[index].is_some() && !polled[index + 1].revents().is_empty()))
    }

    /// Waits at most `timeout` for `connection` to be readable, and returns whether it is.
    pub(in crate::port) fn wait(
        &mut self,
        connection: Option<BorrowedFd<'_>>,
        timeout: Duration,
    ) -> Result<bool, End> {
        let [is_readable, has_caller] =
            self.poll([connection, self.endpoint.descriptor()], timeout)?;
        // A peer that restarts can call before a worker has read the end of its last connection.
        if has_caller && !is_readable && !self.poll([connection, None], RETRY)?[0] {
            while let Ok(Some(caller)) = self.connect() {
                self.endpoint.turn_away(caller);
                self.warn(
                    "second_peer",
                    "a second peer was turned away; give each its own port".to_owned(),
                );
                self.check()?;
            }
        }
        Ok(is_readable)
    }

    fn connect(&mut self) -> io::Result<Option<OwnedFd>> {
        let caller = self.endpoint.connect();
        caller.inspect_err(|error| self.warn("connect", format!("no connection was made: {error}")))
    }

    /// Waits for the next peer. `None` once the port is being closed.
    pub(super) fn accept(&mut self) -> Option<OwnedFd> {
        loop {
            let caller = match self.connect() {
                Ok(Some(connection)) => {
                    lock(&self.control.report).peer.connections += 1;
                    return Some(connection);
                }
                Ok(None) => self.endpoint.descriptor(),
                Err(_) => None,
            };
            self.poll([caller, None], caller.map_or(RETRY, |_| Duration::MAX))
                .ok()?;
        }
    }

    /// Keeps a peer that fails at once from making this thread spin. Returns false once the port is being closed.
    pub(super) fn pause(&self) -> bool {
        let timeout = if self.endpoint.descriptor().is_some() {
            Duration::from_millis(5)
        } else {
            RETRY
        };
        self.poll([None, None], timeout).is_ok()
    }
}
