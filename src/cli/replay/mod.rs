//! `guira replay`.

mod feeding;
mod files;
mod send;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use clap::value_parser;
use tracing::warn;

use self::feeding::Feeding;
use super::export::{Exports, input_name};
use super::output::{Failure, Output, Progress, Result};
use super::switch::{Configuration, stop_on_signal};
use crate::bridge::{Fdb, Forwarder, Rules};
use crate::capture::Reader;
use crate::config::Config;
use crate::engine::{Engine, Timing, Watch, Worker};
use crate::frame::{Nanos, PortId};
use crate::history::StateStore;
use crate::port::fan_out::fan_out;
use crate::port::replay::{self, Ingress, Replay};
use crate::port::{Notes, Receive, Transmit};
use crate::report::{advice, listing::GroupList, pages, summary::Screen, trace::Trace};
use crate::simd::Simd;
use crate::sys::process;
use crate::telemetry::groups::Groups;
use crate::telemetry::traffic::Recorders;
use crate::telemetry::{NoticeLog, Run, Summary};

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
    /// List the multicast groups and masks at the end, as --json always does
    #[arg(long, conflicts_with = "to")]
    mdb: bool,
    /// Keep the table and a history of its stations in this folder
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    #[command(flatten)]
    configuration: Configuration,
    #[command(flatten)]
    sending: send::Sending,
    #[command(flatten)]
    exports: Exports,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Split {
    /// Deal source addresses to the ports in order of first appearance
    Station,
    /// Make each interface of a pcapng file a port
    Interface,
}

/// What a replay needs besides its input and its ports.
struct Setting<'a> {
    arguments: &'a Arguments,
    output: Output,
    simd: Simd,
    stop: Arc<AtomicBool>,
    bar: Option<Progress>,
    /// Bytes of input played.
    progress: Arc<AtomicU64>,
    recorders: Option<&'a Recorders>,
}

impl Setting<'_> {
    fn tick(&mut self) {
        self.bar
            .iter_mut()
            .for_each(|bar| bar.set(self.progress.load(Ordering::Relaxed)));
    }

    /// Refuses a mirror's file that is one of the inputs, or the output of one of the ports named.
    fn check_mirrors(&self, config: &Config, names: &[String]) -> Result {
        let Arguments {
            files,
            configuration,
            out,
            ..
        } = self.arguments;
        let outputs = out
            .iter()
            .flat_map(|folder| names.iter().map(|port| folder.join(format!("{port}.pcap"))));
        let taken: Vec<PathBuf> = files
            .iter()
            .chain(&configuration.config)
            .cloned()
            .chain(outputs)
            .collect();
        files::check_mirrors(&config.bridge.mirrors, &taken)
    }

    /// For each worker, a way out through each of the ports named.
    fn sinks(&self, names: &[String]) -> Result<Vec<Vec<Box<dyn Transmit>>>> {
        let Arguments {
            files,
            configuration,
            out,
            workers,
            ..
        } = self.arguments;
        files::sinks(
            out.as_deref(),
            names,
            usize::from(*workers),
            files.iter().chain(&configuration.config),
        )
    }
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result {
    arguments.check()?;
    arguments.exports.check()?;
    let Arguments {
        files,
        passes,
        configuration,
        sending,
        ..
    } = arguments;
    let live = !sending.to.is_empty();
    let mut config = if live {
        configuration.load_live(files.len(), &sending.to)?
    } else {
        configuration.load()?
    };
    let simd = Simd::select().map_err(Failure::usage)?;
    process::allow_many_files();
    let progress = Arc::new(AtomicU64::new(0));
    let readers = replay::open(files, &progress)?;
    let ingress = if live {
        Ingress::File
    } else {
        arguments.lay_out_ports(&mut config, &readers[0])?
    };
    let start = readers
        .iter()
        .filter_map(|reader| Some(reader.records().first()?.time))
        .min();
    let source = Replay::new(files, readers, progress.clone(), ingress, *passes)?;

    let stop = stop_on_signal()?;
    let bar = (!arguments.trace).then(|| {
        Progress::bytes(files::total_size(files).map(|size| size.saturating_mul(*passes)))
    });
    let recorders = arguments
        .exports
        .are_wanted()
        .then(|| Recorders::new(config.ports.len()));
    let setting = Setting {
        recorders: recorders.as_ref(),
        arguments,
        output,
        simd,
        stop: stop.clone(),
        bar,
        progress,
    };
    let (summary, notes) = if live {
        send::send(source, config, setting)?
    } else {
        switch(source, start, &config, setting)?
    };

    let groups = summary
        .mdb
        .as_ref()
        .filter(|_| arguments.mdb)
        .map(|groups| format!("\n{}", GroupList(groups)));
    output.result(
        &summary,
        format!("{}{}", Screen(&summary), groups.unwrap_or_default()),
    )?;
    notes.warnings.iter().for_each(|warning| warn!("{warning}"));
    for advice in [advice::on_drops, advice::on_refusals, advice::on_losses]
        .iter()
        .filter_map(|advise| advise(&summary))
    {
        output.advise(advice)?;
    }
    if let Some(recorders) = recorders {
        arguments.exports.write(&pages::run::replay(
            input_name(files),
            &summary,
            &recorders.sum(),
        ))?;
    }
    if stop.load(Ordering::Relaxed) {
        return Err(Failure::new(
            "interrupted; the summary and the output cover the frames switched so far",
        ));
    }
    notes.fault.map_or(Ok(()), |fault| Err(Failure::new(fault)))
}

