//! The real worker loop between ports in memory.

mod ports;
mod stream;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Serialize;

use self::ports::{Churn, Sink, Source, Tally};
use self::stream::{RETAG_VLAN, Streams, is_access};
use super::LabError;
use super::traffic::TrafficOptions;
use crate::bridge::{Fdb, Forwarder, Rules, VlanSettings};
use crate::config::Config;
use crate::cuckoo::Options;
use crate::engine::{Engine, Timing, Worker};
use crate::frame::{BATCH, Batch, Frame, PortId};
use crate::history::StateStore;
use crate::simd::Simd;
use crate::sys::{clock, process};
use crate::telemetry::{Run, Summary};

/// The check sequence, the preamble and the gap between frames.
pub(crate) const WIRE_OVERHEAD: u64 = 4 + 8 + 12;

pub(crate) struct Plan {
    /// Its `sides` are the ports.
    pub(crate) traffic: TrafficOptions,
    /// The share of the table's slots that the hosts fill; by default the table is as configured.
    pub(crate) load: Option<f64>,
    /// Whether the even ports are access ports, and the odd ones trunks.
    pub(crate) retag: bool,
    pub(crate) state: Option<std::path::PathBuf>,
    pub(crate) workers: usize,
    pub(crate) duration: Duration,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    #[serde(flatten)]
    pub(crate) summary: Summary,
    pub(crate) hosts: u32,
    /// As they would be on a wire, with check sequence, preamble and gap.
    pub(crate) gbps: f64,
    pub(crate) line_rate: LineRate,
    /// Copies that left by a wrong port, and those that should have left and did not.
    pub(crate) misdelivered: u64,
}

/// Shares, where 1 is line rate.
#[derive(Serialize)]
pub(crate) struct LineRate {
    #[serde(rename = "10gbe")]
    pub(crate) ten: f64,
    #[serde(rename = "40gbe")]
    pub(crate) forty: f64,
    #[serde(rename = "100gbe")]
    pub(crate) hundred: f64,
}

/// A table of the default size is doubled until the stations fit.
fn size_table(table: &mut Options, stations: usize, load: Option<f64>) -> Result<(), LabError> {
    if let Some(load) = load {
        table.slots = ((stations as f64 / load) as usize)
            .max(*Options::SLOTS.start())
            .next_multiple_of(table.ways);
        table.max_load = table.max_load.max(load);
    } else if table.slots == Options::default().slots {
        while table.capacity() < stations && table.slots < *Options::SLOTS.end() {
            table.slots *= 2;
        }
    }
    if table.capacity() < stations {
        return Err(LabError::new(format!(
            "{stations} stations do not fit a table that holds {}; raise table.slots",
            table.capacity()
        )));
    }
    Ok(())
}

/// Has every host speak until the table has them all, before the clock starts.
fn introduce(streams: &Streams, mut forwarder: Forwarder) -> Result<(), LabError> {
    while forwarder.advance(clock::now()) {}
    for hosts in streams.introductions.chunks(BATCH) {
        let batch: Batch<'_> = hosts
            .iter()
            .map(|(port, head)| Frame::new(head, 0, *port))
            .collect();
        let learned = (0..BATCH).any(|_| {
            let refused = forwarder.counters().refused;
            forwarder.switch(&batch);
            while forwarder.idle() {}
            forwarder.counters().refused == refused
        });
        if !learned {
            return Err(LabError::new(
                "the table could not place all the hosts; lower --load, or use more table.ways",
            ));
        }
    }
    Ok(())
}

/// Runs until the plan's time is up or `stop` is set.
pub(crate) fn measure(
    plan: &Plan,
    mut config: Config,
    simd: Simd,
    stop: &Arc<AtomicBool>,
) -> Result<Measured, LabError> {
    let (traffic, ports) = (&plan.traffic, plan.traffic.sides as usize);
    let streams = Streams::new(traffic, plan.retag)?;
    let guests = Churn::guests_a_port(traffic);
    config.ensure_ports(ports);
    for (_, port) in (0..)
        .map(PortId)
        .zip(&mut config.bridge.ports)
        .filter(|(id, _)| is_access(*id, plan.retag))
    {
        port.vlans = VlanSettings {
            access: Some(RETAG_VLAN),
            ..VlanSettings::default()
        };
    }
    size_table(
        &mut config.bridge.table,
        traffic.hosts as usize
            + (guests + BATCH * guests.min(1)) * ports
            + config.bridge.statics.len(),
        plan.load,
    )?;
    let fdb = Arc::new(Fdb::new(&config.bridge, simd).map_err(LabError::new)?);
    let rules = Arc::new(Rules::new(&config.bridge).map_err(LabError::new)?);
    let forwarder = || Forwarder::new(fdb.clone(), rules.clone());
    let cores = process::spread_over_cores(plan.workers);
    let keeper = plan
        .state
        .as_ref()
        .map(|folder| StateStore::start(folder, &fdb, &config, None, &cores))
        .transpose()
        .map_err(LabError::new)?;
    introduce(&streams, forwarder())?;

    let tally = Arc::new(Tally::default());
    let mut workers: Vec<Worker> = (0..plan.workers)
        .map(|_| Worker::new(forwarder(), Timing::Live { busy_poll: true }))
        .collect();
    for port in (0..config.ports.len() as u16).map(PortId) {
        workers.iter_mut().for_each(|worker| {
            worker.swap_sink(
                port,
                &mut Some(Box::new(Sink::new(port, plan.retag, &tally))),
            )
        });
    }
    for (port, stream) in (0..).map(PortId).zip(streams.by_port) {
        let churn = (guests > 0).then(|| Churn::new(traffic, port, forwarder()));
        workers[port.index() % plan.workers].add_source(
            Some(port),
            Box::new(Source::new(port, stream, plan.retag, churn, &tally)),
        );
    }

    let engine = Engine::start(workers, &cores, stop.clone()).map_err(LabError::new)?;
    let started = std::time::Instant::now();
    while !engine.wait(
        plan.duration
            .saturating_sub(started.elapsed())
            .clamp(Duration::from_millis(1), Duration::from_millis(100)),
    ) {
        stop.fetch_or(started.elapsed() >= plan.duration, Ordering::Relaxed);
    }
    let outcome = engine.join().map_err(LabError::new)?;
    let run = Run {
        fdb: &fdb,
        port_names: &config.port_names(),
        mask_bits: config.bridge.multicast.mask_bits,
        workers: plan.workers,
        elapsed: outcome.elapsed,
    };
    let mut summary = Summary::new(&run, &outcome.stats, &outcome.notes);
    if let Some((counts, result)) = keeper.map(|keeper| keeper.finish(Some(outcome.end))) {
        summary.history = Some(counts);
        result.map_err(LabError::new)?;
    }
    let bytes: u64 = summary
        .ports
        .iter()
        .map(|port| port.counters.rx_bytes)
        .sum();
    let gbps = ((bytes + summary.frames * WIRE_OVERHEAD) * 8) as f64 / summary.seconds / 1e9;
    let filtered = config.bridge.ports.iter().any(|port| port.groups.is_some());
    Ok(Measured {
        hosts: traffic.hosts,
        gbps,
        line_rate: LineRate {
            ten: gbps / 10.0,
            forty: gbps / 40.0,
            hundred: gbps / 100.0,
        },
        misdelivered: tally.misdelivered(
            summary.frames,
            (!filtered).then_some(config.ports.len() as u64 - 1),
        ),
        summary,
    })
}
