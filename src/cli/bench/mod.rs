//! `guira bench`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Subcommand, value_parser};
use tracing::{info, warn};

use super::export::Exports;
use super::generate::Shape;
use super::options::{Configuration, number_within, stop_on_signal};
use super::output::{Failure, Output, Result};
use crate::bridge::BondSettings;
use crate::cuckoo::Options;
use crate::frame::PortId;
use crate::lab::wire::Test;
use crate::lab::{history, pipeline, table, wire, worst};
use crate::port::PortSpec;
use crate::report::bench::{PipelineScreen, TableScreen, WireScreen};
use crate::report::pages;
use crate::simd::Simd;
use crate::sys::process;

#[derive(Subcommand)]
pub(super) enum Bench {
    /// Measure the worker loop between ports in memory
    Pipeline(Pipeline),
    /// Measure the table alone: lookups, memory and the time of inserts
    Table(Table),
    /// Test any switch that lies between two or more interfaces, after RFC 2544 and RFC 2889
    Wire(Wire),
    /// Count the reads that lookups in the history take, with elastic and with uniform filters
    History(History),
    /// Try the frames and commands that cost a worker the most, and show what each does to a bystander
    Worst(Worst),
}

#[derive(clap::Args)]
pub(super) struct Worst {
    /// How long to try each input
    #[arg(long, default_value = "0.3", value_parser = number_within(0.01, 60.0))]
    seconds: f64,
    #[command(flatten)]
    exports: Exports,
}

#[derive(clap::Args)]
pub(super) struct Pipeline {
    /// Stations that send and receive
    #[arg(long, value_name = "N", default_value_t = 1000)]
    hosts: u32,
    #[command(flatten)]
    shape: Shape,
    /// Ports that the hosts are spread over [default: 2, or one a worker]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(2..=PortId::LIMIT as i64))]
    ports: Option<u16>,
    /// Pinned threads that share the ports and one table
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=64))]
    workers: u16,
    /// Size the table so that the hosts fill this share of it [default: as configured]
    #[arg(long, value_name = "SHARE", value_parser = number_within(0.001, 0.97))]
    load: Option<f64>,
    /// Make every other port an access port, so that frames between neighbours gain or lose a tag
    #[arg(long, conflicts_with_all = ["vlans", "churn"])]
    retag: bool,
    /// Make each port a bond of this many members
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=BondSettings::MOST_MEMBERS as i64))]
    members: Option<u16>,
    /// Run spanning tree, with one more port that it keeps blocked
    #[arg(long)]
    blocked: bool,
    /// Have every port join every group, and add a querier's port and one that joins nothing
    #[arg(long, value_enum, value_name = "HOW", conflicts_with_all = ["vlans", "churn", "broadcast", "retag", "burst", "blocked"])]
    join: Option<pipeline::Join>,
    /// Send just this many frames, back to back and each from a new station, however long that takes
    #[arg(long, value_name = "N", conflicts_with_all = ["churn", "load", "seconds"], value_parser = value_parser!(u32).range(1..=500_000_000))]
    burst: Option<u32>,
    /// Keep a state folder as `guira run` does. It gets the made-up stations, so use a new one
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// How long to measure
    #[arg(long, default_value = "2", value_parser = number_within(0.01, 86_400.0))]
    seconds: f64,
    #[command(flatten)]
    configuration: Configuration,
    #[command(flatten)]
    exports: Exports,
}

#[derive(clap::Args)]
pub(super) struct Table {
    /// The table's size [default: table.slots, or else 1048576]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(*Options::SLOTS.start() as i64..=*Options::SLOTS.end() as i64))]
    slots: Option<u32>,
    /// The share of the slots to fill. Inserts are timed over the last 0.05
    #[arg(long, value_name = "SHARE", default_value = "0.95", value_parser = number_within(0.001, 1.0))]
    load: f64,
    /// How long to measure hits, and then misses
    #[arg(long, default_value = "1", value_parser = number_within(0.01, 86_400.0))]
    seconds: f64,
    #[command(flatten)]
    configuration: Configuration,
    #[command(flatten)]
    exports: Exports,
}

