//! The arguments that send a capture on live interfaces, spelled as tcpreplay's are, and the reports on that.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use tracing::info;

use crate::cli::options::number_within;
use crate::cli::output::{Failure, Result};
use crate::frame::Nanos;
use crate::port::PortSpec;
use crate::port::pace::Pacer;
use crate::port::replay::{Edits, FixLength, Pace};
use crate::report::units::{bytes, counted, frame_rate};
use crate::switch::{Handle, PortSummary, Summary};

#[derive(clap::Args)]
#[command(next_help_heading = "Sending on live interfaces")]
pub(super) struct Sending {
    /// Send the frames out of this interface, spelled as for `guira run`; may be repeated
    #[arg(long, short = 'i', alias = "intf1", value_name = "IFACE", conflicts_with_all = ["ports", "split", "workers", "trace"])]
    pub(super) to: Vec<PortSpec>,
    /// Send every frame as it is, and not only those that a switch would pass
    #[arg(long, requires = "to")]
    pub(super) verbatim: bool,
    /// Play this many times faster than the capture's own pace
    #[arg(long, short = 'x', visible_alias = "multiplier", value_name = "X", requires = "to", group = "pace", value_parser = number_within(1e-6, 1e9))]
    speed: Option<f64>,
    /// Send this many frames a second
    #[arg(long, short, value_name = "N", requires = "to", group = "pace", value_parser = number_within(1e-3, 1e9))]
    pps: Option<f64>,
    /// Send this many megabits a second, counting frames without check sequence, preamble or gap
    #[arg(long, short = 'M', value_name = "N", requires = "to", group = "pace", value_parser = number_within(1e-6, 1e7))]
    mbps: Option<f64>,
    /// Send as fast as the links take the frames
    #[arg(long, short, requires = "to", group = "pace")]
    topspeed: bool,
    /// Wait no longer than this between two frames [default: 10]
    #[arg(long, value_name = "SECONDS", requires = "to", conflicts_with_all = ["pps", "mbps", "topspeed"], value_parser = number_within(0.0, 1e9))]
    max_gap: Option<f64>,
    /// Stop this long after the first frame
    #[arg(long, value_name = "SECONDS", requires = "to", value_parser = number_within(1e-3, 1e9))]
    duration: Option<f64>,
    /// Give each pass IP addresses of its own, so that its flows are new
    #[arg(long, requires = "to")]
    unique_ip: bool,
    /// What to do with a frame that the capture cut [default: send what was captured]
    #[arg(long, value_enum, value_name = "HOW", requires = "to")]
    fixlen: Option<FixLength>,
    /// The same as --fixlen pad
    #[arg(long, requires = "to", conflicts_with = "fixlen")]
    pktlen: bool,
    /// Log what has been sent this often; with 0, after each pass
    #[arg(long, value_name = "SECONDS", requires = "to", value_parser = number_within(0.0, 1e9))]
    pub(super) stats: Option<f64>,
}

fn nanos(seconds: f64) -> Nanos {
    (seconds * 1e9) as Nanos
}

impl Sending {
    pub(super) fn pace(&self) -> Pace {
        match (self.pps, self.mbps) {
            _ if self.topspeed => Pace::Top,
            (Some(rate), _) => Pace::FramesASecond(rate),
            (_, Some(rate)) => Pace::BitsASecond(rate * 1e6),
            _ => Pace::Captured {
                speed: self.speed.unwrap_or(1.0),
                longest_gap: nanos(self.max_gap.unwrap_or(10.0)),
            },
        }
    }

    pub(super) fn pacer(&self, pause: Option<Nanos>) -> Pacer {
        Pacer::new(pause.unwrap_or(0), self.duration.map(nanos))
    }

    /// Whether a run has outlasted `--duration`, as it does if a link holds the next frame back.
    pub(super) fn is_overdue(&self, started: Instant) -> bool {
        self.duration
            .is_some_and(|duration| started.elapsed().as_secs_f64() > duration + 0.1)
    }

    pub(super) fn edits(&self) -> Edits {
        Edits {
            fix_length: self.fixlen.or(self.pktlen.then_some(FixLength::Pad)),
            unique_ip: self.unique_ip,
        }
    }
}

fn among<'a>(summary: &'a Summary, names: &[String]) -> impl Iterator<Item = &'a PortSummary> {
    summary
        .ports
        .iter()
        .filter(move |port| names.contains(&port.name))
}

/// Fails if none of the ports called `links` has sent a frame.
pub(super) fn check_sent(summary: &Summary, links: &[String]) -> Result {
    let total = |count: fn(&PortSummary) -> u64| among(summary, links).map(count).sum::<u64>();
    let cause = match (
        total(|port| port.counters.tx),
        total(|port| port.counters.tx_dropped),
    ) {
        // The switch's own queries and BPDUs do not count.
        (1.., _) if summary.forwarded + summary.flooded > 0 => return Ok(()),
        (0, 1..) => "every frame was lost on its way out, for the reason given above",
        _ if summary.dropped.values().any(|frames| *frames > 0) => {
            "the switch's rules dropped every frame; add --verbatim to send them all"
        }
        _ => "the capture has no frame for it",
    };
    Err(Failure::new(format!(
        "nothing left by {}: {cause}",
        links.join(" or ")
    )))
}

/// The lines of `--stats`.
pub(super) struct Statistics {
    pub(super) switch: Handle,
    pub(super) links: Vec<String>,
    /// Zero for a line after each pass.
    pub(super) period: f64,
    pub(super) pass_len: Arc<AtomicU64>,
    pub(super) started: Instant,
    /// The periods or passes that have had their line.
    pub(super) reported: u64,
}

impl Statistics {
    pub(super) fn log_if_due(&mut self) {
        let (summary, seconds) = (self.switch.summary(), self.started.elapsed().as_secs_f64());
        let played: u64 = summary
            .ports
            .iter()
            .filter(|port| !self.links.contains(&port.name))
            .map(|port| port.counters.rx)
            .sum();
        let done = match self.period {
            0.0 => played
                .checked_div(self.pass_len.load(Ordering::Relaxed))
                .unwrap_or(0),
            period => (seconds / period) as u64,
        };
        if std::mem::replace(&mut self.reported, done) == done {
            return;
        }
        for PortSummary { name, counters } in among(&summary, &self.links) {
            info!(
                label = "sent",
                "{} ({}) on {name} in {seconds:.2} s: {}, {:.2} Mbit/s; {} lost",
                counted(counters.tx, "frame"),
                bytes(counters.tx_bytes),
                frame_rate(counters.tx as f64 / seconds),
                counters.tx_bytes as f64 * 8e-6 / seconds,
                counters.tx_dropped
            );
        }
    }
}
