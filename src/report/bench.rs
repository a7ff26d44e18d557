//! Prints the results of `guira bench` on a terminal.

use std::fmt::{self, Display, Formatter};

use super::columns::Columns;
use super::summary::Histograms;
use super::units::{count, counted, frame_rate, share, time};
use crate::lab::wire::{Limit, SizeResult};
use crate::lab::{pipeline, table, wire};
use crate::telemetry::Latency;

const PERCENTILES: [&str; 4] = [">median", ">p99", ">p99.9", ">max"];

fn percentiles(latency: &Latency) -> [String; 4] {
    [latency.p50, latency.p99, latency.p999, latency.max].map(time)
}

pub(crate) struct PipelineScreen<'a>(pub(crate) &'a pipeline::Measured);

impl Display for PipelineScreen<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let pipeline::Measured {
            summary,
            hosts,
            gbps,
            line_rate,
            misdelivered,
        } = self.0;
        let workers = counted(summary.workers as u64, "worker");
        let fdb = &summary.fdb;
        writeln!(
            out,
            "{}, {gbps:.1} Gbit/s with {workers} ({}), in memory and not on a wire",
            frame_rate(summary.mpps * 1e6),
            summary.simd
        )?;
        let [ten, forty, hundred] =
            [line_rate.ten, line_rate.forty, line_rate.hundred].map(|share| share * 100.0);
        writeln!(
            out,
            "Line rate  {ten:.0}% of 10 GbE, {forty:.0}% of 40 GbE, {hundred:.0}% of 100 GbE"
        )?;
        let check = if *misdelivered == 0 {
            "each left by the right port".to_owned()
        } else {
            format!("{} misdelivered", count(*misdelivered))
        };
        writeln!(
            out,
            "Frames     {} among {} on {} ports; {check}",
            count(summary.frames),
            counted((*hosts).into(), "host"),
            summary.ports.len()
        )?;
        writeln!(
            out,
            "Table      {} slots, {} full; {} learned, {} refused ({} by a full queue)\n",
            count(fdb.slots as u64),
            share(fdb.entries as u64, fdb.slots as u64),
            count(fdb.counters.learned),
            count(fdb.counters.refused),
            count(summary.queue.overflows)
        )?;
        Histograms(summary).fmt(out)
    }
}

pub(crate) struct TableScreen<'a>(pub(crate) &'a table::Measured);

impl Display for TableScreen<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let table::Measured {
            slots,
            entries,
            bytes_per_entry,
            hit_mops,
            miss_mops,
            ops_per_packet,
            simd,
            ..
        } = self.0;
        let [slots, entries] = [*slots as u64, *entries as u64];
        writeln!(
            out,
            "{} entries in {} slots ({}), {bytes_per_entry:.1} bytes each",
            count(entries),
            count(slots),
            share(entries, slots)
        )?;
        writeln!(
            out,
            "Lookups, 64 at a time ({simd}): {hit_mops:.1} million hits or {miss_mops:.1} million misses a second\n"
        )?;
        let mut times = Columns::new(&[&["Time of a call"][..], &PERCENTILES].concat());
        for (call, latency) in [
            (
                format!("queued: insert and {ops_per_packet} steps"),
                &self.0.insert_ns,
            ),
            (
                format!("queued: {ops_per_packet} further steps"),
                &self.0.follow_up_ns,
            ),
            ("run to completion".to_owned(), &self.0.run_to_completion_ns),
        ] {
            times.row([call].into_iter().chain(percentiles(latency)));
        }
        times.fmt(out)
    }
}

pub(super) fn limit(limit: Limit) -> &'static str {
    match limit {
        Limit::Switch => "limited by the switch",
        Limit::Sender => "limited by the sender, not the switch",
        Limit::Receiver => "limited by the tester's receiver, not the switch",
        Limit::LineRate => "which is line rate",
        Limit::Addresses => "which is all that were tried; raise --addresses",
        Limit::Capacity => "until the switch's table filled; lower --addresses, or give --ageing",
    }
}

pub(crate) struct WireScreen<'a>(pub(crate) &'a wire::Measured);

fn write_size(result: &SizeResult, out: &mut Formatter<'_>) -> fmt::Result {
    let [delivered, offered] =
        [result.overload.delivered_pps, result.overload.offered_pps].map(frame_rate);
    writeln!(out, "\n{}-byte frames", result.size)?;
    writeln!(
        out,
        "  Overload    {delivered} of {offered} delivered, {}",
        limit(result.limited_by)
    )?;
    if let Some(best) = &result.throughput {
        writeln!(
            out,
            "  Throughput  {} ({:.1}% of the links), {}",
            frame_rate(best.pps),
            best.line_rate * 100.0,
            limit(best.limited_by)
        )?;
    }
    if let Some([median, p99, p999, max]) = result.latency_ns.as_ref().map(percentiles) {
        writeln!(
            out,
            "  Latency     median {median}, p99 {p99}, p99.9 {p999}, max {max}"
        )?;
    }
    for (position, trial) in result.loss.iter().enumerate() {
        let lost = share((trial.loss * trial.sent as f64).round() as u64, trial.sent);
        writeln!(
            out,
            "  {:<11} {lost} at {}",
            if position == 0 { "Loss" } else { "" },
            frame_rate(trial.offered_pps)
        )?;
    }
    Ok(())
}

impl Display for WireScreen<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let wire::Measured {
            ports,
            hosts,
            line_gbps,
            trial_seconds,
            sizes,
            learning_rate,
            capacity,
        } = self.0;
        writeln!(
            out,
            "{ports} links of {line_gbps} Gbit/s, {hosts} hosts, trials of {trial_seconds} s; rates are over all links"
        )?;
        for size in sizes {
            write_size(size, out)?;
        }
        if let Some(rate) = learning_rate {
            writeln!(
                out,
                "\nLearning  {} addresses a second, {}",
                count(rate.addresses_per_second as u64),
                limit(rate.limited_by)
            )?;
        }
        if let Some(capacity) = capacity {
            writeln!(
                out,
                "\nCapacity  {} addresses, {}",
                count(capacity.addresses),
                limit(capacity.limited_by)
            )?;
        }
        Ok(())
    }
}
