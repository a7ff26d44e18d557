//! The arguments of `guira replay`, and the ports that they call for.

use std::path::PathBuf;

use clap::value_parser;

use super::files;
use crate::capture::Reader;
use crate::cli::export::Exports;
use crate::cli::options::{Configuration, number_within};
use crate::cli::output::{Failure, Result};
use crate::config::Config;
use crate::frame::PortId;
use crate::port::PortSpec;
use crate::port::pace::Pace;
use crate::port::replay::Ingress;

const DEFAULT_PORTS: usize = 4;

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// pcap or pcapng captures, plain, gzip or zstd; - is standard input. Several files are a port
    /// each, merged by time. One file's stations are dealt to the ports
    #[arg(value_name = "FILE", required = true)]
    pub(super) files: Vec<PathBuf>,
    /// Write what leaves each port to DIR/PORT.pcap
    #[arg(long, short, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
    /// The number of ports [default: 4 for one file, else one a file; or the configured ports]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=PortId::LIMIT as i64))]
    ports: Option<u16>,
    /// How one file is spread over the ports [default: station]
    #[arg(long, value_enum, value_name = "BY")]
    split: Option<Split>,
    /// Play the input N times, keeping the table
    #[arg(long = "loop", value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=u64::from(u32::MAX)))]
    pub(super) passes: u64,
    /// Pinned threads that share the ports and one table
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=64))]
    pub(super) workers: u16,
    /// Print each frame's verdict and its reason
    #[arg(long)]
    pub(super) trace: bool,
    /// List the multicast groups and masks at the end, as --json always does
    #[arg(long, conflicts_with = "to")]
    pub(super) mdb: bool,
    /// Keep the table and a history of its stations in this folder
    #[arg(long, value_name = "DIR")]
    pub(super) state: Option<PathBuf>,
    #[command(flatten)]
    pub(super) configuration: Configuration,
    #[command(flatten)]
    pub(super) sending: Sending,
    #[command(flatten)]
    pub(super) exports: Exports,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Split {
    /// Deal source addresses to the ports in order of first appearance
    Station,
    /// Make each interface of a pcapng file a port
    Interface,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Sending on live interfaces")]
pub(super) struct Sending {
    /// Send the frames out of this interface, spelled as for `guira run`; may be repeated
    #[arg(long, value_name = "IFACE", conflicts_with_all = ["ports", "split", "workers", "trace"])]
    pub(super) to: Vec<PortSpec>,
    /// Play this many times faster than the capture's own pace
    #[arg(long, value_name = "X", requires = "to", group = "pace", value_parser = number_within(1e-6, 1e9))]
    speed: Option<f64>,
    /// Send this many frames a second
    #[arg(long, value_name = "N", requires = "to", group = "pace", value_parser = number_within(1e-3, 1e9))]
    pps: Option<f64>,
    /// Send as fast as the links take the frames
    #[arg(long, requires = "to", group = "pace")]
    topspeed: bool,
    /// Wait no longer than this between two frames [default: 10]
    #[arg(long, value_name = "SECONDS", requires = "to", conflicts_with_all = ["pps", "topspeed"], value_parser = number_within(0.0, 1e9))]
    max_gap: Option<f64>,
}

impl Sending {
    pub(super) fn pace(&self) -> Pace {
        match self.pps {
            _ if self.topspeed => Pace::Top,
            Some(rate) => Pace::FramesASecond(rate),
            None => Pace::Captured {
                speed: self.speed.unwrap_or(1.0),
                longest_gap: (self.max_gap.unwrap_or(10.0) * 1e9) as u64,
            },
        }
    }
}

impl Arguments {
    pub(super) fn check(&self) -> Result {
        let files = self.files.len();
        let problem = if self.files.iter().filter(|file| *file == "-").count() > 1 {
            "standard input can be read only once; give - once".to_owned()
        } else if files > PortId::LIMIT {
            format!(
                "{files} files need as many ports, and a switch has at most {}; merge some",
                PortId::LIMIT
            )
        } else if files > 1 && self.split.is_some() {
            "--split spreads one file over the ports; several files are a port each already"
                .to_owned()
        } else if self.ports.is_some_and(|ports| usize::from(ports) < files) {
            format!("{files} files need a port each; give --ports {files} or more, or leave it out")
        } else if self.out.as_ref().is_some_and(|out| out == "-") {
            "--out takes a folder, since each port gets its own file".to_owned()
        } else {
            return Ok(());
        };
        Err(Failure::usage(problem))
    }

    /// Gives `config` the ports that the input needs, and says how frames reach them.
    pub(super) fn lay_out_ports(&self, config: &mut Config, first: &Reader) -> Result<Ingress> {
        let asked = self.ports.map(usize::from);
        if self.files.len() > 1 {
            config.ensure_ports(asked.unwrap_or(self.files.len()));
            return Ok(Ingress::File);
        }
        if self.split == Some(Split::Interface) {
            config.ensure_ports(files::interfaces(&self.files[0], first)?.max(asked.unwrap_or(1)));
            return Ok(Ingress::Interface(config.ports.len()));
        }
        config.ensure_ports(asked.unwrap_or(if config.declared_ports >= 2 {
            0
        } else {
            DEFAULT_PORTS
        }));
        Ok(Ingress::Station {
            ports: asked.unwrap_or(config.ports.len()),
            grows: config.bridge.table.grows,
        })
    }
}
