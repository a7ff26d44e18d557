//! Waking a thread that sleeps on descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

/// A descriptor that is readable from [`Waker::wake`] until [`Waker::reset`].
#[derive(Debug)]
pub(crate) struct Waker(OwnedFd);

impl Waker {
    pub(crate) fn new() -> io::Result<Waker> {
        Ok(Waker(eventfd(
            0,
            EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK,
        )?))
    }

    pub(crate) fn wake(&self) {
        // This fails only when the counter is full, and then the descriptor is readable already.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub(crate) fn reset(&self) {
        // This fails only when there has been no wake.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }

    /// Sleeps until a wake, which it resets, until `other` is readable, or for at most `timeout`.
    pub(crate) fn wait(&self, other: Option<BorrowedFd<'_>>, timeout: Duration) {
        let mut descriptors = [self.as_fd(), other.unwrap_or(self.as_fd())]
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        // A signal only ends the wait early.
        let _ = poll(&mut descriptors, Some(&timespec(timeout)));
        if !descriptors[0].revents().is_empty() {
            self.reset();
        }
    }
}

/// At most an hour, since the kernel refuses a timeout that overflows its clock.
pub(super) fn timespec(timeout: Duration) -> Timespec {
    Timespec::try_from(timeout.min(Duration::from_secs(3600))).unwrap_or_default()
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
