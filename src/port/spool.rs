//! A capture file that a live worker can write to: a ring, and a thread that empties it.
//!
//! Frames that do not fit are left out and counted, so a slow disk never slows forwarding.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rtrb::{Consumer, Producer, RingBuffer};
use tracing::warn;

use super::counters::PortCounters;
use super::queues::{PortError, Transmit};
use crate::capture::{MAX_FRAME, WriteError, Writer, writer};
use crate::frame::{Frame, FrameSet};
use crate::sys::ServiceThread;

/// Each worker's ring holds 6 ms at 10 Gbit/s.
const RING_BYTES: usize = 8 << 20;
const PAUSE: Duration = Duration::from_millis(2);

/// A worker's end of a ring of pcap records.
pub(crate) struct RecordRing {
    ring: Producer<u8>,
    /// A record is put together here, so that the reader never sees half of one.
    record: Vec<u8>,
    missed: Arc<AtomicU64>,
}

impl RecordRing {
    pub(crate) fn new(missed: &Arc<AtomicU64>) -> (RecordRing, Consumer<u8>) {
        let (ring, reader) = RingBuffer::new(RING_BYTES);
        (
            RecordRing {
                ring,
                record: Vec::with_capacity(MAX_FRAME as usize + 16),
                missed: missed.clone(),
            },
            reader,
        )
    }

    pub(crate) fn keep(&mut self, frame: &Frame<'_>) {
        self.record.clear();
        writer::encode(&mut self.record, frame.time, frame.wire_len, frame.data);
        if self.ring.push_entire_slice(&self.record).is_err() {
            self.missed.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Transmit for RecordRing {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        _: &mut PortCounters,
    ) -> Result<(), PortError> {
        selection.of(frames).for_each(|frame| self.keep(frame));
        Ok(())
    }
}

/// The thread that writes the file. Dropping this writes out what the rings hold.
pub(crate) struct Spool {
    pub(crate) missed: Arc<AtomicU64>,
    _thread: ServiceThread,
}

/// Returns whether any ring had records.
fn empty_into(file: &Writer, rings: &mut [Consumer<u8>]) -> Result<bool, WriteError> {
    let mut any = false;
    for ring in rings.iter_mut().filter(|ring| !ring.is_empty()) {
        if let Ok(records) = ring.read_chunk(ring.slots()) {
            file.append(records.as_slices().0)?;
            file.append(records.as_slices().1)?;
            records.commit_all();
            any = true;
        }
    }
    Ok(any)
}

impl Spool {
    /// Also returns a ring for each worker. An error in writing is logged, and ends the thread.
    pub(crate) fn start(
        file: Writer,
        workers: usize,
        worker_cores: &[usize],
    ) -> std::io::Result<(Spool, Vec<RecordRing>)> {
        let missed = Arc::default();
        let (rings, mut readers): (_, Vec<_>) =
            (0..workers).map(|_| RecordRing::new(&missed)).unzip();
        let thread = ServiceThread::spawn("mirror", worker_cores, move |control| {
            let (mut pause, mut running) = (PAUSE, true);
            while running {
                running = control.sleep(None, pause);
                match empty_into(&file, &mut readers) {
                    Ok(busy) => pause = if busy { Duration::ZERO } else { PAUSE },
                    Err(error) => return warn!("{error}"),
                }
            }
        })?;
        Ok((
            Spool {
                missed,
                _thread: thread,
            },
            rings,
        ))
    }
}
