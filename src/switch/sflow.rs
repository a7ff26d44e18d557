//! Sending a switch's samples to its sFlow collector.
//!
//! Frames and counters have a thread each. Reading the counters waits for the workers, and in a replay those
//! wait for their samples to be taken.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rtrb::Consumer;
use tracing::warn;

use super::error::{Error, Result};
use super::layout::Layout;
use super::shared::Shared;
use crate::config::Collector;
use crate::frame::Family;
use crate::sync::lock;
use crate::sys::{ServiceThread, Waker};
use crate::telemetry::RateLimit;
use crate::telemetry::sflow::{Encoder, FlowSample, Payload, Sampler};

/// The longest that a sample waits. The standard allows a second.
const PERIOD: Duration = Duration::from_millis(100);
/// The pause while so many samples come in each, which is short enough that the workers need not wake the thread.
const BUSY_PERIOD: Duration = Duration::from_millis(4);
const BUSY_SAMPLES: usize = 32;
/// A replay pauses for a millisecond after this many datagrams, so that it does not outrun the collector.
const REPLAY_BURST: u32 = 16;
/// The samples that are encoded before the counters get a turn.
const SAMPLES_AT_ONCE: usize = 256;

/// The way to the collector.
struct Agent {
    shared: Arc<Shared>,
    encoder: Encoder,
    socket: UdpSocket,
    collector: SocketAddr,
    /// The socket's own address. It is connected only once there is a route, which may be after the switch starts.
    local: Option<IpAddr>,
    stated: Option<IpAddr>,
    started: Instant,
    /// Only a replay counts these.
    burst: Option<u32>,
    limit: RateLimit,
}

impl Agent {
    fn try_send(&mut self, payload: &Payload) -> io::Result<()> {
        let local = match self.local {
            Some(local) => local,
            None => {
                self.socket.connect(self.collector)?;
                *self.local.insert(self.socket.local_addr()?.ip())
            }
        };
        let datagram = self.encoder.datagram(
            payload,
            self.stated.unwrap_or(local),
            self.started.elapsed(),
        );
        // A refusal is of an earlier datagram, and this one has not been sent.
        if let Err(error) = self.socket.send(&datagram) {
            self.warn(&error);
            self.socket.send(&datagram)?;
        }
        Ok(())
    }

    fn warn(&mut self, error: &io::Error) {
        if self.limit.admit("collector", ()) {
            warn!(
                "sFlow samples for {} are lost: {error}; check sflow.collector, and that a collector listens there",
                self.collector
            );
        }
    }