/// One worker reads the captures itself. Several are fed by a thread that does. `start` is the time
/// of the first frame.
fn switch(
    source: Replay,
    start: Option<Nanos>,
    config: &Config,
    mut setting: Setting<'_>,
) -> Result<(Summary, Notes)> {
    let (names, workers, stop) = (
        config.port_names(),
        usize::from(setting.arguments.workers),
        setting.stop.clone(),
    );
    let (fdb, rules) = (
        Arc::new(Fdb::new(&config.bridge, setting.simd)?),
        Arc::new(Rules::new(&config.bridge)?),
    );
    let cores = process::spread_over_cores(workers);
    let keep = |folder: &PathBuf| {
        StateStore::start(folder, &fdb, config, Some(start.unwrap_or(0)), &cores)
    };
    let keeper = setting.arguments.state.as_ref().map(keep).transpose()?;
    let sinks = setting.sinks(&names)?;
    setting.check_mirrors(config, &names)?;
    let mirror_files = files::mirror_files(&config.bridge.mirrors, workers)?;
    let (sources, feeding): (Vec<Box<dyn Receive>>, _) = if workers == 1 {
        (vec![Box::new(source)], None)
    } else {
        let (feeder, shares) = fan_out(workers)?;
        (
            shares
                .into_iter()
                .map(|share| Box::new(share) as _)
                .collect(),
            Some(Feeding::start(feeder, source, &stop)?),
        )
    };
    let trace = setting
        .arguments
        .trace
        .then(|| Trace::new(&names, setting.output.json));
    let worker = |((source, sinks), mut mirror_files): ((_, Vec<_>), _)| {
        let mut worker = Worker::new(Forwarder::new(fdb.clone(), rules.clone()), Timing::Captured);
        worker.add_source(None, source);
        worker.swap_mirror_files(&mut mirror_files);
        (0..)
            .zip(sinks)
            .for_each(|(port, sink)| worker.swap_sink(PortId(port), &mut Some(sink)));
        if let Some(recorders) = setting.recorders {
            worker.add_watch(Watch {
                number: 0,
                observer: recorders.one(),
            });
        }
        if let Some(trace) = trace.clone() {
            worker.add_watch(Watch {
                number: 0,
                observer: Box::new(trace),
            });
        }
        worker
    };
    let team = sources
        .into_iter()
        .zip(sinks)
        .zip(mirror_files)
        .map(worker)
        .collect();

    let engine = Engine::start(team, &cores, stop.clone())?;
    let mut log = NoticeLog::new();
    while !engine.wait(TICK) {
        log.catch_up(&fdb, &names);
        if stop.load(Ordering::Relaxed) && !engine.wait(PATIENCE) {
            return Err(Failure::new(
                "stopped while waiting on a pipe; the output may lack its last frames",
            ));
        }
        setting.tick();
    }
    let mut outcome = engine.join()?;
    log.catch_up(&fdb, &names);
    feeding
        .map(|feeding| feeding.finish(&mut outcome.notes))
        .transpose()?;
    let run = Run {
        fdb: &fdb,
        port_names: &names,
        mask_bits: config.bridge.multicast.mask_bits,
        workers,
        elapsed: outcome.elapsed,
    };
    let mut summary = Summary::new(&run, &outcome.stats, &outcome.notes);
    summary.mdb = Some(Groups::new(
        &fdb,
        &config.bridge,
        &names,
        &outcome.stats.bridge,
        outcome.end,
    ));
    if let Some(keeper) = keeper {
        // With no frame there is no time to save the table at, and no change to it.
        let (counts, result) = keeper.finish(start.map(|_| outcome.end));
        (summary.history, outcome.notes.fault) = (Some(counts), result.err());
    }
    Ok((summary, outcome.notes))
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
