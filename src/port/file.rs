//! The ways out of a replay: into a capture file, or nowhere.

use super::{PortCounters, PortError, Transmit, selected};
use crate::capture::Writer;
use crate::frame::Frame;

impl Transmit for Writer {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: u64,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        for frame in selected(frames, selection) {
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

/// Counts frames and keeps none.
pub(crate) struct Discard;

impl Transmit for Discard {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: u64,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        let mut sent = *counters;
        selected(frames, selection).for_each(|frame| sent.count_sent(frame));
        *counters = sent;
        Ok(())
    }
}
