//! All that a received batch passes through: the bridge, the egress ports and the observers.

use arrayvec::ArrayVec;
use hdrhistogram::Histogram;

use super::retag::{Copies, Retagger};
use crate::bridge::Forwarder;
use crate::frame::{BATCH, Batch, Frame, Nanos, PortId};
use crate::port::{PortCounters, PortError, Transmit};
use crate::sys::clock;
use crate::telemetry::latency_histogram;

const MOST_WATCHES: usize = 8;

/// Is shown frames after they have been transmitted.
pub(crate) trait Observer: Send {
    fn switched(&mut self, frames: &[Frame<'_>], forwarder: &Forwarder) -> Result<(), PortError>;

    /// The frames in `selection` were handed to `port`.
    fn sent(&mut self, _port: PortId, _frames: &[Frame<'_>], _selection: u64) {}
}

/// An observer, under a number by which it can be taken off again.
pub(crate) struct Watch {
    pub(crate) number: u64,
    pub(crate) observer: Box<dyn Observer>,
}

/// For each mirror, its way into a file, if it has one.
pub(crate) type MirrorFiles = Vec<Option<Box<dyn Transmit>>>;

pub(super) struct Outlet {
    pub(super) sink: Option<Box<dyn Transmit>>,
    pub(super) counters: PortCounters,
}

pub(super) struct Path {
    pub(super) forwarder: Forwarder,
    /// By port. It has room for all there can be.
    pub(super) outlets: Vec<Outlet>,
    pub(super) mirror_files: MirrorFiles,
    retagger: Retagger,
    pub(super) latency: Histogram<u64>,
    pub(super) watches: ArrayVec<Watch, MOST_WATCHES>,
    /// The last reading of the clock.
    pub(super) now: Nanos,
}

impl Path {
    pub(super) fn new(forwarder: Forwarder) -> Path {
        Path {
            forwarder,
            outlets: Vec::with_capacity(PortId::LIMIT),
            mirror_files: Vec::new(),
            retagger: Retagger::new(),
            latency: latency_histogram(),
            watches: ArrayVec::new(),
            now: clock::now(),
        }
    }

    /// `catch_up` completes any ageing first: a gap in a capture is time in which a live switch
    /// would have done it.
    #[inline]
    pub(super) fn carry(
        &mut self,
        mut frames: &[Frame<'_>],
        catch_up: bool,
    ) -> Result<(), PortError> {
        while let Some(first) = frames.first() {
            while self.forwarder.advance(first.time) && catch_up {}
            self.send_queries()?;

            let received = clock::now();
            let (switched, rest) = frames.split_at(self.forwarder.switch(frames));
            self.deliver(switched)?;
            self.now = clock::now();
            self.latency
                .saturating_record_n(self.now.saturating_sub(received), switched.len() as u64);

            self.count_received(switched);
            for watch in &mut self.watches {
                watch.observer.switched(switched, &self.forwarder)?;
            }
            self.send_queries()?;
            frames = rest;
        }
        Ok(())
    }

    /// Sends up to a batch of the switch's own queries, if any are due.
    #[inline]
    pub(super) fn send_queries(&mut self) -> Result<(), PortError> {
        for _ in 0..BATCH {
            if !self.forwarder.has_query_due() {
                break;
            }
            if let Some((query, ingress)) = self.forwarder.query() {
                self.deliver(&[Frame::new(&query, self.forwarder.now(), ingress)])?;
            }
        }
        Ok(())
    }

    /// Hands the frames just switched to their ports and mirrors.
    fn deliver(&mut self, frames: &[Frame<'_>]) -> Result<(), PortError> {
        let Path {
            forwarder,
            outlets,
            watches,
            retagger,
            mirror_files,
            ..
        } = self;
        let mut send = |port: PortId, frames: &[Frame<'_>], selection| {
            if let Some(Outlet {
                sink: Some(sink),
                counters,
            }) = outlets.get_mut(port.index())
            {
                sink.transmit(frames, selection, counters)?;
                watches
                    .iter_mut()
                    .for_each(|watch| watch.observer.sent(port, frames, selection));
            }
            Ok::<(), PortError>(())
        };
        let Some(plan) = forwarder.retagging() else {
            return forwarder
                .egress()
                .try_for_each(|(port, selection)| send(port, frames, selection));
        };
        let mut send = |port, frames: &[Frame<'_>], selection| {
            let Some(remote_of) = forwarder.remotes_on(port) else {
                return send(port, frames, selection);
            };
            let addressed = frames
                .iter()
                .take(BATCH)
                .enumerate()
                .map(|(i, frame)| Frame {
                    remote: remote_of(i),
                    ..*frame
                });
            send(port, &addressed.collect::<Batch<'_>>(), selection)
        };
        let mut copies = Copies::new();
        retagger.copy(frames, &plan, &mut copies);
        for (port, selection) in forwarder.egress() {
            let untagged = forwarder.untagged_on(port, selection);
            copies.lend(
                frames,
                (selection & !untagged, untagged),
                selection,
                |frames| send(port, frames, selection),
            )?;
        }
        for (number, taken) in forwarder
            .mirrored()
            .enumerate()
            .filter(|(_, taken)| taken.all() != 0)
        {
            copies.lend(
                frames,
                (taken.tagged, taken.untagged),
                taken.all(),
                |frames| match (taken.port, mirror_files.get_mut(number)) {
                    (Some(port), _) => send(port, frames, taken.all()),
                    (_, Some(Some(file))) => {
                        file.transmit(frames, taken.all(), &mut PortCounters::default())
                    }
                    _ => Ok(()),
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
        let (bytes, others) = frames.iter().fold((0, 0), |(bytes, others), frame| {
            (
                bytes + u64::from(frame.wire_len),
                others | frame.ingress.0 ^ port.0,
            )
        });
        let mut count = |port: PortId, frames, bytes| {
            if let Some(Outlet { counters, .. }) = self.outlets.get_mut(port.index()) {
                counters.rx += frames;
                counters.rx_bytes += bytes;
            }
        };
        // Only a capture's batches mix ports.
        if others == 0 {
            count(port, frames.len() as u64, bytes);
        } else {
            frames
                .iter()
                .for_each(|frame| count(frame.ingress, 1, frame.wire_len.into()));
        }
    }

    /// Says whether every sink is empty. One that fails keeps no other from being flushed.
    pub(super) fn flush(&mut self) -> Result<bool, PortError> {
        let flushed = self
            .outlets
            .iter_mut()
            .filter_map(|outlet| Some(outlet.sink.as_mut()?.flush(&mut outlet.counters)));
        let mut all = Ok(true);
        let files = self.mirror_files.iter_mut().flatten();
        for flushed in flushed.chain(files.map(|file| file.flush(&mut PortCounters::default()))) {
            all = all.and_then(|all| Ok(flushed? && all));
        }
        all
    }

    /// That of the port with the most.
    pub(super) fn unsent_bytes(&self) -> usize {
        self.outlets
            .iter()
            .filter_map(|outlet| Some(outlet.sink.as_ref()?.unsent_bytes()))
            .max()
            .unwrap_or(0)
    }
}