    fn send(&mut self, payload: Option<Payload>) {
        let Some(payload) = payload else { return };
        if let Err(error) = self.try_send(&payload) {
            self.shared
                .samples
                .lost
                .fetch_add(payload.flow_samples, Relaxed);
            self.warn(&error);
            // The machine's own address may have changed, which only a new socket notices.
            if let Ok(socket) = socket_for(self.collector) {
                (self.socket, self.local) = (socket, None);
            }
        }
        if let Some(burst) = &mut self.burst {
            *burst = (*burst + 1) % REPLAY_BURST;
            if *burst == 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    fn flush(&mut self) {
        let payload = self.encoder.take();
        self.send(payload);
    }
}

fn socket_for(collector: SocketAddr) -> io::Result<UdpSocket> {
    UdpSocket::bind((Family::of(collector.ip()).unspecified(), 0))
}

/// Returns the number of samples.
fn send_flows(agent: &Mutex<Agent>, rings: &mut [Consumer<FlowSample>]) -> usize {
    let (mut agent, mut count) = (lock(agent), 0);
    for ring in rings {
        for sample in std::iter::from_fn(|| ring.pop().ok()).take(SAMPLES_AT_ONCE) {
            let full = agent.encoder.add_flow(&sample);
            agent.send(full);
            count += 1;
        }
    }
    count
}

fn send_counters(agent: &Mutex<Agent>, shared: &Shared) {
    let samples = shared.counter_samples();
    let mut agent = lock(agent);
    for sample in &samples {
        let full = agent.encoder.add_counters(sample);
        agent.send(full);
    }
    agent.flush();
}

/// The threads of one `[sflow]` section.
pub(super) struct Exporter {
    shared: Arc<Shared>,
    agent: Arc<Mutex<Agent>>,
    /// By worker, its sampler while it does not have that.
    samplers: Vec<Option<Box<Sampler>>>,
    threads: [ServiceThread; 2],
}

impl Exporter {
    /// Does all that can fail. `None` without a collector.
    pub(super) fn prepare(
        shared: &Arc<Shared>,
        layout: &Layout,
        is_replay: bool,
    ) -> Result<Option<Exporter>> {
        let Some(collector @ Collector { host, port }) = &layout.sflow.collector else {
            return Ok(None);
        };
        let found = (host.as_str(), *port)
            .to_socket_addrs()
            .and_then(|mut all| all.next().ok_or(io::ErrorKind::NotFound.into()));
        let address = found.map_err(|error| Error::new(format!("cannot find sflow.collector, {collector}: {error}; check the name, or give its IP address")))?;
        Exporter::start(shared, layout, address, is_replay)
            .map(Some)
            .map_err(|error| Error::new(format!("cannot send sFlow to {collector}: {error}")))
    }

    fn start(
        shared: &Arc<Shared>,
        layout: &Layout,
        collector: SocketAddr,
        is_replay: bool,
    ) -> io::Result<Exporter> {
        let (sampling, polling) = (layout.sflow.sampling, layout.sflow.polling);
        let agent = Arc::new(Mutex::new(Agent {
            shared: shared.clone(),
            encoder: Encoder::new(sampling),
            socket: socket_for(collector)?,
            collector,
            local: None,
            stated: layout.sflow.agent,
            started: Instant::now(),
            burst: is_replay.then_some(0),
            limit: RateLimit::default(),
        }));
        let (waker, seed) = (
            Arc::new(Waker::new()?),
            layout
                .settings
                .table
                .seed
                .unwrap_or_else(|| fastrand::u64(..)),
        );
        let sampler = |worker| {
            let (sampler, ring) = Sampler::new(
                (worker, sampling, seed),
                is_replay,
                waker.clone(),
                shared.samples.clone(),
            );
            (Some(Box::new(sampler)), ring)
        };
        let (samplers, mut rings): (_, Vec<_>) = (0..shared.workers.len()).map(sampler).unzip();
        let own = agent.clone();
        let flows =
            ServiceThread::woken_by(waker, "sflow", &shared.worker_cores, move |control| {
                let (mut is_running, mut pause) = (true, BUSY_PERIOD);
                while is_running {
                    is_running = control.sleep(None, pause);
                    let rounds = std::iter::repeat_with(|| send_flows(&own, &mut rings));
                    let count: usize = rounds.take_while(|count| *count > 0).sum();
                    pause = if count < BUSY_SAMPLES {
                        PERIOD.min(2 * pause)
                    } else {
                        BUSY_PERIOD
                    };
                    lock(&own).flush();
                }
            })?;
        let (own, switch) = (agent.clone(), shared.clone());
        let counters =
            ServiceThread::spawn("sflow-counters", &shared.worker_cores, move |control| {
                let mut due = Instant::now() + polling;
                while control.sleep(None, due.saturating_duration_since(Instant::now())) {
                    if due <= Instant::now() {
                        due = Instant::now() + polling;
                        send_counters(&own, &switch);
                    }
                }
            })?;
        Ok(Exporter {
            shared: shared.clone(),
            agent,
            samplers,
            threads: [flows, counters],
        })
    }

    /// Gives the workers their samplers, or takes those back.
    pub(super) fn swap_samplers(&mut self) {
        for (worker, sampler) in self.samplers.iter_mut().enumerate() {
            *sampler = self
                .shared
                .workers
                .call(worker, sampler.take(), |worker, sampler| {
                    worker.swap_sampler(sampler)
                });
        }
    }

    /// Takes the samplers back, and sends what is left and the last counters.
    pub(super) fn finish(mut self) {
        self.swap_samplers();
        drop(self.threads);
        send_counters(&self.agent, &self.shared);
    }
}
