//! All that a received batch passes through: the bridge, the egress ports and the observers.

use std::sync::Arc;

use hdrhistogram::Histogram;

use super::control_backlog::ControlBacklog;
use super::outputs::{Form, Outputs};
use super::protocols::ProtocolRunner;
use super::sources::Consumer;
use crate::bridge::{Forwarder, Injection};
use crate::frame::{BATCH, Batch, Frame, FrameSet, Nanos, PortId};
use crate::port::{PortError, Transmit};
use crate::sys::{Waker, clock};
use crate::telemetry::sflow::Sampler;
use crate::telemetry::{Stats, latency_histogram};

/// An input waits while a link has this much queued, which no usual queueing discipline drops.
const MOST_UNSENT: usize = 128 << 10;

pub(super) struct Datapath {
    pub(super) forwarder: Forwarder,
    protocols: Arc<ProtocolRunner>,
    table_waker: Arc<Waker>,
    /// On a live switch one worker sends all the protocols' frames, so that they stay in order.
    pub(super) serves_protocols: bool,
    pub(super) control_backlog: ControlBacklog,
    pub(super) outputs: Outputs,
    pub(super) sampler: Option<Box<Sampler>>,
    latency: Histogram<u64>,
    /// The last reading of the real clock.
    pub(super) now: Nanos,
}

impl Consumer for Datapath {
    #[inline]
    fn now(&self) -> Nanos {
        self.now
    }

    #[inline]
    fn is_congested(&self) -> bool {
        !self.forwarder.is_replay && self.outputs.unsent_bytes() > MOST_UNSENT
    }

    #[inline]
    fn consume(&mut self, batch: &mut Batch<'_>) -> Result<(), PortError> {
        self.outputs.count_received(batch);
        if batch.has_tails
            && (!self.outputs.observers.is_empty()
                || self.outputs.mirror_files.iter().any(Option::is_some))
        {
            return self.process_joined(batch);
        }
        self.process_batch(batch)
    }
}

impl Datapath {
    pub(super) fn new(
        mut forwarder: Forwarder,
        protocols: Arc<ProtocolRunner>,
        table_waker: Arc<Waker>,
        is_replay: bool,
    ) -> Datapath {
        forwarder.is_replay = is_replay;
        Datapath {
            forwarder,
            protocols,
            table_waker,
            serves_protocols: false,
            control_backlog: ControlBacklog::new(),
            sampler: None,
            latency: latency_histogram(),
            outputs: Outputs::new(),
            now: 0,
        }
    }

    #[inline]
    pub(super) fn read_clock(&mut self) -> Nanos {
        self.now = clock::now();
        self.now
    }

    pub(super) fn swap_sender(
        &mut self,
        port: PortId,
        sender: &mut Option<Box<dyn Transmit>>,
        takes_tails: bool,
    ) {
        if sender.is_none() {
            self.forwarder.reset_port(port);
        }
        self.outputs.swap_sender(port, sender, takes_tails);
    }

    pub(super) fn add_to(&self, stats: &mut Stats) {
        stats.add(
            self.forwarder.counters(),
            self.outputs.counters(),
            &self.latency,
        );
    }

