//! The ports of a replay, which send into a capture file or nowhere, and have no receive queue.

use std::path::PathBuf;

use super::counters::PortCounters;
use super::device::{Device, DeviceInfo, OpenError, OpenParams, Queues};
use super::queues::{PortError, Transmit};
use crate::capture::{Format, Writer};
use crate::frame::{Frame, FrameSet};

/// Opening it replaces the file. With no path, frames are only counted.
pub(crate) struct FileDevice(pub(crate) Option<PathBuf>, pub(crate) Format);

impl Device for FileDevice {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let writer = self
            .0
            .as_deref()
            .map(|path| Writer::create_as(path, self.1))
            .transpose()
            .map_err(OpenError::new)?;
        let sender = |_| match &writer {
            Some(writer) => Box::new(writer.share()) as Box<dyn Transmit>,
            None => Box::new(Discard),
        };
        Ok(Queues::with_offloads(
            Vec::new(),
            (0..params.workers).map(sender).collect(),
        ))
    }

    fn info(&self) -> DeviceInfo {
        DeviceInfo::new("file")
    }
}

impl Transmit for Writer {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        for frame in selection.of(frames) {
            self.write(frame.time, frame.wire_len, frame.data)?;
            counters.count_sent(frame);
        }
        Ok(())
    }

    fn flush(&mut self, _: &mut PortCounters) -> Result<bool, PortError> {
        Writer::flush(self)?;
        Ok(true)
    }
}

/// A sender that only counts.
pub(crate) struct Discard;

impl Transmit for Discard {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        // A local copy stays in registers.
        let mut sent = *counters;
        for frame in selection.of(frames) {
            sent.count_sent(frame);
        }
        *counters = sent;
        Ok(())
    }
}
