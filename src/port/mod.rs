//! Where frames come from and go to. Nothing here knows how they are switched.
//!
//! Every kind of port offers the same two halves, each called once a batch. They are separate so
//! that a batch can stay where it was received while it is transmitted, by any port.

mod block;
mod counters;
pub(crate) mod fan_out;
pub(crate) mod file;
pub(crate) mod live;
pub(crate) mod pace;
pub(crate) mod replay;
pub(crate) mod spool;

use std::os::fd::BorrowedFd;

pub(crate) use counters::{Loss, PortCounters};

use crate::capture::{ReadError, WriteError};
use crate::frame::{Batch, Frame, Nanos, ones};

/// A source of frames, for one port or several, that belongs to one worker.
pub(crate) trait Receive: Send {
    /// Fills the empty `batch` with frames, which stay valid until the next call. Frames that
    /// have no time of their own get `now`.
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError>;

    /// What becomes readable when a source that is [`RxStatus::Waiting`] has frames again.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Adds what the source has to say about its input.
    fn add_notes(&self, _notes: &mut Notes) {}
}

/// One worker's way out through one port.
pub(crate) trait Transmit: Send {
    /// Sends, in order, the frames whose bits are set in `selection`, and counts them.
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: u64,
        counters: &mut PortCounters,
    ) -> Result<(), PortError>;

    /// Pushes out whatever is still buffered, without waiting; says whether that was all.
    fn flush(&mut self, _counters: &mut PortCounters) -> Result<bool, PortError> {
        Ok(true)
    }

    /// Roughly how much has been accepted and is still queued for the link.
    fn unsent_bytes(&self) -> usize {
        0
    }
}

/// What a source expects to give after the batch that it just filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RxStatus {
    More,
    Waiting,
    /// Nothing before this time.
    Until(Nanos),
    Finished,
}

impl RxStatus {
    /// Of a source that gave all it had.
    fn after(batch: &Batch<'_>) -> RxStatus {
        if batch.is_empty() {
            RxStatus::Waiting
        } else {
            RxStatus::More
        }
    }
}

/// A fault that ends the run.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PortError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error("{0}")]
    Other(String),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Notes {
    /// Packets in a capture that were not Ethernet.
    pub(crate) not_ethernet: u64,
    pub(crate) warnings: Vec<String>,
    /// What makes a run that has finished count as failed.
    pub(crate) fault: Option<String>,
}

#[inline(always)]
pub(crate) fn selected<'a, 'data>(
    frames: &'a [Frame<'data>],
    selection: u64,
) -> impl Iterator<Item = &'a Frame<'data>> {
    ones(selection).map_while(|i| frames.get(i))
}
