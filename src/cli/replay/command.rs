//! Running a replay: a switch whose ports are files, or with `--to` files beside live interfaces.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tracing::warn;

use super::arguments::Arguments;
use super::feeding::Feeding;
use super::files;
use super::sending::{Statistics, check_sent};
use crate::bridge::Verbatim;
use crate::capture::{Capture, are_named_like_parts};
use crate::cli::export::input_name;
use crate::cli::options::set_on_signal;
use crate::cli::output::{Failure, Output, Progress, Result};
use crate::frame::PortId;
use crate::port::fan_out::fan_out;
use crate::port::file::FileDevice;
use crate::port::replay::{self, Ingress, Notes, Replay, Timetable};
use crate::report::advice::{self, Setting};
use crate::report::{listing::GroupList, pages, summary::Screen, trace::Trace};
use crate::simd::Simd;
use crate::switch::{Builder, Config, Finished, PortStatus, Summary, Switch};
use crate::sys::process;
use crate::telemetry::traffic::Recorders;

pub(in crate::cli) fn run(arguments: &Arguments, output: Output) -> Result {
    arguments.check()?;
    arguments.exports.check()?;
    let (sending, looping) = (&arguments.sending, arguments.looping());
    let is_live = !sending.to.is_empty();
    let inputs = if arguments.reading.concat {
        1
    } else {
        arguments.files.len()
    };
    let mut config = if is_live {
        arguments.configuration.load_live(inputs, &sending.to)?
    } else {
        arguments.configuration.load()?
    };
    config.dissolve_bonds();
    Simd::select().map_err(Failure::usage)?;
    process::allow_many_files();
    let (captures, progress) = (
        arguments.reading.captures(&arguments.files)?,
        Arc::new(AtomicU64::new(0)),
    );
    let readers = replay::open(&captures, &progress)?;
    let ingress = if is_live {
        Ingress::File
    } else {
        arguments.lay_out_ports(&mut config, &captures, &readers[0])?
    };
    let first_frame = readers
        .iter()
        .filter_map(|reader| Some(reader.records().first()?.time.nanos()))
        .min();
    let mut source = Replay::new(&captures, readers, progress.clone(), ingress, looping)?;
    if arguments.preload_pcap {
        source.preload()?;
    }
    let notes = source.notes();

    let stop = Arc::<AtomicBool>::default();
    let names = config.port_names();
    // A port state and an output file are shared by all workers, so none may run ahead of another in the capture's time.
    let in_order = arguments.out.is_some()
        || config.bridge.stp.enabled
        || config.bridge.ports.iter().any(|port| port.bpdu_guard);
    let (builder, links) = builder(arguments, &captures, config)?;
    let builder = builder.stop_flag(stop.clone());
    let mut switch = if is_live {
        builder.sending_captures()
    } else {
        builder.replay(first_frame)
    }
    .build()?;
    // Opening an output can wait on a named pipe, which a signal must end.
    set_on_signal(&stop)?;
    let recorders = arguments
        .exports
        .are_wanted()
        .then(|| Recorders::new(names.len()));
    if let Some(recorders) = &recorders {
        switch.observe(None, |_| recorders.recorder())?;
    }
    let trace = arguments.trace.then(|| Trace::new(&names, output.json));
    if let Some(trace) = &trace {
        switch.observe(None, |_| Box::new(trace.clone()))?;
    }
    let (feeding, mut statistics) = if is_live {
        // Links come up only once the switch runs.
        switch.start()?;
        await_peers(&switch, &stop);
        send(arguments, &switch, source, &links)?
    } else {
        // The clock starts with the first frame at hand.
        let feeding = feed(arguments, &switch, source, in_order)?;
        switch.start()?;
        (feeding, None)
    };

    let size = captures.iter().map(Capture::size).sum::<Option<u64>>();
    let total = size
        .zip(looping.passes)
        .map(|(size, passes)| size.saturating_mul(passes));
    let mut bar = (trace.is_none() && statistics.is_none()).then(|| Progress::bytes(total));
    let (started, mut is_overdue) = (Instant::now(), false);
    let finished = switch.finish(|| {
        is_overdue =
            is_overdue || sending.is_overdue(started) && !stop.swap(true, Ordering::Relaxed);
        bar.iter_mut()
            .for_each(|bar| bar.set(progress.load(Ordering::Relaxed)));
        statistics.iter_mut().for_each(Statistics::log_if_due);
    });
    drop(bar);
    // With the flag set, a signal ends the process at once, even if it is writing to a stalled pipe.
    let is_interrupted = stop.swap(true, Ordering::Relaxed) && !is_overdue;
    statistics.iter_mut().for_each(Statistics::log_if_due);
    let fed = feeding.map(Feeding::finish).transpose();
    if trace.is_some_and(|trace| trace.has_lost_its_reader()) {
        return Err(Failure::closed_pipe());
    }
    let Finished {
        mut summary,
        state_error,
    } = finished?;
    fed?;
    print_summary(
        arguments,
        &mut summary,
        (&notes.get().cloned().unwrap_or_default(), ingress),
        output,
    )?;
    if let Some(recorders) = recorders {
        arguments.exports.write(&pages::run::replay(
            input_name(&arguments.files),
            &summary,
            &recorders.sum(),
        ))?;
    }
    // A signal is the usual end of a loop that has no other.
    if is_interrupted && looping.passes.is_some() {
        return Err(Failure::new(
            "interrupted; the summary and the output cover the frames switched so far",
        ));
    }
    if is_live {
        check_sent(&summary, &links)?;
    }
    state_error.map_or(Ok(()), |error| Err(error.into()))
}

