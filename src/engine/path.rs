//! All that a received batch passes through: the bridge, the egress ports and the observers.

use arrayvec::ArrayVec;
use hdrhistogram::Histogram;

use crate::bridge::Forwarder;
use crate::frame::{Frame, Nanos, PortId};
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

pub(super) struct Outlet {
    pub(super) sink: Option<Box<dyn Transmit>>,
    pub(super) counters: PortCounters,
}

pub(super) struct Path {
    pub(super) forwarder: Forwarder,
    /// By port. It has room for all there can be.
    pub(super) outlets: Vec<Outlet>,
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

            let received = clock::now();
            let (switched, rest) = frames.split_at(self.forwarder.switch(frames));
            for (port, selection) in self.forwarder.egress() {
                if let Some(Outlet {
                    sink: Some(sink),
                    counters,
                }) = self.outlets.get_mut(port.index())
                {
                    sink.transmit(switched, selection, counters)?;
                    self.watches
                        .iter_mut()
                        .for_each(|watch| watch.observer.sent(port, switched, selection));
                }
            }
            self.now = clock::now();
            self.latency
                .saturating_record_n(self.now.saturating_sub(received), switched.len() as u64);

            for frame in switched {
                if let Some(Outlet { counters, .. }) = self.outlets.get_mut(frame.ingress.index()) {
                    counters.rx += 1;
                    counters.rx_bytes += u64::from(frame.wire_len);
                }
            }
            for watch in &mut self.watches {
                watch.observer.switched(switched, &self.forwarder)?;
            }
            frames = rest;
        }
        Ok(())
    }

    /// Says whether every sink is empty. One that fails keeps no other from being flushed.
    pub(super) fn flush(&mut self) -> Result<bool, PortError> {
        let flushed = self
            .outlets
            .iter_mut()
            .filter_map(|outlet| Some(outlet.sink.as_mut()?.flush(&mut outlet.counters)));
        let mut all = Ok(true);
        for flushed in flushed {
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
