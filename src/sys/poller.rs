//! Finding the readable ones among many descriptors, at a cost that the others do not add to.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, poll};

use super::waker::timespec;

/// The most descriptors reported by one call. The kernel reports the others first in the next.
const AT_ONCE: usize = 64;

/// An epoll set. It is itself readable while it has something to report.
pub(crate) struct Poller(OwnedFd);

/// A descriptor that needs attention.
pub(crate) struct Ready {
    pub(crate) token: u64,
    /// A socket with an error stays ready until that has been read.
    pub(crate) has_error: bool,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Poller> {
        Ok(Poller(epoll::create(CreateFlags::CLOEXEC)?))
    }

    pub(crate) fn add(&self, descriptor: BorrowedFd<'_>, token: u64) -> io::Result<()> {
        Ok(epoll::add(
            &self.0,
            descriptor,
            EventData::new_u64(token),
            EventFlags::IN,
        )?)
    }

    /// Each signal is reported once, whether or not anybody reads the descriptor.
    pub(crate) fn add_edge_triggered(&self, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        Ok(epoll::add(
            &self.0,
            descriptor,
            EventData::new_u64(0),
            EventFlags::IN | EventFlags::ET,
        )?)
    }

    pub(crate) fn remove(&self, descriptor: BorrowedFd<'_>) {
        // This fails only for a descriptor that is not in the set.
        let _ = epoll::delete(&self.0, descriptor);
    }

    /// Gives `each` the descriptors that are ready, first waiting up to `timeout` if there is none.
    /// It may return up to a millisecond early.
    pub(crate) fn wait(&self, timeout: Duration, mut each: impl FnMut(Ready)) {
        // epoll_wait counts whole milliseconds, and its finer successor needs Linux 5.11.
        let left = Duration::from_millis(timeout.as_millis().try_into().unwrap_or(u64::MAX));
        if left.is_zero() && !timeout.is_zero() {
            let _ = poll(
                &mut [PollFd::new(&self.0, PollFlags::IN)],
                Some(&timespec(timeout)),
            );
        }
        let mut events = [const { MaybeUninit::uninit() }; AT_ONCE];
        // A signal only ends the wait early.
        if let Ok((events, _)) = epoll::wait(&self.0, &mut events, Some(&timespec(left))) {
            for event in events {
                let flags = event.flags;
                each(Ready {
                    token: event.data.u64(),
                    has_error: flags.contains(EventFlags::ERR),
                });
            }
        }
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
