//! The summary of a run. Its JSON form is a contract with scripts: fields are only ever added.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::groups::Groups;
use super::stats::Stats;
use crate::bridge::{
    Bridge, DropReason, FdbCounters, FlawCounters, MaskCounters, NeighbourCounters,
    SnoopingCounters,
};
use crate::port::PortCounters;

/// Pairs of a value and how often it was seen, ascending; values never seen are left out.
pub(crate) type Bins = Vec<(u64, u64)>;

/// What a switch has done. Always, `frames` is `forwarded` + `flooded` + the sum of `dropped`.
///
/// Its serialised form is what `guira show stats --json` prints. That also has the figures of the
/// table, the masks and snooping, and the histograms of queue length and latency.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    /// Frames received.
    pub frames: u64,
    /// Frames sent to a known station.
    pub forwarded: u64,
    /// Broadcast, multicast and unknown-unicast frames that were delivered, each counted once.
    pub flooded: u64,
    /// Frames that the forwarding rules dropped, by reason.
    pub dropped: BTreeMap<String, u64>,
    pub(crate) skipped: Skipped,
    /// The frames of a replay that `--as-ethernet` gave a header.
    #[serde(default)]
    pub(crate) made_up: u64,
    /// Each port's counters.
    pub ports: Vec<PortSummary>,
    pub(crate) fdb: Table,
    pub(crate) queue: Queue,
    pub(crate) mask: Mask,
    pub(crate) snooping: Snooping,
    /// Present only once neighbour suppression has been on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) neighbours: Option<NeighbourCounts>,
    pub(crate) latency_ns: Latency,
    pub(crate) seconds: f64,
    /// The time that the workers together have spent on frames, as opposed to polling or sleeping.
    #[serde(default)]
    pub(crate) busy_seconds: f64,
    pub(crate) mpps: f64,
    pub(crate) workers: usize,
    pub(crate) simd: String,
    /// Present only at the end of a replay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) mdb: Option<Groups>,
    /// Present only with a state folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) history: Option<HistoryCounts>,
    /// Present only with a collector.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) sflow: Option<SflowCounts>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SflowCounts {
    /// The frames that were sampled, and those of them that were not sent.
    pub(crate) samples: u64,
    pub(crate) lost: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct HistoryCounts {
    /// The stations taken from the saved table.
    pub(crate) restored: u64,
    pub(crate) events: u64,
    pub(crate) new_stations: u64,
    /// Events that came faster than the disk took them.
    pub(crate) lost: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Skipped {
    pub(crate) not_ethernet: u64,
}

/// One port in a [`Summary`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortSummary {
    /// The port's name.
    pub name: String,
    /// What the port has received, sent and lost.
    #[serde(flatten)]
    pub counters: PortCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Table {
    pub(crate) entries: usize,
    pub(crate) slots: usize,
    pub(crate) bytes: usize,
    #[serde(flatten)]
    pub(crate) counters: FdbCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snooping {
    pub(crate) memberships: usize,
    #[serde(flatten)]
    pub(crate) counters: SnoopingCounters,
    #[serde(default)]
    pub(crate) malformed_by: FlawCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NeighbourCounts {
    pub(crate) bindings: usize,
    #[serde(flatten)]
    pub(crate) counters: NeighbourCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Queue {
    pub(crate) size: usize,
    pub(crate) mean: f64,
    pub(crate) max: u64,
    pub(crate) overflows: u64,
    pub(crate) moves: u64,
    pub(crate) histogram: Bins,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Mask {
    pub(crate) bits: usize,
    #[serde(flatten)]
    pub(crate) counters: MaskCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Latency {
    pub(crate) p50: u64,
    pub(crate) p99: u64,
    pub(crate) p999: u64,
    pub(crate) max: u64,
    pub(crate) histogram: Bins,
}

impl Latency {
    pub(crate) fn of(histogram: &Histogram<u64>) -> Latency {
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|quantile| histogram.value_at_quantile(quantile));
        Latency {
            p50,
            p99,
            p999,
            max: histogram.max(),
            histogram: bins(histogram),
        }
    }
}

fn bins(histogram: &Histogram<u64>) -> Bins {
    histogram
        .iter_recorded()
        .map(|bin| (bin.value_iterated_to(), bin.count_at_value()))
        .collect()
}

/// What a summary says besides the counts.
pub(crate) struct Run<'a> {
    pub(crate) bridge: &'a Bridge,
    /// By port index; empty where a port has been removed.
    pub(crate) port_names: &'a [String],
    pub(crate) mask_bits: usize,
    pub(crate) workers: usize,
    pub(crate) elapsed: Duration,
}

impl Summary {
    pub(crate) fn new(run: &Run<'_>, stats: &Stats) -> Summary {
        let (counters, table) = (&stats.bridge, run.bridge.fdb.table());
        let lengths = &counters.queue_lengths;
        let seconds = run.elapsed.as_secs_f64();
        Summary {
            frames: counters.frames(),
            forwarded: counters.forwarded,
            flooded: counters.flooded,
            dropped: DropReason::ALL
                .iter()
                .map(|reason| reason.name().to_owned())
                .zip(counters.dropped)
                .collect(),
            skipped: Skipped { not_ethernet: 0 },
            made_up: 0,
            ports: run
                .port_names
                .iter()
                .zip(&stats.ports)
                .filter(|(name, _)| !name.is_empty())
                .map(|(name, counters)| PortSummary {
                    name: name.clone(),
                    counters: *counters,
                })
                .collect(),
            fdb: Table {
                entries: table.len(),
                slots: table.slots(),
                bytes: table.bytes(),
                counters: counters.fdb,
            },
            snooping: Snooping {
                memberships: run.bridge.mdb.joined(),
                counters: counters.snooping,
                malformed_by: counters.malformed,
            },
            neighbours: run.bridge.neighbours.get().map(|table| NeighbourCounts {
                bindings: table.len(),
                counters: counters.neighbours,
            }),
            mdb: None,
            history: None,
            sflow: None,
            queue: Queue {
                size: run.bridge.fdb.queue_size(),
                mean: lengths.mean(),
                max: lengths.max(),
                overflows: counters.overflows,
                moves: table.moves(),
                histogram: bins(lengths),
            },
            mask: Mask {
                bits: run.mask_bits,
                counters: counters.mask,
            },
            latency_ns: Latency::of(&stats.latency),
            seconds,
            busy_seconds: stats.busy as f64 / 1e9,
            mpps: if seconds == 0.0 {
                0.0
            } else {
                counters.frames() as f64 / seconds / 1e6
            },
            workers: run.workers,
            simd: table.simd().to_string(),
        }
    }
}
