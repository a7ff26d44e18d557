//! The loop that every worker runs: receive a batch, switch it, transmit it.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use hdrhistogram::Histogram;
use rustix::event::{PollFd, PollFlags, poll};

use crate::bridge::Forwarder;
use crate::frame::{Batch, Frame};
use crate::port::{Notes, PortCounters, PortError, Receive, Supply, Transmit};
use crate::sys::Bell;
use crate::telemetry::{Stats, latency_histogram};

/// Is shown each batch after it has been transmitted.
pub(crate) trait Observer: Send {
    fn switched(&mut self, frames: &[Frame<'_>], forwarder: &Forwarder) -> Result<(), PortError>;
}

pub(crate) struct Worker {
    sources: Vec<Source>,
    path: Path,
}

struct Source {
    port: Box<dyn Receive>,
    supply: Supply,
}

/// All that a received batch passes through.
struct Path {
    forwarder: Forwarder,
    /// One for each port, as are `counters`.
    sinks: Vec<Box<dyn Transmit>>,
    counters: Vec<PortCounters>,
    latency: Histogram<u64>,
    observer: Option<Box<dyn Observer>>,
}

impl Worker {
    pub(crate) fn new(
        forwarder: Forwarder,
        sources: Vec<Box<dyn Receive>>,
        sinks: Vec<Box<dyn Transmit>>,
        observer: Option<Box<dyn Observer>>,
    ) -> Worker {
        Worker {
            sources: sources
                .into_iter()
                .map(|port| Source {
                    port,
                    supply: Supply::More,
                })
                .collect(),
            path: Path {
                forwarder,
                counters: vec![PortCounters::default(); sinks.len()],
                sinks,
                latency: latency_histogram(),
                observer,
            },
        }
    }

    /// Whatever ends the loop, the frames switched so far are pushed out.
    pub(super) fn run(&mut self, stop: &AtomicBool, bell: &Bell) -> Result<(), PortError> {
        let result = self.serve(stop, bell);
        self.path
            .sinks
            .iter_mut()
            .map(|sink| sink.flush())
            .fold(result, Result::and)
    }

    fn serve(&mut self, stop: &AtomicBool, bell: &Bell) -> Result<(), PortError> {
        while !stop.load(Ordering::Relaxed) {
            let (mut busy, mut open) = (false, false);
            for Source { port, supply } in self
                .sources
                .iter_mut()
                .filter(|source| source.supply != Supply::Finished)
            {
                let mut batch = Batch::new();
                *supply = port.receive(&mut batch)?;
                self.path.carry(&batch)?;
                busy |= *supply == Supply::More;
                open |= *supply != Supply::Finished;
            }
            if !open {
                break;
            }
            if !busy && !self.path.forwarder.idle() {
                self.sleep(bell);
            }
        }
        Ok(())
    }

    fn sleep(&self, bell: &Bell) {
        let descriptors = self
            .sources
            .iter()
            .filter_map(|source| source.port.descriptor())
            .chain([bell.as_fd()]);
        let mut waiting: arrayvec::ArrayVec<_, 2> = descriptors
            .map(|descriptor| PollFd::from_borrowed_fd(descriptor, PollFlags::IN))
            .collect();
        // An interrupted wait only makes the loop look again.
        let _ = poll(&mut waiting, None);
    }

    /// Finishes the ageing and the moves that are pending.
    pub(super) fn settle(&mut self) {
        while self.path.forwarder.idle() || self.path.forwarder.advance(0) {}
    }

    pub(super) fn add_to(&self, stats: &mut Stats, notes: &mut Notes) {
        stats.add(
            self.path.forwarder.counters(),
            &self.path.counters,
            &self.path.latency,
        );
        self.sources
            .iter()
            .for_each(|source| source.port.add_notes(notes));
    }
}

impl Path {
    #[inline]
    fn carry(&mut self, mut frames: &[Frame<'_>]) -> Result<(), PortError> {
        while let Some(first) = frames.first() {
            // A gap in a capture is time in which a live switch would have done its ageing.
            while self.forwarder.advance(first.time) {}

            let received = Instant::now();
            let (switched, rest) = frames.split_at(self.forwarder.switch(frames));
            for (port, selection) in self.forwarder.egress() {
                self.sinks[port.index()].transmit(
                    switched,
                    selection,
                    &mut self.counters[port.index()],
                )?;
            }
            self.latency
                .saturating_record_n(received.elapsed().as_nanos() as u64, switched.len() as u64);

            for frame in switched {
                let counters = &mut self.counters[frame.ingress.index()];
                counters.rx += 1;
                counters.rx_bytes += u64::from(frame.wire_len);
            }
            if let Some(observer) = &mut self.observer {
                observer.switched(switched, &self.forwarder)?;
            }
            frames = rest;
        }
        Ok(())
    }
}
