//! Seeing the frames that a worker switches: for traces, captures and reports.

use crate::bridge::Forwarder;
use crate::frame::{Frame, FrameSet, PortId};
use crate::port::PortError;

/// It runs on one worker, and is shown frames after they have been transmitted.
pub(crate) trait Observer: Send {
    /// `forwarder` holds the verdicts on `frames`.
    fn switched(&mut self, frames: &[Frame<'_>], forwarder: &Forwarder) -> Result<(), PortError>;

    /// The frames in `selection` were handed to the first of `ports`. The second is its bond, or else the same.
    fn sent(&mut self, _ports: [PortId; 2], _frames: &[Frame<'_>], _selection: FrameSet) {}
}
