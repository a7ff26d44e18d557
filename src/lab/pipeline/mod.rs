//! The real worker loop between ports in memory.

mod listeners;
mod newcomers;
mod ports;
mod redundancy;
mod stream;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde::Serialize;

pub(crate) use self::listeners::Join;
use self::newcomers::{Burst, Churn, Newcomers};
use self::ports::{BenchDevice, Sink, Source, Tally};
use self::redundancy::{Looped, make_bonds};
use self::stream::{RETAG_VLAN, Streams, is_access, mark_at};
use super::LabError;
use super::traffic::TrafficOptions;
use crate::bridge::{DropReason, Forwarder, MirrorTarget, Settings, VlanSettings};
use crate::cuckoo::Options;
use crate::frame::{BATCH, Batch, Frame, Nanos, PortId};
use crate::switch::{Config, Finished, Summary, Switch};
use crate::sync::lock;
use crate::sys::clock;

/// How often the main thread looks for a signal.
const TICK: Duration = Duration::from_millis(100);

/// The check sequence, the preamble and the gap between frames.
pub(crate) const WIRE_OVERHEAD: u64 = 4 + 8 + 12;

pub(crate) struct Plan {
    /// The traffic, whose `sides` are the ports.
    pub(crate) traffic: TrafficOptions,
    /// The share of the table's slots that the hosts fill; by default the table is as configured.
    pub(crate) load: Option<f64>,
    /// If given, the run is just this many frames, each from a new station.
    pub(crate) burst: Option<u32>,
    /// Whether the even ports are access ports, and the odd ones trunks.
    pub(crate) retag: bool,
    /// The members of each port; with none, the ports are no bonds.
    pub(crate) members: usize,
    /// Whether spanning tree runs, and blocks one more port.
    pub(crate) blocked: bool,
    pub(crate) join: Option<Join>,
    pub(crate) state: Option<std::path::PathBuf>,
    pub(crate) workers: usize,
    pub(crate) duration: Duration,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    #[serde(flatten)]
    pub(crate) summary: Summary,
    pub(crate) hosts: u32,
    /// The rate as it would be on a wire, with check sequence, preamble and gap.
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

/// A table that grows gets a limit that the stations fit.
fn size_table(settings: &mut Settings, stations: usize, load: Option<f64>) -> Result<(), LabError> {
    if let Some(load) = load {
        let slots = ((stations as f64 / load) as usize).max(*Options::SLOTS.start());
        settings.fix_slots(slots.next_multiple_of(settings.table.ways));
        settings.table.max_load = settings.table.max_load.max(load);
    } else if settings.table.grows && settings.max_slots == Settings::default().max_slots {
        while settings.table_options().capacity() < stations
            && settings.max_slots < *Options::SLOTS.end()
        {
            settings.max_slots *= 2;
        }
    }
    let capacity = settings.table_options().capacity();
    if capacity < stations {
        return Err(LabError::new(format!(
            "{stations} stations do not fit a table that holds {capacity}; raise {}",
            settings.slots_key()
        )));
    }
    Ok(())
}

/// Has every host speak until the table has them all, before the clock starts.
fn introduce(
    introductions: &[(PortId, [u8; 18])],
    mut forwarder: Forwarder,
) -> Result<(), LabError> {
    while forwarder.advance(clock::now()) {}
    for hosts in introductions.chunks(BATCH) {
        let batch: Batch<'_> = hosts
            .iter()
            .map(|(port, head)| Frame::new(head, 0, *port))
            .collect();
        let learned = (0..BATCH).any(|_| {
            let refused = forwarder.counters().fdb.refused;
            forwarder.switch(&batch, Nanos::MAX);
            let table = forwarder.bridge().fdb.table();
            if table.take_memory_request() {
                table.provide_memory();
            }
            forwarder.settle();
            forwarder.counters().fdb.refused == refused
        });
        if !learned {
            return Err(LabError::new(
                "the table could not place all the hosts; lower --load, or use more table.ways",
            ));
        }
    }
    Ok(())
}

/// Gives `config` the plan's ports, and a table that holds its stations.
fn configure(plan: &Plan, config: &mut Config) -> Result<(), LabError> {
    let ports = plan.traffic.sides as usize;
    config.dissolve_bonds();
    config.ensure_ports(ports);
    if let Some(join) = plan.join {
        join.configure(&plan.traffic, config)?;
    }
    config.bridge.stp.enabled |= plan.blocked;
    for (id, port) in (0..).map(PortId).zip(&mut config.bridge.ports) {
        port.stp.edge = Some(true);
        if is_access(id, plan.retag) {
            port.vlans = VlanSettings {
                access: Some(RETAG_VLAN),
                ..VlanSettings::default()
            };
        }
    }
    let transients = Churn::transients_a_port(&plan.traffic);
    let stations = plan.traffic.hosts as usize
        + plan.burst.unwrap_or(0) as usize
        + (transients + BATCH * transients.min(1)) * ports
        + config.bridge.statics.len();
    size_table(&mut config.bridge, stations, plan.load)
}

/// A switch that is ready to start, with all the hosts in its table.
fn build(
    plan: &Plan,
    config: Config,
    tally: &Arc<Tally>,
    stop: &Arc<AtomicBool>,
) -> Result<Switch, LabError> {
    let Streams {
        by_port,
        introductions,
    } = Streams::new(&plan.traffic, plan.retag)?;
    let spare_forwarders = Arc::<Mutex<Vec<Forwarder>>>::default();
    let has_churn = Churn::transients_a_port(&plan.traffic) > 0;
    let burst = plan.burst.unwrap_or(0) as usize;
    let all_left = Arc::new(AtomicUsize::new(burst));
    let mut senders = by_port
        .iter()
        .filter(|stream| !stream.frames().is_empty())
        .count();
    let mut unshared = burst;
    // A bond's frames all come by its first member.
    let links: Vec<_> = (0..config.ports.len() as u16)
        .map(PortId)
        .map(|port| {
            let bond = config.bridge.bond_of(port).unwrap_or(port);
            (
                bond,
                config
                    .bridge
                    .members_of(bond)
                    .first()
                    .copied()
                    .unwrap_or(bond),
            )
        })
        .collect();
    let sources = (0..).map(PortId).zip(by_port).map(|(port, stream)| {
        let newcomers = if burst > 0 {
            let sends = usize::from(!stream.frames().is_empty());
            let left = sends * unshared / senders.max(1);
            (senders, unshared) = (senders - sends, unshared - left);
            let (all_left, stop) = (all_left.clone(), stop.clone());
            Some(Newcomers::Burst(Burst {
                port,
                left,
                all_left,
                stop,
            }))
        } else {
            has_churn.then(|| {
                Newcomers::Churn(Churn::new(&plan.traffic, port, spare_forwarders.clone()))
            })
        };
        Some(Source::new(
            links[port.index()].1,
            mark_at(port, plan.retag),
            stream,
            newcomers,
            tally,
        ))
    });
    let mut sources: Vec<_> = sources.collect();
    let names = config.port_names();
    let mut builder = Switch::builder(config)
        .workers(plan.workers)
        .busy_poll(true)
        .stop_flag(stop.clone());
    for ((id, name), (port, ingress)) in (0..).map(PortId).zip(&names).zip(links) {
        let source = sources
            .get_mut(port.index())
            .filter(|_| id == ingress)
            .and_then(Option::take);
        let sink = Sink::new(port, ingress, plan.retag, tally);
        builder = builder.device(name, BenchDevice { source, sink });
    }
    if plan.blocked {
        builder = builder.device(Looped::NAME, Looped::new());
    }
    if let Some(folder) = &plan.state {
        builder = builder.state_folder(folder);
    }
    let switch = builder.build().map_err(LabError::new)?;
    let spare = || switch.spare_forwarder().map_err(LabError::new);
    if let Some(join) = plan.join {
        join.play(&plan.traffic, spare()?)?;
    }
    introduce(&introductions, spare()?)?;
    for _ in (0..plan.traffic.sides).filter(|_| has_churn) {
        lock(&spare_forwarders).push(spare()?);
    }
    Ok(switch)
}

/// Runs until the plan's time is up or `stop` is set.
pub(crate) fn measure(
    plan: &Plan,
    mut config: Config,
    stop: &Arc<AtomicBool>,
) -> Result<Measured, LabError> {
    configure(plan, &mut config)?;
    // The benchmark writes no files, so such a mirror only selects its frames.
    for mirror in &mut config.bridge.mirrors {
        if let MirrorTarget::File(_) = mirror.target {
            mirror.target = MirrorTarget::Nowhere;
        }
    }
    let has_lists = config.bridge.ports.iter().any(|port| port.groups.is_some());
    let flood_copies =
        (!has_lists).then_some(config.ports.len() as u64 - 1 - u64::from(plan.join.is_some()));
    let tally = Arc::new(Tally::default());
    make_bonds(&mut config, plan.members)?;
    let mut switch = build(plan, config, &tally, stop)?;
    switch.start().map_err(LabError::new)?;
    let started = Instant::now();
    while !switch.wait(
        plan.duration
            .saturating_sub(started.elapsed())
            .clamp(Duration::from_millis(1), TICK),
    ) {
        stop.fetch_or(started.elapsed() >= plan.duration, Ordering::Relaxed);
    }
    if plan.blocked {
        Looped::check_is_blocked(&switch)?;
    }
    let Finished {
        summary,
        state_error,
    } = switch.finish(|| {}).map_err(LabError::new)?;
    state_error.map_or(Ok(()), |error| Err(LabError::new(error)))?;
    let bytes: u64 = summary
        .ports
        .iter()
        .map(|port| port.counters.rx_bytes)
        .sum();
    let gbps = ((bytes + summary.frames * WIRE_OVERHEAD) * 8) as f64 / summary.seconds / 1e9;
    Ok(Measured {
        hosts: plan.traffic.hosts,
        gbps,
        line_rate: LineRate {
            ten: gbps / 10.0,
            forty: gbps / 40.0,
            hundred: gbps / 100.0,
        },
        misdelivered: tally.misdelivered(
            summary.frames - summary.dropped[DropReason::Control.name()],
            flood_copies,
        ),
        summary,
    })
}
