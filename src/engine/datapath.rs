//! All that a received batch passes through: the bridge, the egress ports and the observers.

use std::sync::Arc;

use arrayvec::ArrayVec;
use hdrhistogram::Histogram;

use super::join::Joiner;
use super::protocols::ProtocolRunner;
use super::retag::{self, Copies, Retagger};
use super::sources::Consumer;
use crate::bridge::Forwarder;
use crate::frame::{BATCH, Batch, Frame, FrameSet, Nanos, PortId};
use crate::port::{PortCounters, PortError, Transmit};
use crate::sys::{Waker, clock};
use crate::telemetry::{Observer, Stats, latency_histogram};

const MOST_OBSERVERS: usize = 8;
/// An input waits while a link has this much queued, which no usual queueing discipline drops.
const MOST_UNSENT: usize = 128 << 10;
/// The ingress of a frame that the switch itself sends.
const NO_PORT: PortId = PortId(PortId::LIMIT as u16);

/// An observer, with what is needed to take it off again.
pub(crate) struct ObserverSlot {
    pub(crate) id: u64,
    /// The port whose removal ends it, if any.
    pub(crate) port: Option<PortId>,
    pub(crate) observer: Box<dyn Observer>,
}

/// For each mirror, one worker's way into its file, if it has one.
pub(crate) type MirrorFiles = Vec<Option<Box<dyn Transmit>>>;

/// One worker's sender and counters for one port.
#[derive(Default)]
struct TxPort {
    sender: Option<Box<dyn Transmit>>,
    counters: PortCounters,
    takes_tails: bool,
    /// Whether the port is in [`Datapath::backlogged`].
    is_backlogged: bool,
}

/// What is known of all the frames of a batch.
#[derive(Clone, Copy, Default)]
struct Form {
    has_tails: bool,
    is_writable: bool,
}

