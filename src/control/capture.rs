//! Recording a port for a client. Workers copy frames into rings, and leave out what does not fit.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rtrb::Consumer;

use super::listener::{has_hung_up, send_line};
use super::ports::State;
use super::protocol::{Chunk, Direction};
use super::{Result, Switch, refused};
use crate::bridge::Forwarder;
use crate::engine::{Observer, Watch};
use crate::frame::{Frame, PortId};
use crate::port::spool::RecordRing;
use crate::port::{PortError, selected};

const MOST_CAPTURES: usize = 4;

struct Recorder {
    port: PortId,
    direction: Direction,
    ring: RecordRing,
}

impl Observer for Recorder {
    fn switched(
        &mut self,
        frames: &[Frame<'_>],
        _: &Forwarder,
    ) -> std::result::Result<(), PortError> {
        let port = self.port;
        if self.direction != Direction::Out {
            frames
                .iter()
                .filter(|frame| frame.ingress == port)
                .for_each(|frame| self.ring.keep(frame));
        }
        Ok(())
    }

    fn sent(&mut self, port: PortId, frames: &[Frame<'_>], selection: u64) {
        if port == self.port && self.direction != Direction::In {
            selected(frames, selection).for_each(|frame| self.ring.keep(frame));
        }
    }
}

/// A capture in progress, which ends when this is dropped.
pub(super) struct Capture<'a> {
    switch: &'a Switch,
    number: u64,
    rings: Vec<Consumer<u8>>,
    missed: Arc<AtomicU64>,
}

impl Switch {
    pub(super) fn capture(&self, port: &str, direction: Direction) -> Result<Capture<'_>> {
        static STARTED: AtomicU64 = AtomicU64::new(1);
        let mut state = self.state();
        let port = state.find(port)?;
        if state.captures.len() == MOST_CAPTURES {
            return Err(refused(format!(
                "{MOST_CAPTURES} captures are running, which is the limit; end one first"
            )));
        }
        let (number, missed) = (
            STARTED.fetch_add(1, Ordering::Relaxed),
            Arc::<AtomicU64>::default(),
        );
        state.captures.push((number, port));
        let start = |worker| {
            let (ring, reader) = RecordRing::new(&missed);
            let observer = Box::new(Recorder {
                port,
                direction,
                ring,
            });
            self.crew
                .visit(worker, Some(Watch { number, observer }), |worker, watch| {
                    *watch = watch.take().and_then(|watch| worker.add_watch(watch))
                });
            reader
        };
        Ok(Capture {
            switch: self,
            number,
            rings: (0..self.crew.len()).map(start).collect(),
            missed,
        })
    }

    /// Ends the captures that `which` picks by their number and port.
    pub(super) fn end_captures(&self, state: &mut State, which: impl Fn(u64, PortId) -> bool) {
        for (number, _) in state
            .captures
            .extract_if(.., |(number, port)| which(*number, *port))
        {
            for worker in 0..self.crew.len() {
                self.crew
                    .visit(worker, (number, None), |worker, (number, taken)| {
                        *taken = worker.remove_watch(*number)
                    });
            }
        }
    }
}

impl Capture<'_> {
    /// Sends records until the client goes, or the port does.
    pub(super) fn stream(mut self, mut client: &UnixStream) -> io::Result<()> {
        // A reader may pause for as long as it likes, and misses frames meanwhile.
        client.set_write_timeout(None)?;
        loop {
            let (ended, mut idle) = (self.rings.iter().all(Consumer::is_abandoned), true);
            // Pairs with the release of each ring, so that what came before it is seen.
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
        self.switch
            .end_captures(&mut self.switch.state(), |number, _| number == self.number);
    }
}
