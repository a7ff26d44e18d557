//! The workers' counts, added up.

use hdrhistogram::Histogram;

use crate::bridge::Counters;
use crate::counters::Count;
use crate::frame::{Nanos, PortId};
use crate::port::PortCounters;

/// Nanoseconds up to a minute, within 1%. Its size is fixed, so recording never allocates.
pub(crate) fn latency_histogram() -> Histogram<u64> {
    Histogram::new_with_max(60_000_000_000, 2).expect("the bounds are constants")
}

/// The counts of one or more workers.
#[derive(Clone, Debug)]
pub(crate) struct Stats {
    pub(crate) bridge: Counters,
    /// By port index.
    pub(crate) ports: Vec<PortCounters>,
    pub(crate) latency: Histogram<u64>,
    /// The time that the workers have spent on frames.
    pub(crate) busy: Nanos,
}

impl Stats {
    /// Has room for every port, so that a worker adds to it without allocating.
    pub(crate) fn new() -> Stats {
        Stats {
            bridge: Counters::default(),
            ports: vec![PortCounters::default(); PortId::LIMIT],
            latency: latency_histogram(),
            busy: 0,
        }
    }

    pub(crate) fn add<'a>(
        &mut self,
        bridge: &Counters,
        ports: impl Iterator<Item = &'a PortCounters>,
        latency: &Histogram<u64>,
    ) {
        self.bridge.add(bridge);
        for (sum, counters) in self.ports.iter_mut().zip(ports) {
            sum.add(counters);
        }
        // Adding fails only between histograms of different bounds.
        let _ = self.latency.add(latency);
    }
}
