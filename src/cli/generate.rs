//! `guira gen`, which writes synthetic traffic to captures.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::output::{Failure, Output, Progress, Result};
use crate::capture::{WriteError, Writer};
use crate::frame::Nanos;
use crate::lab::traffic::{Addresses, Popularity, Sizes, Traffic, TrafficOptions};
use crate::report::units::{bytes, counted};

/// Captures start at midnight on 1 January 2026, so that the same command always gives the same
/// file.
const START: Nanos = 1_767_225_600 * 1_000_000_000;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The pcap file to write, or - for standard output. Given several times, the hosts are split
    /// between the files, and unicast goes from one file's hosts to another's
    #[arg(long, short, value_name = "FILE", required = true)]
    out: Vec<PathBuf>,
    /// Stations that send and receive
    #[arg(long, value_name = "N", default_value_t = 100)]
    hosts: u32,
    /// Frames in all. The first come from each host in turn
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    frames: u64,
    #[command(flatten)]
    shape: Shape,
    /// Frames a second on the capture's clock
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    pps: u64,
}

/// What traffic is like, wherever it is generated.
#[derive(clap::Args)]
pub(super) struct Shape {
    /// Frame sizes with their check sequence: 64, 64-1518, 64,512,1518 or imix
    #[arg(long, alias = "size", default_value = "64")]
    sizes: Sizes,
    /// How the stations are numbered
    #[arg(long, value_enum, default_value = "sequential")]
    addresses: Addresses,
    /// How senders and receivers are drawn: uniform, zipf or zipf:EXPONENT
    #[arg(long, default_value = "uniform")]
    popularity: Popularity,
    /// The share of frames that are multicast, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
    multicast: f64,
    /// Multicast groups, counted from 239.1.0.1
    #[arg(long, value_name = "N", default_value_t = 16)]
    groups: u32,
    /// The share of frames that are broadcast
    #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
    broadcast: f64,
    /// The share of frames sent by a new station, which replaces an old one
    #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
    churn: f64,
    /// Spread the hosts over VLANs 1 to N and tag their frames
    #[arg(long, value_name = "N", default_value_t = 0)]
    vlans: u16,
    /// The same seed gives the same frames
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

impl Shape {
    pub(super) fn options(&self, hosts: u32, sides: u32) -> Result<TrafficOptions> {
        let Shape {
            ref sizes,
            addresses,
            popularity,
            multicast,
            groups,
            broadcast,
            churn,
            vlans,
            seed,
        } = *self;
        let options = TrafficOptions {
            hosts,
            sizes: sizes.clone(),
            addresses,
            popularity,
            multicast,
            groups,
            broadcast,
            churn,
            vlans,
            sides,
            seed,
        };
        options.check().map(|()| options).map_err(Failure::usage)
    }
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result {
    let Arguments {
        ref out,
        hosts,
        frames,
        ref shape,
        pps,
    } = *arguments;
    let to_stdout = out.iter().any(|path| path == Path::new("-"));
    if to_stdout && output.json {
        return Err(Failure::usage(
            "--json and --out - both need standard output; write the capture to a file",
        ));
    }
    if out.iter().collect::<HashSet<_>>().len() < out.len() {
        return Err(Failure::usage(
            "--out names the same file twice; give each side its own",
        ));
    }
    let mut traffic = Traffic::new(&shape.options(hosts, out.len() as u32)?)?;
    let mut writers = out
        .iter()
        .map(|path| Writer::create(path))
        .collect::<std::result::Result<Vec<_>, _>>()
        .map_err(failure)?;

    let mut progress = Progress::count(frames);
    let mut frame = Vec::new();
    let mut total = 0;
    for number in 0..frames {
        let side = traffic.next(&mut frame).side as usize;
        let offset = Nanos::try_from(u128::from(number) * 1_000_000_000 / u128::from(pps))
            .unwrap_or(Nanos::MAX);
        writers[side]
            .write(START.saturating_add(offset), frame.len() as u32, &frame)
            .map_err(failure)?;
        total += frame.len() as u64;
        if number % 16_384 == 0 && !to_stdout {
            progress.set(number);
        }
    }
    drop(progress);
    writers
        .iter_mut()
        .try_for_each(Writer::flush)
        .map_err(failure)?;
    if to_stdout {
        return Ok(());
    }
    let files: Vec<_> = out.iter().map(|path| path.to_string_lossy()).collect();
    let text = format!(
        "Wrote {} ({}) among {} to {}\n",
        counted(frames, "frame"),
        bytes(total),
        counted(hosts.into(), "host"),
        files.join(", ")
    );
    output.result(
        &json!({"frames": frames, "bytes": total, "hosts": hosts, "files": files}),
        text,
    )
}

pub(super) fn failure(error: WriteError) -> Failure {
    match error {
        WriteError::ClosedPipe(_) => Failure::closed_pipe(),
        other => other.into(),
    }
}
