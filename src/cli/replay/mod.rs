//! `guira replay`.

mod files;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use clap::value_parser;

use super::output::{Failure, Output, Progress, Result, say};
use super::switch::{Configuration, stop_on_signal};
use crate::bridge::{Fdb, Forwarder, Rules};
use crate::capture::Reader;
use crate::config::Config;
use crate::engine::{Engine, Observer, Outcome, Worker};
use crate::frame::PortId;
use crate::port::fan_out::fan_out;
use crate::port::replay::{self, Ingress, Replay};
use crate::port::{Notes, Receive};
use crate::report::{advice, summary::Screen, trace::Trace};
use crate::simd::Simd;
use crate::sys::process;
use crate::telemetry::{Run, Summary};

const DEFAULT_PORTS: usize = 4;
const TICK: Duration = Duration::from_millis(100);
/// How long a stopped run waits for a read or write on a stalled pipe.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// pcap or pcapng captures, plain, gzip or zstd; - is standard input. Several files are a port
    /// each, merged by time. One file's stations are dealt to the ports
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Write what leaves each port to DIR/PORT.pcap
    #[arg(long, short, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The number of ports [default: 4 for one file, else one a file; or the configured ports]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=PortId::LIMIT as i64))]
    ports: Option<u16>,
    /// How one file is spread over the ports [default: station]
    #[arg(long, value_enum, value_name = "BY")]
    split: Option<Split>,
    /// Play the input N times, keeping the table
    #[arg(long = "loop", value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=u64::from(u32::MAX)))]
    passes: u64,
    /// Pinned threads that share the ports and one table
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=64))]
    workers: u16,
    /// Print each frame's verdict and its reason
    #[arg(long)]
    trace: bool,
    #[command(flatten)]
    configuration: Configuration,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Split {
    /// Deal source addresses to the ports in order of first appearance
    Station,
    /// Make each interface of a pcapng file a port
    Interface,
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result {
    arguments.check()?;
    let mut config = arguments.configuration.load()?;
    let simd = Simd::select().map_err(Failure::usage)?;
    process::allow_many_files();
    let progress = Arc::new(AtomicU64::new(0));
    let readers = replay::open(&arguments.files, &progress)?;
    let ingress = arguments.lay_out_ports(&mut config, &readers[0])?;
    let source = Replay::new(
        &arguments.files,
        readers,
        progress.clone(),
        ingress,
        arguments.passes,
    )?;

    let (names, workers) = (config.port_names(), usize::from(arguments.workers));
    let (fdb, rules) = (
        Arc::new(Fdb::new(&config.bridge, simd)?),
        Arc::new(Rules::new(&config.bridge)?),
    );
    let inputs = arguments
        .files
        .iter()
        .chain(&arguments.configuration.config);
    let mut sinks = files::sinks(arguments.out.as_deref(), &names, workers, inputs)?.into_iter();
    let trace = arguments.trace.then(|| Trace::new(&names, output.json));
    let worker = |source: Box<dyn Receive>| {
        let observer = trace
            .clone()
            .map(|trace| Box::new(trace) as Box<dyn Observer>);
        Worker::new(
            Forwarder::new(fdb.clone(), rules.clone()),
            vec![source],
            sinks.next().unwrap_or_default(),
            observer,
        )
    };
    let mut bar = (!arguments.trace).then(|| {
        Progress::bytes(
            files::total_size(&arguments.files).map(|size| size.saturating_mul(arguments.passes)),
        )
    });
    let stop = stop_on_signal()?;
    let outcome = switch(source, workers, worker, &stop, || {
        bar.iter_mut()
            .for_each(|bar| bar.set(progress.load(Ordering::Relaxed)))
    });
    drop(bar);

    let Outcome {
        stats,
        notes,
        elapsed,
    } = outcome?;
    let run = Run {
        fdb: &fdb,
        port_names: &names,
        mask_bits: config.bridge.multicast.mask_bits,
        workers,
        elapsed,
    };
    let summary = Summary::new(&run, &stats, &notes);
    output.result(&summary, Screen(&summary))?;
    notes
        .warnings
        .iter()
        .for_each(|warning| say("warning", warning));
    for advice in [advice::on_drops(&summary), advice::on_refusals(&summary)]
        .into_iter()
        .flatten()
    {
        output.advise(advice)?;
    }
    if stop.load(Ordering::Relaxed) {
        return Err(Failure::new(
            "interrupted; the summary and the output cover the frames switched so far",
        ));
    }
    Ok(())
}

/// One worker reads the captures itself. Several are fed by a thread that does.
fn switch(
    mut source: Replay,
    workers: usize,
    mut worker: impl FnMut(Box<dyn Receive>) -> Worker,
    stop: &Arc<AtomicBool>,
    mut tick: impl FnMut(),
) -> Result<Outcome> {
    let (team, feeder) = if workers == 1 {
        (vec![worker(Box::new(source))], None)
    } else {
        let ((feeder, shares), stop) = (fan_out(workers)?, stop.clone());
        let team = shares
            .into_iter()
            .map(|share| worker(Box::new(share)))
            .collect();
        let feed = move || {
            let mut notes = Notes::default();
            feeder
                .feed(&mut source, &stop)
                .map(|()| source.add_notes(&mut notes))
                .map(|()| notes)
        };
        (
            team,
            Some(
                thread::Builder::new()
                    .name("reader".to_owned())
                    .spawn(feed)?,
            ),
        )
    };
    let engine = Engine::start(team, &process::spread_over_cores(workers), stop.clone())?;
    while !engine.wait(TICK) {
        if stop.load(Ordering::Relaxed) && !engine.wait(PATIENCE) {
            return Err(Failure::new(
                "stopped while waiting on a pipe; the output may lack its last frames",
            ));
        }
        tick();
    }
    let mut outcome = engine.join()?;
    // After a stop the reader may be stuck on a silent pipe, and is left behind.
    if let Some(feeder) = feeder.filter(|_| !stop.load(Ordering::Relaxed)) {
        let notes = feeder
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        outcome.notes.not_ethernet += notes.not_ethernet;
        outcome.notes.warnings.extend(notes.warnings);
    }
    Ok(outcome)
}

impl Arguments {
    fn check(&self) -> Result {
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
    fn lay_out_ports(&self, config: &mut Config, first: &Reader) -> Result<Ingress> {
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
        Ok(Ingress::Station(asked.unwrap_or(config.ports.len())))
    }
}
