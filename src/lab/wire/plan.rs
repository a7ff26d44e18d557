//! The tests that a run on the wire makes, and the bottlenecks that it can report.

use std::time::Duration;

use serde::Serialize;

use crate::lab::pipeline::WIRE_OVERHEAD;
use crate::port::PortSpec;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Test {
    /// The rate delivered under the greatest load
    Overload,
    /// RFC 2544: the greatest rate without loss
    Throughput,
    /// RFC 2544: latency at that rate
    Latency,
    /// RFC 2544: loss, from the greatest load down in tenths
    Loss,
    /// RFC 2889: how fast new addresses are learned; needs three interfaces
    Learning,
    /// RFC 2889: how many addresses are kept; needs three interfaces
    Capacity,
}

pub(crate) struct Plan {
    pub(crate) interfaces: Vec<PortSpec>,
    pub(crate) tests: Vec<Test>,
    pub(crate) sizes: Vec<usize>,
    /// The stations behind all the interfaces together, at least one each.
    pub(crate) hosts: u64,
    /// The speed of each link.
    pub(crate) gbps: f64,
    pub(crate) trial: Duration,
    /// The share of frames that a trial may lose and still pass.
    pub(crate) tolerance: f64,
    pub(crate) addresses: u64,
    /// The wait before each trial of new addresses, in which the switch should forget the last.
    pub(crate) ageing: Duration,
}

impl Plan {
    pub(super) fn wants(&self, test: Test) -> bool {
        self.tests.contains(&test)
    }

    /// Returns the frames a second that fill one link.
    pub(super) fn line_rate(&self, size: usize) -> f64 {
        self.gbps * 1e9 / 8.0 / (size as u64 - 4 + WIRE_OVERHEAD) as f64
    }
}

/// The bottleneck that kept a figure from being higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Limit {
    Switch,
    /// The tester could send no faster; the switch may do better.
    Sender,
    /// The tester could not take in all that the switch delivered.
    Receiver,
    LineRate,
    /// Every address tried was kept.
    Addresses,
    /// The switch's table filled up during the search.
    Capacity,
}
