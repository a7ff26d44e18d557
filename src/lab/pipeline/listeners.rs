//! Ports that have joined the traffic's groups, so that snooping decides every multicast frame.

use std::time::Duration;

use crate::bridge::Forwarder;
use crate::frame::membership::Query;
use crate::frame::{Family, Frame, Nanos, PortId};
use crate::lab::LabError;
use crate::lab::traffic::{TrafficOptions, unused_address};
use crate::lab::worst::frames::{ALLOW, JOIN, igmp_report};
use crate::switch::Config;
use crate::sys::clock;

/// A port lists at most this many sources of a group.
const MOST_SOURCES: u32 = 32;
/// Each report is given this long, which keeps within a port's allowance.
const REPORT_PERIOD: Nanos = 1_000_000;

/// How each port joins each group.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Join {
    /// From any source
    Any,
    /// From a list of all the hosts
    Source,
}

impl Join {
    /// Adds a port for the querier, and one that joins nothing and so must get nothing.
    pub(super) fn configure(
        self,
        traffic: &TrafficOptions,
        config: &mut Config,
    ) -> Result<(), LabError> {
        if self == Join::Source && traffic.hosts > MOST_SOURCES {
            return Err(LabError::new(format!(
                "a port lists at most {MOST_SOURCES} sources; give --hosts no more"
            )));
        }
        config.ensure_ports(traffic.sides as usize + 2);
        // Nobody reports again, so the memberships must outlast the run.
        config.bridge.multicast.query_interval = Duration::from_secs(86_400);
        Ok(())
    }

    /// Plays the query and the reports as of a while ago, so that filtering has begun.
    pub(super) fn play(
        self,
        traffic: &TrafficOptions,
        mut forwarder: Forwarder,
    ) -> Result<(), LabError> {
        let query = Query {
            group: Family::V4.unspecified(),
            source: None,
            response_time: Duration::from_millis(100),
            interval: Duration::from_secs(125),
        };
        let query = (
            traffic.sides,
            query
                .encode(unused_address(0), [192, 0, 2, 1].into())
                .to_vec(),
        );
        let (kind, sources) = if self == Join::Source {
            (ALLOW, traffic.hosts as u8)
        } else {
            (JOIN, 0)
        };
        let report = move |port: u32, group: u32| {
            let mut report = igmp_report(kind, group..group + 1, sources);
            report[6..12].copy_from_slice(&unused_address(1 + u64::from(port)).octets());
            (port, report)
        };
        let reports = (1..=traffic.groups)
            .flat_map(|group| (0..traffic.sides).map(move |port| report(port, group)));
        let mut time = clock::now().saturating_sub(120_000_000_000);
        for (port, frame) in [query].into_iter().chain(reports) {
            time += REPORT_PERIOD;
            forwarder.switch(&[Frame::new(&frame, time, PortId(port as u16))], Nanos::MAX);
            while forwarder.advance(time) {}
            let counters = forwarder.counters().snooping;
            if counters.refused + counters.sources_ignored > 0 {
                return Err(LabError::new(
                    "the joins do not fit; raise multicast.max_groups and multicast.max_sources, or give fewer --groups",
                ));
            }
        }
        Ok(())
    }
}
