//! What happened between two summaries of one switch.

use super::summary::{Bins, Latency, Summary};
use crate::counters::Count;

fn bins_since(now: &Bins, before: &Bins) -> Bins {
    let earlier = |value: &u64| {
        before
            .binary_search_by_key(value, |bin| bin.0)
            .map_or(0, |at| before[at].1)
    };
    now.iter()
        .map(|(value, count)| (*value, count.saturating_sub(earlier(value))))
        .filter(|bin| bin.1 > 0)
        .collect()
}

fn quantile(bins: &Bins, share: f64) -> u64 {
    let total: u64 = bins.iter().map(|bin| bin.1).sum();
    let mut wanted = (total as f64 * share).ceil() as i128;
    let reaches = |bin: &&(u64, u64)| {
        wanted -= i128::from(bin.1);
        wanted <= 0
    };
    bins.iter().find(reaches).map_or(0, |bin| bin.0)
}

impl Summary {
    /// Counts become differences; levels, such as the number of entries, stay as they are now.
    pub(crate) fn since(&self, before: &Summary) -> Summary {
        let mut change = self.clone();
        for (now, before) in [
            (&mut change.frames, before.frames),
            (&mut change.forwarded, before.forwarded),
            (&mut change.flooded, before.flooded),
            (&mut change.queue.overflows, before.queue.overflows),
            (&mut change.queue.moves, before.queue.moves),
        ] {
            *now = now.saturating_sub(before);
        }
        change.fdb.counters.subtract(&before.fdb.counters);
        change.mask.counters.subtract(&before.mask.counters);
        change.snooping.counters.subtract(&before.snooping.counters);
        change
            .snooping
            .malformed_by
            .subtract(&before.snooping.malformed_by);
        for (reason, frames) in &mut change.dropped {
            *frames = frames.saturating_sub(before.dropped.get(reason).copied().unwrap_or(0));
        }
        for port in &mut change.ports {
            if let Some(before) = before.ports.iter().find(|before| before.name == port.name) {
                port.counters.subtract(&before.counters);
            }
        }
        change.seconds = (self.seconds - before.seconds).max(f64::MIN_POSITIVE);
        change.busy_seconds = (self.busy_seconds - before.busy_seconds).max(0.0);
        change.mpps = change.frames as f64 / change.seconds / 1e6;

        let lengths = bins_since(&self.queue.histogram, &before.queue.histogram);
        change.queue.mean = lengths
            .iter()
            .fold(0.0, |sum, bin| sum + bin.0 as f64 * bin.1 as f64)
            / change.frames.max(1) as f64;
        (change.queue.max, change.queue.histogram) = (quantile(&lengths, 1.0), lengths);
        let histogram = bins_since(&self.latency_ns.histogram, &before.latency_ns.histogram);
        let [p50, p99, p999, max] =
            [0.5, 0.99, 0.999, 1.0].map(|share| quantile(&histogram, share));
        change.latency_ns = Latency {
            p50,
            p99,
            p999,
            max,
            histogram,
        };
        change
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_has_only_its_own_samples() {
        let bins = bins_since(&vec![(1, 500), (5, 98), (9, 3)], &vec![(1, 500), (9, 1)]);
        assert_eq!(bins, [(5, 98), (9, 2)]);
        assert_eq!(
            [0.5, 0.98, 0.99, 1.0].map(|share| quantile(&bins, share)),
            [5, 5, 9, 9]
        );
    }
}
