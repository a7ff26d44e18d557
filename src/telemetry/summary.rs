//! The summary of a run. Its JSON form is a contract with scripts: fields are only ever added.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::Stats;
use super::groups::Groups;
use crate::bridge::{DropReason, Fdb, SnoopingCounters};
use crate::port::{Notes, PortCounters};

/// Pairs of a value and how often it was seen, ascending; values never seen are left out.
pub(crate) type Bins = Vec<(u64, u64)>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) frames: u64,
    pub(crate) forwarded: u64,
    pub(crate) flooded: u64,
    pub(crate) dropped: BTreeMap<String, u64>,
    pub(crate) skipped: Skipped,
    pub(crate) ports: Vec<Port>,
    pub(crate) fdb: Table,
    pub(crate) queue: Queue,
    pub(crate) mask: Mask,
    pub(crate) snooping: Snooping,
    pub(crate) latency_ns: Latency,
    pub(crate) seconds: f64,
    pub(crate) mpps: f64,
    pub(crate) workers: usize,
    pub(crate) simd: String,
    /// Only at the end of a replay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) mdb: Option<Groups>,
    /// Only with a state folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) history: Option<HistoryCounts>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct HistoryCounts {
    /// Stations of the saved table.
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Port {
    pub(crate) name: String,
    #[serde(flatten)]
    pub(crate) counters: PortCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Table {
    pub(crate) entries: usize,
    pub(crate) slots: usize,
    pub(crate) bytes: usize,
    pub(crate) learned: u64,
    pub(crate) moved: u64,
    pub(crate) aged: u64,
    pub(crate) refused: u64,
    pub(crate) limited: u64,
    pub(crate) flaps: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snooping {
    pub(crate) memberships: usize,
    #[serde(flatten)]
    pub(crate) counters: SnoopingCounters,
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
    pub(crate) rejected: u64,
    pub(crate) false_accepts: u64,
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
    pub(crate) fdb: &'a Fdb,
    /// Empty where a port has been removed.
    pub(crate) port_names: &'a [String],
    pub(crate) mask_bits: usize,
    pub(crate) workers: usize,
    pub(crate) elapsed: Duration,
}

impl Summary {
    pub(crate) fn new(run: &Run<'_>, stats: &Stats, notes: &Notes) -> Summary {
        let (counters, table) = (&stats.bridge, run.fdb.table());
        let lengths = &counters.queue_lengths;
        let mut summary = Summary {
            frames: counters.frames(),
            forwarded: counters.forwarded,
            flooded: counters.flooded,
            dropped: DropReason::ALL
                .iter()
                .map(|reason| reason.name().to_owned())
                .zip(counters.dropped)
                .collect(),
            skipped: Skipped {
                not_ethernet: notes.not_ethernet,
            },
            ports: run
                .port_names
                .iter()
                .zip(&stats.ports)
                .filter(|(name, _)| !name.is_empty())
                .map(|(name, counters)| Port {
                    name: name.clone(),
                    counters: *counters,
                })
                .collect(),
            fdb: Table {
                entries: table.len(),
                slots: table.slots(),
                bytes: table.bytes(),
                learned: counters.learned,
                moved: counters.moved,
                aged: counters.aged,
                refused: counters.refused,
                limited: counters.limited,
                flaps: counters.flaps,
            },
            snooping: Snooping {
                memberships: run.fdb.groups.joined(),
                counters: counters.snooping,
            },
            mdb: None,
            history: None,
            queue: Queue {
                size: run.fdb.queue_size(),
                mean: lengths.mean(),
                max: lengths.max(),
                overflows: counters.overflows,
                moves: table.moves(),
                histogram: bins(lengths),
            },
            mask: Mask {
                bits: run.mask_bits,
                rejected: counters.mask_rejected,
                false_accepts: counters.false_accepts,
            },
            latency_ns: Latency::of(&stats.latency),
            seconds: 0.0,
            mpps: 0.0,
            workers: run.workers,
            simd: table.simd().to_string(),
        };
        summary.set_elapsed(run.elapsed);
        summary
    }

    pub(crate) fn set_elapsed(&mut self, elapsed: Duration) {
        self.seconds = elapsed.as_secs_f64();
        self.mpps = if elapsed.is_zero() {
            0.0
        } else {
            self.frames as f64 / self.seconds / 1e6
        };
    }
}