#[derive(clap::Args)]
pub(super) struct Wire {
    /// The tester's interfaces, each cabled to a port of the switch, spelled as for `guira run`
    #[arg(value_name = "IFACE", required = true, num_args = 2..=64)]
    interfaces: Vec<PortSpec>,
    /// The tests to run [default: all that the interfaces allow]
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',')]
    tests: Vec<Test>,
    /// Frame sizes with their check sequence
    #[arg(long, alias = "size", value_name = "LIST", value_delimiter = ',', default_value = "64,512,1518", value_parser = value_parser!(u16).range(64..=9216))]
    sizes: Vec<u16>,
    /// Stations that send and receive, spread over the interfaces [default: one each]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(2..=1 << 24))]
    hosts: Option<u64>,
    /// The links' speed in Gbit/s, which is the greatest load offered
    #[arg(long, default_value = "10", value_parser = number_within(0.0001, 1000.0))]
    gbps: f64,
    /// The length of each trial. RFC 2544 asks for 60
    #[arg(long, default_value = "1", value_parser = number_within(0.01, 3600.0))]
    seconds: f64,
    /// The share of frames that a trial may lose and still pass
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = number_within(0.0, 0.5))]
    tolerance: f64,
    /// The most addresses to teach the switch
    #[arg(long, value_name = "N", default_value_t = 65_536, value_parser = value_parser!(u64).range(1..=1 << 26))]
    addresses: u64,
    /// Seconds to wait before each trial of addresses, for the switch to forget the last
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = number_within(0.0, 86_400.0))]
    ageing: f64,
    #[command(flatten)]
    exports: Exports,
}

#[derive(clap::Args)]
pub(super) struct History {
    /// Addresses in the history, which takes some 25 bytes of disk for each
    #[arg(long, value_name = "N", default_value_t = 10_000_000, value_parser = value_parser!(u32).range(1000..=1_000_000_000))]
    addresses: u32,
    /// For each distribution and kind of filter. Half are of absent addresses
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..))]
    lookups: u64,
    /// Filter bits in memory for each address: 2, 4, 6 and so on to 16
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u64).range(2..=16))]
    bits: u64,
    /// Where to make the history, which is removed afterwards [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    exports: Exports,
}

impl History {
    fn run(self, output: Output) -> Result {
        self.exports.check()?;
        if self.bits % 2 == 1 {
            return Err(Failure::usage(
                "a filter unit has 2 bits an address; give --bits an even number",
            ));
        }
        let plan = history::Plan {
            addresses: self.addresses,
            lookups: self.lookups,
            bits: self.bits,
            scratch: self.scratch.unwrap_or_else(std::env::temp_dir),
            seed: self.seed,
        };
        let stop = stop_on_signal()?;
        let measured = super::size::metered(|meter| history::measure(&plan, meter, &stop))?;
        let page = pages::bench::history(&measured);
        output.result(&measured, &page)?;
        self.exports.write(&page)
    }
}

pub(super) fn run(bench: Bench, output: Output) -> Result {
    let simd = Simd::select().map_err(Failure::usage)?;
    if cfg!(debug_assertions) {
        warn!("this is a debug build, and far slower than `cargo build --release` makes");
    }
    match bench {
        Bench::Pipeline(arguments) => arguments.run(output),
        Bench::Table(arguments) => arguments.run(simd, output),
        Bench::History(arguments) => arguments.run(output),
        Bench::Wire(arguments) => arguments.run(output),
        Bench::Worst(arguments) => arguments.run(output),
    }
}

impl Worst {
    fn run(self, output: Output) -> Result {
        self.exports.check()?;
        let measured = worst::measure(Duration::from_secs_f64(self.seconds), &*stop_on_signal()?)?;
        let page = pages::bench::worst(&measured);
        output.result(&measured, &page)?;
        self.exports.write(&page)
    }
}

