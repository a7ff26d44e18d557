//! Sleeping on many descriptors without allocating.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

pub(crate) struct Poller(Vec<libc::pollfd>);

impl Poller {
    pub(crate) fn with_capacity(descriptors: usize) -> Poller {
        Poller(Vec::with_capacity(descriptors))
    }

    /// Sleeps until a descriptor or `waker` is readable, a signal comes or `timeout` has passed.
    /// Says whether the waker rang.
    pub(crate) fn wait<'a>(
        &mut self,
        descriptors: impl Iterator<Item = BorrowedFd<'a>>,
        waker: BorrowedFd<'a>,
        timeout: Duration,
    ) -> bool {
        self.0.clear();
        self.0
            .extend(descriptors.chain([waker]).map(|descriptor| libc::pollfd {
                fd: descriptor.as_raw_fd(),
                events: libc::POLLIN,
                revents: 0,
            }));
        let timeout = libc::timespec {
            tv_sec: timeout.as_secs().min(3600) as _,
            tv_nsec: timeout.subsec_nanos() as _,
        };
        // SAFETY: the array is as long as stated, and it and the timeout outlive the call.
        unsafe {
            libc::ppoll(
                self.0.as_mut_ptr(),
                self.0.len() as _,
                &timeout,
                std::ptr::null(),
            )
        };
        for failed in self
            .0
            .iter()
            .filter(|entry| entry.revents & libc::POLLERR != 0)
        {
            // SAFETY: the descriptor is borrowed for `'a`, which outlasts this call.
            let descriptor = unsafe { BorrowedFd::borrow_raw(failed.fd) };
            // A socket whose interface went down is always ready until its error has been read.
            let _ = rustix::net::sockopt::socket_error(descriptor);
        }
        self.0.last().is_some_and(|waker| waker.revents != 0)
    }
}
