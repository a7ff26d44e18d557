//! Recording a port for a client. Workers copy frames into rings, and leave out what does not fit.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use rtrb::Consumer;

use super::listener::{has_hung_up, send_line};
use super::protocol::{Chunk, Direction};
use crate::bridge::Forwarder;
use crate::frame::{Frame, FrameSet, PortId};
use crate::port::PortError;
use crate::port::spool::RecordRing;
use crate::switch::{Error, Handle, ObserverId};
use crate::telemetry::Observer;

const MOST_CAPTURES: usize = 4;

struct Recorder {
    port: Option<PortId>,
    direction: Direction,
    ring: RecordRing,
}

impl Observer for Recorder {
    fn switched(&mut self, frames: &[Frame<'_>], forwarder: &Forwarder) -> Result<(), PortError> {
        if self.direction != Direction::Out {
            let is_own = |port| {
                [port, forwarder.egress().logical(port)]
                    .map(Some)
                    .contains(&self.port)
            };
            for frame in frames.iter().filter(|frame| is_own(frame.ingress)) {
                self.ring.keep(frame);
            }
        }
        Ok(())
    }

    fn sent(&mut self, ports: [PortId; 2], frames: &[Frame<'_>], selection: FrameSet) {
        if ports.map(Some).contains(&self.port) && self.direction != Direction::In {
            for frame in selection.of(frames) {
                self.ring.keep(frame);
            }
        }
    }
}

/// Counts the captures that are running.
#[derive(Default)]
pub(super) struct Captures(AtomicUsize);

/// A capture in progress, which ends when this is dropped.
pub(super) struct Capture<'a> {
    observers: Option<ObserverId>,
    rings: Vec<Consumer<u8>>,
    missed: Arc<AtomicU64>,
    switch: &'a Handle,
    all: &'a Captures,
}

impl Captures {
    pub(super) fn start<'a>(
        &'a self,
        switch: &'a Handle,
        port: &str,
        direction: Direction,
    ) -> Result<Capture<'a>, Error> {
        let one_more = |running| (running < MOST_CAPTURES).then_some(running + 1);
        self.0
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, one_more)
            .map_err(|_| {
                Error::new(format!(
                    "{MOST_CAPTURES} captures are running, which is the limit; end one first"
                ))
            })?;
        let mut capture = Capture {
            observers: None,
            rings: Vec::new(),
            missed: Arc::default(),
            switch,
            all: self,
        };
        capture.observers = Some(switch.observe(Some(port), |port| {
            let (ring, reader) = RecordRing::new(&capture.missed);
            capture.rings.push(reader);
            Box::new(Recorder {
                port,
                direction,
                ring,
            })
        })?);
        Ok(capture)
    }
}

impl Capture<'_> {
    /// Sends records until the client goes, or the port does.
    pub(super) fn stream(mut self, mut client: &UnixStream) -> io::Result<()> {
        // A reader may pause for as long as it likes, and misses frames meanwhile.
        client.set_write_timeout(None)?;
        loop {
            let (ended, mut idle) = (self.rings.iter().all(Consumer::is_abandoned), true);
            // This pairs with the release of each ring, so that what came before it is seen.
            std::sync::atomic::fence(Ordering::Acquire);
            for ring in &mut self.rings {
                let chunk = Chunk {
                    bytes: ring.slots(),
                    missed: self.missed.swap(0, Ordering::Relaxed),
                };
                if (chunk.bytes > 0 || chunk.missed > 0)
                    && let Ok(records) = ring.read_chunk(chunk.bytes)
                {
                    send_line(client, &chunk)?;
                    client.write_all(records.as_slices().0)?;
                    client.write_all(records.as_slices().1)?;
                    records.commit_all();
                    idle = false;
                }
            }
            if ended || idle && has_hung_up(client) {
                return Ok(());
            }
        }
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        if let Some(observers) = self.observers {
            self.switch.stop_observing(observers);
        }
        self.all.0.fetch_sub(1, Ordering::AcqRel);
    }
}
