//! The two halves of a port that workers call.
//!
//! They are separate so that a batch can stay where it was received while any port transmits it.

use std::error::Error;
use std::os::fd::BorrowedFd;

use super::counters::{Loss, PortCounters};
use crate::capture::{ReadError, WriteError};
use crate::frame::{Batch, Frame, FrameSet, Nanos};

/// A receive queue. One worker owns it, so its methods must not block or call the switch, and should
/// not allocate.
pub trait Receive: Send {
    /// Fills the empty `batch` with frames, which stay valid until the next call. Frames that have no
    /// time of their own get `now`.
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError>;

    /// Called when the frames of the last batch have been sent, so that their buffers can go back early.
    fn release(&mut self) {}

    /// Called before the worker starts to wait on the descriptor. A queue that has told its sender not to
    /// signal asks for that again here. While it returns false, it goes on being polled.
    fn prepare_to_wait(&mut self, _now: Nanos) -> bool {
        true
    }

    /// A descriptor that is readable while the queue has frames. A queue that has been
    /// [`RxStatus::Waiting`] for a moment is not called again until then. Without a descriptor it is
    /// called every millisecond.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// One worker's way out through one port. Its methods must not block or call the switch, and should
/// not allocate.
pub trait Transmit: Send {
    /// Sends, in order, the frames in `selection`, and counts each as sent or lost.
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError>;

    /// Pushes out whatever is still buffered, without waiting. Returns whether that was all.
    fn flush(&mut self, _counters: &mut PortCounters) -> Result<bool, PortError> {
        Ok(true)
    }

    /// Whether frames are waiting for room. The worker then calls [`Transmit::flush`] on every pass, and
    /// not just every millisecond.
    fn has_backlog(&self) -> bool {
        false
    }

    /// Counts the frames that are still waiting as lost, since the sender is about to be dropped.
    fn discard_backlog(&mut self, _counters: &mut PortCounters) {}

    /// Roughly how much has been accepted and is still queued for the link.
    fn unsent_bytes(&self) -> usize {
        0
    }
}

/// What a receive queue expects to have after the batch that it just filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RxStatus {
    /// More frames may be there already.
    More,
    /// The queue is empty.
    Waiting,
    /// The queue has nothing before this time.
    Until(Nanos),
    /// The queue will have nothing ever again.
    Finished,
}

impl RxStatus {
    /// The status of a queue that has put all it could in `batch`.
    #[inline]
    pub fn after(batch: &Batch<'_>) -> RxStatus {
        if batch.is_empty() {
            RxStatus::Waiting
        } else {
            RxStatus::More
        }
    }
}

/// A fault that stops the whole switch. A frame that cannot be sent is a [`Loss`] instead.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct PortError(Box<dyn Error + Send + Sync>);

impl PortError {
    /// Wraps an error or a message.
    pub fn new(cause: impl Into<Box<dyn Error + Send + Sync>>) -> PortError {
        PortError(cause.into())
    }
}

impl From<ReadError> for PortError {
    fn from(error: ReadError) -> PortError {
        PortError::new(error)
    }
}

impl From<WriteError> for PortError {
    fn from(error: WriteError) -> PortError {
        PortError::new(error)
    }
}

/// The sender of a port whose device is closed.
pub(crate) struct Detached;

impl Transmit for Detached {
    fn transmit(
        &mut self,
        _: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        counters.count_lost(Loss::LinkDown, selection.len());
        Ok(())
    }
}
