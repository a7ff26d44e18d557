//! A capture file that a live worker can write to: a ring, and a thread that empties it.
//!
//! Frames that do not fit are left out and counted, so a slow disk never slows forwarding.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rtrb::{Consumer, Producer, RingBuffer};

use super::{PortCounters, PortError, Transmit, selected};
use crate::capture::{MAX_FRAME, WriteError, Writer, writer};
use crate::frame::Frame;

/// For each worker: 6 ms at 10 Gbit/s.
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
        selection: u64,
        _: &mut PortCounters,
    ) -> Result<(), PortError> {
        selected(frames, selection).for_each(|frame| self.keep(frame));
        Ok(())
    }
}

/// The thread. Dropping this writes out what the rings hold.
pub(crate) struct Spool {
    pub(crate) missed: Arc<AtomicU64>,
    quit: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

fn empty_into(
    file: &Writer,
    rings: &mut [Consumer<u8>],
    quit: &AtomicBool,
) -> Result<(), WriteError> {
    loop {
        let (last, mut idle) = (quit.load(Ordering::Acquire), true);
        for ring in rings.iter_mut().filter(|ring| !ring.is_empty()) {
            if let Ok(records) = ring.read_chunk(ring.slots()) {
                file.append(records.as_slices().0)?;
                file.append(records.as_slices().1)?;
                records.commit_all();
                idle = false;
            }
        }
        if last {
            return Ok(());
        }
        if idle {
            thread::sleep(PAUSE);
        }
    }
}

impl Spool {
    /// Also gives a ring for each worker. `failed` hears of the error that ends the writing.
    pub(crate) fn start(
        file: Writer,
        workers: usize,
        failed: fn(WriteError),
    ) -> std::io::Result<(Spool, Vec<RecordRing>)> {
        let (missed, quit) = (Arc::default(), Arc::<AtomicBool>::default());
        let (rings, mut readers): (_, Vec<_>) =
            (0..workers).map(|_| RecordRing::new(&missed)).unzip();
        let flag = quit.clone();
        let write = move || empty_into(&file, &mut readers, &flag).unwrap_or_else(failed);
        let thread = Some(
            thread::Builder::new()
                .name("mirror".to_owned())
                .spawn(write)?,
        );
        Ok((
            Spool {
                missed,
                quit,
                thread,
            },
            rings,
        ))
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.quit.store(true, Ordering::Release);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