impl Pipeline {
    fn run(self, output: Output) -> Result {
        self.exports.check()?;
        let config = self.configuration.load()?;
        let workers = self.workers;
        let ports = self
            .ports
            .unwrap_or(workers.max(config.ports.len() as u16).max(2));
        if ports < workers || u32::from(ports) > self.hosts.max(2) {
            return Err(Failure::usage(format!(
                "each worker needs a port and each port a host, and these are {workers} workers, {ports} ports and {} hosts",
                self.hosts
            )));
        }
        let cores = process::allowed_cores().len();
        if usize::from(workers) > cores {
            warn!("{workers} workers must share {cores} cores");
        }
        let traffic = self.shape.options(self.hosts, ports.into())?;
        let plan = pipeline::Plan {
            traffic,
            retag: self.retag,
            members: self.members.unwrap_or(0).into(),
            blocked: self.blocked,
            join: self.join,
            state: self.state,
            load: self.load,
            burst: self.burst,
            workers: workers.into(),
            duration: self
                .burst
                .map_or(Duration::from_secs_f64(self.seconds), |_| Duration::MAX),
        };
        let measured = pipeline::measure(&plan, config, &stop_on_signal()?)?;
        output.result(&measured, PipelineScreen(&measured))?;
        self.exports.write(&pages::bench::pipeline(&measured))?;
        match measured.misdelivered {
            0 => Ok(()),
            frames => Err(Failure::new(format!(
                "{frames} frames left by a wrong port or by none, so this is not the rate of plain switching; check the configuration"
            ))),
        }
    }
}

impl Table {
    fn run(self, simd: Simd, output: Output) -> Result {
        self.exports.check()?;
        let settings = self.configuration.load()?.bridge;
        let table = Options {
            slots: self
                .slots
                .map_or(settings.table.slots, |slots| slots as usize),
            grows: false,
            ..settings.table
        };
        let plan = table::Plan {
            table,
            load: self.load,
            ops_per_packet: settings.ops_per_packet,
            duration: Duration::from_secs_f64(self.seconds),
        };
        for core in process::spread_over_cores(1) {
            process::pin_to(core);
        }
        let measured = table::measure(&plan, simd)?;
        output.result(&measured, TableScreen(&measured))?;
        self.exports.write(&pages::bench::table(&measured))
    }
}

impl Wire {
    fn run(self, output: Output) -> Result {
        self.exports.check()?;
        super::options::refuse_repeats(&self.interfaces)?;
        let possible = |test: &Test| {
            self.interfaces.len() > 2 || ![Test::Learning, Test::Capacity].contains(test)
        };
        if !self.tests.iter().all(possible) {
            return Err(Failure::usage(
                "the learning and capacity tests need a third interface, on which to see flooding",
            ));
        }
        let all = <Test as clap::ValueEnum>::value_variants()
            .iter()
            .copied()
            .filter(possible);
        let interfaces = self.interfaces.len() as u64;
        let hosts = self.hosts.unwrap_or(interfaces);
        if hosts < interfaces {
            return Err(Failure::usage(format!(
                "each interface needs a host; give --hosts {interfaces} or more"
            )));
        }
        let plan = wire::Plan {
            hosts,
            tests: if self.tests.is_empty() {
                all.collect()
            } else {
                self.tests
            },
            interfaces: self.interfaces,
            sizes: self.sizes.into_iter().map(usize::from).collect(),
            gbps: self.gbps,
            trial: Duration::from_secs_f64(self.seconds),
            tolerance: self.tolerance,
            addresses: self.addresses,
            ageing: Duration::from_secs_f64(self.ageing),
        };
        let measured = wire::measure(&plan, &*stop_on_signal()?, &|trial| {
            info!(label = "trial", "{trial}")
        })?;
        output.result(&measured, WireScreen(&measured))?;
        self.exports.write(&pages::bench::wire(&measured))
    }
}
