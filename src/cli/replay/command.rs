//! Running a replay: a switch whose ports are files, or with `--to` files beside live interfaces.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tracing::warn;

use super::arguments::Arguments;
use super::feeding::Feeding;
use super::files;
use crate::cli::export::input_name;
use crate::cli::options::stop_on_signal;
use crate::cli::output::{Failure, Output, Progress, Result};
use crate::port::fan_out::fan_out;
use crate::port::file::FileDevice;
use crate::port::pace::Pacer;
use crate::port::replay::{self, Ingress, Replay};
use crate::report::{advice, listing::GroupList, pages, summary::Screen, trace::Trace};
use crate::simd::Simd;
use crate::switch::{Builder, Config, Finished, PortStatus, Summary, Switch};
use crate::sys::process;
use crate::telemetry::traffic::Recorders;

pub(in crate::cli) fn run(arguments: &Arguments, output: Output) -> Result {
    arguments.check()?;
    arguments.exports.check()?;
    let Arguments {
        files,
        passes,
        configuration,
        sending,
        ..
    } = arguments;
    let is_live = !sending.to.is_empty();
    let mut config = if is_live {
        configuration.load_live(files.len(), &sending.to)?
    } else {
        configuration.load()?
    };
    config.dissolve_bonds();
    Simd::select().map_err(Failure::usage)?;
    process::allow_many_files();
    let progress = Arc::new(AtomicU64::new(0));
    let readers = replay::open(files, &progress)?;
    let ingress = if is_live {
        Ingress::File
    } else {
        arguments.lay_out_ports(&mut config, &readers[0])?
    };
    let first_frame = readers
        .iter()
        .filter_map(|reader| Some(reader.records().first()?.time))
        .min();
    let source = Replay::new(files, readers, progress.clone(), ingress, *passes)?;
    let notes = source.notes();

    let stop = stop_on_signal()?;
    let names = config.port_names();
    // A port state is shared by all workers, so none may run ahead of another in the capture's time.
    let in_order = !is_live
        && (config.bridge.stp.enabled || config.bridge.ports.iter().any(|port| port.bpdu_guard));
    let builder = builder(arguments, config)?.stop_flag(stop.clone());
    let mut switch = if is_live {
        builder
    } else {
        builder.replay(first_frame)
    }
    .build()?;
    let recorders = arguments
        .exports
        .are_wanted()
        .then(|| Recorders::new(names.len()));
    if let Some(recorders) = &recorders {
        switch.observe(None, |_| recorders.recorder())?;
    }
    if arguments.trace {
        let trace = Trace::new(&names, output.json);
        switch.observe(None, |_| Box::new(trace.clone()))?;
    }
    // Links come up only once the switch runs. Without any, the clock starts with the first frame at hand.
    if is_live {
        switch.start()?;
        await_peers(&switch, &stop);
    }
    let feeding = feed(arguments, &switch, source, in_order, &stop)?;
    if !is_live {
        switch.start()?;
    }

    let total = files::total_size(files).map(|size| size.saturating_mul(*passes));
    let mut bar = (!arguments.trace).then(|| Progress::bytes(total));
    let Finished {
        mut summary,
        state_error,
    } = switch.finish(move || {
        if let Some(bar) = &mut bar {
            bar.set(progress.load(Ordering::Relaxed));
        }
    })?;
    feeding.map(Feeding::finish).transpose()?;
    let notes = notes.get().cloned().unwrap_or_default();
    summary.skipped.not_ethernet = notes.not_ethernet;

    print_summary(arguments, &summary, &notes.warnings, output)?;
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
    state_error.map_or(Ok(()), |error| Err(error.into()))
}

/// Every port but those of `--to` is a file, so no other interface that the configuration names is touched.
fn builder(arguments: &Arguments, mut config: Config) -> Result<Builder> {
    let Arguments {
        files,
        out,
        sending,
        ..
    } = arguments;
    if !sending.to.is_empty() {
        // Otherwise the second direction of a conversation would be sent back to the capture.
        for port in &mut config.bridge.ports[..files.len()] {
            port.learning = false;
        }
    }
    let is_live = |index: usize| {
        let own = config.ports[index].spec();
        index >= files.len()
            && own.is_ok_and(|own| sending.to.iter().any(|to| to.identity() == own.identity()))
    };
    let names = config.port_names().into_iter().enumerate();
    let names: Vec<String> = names
        .filter(|(index, _)| !is_live(*index))
        .map(|(_, name)| name)
        .collect();

    let workers = usize::from(arguments.workers);
    let inputs: Vec<PathBuf> = files
        .iter()
        .chain(&arguments.configuration.config)
        .cloned()
        .collect();
    let outputs = out
        .as_ref()
        .map(|folder| files::output_paths(folder, &names, workers, &inputs));
    let outputs = outputs.transpose()?.unwrap_or_default();
    files::check_mirrors(&config.bridge.mirrors, &[&inputs[..], &outputs].concat())?;

    let mut builder = Switch::builder(config).workers(workers);
    let mut outputs = outputs.into_iter();
    for name in &names {
        builder = builder.device(name, FileDevice(outputs.next()));
    }
    if let Some(folder) = &arguments.state {
        builder = builder.state_folder(folder);
    }
    Ok(builder)
}

/// Waits until every port that is a socket has its peer, or for a signal.
fn await_peers(switch: &Switch, stop: &AtomicBool) {
    let is_waiting = |port: &PortStatus| port.peer.is_some() && !port.state.has_link();
    while !stop.load(Ordering::Relaxed) && switch.ports().iter().any(is_waiting) {
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// One worker reads the captures itself. Several, or one with live ports to serve, are fed by a thread.
fn feed(
    arguments: &Arguments,
    switch: &Switch,
    source: Replay,
    in_order: bool,
    stop: &Arc<AtomicBool>,
) -> Result<Option<Feeding>> {
    let is_live = !arguments.sending.to.is_empty();
    if arguments.workers == 1 && !is_live {
        switch.add_input(0, Box::new(source));
        return Ok(None);
    }
    let (mut feeder, inputs) = fan_out(arguments.workers.into())?;
    feeder.in_order = in_order;
    for (worker, mut input) in inputs.into_iter().enumerate() {
        input.pacer = is_live.then(|| Pacer::new(arguments.sending.pace()));
        switch.add_input(worker, Box::new(input));
    }
    if is_live {
        feeder.prompt = source.has_stream();
        process::keep_off(switch.worker_cores());
    }
    Feeding::start(feeder, source, stop).map(Some)
}

fn print_summary(
    arguments: &Arguments,
    summary: &Summary,
    warnings: &[String],
    output: Output,
) -> Result {
    let groups = summary
        .mdb
        .as_ref()
        .filter(|_| arguments.mdb)
        .map(|groups| format!("\n{}", GroupList(groups)));
    output.result(
        summary,
        format!("{}{}", Screen(summary), groups.unwrap_or_default()),
    )?;
    for warning in warnings {
        warn!("{warning}");
    }
    let advice =
        [advice::on_drops, advice::on_refusals, advice::on_losses].map(|advise| advise(summary));
    advice
        .into_iter()
        .flatten()
        .try_for_each(|advice| output.advise(advice))
}
