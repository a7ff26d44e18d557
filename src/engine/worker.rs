//! The loop that every worker runs: receive a batch, switch it, transmit it.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::crew::Post;
use super::path::{MirrorFiles, Outlet, Path, Watch};
use crate::bridge::Forwarder;
use crate::frame::{Batch, Nanos, PortId};
use crate::port::{Notes, PortCounters, PortError, Receive, RxStatus, Transmit};
use crate::sys::{Poller, clock};
use crate::telemetry::Stats;

/// A worker spins this long after a frame or before a deadline: waking takes about half of it.
const SPIN: Nanos = 100_000;
/// How often a port that could not send everything is tried again.
const RETRY: Nanos = 1_000_000;
/// A capture waits while a link has this much queued, which no usual queueing discipline drops.
const MOST_UNSENT: usize = 128 << 10;
/// Passes after a stop, for the frames that had arrived: enough to empty any receive ring.
const LAST_PASSES: usize = 64;
/// Milliseconds that frames still queued for a link get to leave at the end.
const LAST_WAIT: usize = 1000;
const SOURCES: usize = 4 * PortId::LIMIT;

/// Which clock the switch runs on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Timing {
    /// The frames' own.
    Captured,
    Live {
        busy_poll: bool,
    },
}

pub(crate) struct Worker {
    sources: Vec<Source>,
    path: Path,
    timing: Timing,
    poller: Poller,
}

struct Source {
    receiver: Box<dyn Receive>,
    /// `None` for an input: it waits for full links, and its end is the end of the run.
    port: Option<PortId>,
    supply: RxStatus,
}

/// Putting a worker together. Nothing here allocates or frees, so errands may do it.
impl Worker {
    pub(crate) fn new(forwarder: Forwarder, timing: Timing) -> Worker {
        Worker {
            sources: Vec::with_capacity(SOURCES),
            path: Path::new(forwarder),
            timing,
            poller: Poller::with_capacity(SOURCES + 1),
        }
    }

    pub(crate) fn forwarder(&mut self) -> &mut Forwarder {
        &mut self.path.forwarder
    }

    /// Without a `port`, the source is an input, such as a capture.
    pub(crate) fn add_source(&mut self, port: Option<PortId>, receiver: Box<dyn Receive>) {
        self.sources.push(Source {
            receiver,
            port,
            supply: RxStatus::More,
        });
    }

    /// Takes out one of the port's sources, if it has any left.
    pub(crate) fn remove_source(&mut self, port: PortId) -> Option<Box<dyn Receive>> {
        let position = self
            .sources
            .iter()
            .position(|source| source.port == Some(port))?;
        Some(self.sources.remove(position).receiver)
    }

    /// Swaps the port's sink. With none, the port is gone, and so are its counters.
    pub(crate) fn swap_sink(&mut self, port: PortId, sink: &mut Option<Box<dyn Transmit>>) {
        let outlets = &mut self.path.outlets;
        outlets.resize_with(outlets.len().max(port.index() + 1), || Outlet {
            sink: None,
            counters: PortCounters::default(),
        });
        let outlet = &mut outlets[port.index()];
        std::mem::swap(&mut outlet.sink, sink);
        if outlet.sink.is_none() {
            outlet.counters = PortCounters::default();
            self.path.forwarder.reset_port(port);
        }
    }

    pub(crate) fn swap_mirror_files(&mut self, files: &mut MirrorFiles) {
        std::mem::swap(&mut self.path.mirror_files, files);
    }

    /// Gives the watch back if there are too many.
    pub(crate) fn add_watch(&mut self, watch: Watch) -> Option<Watch> {
        self.path
            .watches
            .try_push(watch)
            .err()
            .map(|full| full.element())
    }

    pub(crate) fn remove_watch(&mut self, number: u64) -> Option<Watch> {
        let position = self
            .path
            .watches
            .iter()
            .position(|watch| watch.number == number)?;
        Some(self.path.watches.remove(position))
    }

    pub(crate) fn add_to(&self, stats: &mut Stats) {
        let ports = self.path.outlets.iter().map(|outlet| &outlet.counters);
        stats.add(self.path.forwarder.counters(), ports, &self.path.latency);
    }

    pub(super) fn add_notes(&self, notes: &mut Notes) {
        self.sources
            .iter()
            .for_each(|source| source.receiver.add_notes(notes));
    }
}

