//! One direction of one connection, as a worker uses it. A fault ends the connection.

use std::os::fd::BorrowedFd;

use super::fault::Fault;
use super::intake::Intake;
use crate::frame::{Frame, FrameSet};
use crate::port::counters::PortCounters;

pub(in crate::port) trait RxQueue: Send + 'static {
    /// Whether [`RxQueue::take`] has anything to do.
    fn poll(&mut self) -> Result<bool, Fault>;

    /// Gives `intake` up to a batch of frames.
    fn take<'a>(&'a mut self, intake: &mut Intake<'a, '_>) -> Result<(), Fault>;

    /// Returns the buffers of the frames last taken to the peer.
    fn release(&mut self) {}

    /// Tells the peer whether to signal the descriptor when it adds frames.
    fn want_signals(&mut self, _wanted: bool) {}

    /// The descriptor, which is watched edge-triggered. Without one, the queue is polled all the time.
    fn descriptor(&self) -> Option<BorrowedFd<'_>>;
}

pub(in crate::port) trait TxQueue: Send + 'static {
    /// Takes frames out of `pending`, in order, and counts each as sent or lost. Those that find no room
    /// stay. Returns false if it holds bytes of its own that a later call must push out.
    fn send(
        &mut self,
        frames: &[Frame<'_>],
        pending: &mut FrameSet,
        counters: &mut PortCounters,
    ) -> Result<bool, Fault>;
}
