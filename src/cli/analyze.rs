//! `guira analyze`, which judges the hashes and mask sizes on a capture's addresses.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tracing::warn;

use super::export::{Exports, input_name};
use super::options::{Reading, share_within};
use super::output::{Output, Progress, Result};
use crate::capture::Capture;
use crate::frame::Mac;
use crate::lab::analysis::{Field, Plan, analyze, is_filtered};
use crate::report::pages;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A pcap or pcapng capture, plain or compressed, or a folder of its parts; - is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    /// Which addresses to judge the hashes on
    #[arg(long, value_enum, default_value = "destination")]
    field: Field,
    /// The groups that a port wants, as IP or Ethernet addresses [default: the busiest]
    #[arg(long, alias = "group", value_name = "LIST", value_delimiter = ',', value_parser = parse_group)]
    groups: Vec<Mac>,
    /// The share of other multicast that the recommended mask must reject
    #[arg(long, value_name = "SHARE", default_value = "0.95", value_parser = share_within(0.01, 0.999_999))]
    rejection: f64,
    #[command(flatten)]
    exports: Exports,
}

fn parse_group(text: &str) -> std::result::Result<Mac, &'static str> {
    match text
        .trim()
        .parse()
        .map_or_else(|_| text.parse().ok(), Mac::of_group)
    {
        Some(group) if is_filtered(group) => Ok(group),
        Some(group) if group.is_group() => Err("no mask filters this group; leave it out"),
        _ => Err("use multicast addresses, such as 239.1.2.3, ff05::2 or 01:00:5e:01:02:03"),
    }
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result {
    let Arguments {
        files,
        reading,
        field,
        groups,
        rejection,
        exports,
    } = arguments;
    exports.check()?;
    // There are no ports here, so several files are always one capture.
    let capture = Capture::new(files, reading.as_ethernet)?;
    let plan = Plan {
        capture: &capture,
        field: *field,
        groups,
        rejection: *rejection,
    };
    let read = Arc::<AtomicU64>::default();
    let size = capture.size();
    let analysis = Progress::bytes(size).during(
        || analyze(&plan, &read),
        || (read.load(Ordering::Relaxed), size),
    )?;
    let page = pages::analysis::page(input_name(files), &analysis);
    output.result(&analysis, &page)?;
    if output.json && !analysis.enough_addresses {
        warn!("{}", analysis.recommendation.text[0]);
    }
    if analysis.frames > 0 && analysis.stations == 0 && !reading.as_ethernet {
        output.advise("no frame has a station's address as its source. If this is a loopback capture, add --as-ethernet.".to_owned())?;
    }
    exports.write(&page)
}
