//! The arguments of `guira replay`, and the ports that they call for.

use std::path::PathBuf;

use clap::value_parser;

use super::files;
use super::sending::Sending;
use crate::capture::{Capture, Format, Reader};
use crate::cli::export::Exports;
use crate::cli::options::{Configuration, Reading};
use crate::cli::output::{Failure, Result};
use crate::config::Config;
use crate::frame::PortId;
use crate::port::replay::{Ingress, Looping};

const DEFAULT_PORTS: usize = 4;

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// pcap or pcapng captures, plain or compressed; - is standard input, and a folder is one capture. Several
    /// are a port each, merged by time. One capture's stations are dealt to the ports
    #[arg(value_name = "FILE", required = true)]
    pub(super) files: Vec<PathBuf>,
    #[command(flatten)]
    pub(super) reading: Reading,
    /// Write what leaves each port to DIR/PORT.pcap
    #[arg(long, short, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
    /// The format and the extension of those files
    #[arg(
        long,
        value_enum,
        value_name = "FORMAT",
        default_value = "pcap",
        requires = "out"
    )]
    pub(super) out_format: Format,
    /// The number of ports [default: 4 for one file, else one a file; or the configured ports]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=PortId::LIMIT as i64))]
    ports: Option<u16>,
    /// How one file is spread over the ports [default: station]
    #[arg(long, value_enum, value_name = "BY")]
    split: Option<Split>,
    /// Play the input N times, keeping the table. With --to or --limit, 0 is for ever
    #[arg(long = "loop", short = 'l', value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(0..=u64::from(u32::MAX)))]
    passes: u64,
    /// Leave this long between two passes [default: the mean gap between frames]
    #[arg(long, value_name = "MS")]
    loopdelay_ms: Option<u32>,
    /// Stop after this many frames, over all passes
    #[arg(long, short = 'L', value_name = "N", value_parser = value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// Read the whole input into memory first
    #[arg(long, short = 'K')]
    pub(super) preload_pcap: bool,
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

impl Arguments {
    pub(super) fn looping(&self) -> Looping {
        Looping {
            passes: Some(self.passes).filter(|passes| *passes > 0),
            limit: self.limit,
            gap: self.loopdelay_ms.map(|delay| u64::from(delay) * 1_000_000),
            runs_on: self.sending.to.is_empty(),
        }
    }

    pub(super) fn check(&self) -> Result {
        let files = if self.reading.concat {
            1
        } else {
            self.files.len()
        };
        let problem = if self.files.iter().filter(|file| *file == "-").count() > 1 {
            "standard input can be read only once; give - once".to_owned()
        } else if files > PortId::LIMIT {
            format!(
                "{files} files need as many ports, and a switch has at most {}; if they are parts of one capture, add --concat",
                PortId::LIMIT
            )
        } else if files > 1 && self.split.is_some() {
            "--split spreads one file over the ports; several files are a port each already"
                .to_owned()
        } else if self.ports.is_some_and(|ports| usize::from(ports) < files) {
            format!("{files} files need a port each; give --ports {files} or more, or leave it out")
        } else if self.passes == 0 && self.sending.to.is_empty() && self.limit.is_none() {
            "--loop 0 never ends, so it needs --to or --limit".to_owned()
        } else if self.out.as_ref().is_some_and(|out| out == "-") {
            "--out takes a folder, since each port gets its own file".to_owned()
        } else {
            return Ok(());
        };
        Err(Failure::usage(problem))
    }

    /// Gives `config` the ports that the input needs, and says how frames reach them.
    pub(super) fn lay_out_ports(
        &self,
        config: &mut Config,
        captures: &[Capture],
        first: &Reader,
    ) -> Result<Ingress> {
        let asked = self.ports.map(usize::from);
        if captures.len() > 1 {
            config.ensure_ports(asked.unwrap_or(captures.len()));
            return Ok(Ingress::File);
        }
        if self.split == Some(Split::Interface) {
            config.ensure_ports(files::interfaces(&captures[0], first)?.max(asked.unwrap_or(1)));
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