/// What one look at every source found.
#[derive(Default)]
struct Pass {
    busy: bool,
    input_ended: bool,
}

impl Worker {
    /// Whatever ends the loop, the frames switched so far are pushed out.
    pub(super) fn run(&mut self, stop: &AtomicBool, post: &Post) -> Result<(), PortError> {
        let result = self.serve(stop, post).and_then(|()| self.drain());
        result.and(self.path.flush().map(drop))
    }

    fn serve(&mut self, stop: &AtomicBool, post: &Post) -> Result<(), PortError> {
        let (mut last_frame, mut last_flush) = (0, 0);
        while !stop.load(Ordering::Relaxed) {
            post.serve(self);
            let Pass { busy, input_ended } = self.pass()?;
            if input_ended {
                break;
            }
            let Timing::Live { busy_poll } = self.timing else {
                if !busy && !self.path.forwarder.idle() {
                    self.sleep(post, Nanos::MAX);
                }
                continue;
            };
            if busy {
                last_frame = self.path.now;
            } else {
                self.path.now = clock::now();
            }
            let now = self.path.now;
            let working = busy || self.path.forwarder.idle() | self.path.forwarder.advance(now);
            self.path.send_queries()?;
            if !working
                && !busy_poll
                && now - last_frame > SPIN
                && self.next_frame_due().saturating_sub(now) > SPIN
            {
                let retry = if self.path.flush()? {
                    Nanos::MAX
                } else {
                    now + RETRY
                };
                let upkeep = self.path.forwarder.next_upkeep().max(now + RETRY);
                self.sleep(
                    post,
                    retry.min(upkeep).min(self.next_frame_due() - SPIN) - now,
                );
                self.path.now = clock::now();
            } else if now - last_flush > RETRY {
                self.path.flush()?;
                last_flush = now;
            }
        }
        Ok(())
    }

    #[inline]
    fn pass(&mut self) -> Result<Pass, PortError> {
        let (mut pass, captured) = (Pass::default(), self.timing == Timing::Captured);
        for Source {
            receiver,
            port,
            supply,
        } in &mut self.sources
        {
            let now = self.path.now;
            match *supply {
                RxStatus::Finished => continue,
                RxStatus::Until(due) if due > now => continue,
                _ if port.is_none() && !captured && self.path.unsent_bytes() > MOST_UNSENT => {
                    *supply = RxStatus::Until(now + SPIN / 5);
                    continue;
                }
                _ => {}
            }
            let mut batch = Batch::new();
            *supply = receiver.receive(now, &mut batch)?;
            self.path.carry(&batch, captured)?;
            pass.busy |= *supply == RxStatus::More;
            pass.input_ended |= port.is_none() && *supply == RxStatus::Finished;
        }
        Ok(pass)
    }

    fn next_frame_due(&self) -> Nanos {
        let due = |source: &Source| {
            if let RxStatus::Until(due) = source.supply {
                due
            } else {
                Nanos::MAX
            }
        };
        self.sources.iter().map(due).min().unwrap_or(Nanos::MAX)
    }

    fn sleep(&mut self, post: &Post, longest: Nanos) {
        let waiting = self
            .sources
            .iter()
            .filter(|source| source.supply == RxStatus::Waiting);
        let descriptors = waiting.filter_map(|source| source.receiver.descriptor());
        if self.poller.wait(
            descriptors,
            post.waker.as_fd(),
            Duration::from_nanos(longest),
        ) {
            post.waker.reset();
        }
    }

    /// Switches what live ports have received already, and lets what is queued leave.
    fn drain(&mut self) -> Result<(), PortError> {
        if self.timing == Timing::Captured {
            return Ok(());
        }
        for input in self
            .sources
            .iter_mut()
            .filter(|source| source.port.is_none())
        {
            input.supply = RxStatus::Finished;
        }
        for _ in 0..LAST_PASSES {
            if !self.pass()?.busy {
                break;
            }
        }
        for _ in 0..LAST_WAIT {
            if self.path.flush()? && self.path.unsent_bytes() == 0 {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Finishes the ageing and the moves that are pending.
    pub(super) fn settle(&mut self) {
        while self.path.forwarder.idle() || self.path.forwarder.advance(0) {}
    }
}
