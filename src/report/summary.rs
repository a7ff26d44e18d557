//! The summary, which with a few ports fits one screen of 80 by 24.

use std::fmt::{self, Display, Formatter};

use super::chart;
use super::columns::Columns;
use super::units::{bytes, count, counted, frame_rate, reasons, share, time};
use crate::counters::Count;
use crate::port::PortCounters;
use crate::telemetry::{PortSummary, Summary};

const CHART_ROWS: usize = 6;

/// Displays a [`Summary`] as text for people to read.
pub(crate) struct Screen<'a>(pub(crate) &'a Summary);

impl Display for Screen<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        self.frames(out)?;
        writeln!(out)?;
        self.ports(out)?;
        writeln!(out)?;
        self.table(out)?;
        if self.0.frames > 0 {
            writeln!(out)?;
            write!(out, "{}", Histograms(self.0))?;
        }
        Ok(())
    }
}

impl Screen<'_> {
    fn frames(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Summary {
            frames,
            forwarded,
            flooded,
            dropped,
            skipped,
            seconds,
            mpps,
            workers,
            simd,
            ..
        } = self.0;
        let elapsed = time((seconds * 1e9) as u64);
        let rate = frame_rate(mpps * 1e6);
        write!(
            out,
            "{} in {elapsed}: {rate} with {} ({simd})",
            counted(*frames, "frame"),
            counted(*workers as u64, "worker")
        )?;
        if skipped.not_ethernet > 0 {
            write!(out, "; {} not Ethernet", count(skipped.not_ethernet))?;
        }
        let width = count(*frames).len();
        for (name, value) in [
            ("forwarded", *forwarded),
            ("flooded", *flooded),
            ("dropped", dropped.values().sum()),
        ] {
            write!(
                out,
                "\n  {name:<9} {:>width$} {:>6}",
                count(value),
                share(value, *frames)
            )?;
        }
        let why = reasons(
            dropped
                .iter()
                .map(|(reason, frames)| (reason.as_str(), *frames)),
        );
        writeln!(out, "{}", format!("  {why}").trim_end())?;
        if self.0.made_up > 0 {
            writeln!(
                out,
                "Ethernet addresses were made up for {}",
                counted(self.0.made_up, "frame")
            )?;
        }
        let mut lost = PortCounters::default();
        for port in &self.0.ports {
            lost.add(&port.counters);
        }
        if lost.rx_dropped + lost.tx_dropped > 0 {
            let why = reasons(lost.tx_dropped_by.labelled());
            let why = if why.is_empty() {
                why
            } else {
                format!(" ({why})")
            };
            writeln!(
                out,
                "Ports lost {} on the way in and {} on the way out{why}",
                count(lost.rx_dropped),
                count(lost.tx_dropped)
            )?;
        }
        Ok(())
    }

    fn ports(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut table = Columns::new(&[
            "Port",
            ">    frames in",
            ">   bytes",
            ">   frames out",
            ">   bytes",
        ]);
        for PortSummary { name, counters } in &self.0.ports {
            table.row([
                name.clone(),
                count(counters.rx),
                bytes(counters.rx_bytes),
                count(counters.tx),
                bytes(counters.tx_bytes),
            ]);
        }
        table.fmt(out)
    }

    fn table(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Summary {
            fdb, queue, mask, ..
        } = self.0;
        let (entries, slots) = (fdb.entries as u64, fdb.slots as u64);
        writeln!(
            out,
            "Table  {} of {} slots in use ({}), {}",
            count(entries),
            count(slots),
            share(entries, slots),
            bytes(fdb.bytes as u64)
        )?;
        let [learned, moved, aged, refused, overflows] = [
            fdb.counters.learned,
            fdb.counters.moved,
            fdb.counters.aged,
            fdb.counters.refused,
            queue.overflows,
        ]
        .map(count);
        writeln!(
            out,
            "       {learned} learned, {moved} moved, {aged} aged, {refused} refused ({overflows} by a full queue)"
        )?;
        if let Some(kept) = self.0.history {
            let [restored, events, new, lost] =
                [kept.restored, kept.events, kept.new_stations, kept.lost].map(count);
            writeln!(
                out,
                "State  {restored} restored, {new} never seen before; {events} events kept, {lost} lost"
            )?;
        }
        if let Some(sflow) = self.0.sflow {
            writeln!(
                out,
                "sFlow  {}, {} lost",
                counted(sflow.samples, "sample"),
                count(sflow.lost)
            )?;
        }
        if let Some(neighbours) = &self.0.neighbours {
            let answered = self.0.dropped.get("suppressed").copied().unwrap_or(0);
            writeln!(
                out,
                "ARP/ND {}; {} answered, {} sent to their target alone",
                counted(neighbours.bindings as u64, "binding"),
                counted(answered, "request"),
                count(neighbours.counters.directed)
            )?;
        }
        let joined = match self.0.snooping.memberships {
            0 => String::new(),
            joined => format!("; {}", counted(joined as u64, "membership")),
        };
        writeln!(
            out,
            "Mask   {} bits, {} rejected, {}{joined}",
            count(mask.bits as u64),
            count(mask.counters.rejected),
            counted(mask.counters.false_accepts, "false accept")
        )?;
        match self.0.snooping.counters.malformed {
            0 => Ok(()),
            malformed => writeln!(
                out,
                "       {} ignored as malformed: {}",
                counted(malformed, "IGMP or MLD message"),
                reasons(self.0.snooping.malformed_by.labelled())
            ),
        }
    }
}

/// The queue-length and latency histograms, side by side.
pub(crate) struct Histograms<'a>(pub(crate) &'a Summary);

impl Display for Histograms<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Summary {
            queue,
            latency_ns: latency,
            ..
        } = self.0;
        let mut left = vec![format!(
            "Queue length: mean {:.2}, max {} of {}",
            queue.mean, queue.max, queue.size
        )];
        left.extend(chart::queue_lengths(&queue.histogram, CHART_ROWS));
        let mut right = vec![format!(
            "Latency: median {}, p99 {}",
            time(latency.p50),
            time(latency.p99)
        )];
        right.extend(chart::latencies(&latency.histogram, CHART_ROWS));
        for row in 0..left.len().max(right.len()) {
            let [left, right] =
                [&left, &right].map(|lines| lines.get(row).map_or("", String::as_str));
            writeln!(
                out,
                "{}",
                format!("{left:<width$}   {right}", width = chart::WIDTH + 2).trim_end()
            )?;
        }
        Ok(())
    }
}