/// Every port but those of `--to` is a file, so no other interface that the configuration names is touched. Returns
/// the names of those too.
fn builder(
    arguments: &Arguments,
    captures: &[Capture],
    mut config: Config,
) -> Result<(Builder, Vec<String>)> {
    let Arguments {
        out,
        out_format,
        sending,
        ..
    } = arguments;
    if !sending.to.is_empty() {
        // Otherwise the second direction of a conversation would be sent back to the capture.
        for port in &mut config.bridge.ports[..captures.len()] {
            port.learning = false;
        }
    }
    let is_live = |index: &usize| {
        let own = config.ports[*index].spec();
        *index >= captures.len()
            && own.is_ok_and(|own| sending.to.iter().any(|to| to.identity() == own.identity()))
    };
    let (live, others): (Vec<_>, Vec<_>) = (0..config.ports.len()).partition(is_live);
    let [links, names] = [&live, &others].map(|ports| {
        ports
            .iter()
            .map(|index| config.ports[*index].name.clone())
            .collect::<Vec<_>>()
    });
    config.bridge.verbatim = sending.verbatim.then(|| Verbatim {
        inputs: captures.len(),
        outputs: live.iter().map(|index| PortId(*index as u16)).collect(),
    });

    let inputs: Vec<PathBuf> = captures
        .iter()
        .flat_map(Capture::files)
        .chain(&arguments.configuration.config)
        .cloned()
        .collect();
    let outputs = out
        .as_ref()
        .map(|folder| files::output_paths(folder, &names, *out_format, &inputs));
    let outputs = outputs.transpose()?.unwrap_or_default();
    files::check_mirrors(&config.bridge.mirrors, &[&inputs[..], &outputs].concat())?;

    let mut builder = Switch::builder(config).workers(arguments.workers.into());
    let mut outputs = outputs.into_iter();
    for name in &names {
        builder = builder.device(name, FileDevice(outputs.next(), *out_format));
    }
    if let Some(folder) = &arguments.state {
        builder = builder.state_folder(folder);
    }
    Ok((builder, links))
}

/// Waits until every port that is a socket has its peer, or for a signal.
fn await_peers(switch: &Switch, stop: &AtomicBool) {
    let is_waiting = |port: &PortStatus| port.peer.is_some() && !port.state.has_link();
    while !stop.load(Ordering::Relaxed) && switch.ports().iter().any(is_waiting) {
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// One worker reads the captures itself. Several are fed by a thread.
fn feed(
    arguments: &Arguments,
    switch: &Switch,
    source: Replay,
    in_order: bool,
) -> Result<Option<Feeding>> {
    if arguments.workers == 1 {
        switch.add_input(0, Box::new(source));
        return Ok(None);
    }
    let (mut feeder, inputs) = fan_out(arguments.workers.into())?;
    (feeder.in_order, feeder.prompt) = (in_order, source.has_stream());
    for (worker, input) in inputs.into_iter().enumerate() {
        switch.add_input(worker, Box::new(input));
    }
    Feeding::start(feeder, source).map(Some)
}

/// A worker with live ports to serve is fed by a thread too.
fn send(
    arguments: &Arguments,
    switch: &Switch,
    source: Replay,
    links: &[String],
) -> Result<(Option<Feeding>, Option<Statistics>)> {
    let (sending, pause) = (&arguments.sending, arguments.looping().gap);
    let (mut feeder, inputs) = fan_out(1)?;
    feeder.prompt = source.has_stream();
    for mut input in inputs {
        input.pacer = Some(sending.pacer(pause));
        switch.add_input(0, Box::new(input));
    }
    process::keep_off(switch.worker_cores());
    let timetable = Timetable::new(source, sending.pace(), sending.edits(), pause.is_some());
    let statistics = sending.stats.map(|period| Statistics {
        switch: switch.handle().clone(),
        links: links.to_vec(),
        period,
        pass_len: timetable.pass_len.clone(),
        started: Instant::now(),
        reported: 0,
    });
    Ok((Some(Feeding::start(feeder, timetable)?), statistics))
}

fn print_summary(
    arguments: &Arguments,
    summary: &mut Summary,
    (notes, ingress): (&Notes, Ingress),
    output: Output,
) -> Result {
    for findings in &notes.findings {
        summary.skipped.not_ethernet += findings.skipped.saturating_mul(notes.passes);
        summary.made_up += findings.converted.saturating_mul(notes.passes);
    }
    summary.made_up = summary.made_up.min(summary.frames);
    let groups = summary
        .mdb
        .as_ref()
        .filter(|_| arguments.mdb)
        .map(|groups| format!("\n{}", GroupList(groups)));
    output.result(
        summary,
        format!("{}{}", Screen(summary), groups.unwrap_or_default()),
    )?;
    for warning in notes
        .findings
        .iter()
        .flat_map(|findings| &findings.warnings)
    {
        warn!("{warning}");
    }
    let setting = Setting {
        dealt_to: if let Ingress::Station { ports, .. } = ingress {
            Some(ports)
        } else {
            None
        },
        is_sending: !arguments.sending.to.is_empty(),
        is_converting: arguments.reading.as_ethernet,
    };
    let on_parts =
        advice::on_parts(&notes.findings).filter(|_| are_named_like_parts(&arguments.files));
    let advice = [
        on_parts.or_else(|| advice::on_drops(summary, setting)),
        advice::on_skipped(&notes.findings),
        advice::on_refusals(summary),
        advice::on_losses(summary),
    ];
    advice
        .into_iter()
        .flatten()
        .try_for_each(|advice| output.advise(advice))
}
