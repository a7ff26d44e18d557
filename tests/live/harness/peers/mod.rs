//! The far ends of ports with a peer, written from the specifications and sharing no code with the switch.

mod memif;
mod memory;
mod sockets;
pub mod vhost;
mod virtqueue;

use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

pub use self::memif::MemifClient;
pub use self::memory::{CANARY, Memory};
pub use self::sockets::{DgramPeer, StreamPeer};
pub use self::vhost::FrontEnd;
use super::frames::Frame;
use super::{PATIENCE, Wire};

/// Something that sends frames to one port, and receives that port's.
pub trait Link {
    fn put(&mut self, frame: &[u8]);

    fn get_within(&mut self, time: Duration) -> Option<Frame>;

    #[track_caller]
    fn get(&mut self) -> Frame {
        self.get_within(PATIENCE).expect("no frame came")
    }
}

impl Link for Wire {
    fn put(&mut self, frame: &[u8]) {
        self.send(frame);
    }

    fn get_within(&mut self, time: Duration) -> Option<Frame> {
        Some(self.receive_within(time)?.0)
    }
}

/// Checks that the next frames are these, byte for byte.
#[track_caller]
pub fn assert_gets(link: &mut dyn Link, frames: &[Frame]) {
    let brief = |frame: &[u8]| format!("{} bytes, {:02x?}", frame.len(), &frame[..22]);
    for wanted in frames {
        let Some(got) = link.get_within(PATIENCE) else {
            panic!("never came: {}", brief(wanted));
        };
        let (wanted_text, got_text) = (brief(wanted), brief(&got));
        assert!(got == *wanted, "wanted {wanted_text}\nbut got {got_text}");
    }
}

/// Checks that `frames` reach each of `to` byte for byte, once and in order.
#[track_caller]
pub fn assert_passes(from: &mut dyn Link, to: &mut [&mut dyn Link], frames: &[Frame]) {
    // Few enough are under way at once that no queue overflows.
    for window in frames.chunks(8) {
        window.iter().for_each(|frame| from.put(frame));
        for link in to.iter_mut() {
            assert_gets(*link, window);
        }
    }
    for link in to {
        assert_eq!(link.get_within(Duration::ZERO), None, "one frame too many");
    }
}

fn is_readable(descriptor: impl AsFd, time: Duration) -> bool {
    let mut waiting = [PollFd::new(&descriptor, PollFlags::IN)];
    let time = Timespec::try_from(time).unwrap();
    rustix::io::retry_on_intr(|| poll(&mut waiting, Some(&time))).unwrap() > 0
}

/// Looks again only after a signal, so that a signal which the switch owes and omits fails the test.
fn on_signal<T>(event: &OwnedFd, time: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let end = Instant::now() + time;
    loop {
        if let Some(found) = look() {
            return Some(found);
        }
        if !is_readable(event, end.saturating_duration_since(Instant::now())) {
            return None;
        }
        rustix::io::read(event, &mut [0; 8]).unwrap();
    }
}

pub fn event() -> OwnedFd {
    eventfd(0, EventfdFlags::CLOEXEC).unwrap()
}

pub fn signal(event: &OwnedFd) {
    rustix::io::write(event, &1u64.to_ne_bytes()).unwrap();
}

/// A socket that the switch has closed is no error, since it may have had good reason.
pub fn send_with(socket: impl AsFd, bytes: &[u8], descriptors: &[BorrowedFd<'_>]) {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(32))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    assert!(descriptors.is_empty() || control.push(SendAncillaryMessage::ScmRights(descriptors)));
    let flags = SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
    let _ = sendmsg(socket, &[IoSlice::new(bytes)], &mut control, flags);
}