    /// Observers and files take only whole frames.
    #[inline(never)]
    fn process_joined(&mut self, frames: &[Frame<'_>]) -> Result<(), PortError> {
        let mut joiner = std::mem::take(&mut self.outputs.joiner);
        let result = self.process_batch(&mut joiner.join(frames, FrameSet::ALL));
        self.outputs.joiner = joiner;
        result
    }

    #[inline]
    fn process_batch(&mut self, batch: &mut Batch<'_>) -> Result<(), PortError> {
        let form = Form {
            has_tails: batch.has_tails,
            // Observers are shown the frames as they came.
            is_writable: batch.is_writable() && self.outputs.observers.is_empty(),
        };
        let mut frames = &mut batch[..];
        while let Some(first) = frames.first() {
            // A gap in a capture is time in which a live switch would have finished its sweeps.
            while self.forwarder.advance(first.time) && self.forwarder.is_replay {}
            let deadline = if self.forwarder.is_replay {
                self.step_protocols()?
            } else {
                Nanos::MAX
            };

            let received = clock::now();
            let count = self.forwarder.switch(frames, deadline);
            let (switched, rest) = frames.split_at_mut(count);
            if let Some(sampler) = &mut self.sampler {
                sampler.offer(switched, self.forwarder.egress(), |port| {
                    self.outputs.received(port)
                });
            }
            self.outputs
                .transmit(self.forwarder.egress(), switched, form)?;
            let latency = self.read_clock().saturating_sub(received);
            self.latency
                .saturating_record_n(latency, switched.len() as u64);

            for slot in &mut self.outputs.observers {
                slot.observer.switched(switched, &self.forwarder)?;
            }
            if self.forwarder.has_replies() {
                self.send_replies()?;
            }
            if self.forwarder.is_replay {
                self.step_protocols()?;
            }
            frames = rest;
        }
        Ok(())
    }

    /// Brings a replay's protocols up to the time of its frames. Returns their next deadline.
    #[inline]
    fn step_protocols(&mut self) -> Result<Nanos, PortError> {
        loop {
            let (now, deadline) = (self.forwarder.now(), self.protocols.deadline());
            let is_due = deadline <= now && deadline != Nanos::MAX;
            if !self.forwarder.bridge().control.take_wakeup() && !is_due {
                return Ok(deadline);
            }
            self.protocols.step(now);
            while self.serve_protocols()? {}
            while self.forwarder.advance(now) {}
        }
    }

    /// Tells a live switch's protocols of any punts, and does what they ask. Returns whether there is more.
    #[inline]
    pub(super) fn exchange_with_protocols(&mut self) -> Result<bool, PortError> {
        let control = &self.forwarder.bridge().control;
        if control.take_wakeup() {
            self.protocols.wake();
        }
        let has_requests = self.serves_protocols && control.has_requests();
        if !self.control_backlog.is_empty() {
            self.control_backlog
                .retry(self.forwarder.bridge(), &mut self.outputs, self.now)?;
        }
        Ok(has_requests && self.serve_protocols()?)
    }

    /// A replay waits for the table's memory, so that when it grows depends on no scheduling.
    #[inline]
    pub(super) fn serve_memory_request(&self) {
        let table = self.forwarder.bridge().fdb.table();
        match table.take_memory_request() {
            true if self.forwarder.is_replay => table.provide_memory(),
            true => self.table_waker.wake(),
            false => {}
        }
    }

    /// Starts the protocols' flushes, and sends up to a batch of their frames. Returns whether another call may help.
    #[cold]
    fn serve_protocols(&mut self) -> Result<bool, PortError> {
        let has_flushed = self.forwarder.start_flushes();
        let mut sent = 0;
        while sent < BATCH
            && let Some(injection) = self.forwarder.bridge().control.next_injection()
        {
            self.send(&injection)?;
            sent += 1;
        }
        Ok(sent > 0 || !has_flushed)
    }

    #[cold]
    fn send_replies(&mut self) -> Result<(), PortError> {
        while let Some(reply) = self.forwarder.next_reply() {
            self.send(&reply)?;
        }
        Ok(())
    }

    fn send(&mut self, injection: &Injection) -> Result<(), PortError> {
        self.forwarder.inject(injection);
        let (egress, now) = (self.forwarder.egress(), self.forwarder.now());
        let frames = &mut [Frame::new(injection.frame().data(), now, PortId::NONE)];
        let mut transmit =
            |outputs: &mut Outputs| outputs.transmit(egress, frames, Form::default());
        match *injection {
            Injection::Link { port, frame } => {
                let parts = (self.forwarder.bridge(), &mut self.outputs);
                self.control_backlog
                    .send((port, frame), parts, self.now, transmit)
            }
            Injection::Query { .. } | Injection::Reply { .. } => transmit(&mut self.outputs),
        }
    }
}