/// Lets a closure that sends carry an attribute, which only an argument may.
fn inlined<F: FnMut(PortId, &[Frame<'_>], FrameSet) -> Result<(), PortError>>(send: F) -> F {
    send
}

pub(super) struct Datapath {
    pub(super) forwarder: Forwarder,
    protocols: Arc<ProtocolRunner>,
    table_waker: Arc<Waker>,
    is_replay: bool,
    /// By port index. It has room for all there can be.
    ports: Vec<TxPort>,
    pub(super) mirror_files: MirrorFiles,
    /// The ports whose senders have frames waiting. It has room for all there can be.
    backlogged: Vec<PortId>,
    retagger: Retagger,
    joiner: Joiner,
    latency: Histogram<u64>,
    pub(super) observers: ArrayVec<ObserverSlot, MOST_OBSERVERS>,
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
        !self.is_replay && self.unsent_bytes() > MOST_UNSENT
    }

    #[inline]
    fn consume(&mut self, batch: &mut Batch<'_>) -> Result<(), PortError> {
        self.count_received(batch);
        if batch.has_tails
            && (!self.observers.is_empty() || self.mirror_files.iter().any(Option::is_some))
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
            is_replay,
            ports: Vec::with_capacity(PortId::LIMIT),
            mirror_files: Vec::new(),
            backlogged: Vec::with_capacity(PortId::LIMIT),
            retagger: Retagger::new(),
            joiner: Joiner::new(),
            latency: latency_histogram(),
            observers: ArrayVec::new(),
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
        self.ports
            .resize_with(self.ports.len().max(port.index() + 1), TxPort::default);
        let own = &mut self.ports[port.index()];
        std::mem::swap(&mut own.sender, sender);
        own.takes_tails = takes_tails;
        if let Some(old) = sender {
            old.discard_backlog(&mut own.counters);
        }
        if own.sender.is_none() {
            own.counters = PortCounters::default();
            self.forwarder.reset_port(port);
        }
    }

    pub(super) fn add_to(&self, stats: &mut Stats) {
        stats.add(
            self.forwarder.counters(),
            self.ports.iter().map(|port| &port.counters),
            &self.latency,
        );
    }

    /// Observers and files take only whole frames.
    #[inline(never)]
    fn process_joined(&mut self, frames: &[Frame<'_>]) -> Result<(), PortError> {
        let mut joiner = std::mem::take(&mut self.joiner);
        let result = self.process_batch(&mut joiner.join(frames, FrameSet::ALL));
        self.joiner = joiner;
        result
    }

    #[inline]
    fn process_batch(&mut self, batch: &mut Batch<'_>) -> Result<(), PortError> {
        let form = Form {
            has_tails: batch.has_tails,
            // Observers are shown the frames as they came.
            is_writable: batch.is_writable() && self.observers.is_empty(),
        };
        let mut frames = &mut batch[..];
        while let Some(first) = frames.first() {
            // A gap in a capture is time in which a live switch would have finished its sweeps.
            while self.forwarder.advance(first.time) && self.is_replay {}
            let deadline = if self.is_replay {
                self.step_protocols()?
            } else {
                Nanos::MAX
            };

            let received = clock::now();
            let count = self.forwarder.switch(frames, deadline);
            let (switched, rest) = frames.split_at_mut(count);
            self.transmit(switched, form)?;
            let latency = self.read_clock().saturating_sub(received);
            self.latency
                .saturating_record_n(latency, switched.len() as u64);

            for slot in &mut self.observers {
                slot.observer.switched(switched, &self.forwarder)?;
            }
            if self.is_replay {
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
            while self.send_injected()? {}
        }
    }

    /// Tells a live switch's protocols of any punts, and sends their frames. Returns whether there were any.
    #[inline]
    pub(super) fn exchange_with_protocols(&mut self) -> Result<bool, PortError> {
        let control = &self.forwarder.bridge().control;
        if control.take_wakeup() {
            self.protocols.wake();
        }
        Ok(control.has_injections() && self.send_injected()?)
    }

    /// A replay waits for the table's memory, so that when it grows depends on no scheduling.
    #[inline]
    pub(super) fn serve_memory_request(&self) {
        let table = self.forwarder.bridge().fdb.table();
        match table.take_memory_request() {
            true if self.is_replay => table.provide_memory(),
            true => self.table_waker.wake(),
            false => {}
        }
    }

    /// Sends up to a batch of the protocols' frames. Returns whether there were any.
    #[cold]
    fn send_injected(&mut self) -> Result<bool, PortError> {
        let mut sent = 0;
        while sent < BATCH
            && let Some(injection) = self.forwarder.bridge().control.next_injection()
        {
            self.forwarder.inject(&injection);
            self.transmit(
                &mut [Frame::new(
                    injection.frame.data(),
                    self.forwarder.now(),
                    NO_PORT,
                )],
                Form::default(),
            )?;
            sent += 1;
        }
        Ok(sent > 0)
    }

    /// Hands the frames just switched to their ports and mirrors.
    fn transmit(&mut self, frames: &mut [Frame<'_>], form: Form) -> Result<(), PortError> {
        let Datapath {
            forwarder,
            ports,
            observers,
            retagger,
            joiner,
            backlogged,
            mirror_files,
            ..
        } = self;
        let egress = forwarder.egress();
        let mut send = inlined(
            #[inline(always)]
            |port, frames, selection| {
                if let Some(TxPort {
                    sender: Some(sender),
                    counters,
                    takes_tails,
                    is_backlogged,
                }) = ports.get_mut(port.index())
                {
                    if form.has_tails && !*takes_tails {
                        joiner.transmit(&mut **sender, frames, selection, counters)?;
                    } else {
                        sender.transmit(frames, selection, counters)?;
                    }
                    if sender.has_backlog() && !std::mem::replace(is_backlogged, true) {
                        backlogged.push(port);
                    }
                    for slot in observers.iter_mut() {
                        slot.observer.sent(port, frames, selection);
                    }
                }
                Ok(())
            },
        );
        let Some(mut retagging) = egress.retagging() else {
            for (port, selection) in egress.ports() {
                send(port, frames, selection)?;
            }
            return Ok(());
        };
        if form.is_writable && !egress.has_mirrors() {
            // SAFETY: each frame of the batch is switched once, and only observers and mirrors would want it as
            // it came. The bridge keeps no frame.
            #[allow(unsafe_code)]
            unsafe {
                retag::in_place(frames, &mut retagging)
            };
        }
        let frames = &*frames;
        let mut send = |port, frames: &[Frame<'_>], selection| {
            let Some(vtep_of) = egress.vteps_on(port) else {
                return send(port, frames, selection);
            };
            let addressed = frames
                .iter()
                .take(BATCH)
                .enumerate()
                .map(|(i, frame)| Frame {
                    remote: vtep_of(i),
                    ..*frame
                });
            send(port, &addressed.collect::<Batch<'_>>(), selection)
        };
        let mut copies = Copies::new();
        retagger.copy(frames, &retagging, &mut copies);
        for (port, selection) in egress.ports() {
            let untagged = egress.untagged_on(port, selection);
            copies.lend(
                frames,
                (selection & !untagged, untagged),
                selection,
                |frames| send(port, frames, selection),
            )?;
        }
        for (number, taken) in egress
            .mirrored()
            .enumerate()
            .filter(|(_, taken)| !taken.all().is_empty())
        {
            let selection = taken.all();
            copies.lend(
                frames,
                (taken.tagged, taken.untagged),
                selection,
                |frames| match (taken.port, mirror_files.get_mut(number)) {
                    (Some(port), _) => send(port, frames, selection),
                    (None, Some(Some(file))) => {
                        file.transmit(frames, selection, &mut PortCounters::default())
                    }
                    (None, _) => Ok(()),
                },
            )?;
        }
        Ok(())
    }

    #[inline]
    fn count_received(&mut self, frames: &[Frame<'_>]) {
        let Some(port) = frames.first().map(|frame| frame.ingress) else {
            return;
        };
        let (bytes, other_ports) = frames.iter().fold((0, 0), |(bytes, other_ports), frame| {
            (
                bytes + u64::from(frame.wire_len),
                other_ports | frame.ingress.0 ^ port.0,
            )
        });
        let mut count = |port: PortId, frames, bytes| {
            if let Some(TxPort { counters, .. }) = self.ports.get_mut(port.index()) {
                counters.rx += frames;
                counters.rx_bytes += bytes;
            }
        };
        // Only captures, and VXLAN ports that share a socket, mix ports in a batch.
        if other_ports == 0 {
            count(port, frames.len() as u64, bytes);
        } else {
            for frame in frames {
                count(frame.ingress, 1, frame.wire_len.into());
            }
        }
    }

    /// Gives each sender that has frames waiting another try.
    #[inline]
    pub(super) fn flush_backlogs(&mut self) -> Result<(), PortError> {
        let mut result = Ok(true);
        self.backlogged.retain(|port| {
            let TxPort {
                sender,
                counters,
                is_backlogged,
                ..
            } = &mut self.ports[port.index()];
            *is_backlogged = sender.as_mut().is_some_and(|sender| {
                result = std::mem::replace(&mut result, Ok(true)).and(sender.flush(counters));
                sender.has_backlog()
            });
            *is_backlogged
        });
        result.map(drop)
    }

    /// Returns whether every sender is empty. One that fails keeps no other from being flushed.
    pub(super) fn flush(&mut self) -> Result<bool, PortError> {
        let ports = self
            .ports
            .iter_mut()
            .filter_map(|port| Some(port.sender.as_mut()?.flush(&mut port.counters)));
        let files = self
            .mirror_files
            .iter_mut()
            .flatten()
            .map(|file| file.flush(&mut PortCounters::default()));
        let mut all = Ok(true);
        for flushed in ports.chain(files) {
            all = all.and_then(|all| Ok(flushed? && all));
        }
        all
    }

    /// The largest backlog of any port, in bytes.
    pub(super) fn unsent_bytes(&self) -> usize {
        let senders = self.ports.iter().filter_map(|port| port.sender.as_ref());
        senders
            .map(|sender| sender.unsent_bytes())
            .max()
            .unwrap_or(0)
    }
}
