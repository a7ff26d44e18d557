//! Event descriptors that are shared with a peer.
//!
//! The peer can fill the counter and clear `O_NONBLOCK`, after which a write would wait for ever. So
//! they are signalled through the kernel's asynchronous I/O, whose completions saturate the counter.
//! They are never read, and are watched edge-triggered.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use super::socket::checked;

const IOCB_CMD_POLL: u16 = 5;
const IOCB_FLAG_RESFD: u32 = 1;
/// The completions that may pile up before a signal has to collect them.
const COMPLETIONS: usize = 128;

/// `struct iocb` of `linux/aio_abi.h`.
#[derive(Default)]
#[repr(C)]
struct Request {
    unused_first: [u64; 2],
    opcode: u16,
    priority: i16,
    descriptor: u32,
    events: u64,
    unused: [u64; 3],
    flags: u32,
    signalled: u32,
}

/// A context in which every request completes at once.
struct Completer {
    context: libc::c_ulong,
    always_writable: OwnedFd,
}

/// `None` if the kernel has no asynchronous I/O for this process.
static COMPLETER: LazyLock<Option<Completer>> = LazyLock::new(|| {
    let mut completer = Completer {
        context: 0,
        always_writable: eventfd(0, EventfdFlags::CLOEXEC).ok()?,
    };
    // SAFETY: the kernel writes one context number.
    checked(unsafe { libc::syscall(libc::SYS_io_setup, COMPLETIONS, &raw mut completer.context) })
        .ok()?;
    completer.submit(completer.always_writable.as_fd()).ok()?;
    Some(completer)
});

impl Completer {
    fn submit(&self, signalled: BorrowedFd<'_>) -> io::Result<()> {
        let mut request = Request {
            opcode: IOCB_CMD_POLL,
            descriptor: self.always_writable.as_raw_fd() as u32,
            events: libc::POLLOUT as u64,
            flags: IOCB_FLAG_RESFD,
            signalled: signalled.as_raw_fd() as u32,
            ..Request::default()
        };
        let requests = [&raw mut request];
        // SAFETY: the kernel uses the one request only during the call, and it names no buffer.
        checked(unsafe {
            libc::syscall(libc::SYS_io_submit, self.context, 1usize, requests.as_ptr())
        })
        .map(drop)
    }

    fn collect(&self) {
        let (mut events, no_wait) = (
            MaybeUninit::<[[u64; 4]; COMPLETIONS]>::uninit(),
            Timespec::default(),
        );
        // SAFETY: `events` has room for that many of `struct io_event`, and the timeout is only read.
        unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                self.context,
                0usize,
                COMPLETIONS,
                events.as_mut_ptr(),
                &raw const no_wait,
            )
        };
    }
}

pub(crate) struct Eventfd {
    descriptor: OwnedFd,
    completer: Option<&'static Completer>,
}

fn description(descriptor: BorrowedFd<'_>) -> io::Result<String> {
    std::fs::read_to_string(format!("/proc/self/fdinfo/{}", descriptor.as_raw_fd()))
}

impl Eventfd {
    pub(crate) fn new() -> io::Result<Eventfd> {
        Ok(Eventfd {
            descriptor: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            completer: COMPLETER.as_ref(),
        })
    }

    /// `None` if the peer has sent some other kind of descriptor.
    pub(crate) fn from_peer(descriptor: OwnedFd) -> Option<Eventfd> {
        let is_other =
            description(descriptor.as_fd()).is_ok_and(|text| !text.contains("eventfd-count:"));
        (!is_other).then(|| Eventfd {
            descriptor,
            completer: COMPLETER.as_ref(),
        })
    }

    /// The sum of the signals that nobody has read, if `/proc` tells.
    pub(crate) fn count(&self) -> Option<u64> {
        let text = description(self.as_fd()).ok()?;
        u64::from_str_radix(
            text.split_once("eventfd-count:")?
                .1
                .split_whitespace()
                .next()?,
            16,
        )
        .ok()
    }

    /// Never waits, unless asynchronous I/O is missing and the peer wins a race with the check for room.
    pub(crate) fn signal(&self) {
        if let Some(completer) = self.completer {
            for _ in 0..4 {
                if completer.submit(self.as_fd()).is_ok() {
                    return;
                }
                completer.collect();
            }
        } else if poll(
            &mut [PollFd::new(self, PollFlags::OUT)],
            Some(&Timespec::default()),
        ) == Ok(1)
        {
            let _ = rustix::io::write(self, &1u64.to_ne_bytes());
        }
    }
}

impl AsFd for Eventfd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_signal_arrives_and_a_full_blocking_counter_holds_up_none() {
        let event = Eventfd::from_peer(eventfd(0, EventfdFlags::empty()).unwrap()).unwrap();
        (0..5000).for_each(|_| event.signal());
        assert_eq!(event.count(), Some(5000));
        rustix::io::write(&event, &(u64::MAX - 5001).to_ne_bytes()).unwrap();
        event.signal();
        assert!(event.count() >= Some(u64::MAX - 1));
        assert!(Eventfd::from_peer(tempfile::tempfile().unwrap().into()).is_none());
    }
}
