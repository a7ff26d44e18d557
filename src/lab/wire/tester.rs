//! Sending numbered frames out of interfaces at a set rate, and counting what comes back.
//!
//! One thread does both, so that the tester needs one core and has one clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use etherparse::PacketBuilder;
use hdrhistogram::Histogram;
use tracing::{info, warn};

use crate::frame::{BATCH, Batch, Frame, FrameSet, Mac, Nanos, PortId};
use crate::lab::LabError;
use crate::port::{
    Device, DeviceEvent, Driver, Drivers, EventSender, OpenParams, PortCounters, PortSpec, Queues,
};
use crate::sys::clock;
use crate::telemetry::latency_histogram;

/// A frame's mark follows the UDP header. It has the trial's number, the port that the frame is meant
/// for, and the time of sending.
const MARK_AT: usize = 42;
const MARK_LEN: usize = 4 + 2 + 8;
const BURST: u64 = BATCH as u64;
/// A link with this much queued is given no more, so that the tester's own queue drops nothing.
const MOST_UNSENT: usize = 128 << 10;
const LINK_PATIENCE: Duration = Duration::from_secs(5);
/// Somebody may have yet to start the program at the other end of a socket.
const PEER_PATIENCE: Duration = Duration::from_secs(60);
/// A trial ends when nothing has arrived for this long.
const SILENCE: Nanos = 100_000_000;

#[derive(Clone, Copy)]
pub(super) struct Addresses {
    pub(super) source: Mac,
    pub(super) destination: Mac,
}

/// Frames from one port of the tester to another.
pub(super) struct Flow<'a> {
    pub(super) from: usize,
    pub(super) to: usize,
    /// The addresses of the flow's nth frame.
    pub(super) addresses: &'a dyn Fn(u64) -> Addresses,
}

pub(super) struct Load {
    /// The size of a frame, with its check sequence.
    pub(super) size: usize,
    /// Each flow's rate, in frames a second.
    pub(super) rate: f64,
    /// The number of frames that each flow sends.
    pub(super) frames: u64,
    /// Sending ends after this long, even if the sender has fallen behind.
    pub(super) time_limit: Duration,
}

pub(super) struct Counted {
    pub(super) sent: u64,
    /// The frames that arrived at the port they were meant for.
    pub(super) delivered: u64,
    /// The frames that arrived at any other port.
    pub(super) strays: u64,
    /// Frames that reached the tester and overflowed its own rings.
    pub(super) overflowed: u64,
    pub(super) seconds: f64,
    /// The part of `seconds` in which a ring or socket had no room, because the switch was behind.
    pub(super) held_back: f64,
    pub(super) latency: Histogram<u64>,
}

/// One of the tester's interfaces. Its queues are dropped before its device.
struct TestPort {
    queues: Queues,
    device: Box<dyn Device>,
    /// Set when the link comes up after the opening.
    came_up: Arc<AtomicBool>,
}

impl TestPort {
    fn open(id: PortId, mut device: Box<dyn Device>) -> Result<TestPort, LabError> {
        let came_up = Arc::<AtomicBool>::default();
        let flag = came_up.clone();
        let events = EventSender::new(move |event| {
            _ = flag.fetch_or(event == DeviceEvent::LinkUp, Ordering::Relaxed)
        });
        let queues = device
            .open(&OpenParams {
                port: id,
                workers: 1,
                events,
                busy_poll: true,
                has_link_protocol: false,
                waits_for_room: false,
            })
            .map_err(LabError::new)?;
        for warning in &queues.warnings {
            warn!("{warning}");
        }
        Ok(TestPort {
            queues,
            device,
            came_up,
        })
    }

    fn has_link(&self) -> bool {
        self.queues.link_up || self.came_up.load(Ordering::Relaxed)
    }
}

pub(super) struct Tester<'a> {
    ports: Vec<TestPort>,
    trial: u32,
    stop: &'a AtomicBool,
}

fn template(size: usize, flow: &Flow<'_>) -> Vec<u8> {
    // The addresses are from the range that RFC 2544 sets aside for benchmarks.
    let [from, to] = [flow.from, flow.to].map(|port| [198, 18, port as u8, 2]);
    let mut frame = Vec::new();
    let packet = PacketBuilder::ethernet2([0; 6], [0; 6])
        .ipv4(from, to, 64)
        .udp(49184, 7);
    packet
        .write_to_vec(&mut frame, &vec![0; size - 4 - MARK_AT])
        .expect("the sizes allowed fit IPv4");
    // The frame has no UDP checksum, since the payload changes.
    frame[MARK_AT - 2..MARK_AT].fill(0);
    frame
}

impl<'a> Tester<'a> {
    pub(super) fn open(
        interfaces: &[PortSpec],
        stop: &'a AtomicBool,
    ) -> Result<Tester<'a>, LabError> {
        let drivers = Drivers::new(1, &[], Driver::Auto);
        let mut devices: Vec<_> = interfaces.iter().map(|spec| drivers.device(spec)).collect();
        devices
            .iter_mut()
            .try_for_each(|device| device.check())
            .map_err(LabError::new)?;
        let ports = (0..)
            .map(PortId)
            .zip(devices)
            .map(|(id, device)| TestPort::open(id, device));
        let tester = Tester {
            ports: ports.collect::<Result<_, _>>()?,
            trial: fastrand::u32(..),
            stop,
        };
        let start = std::time::Instant::now();
        for (port, spec) in tester.ports.iter().zip(interfaces) {
            let (patience, fix) = match spec.socket() {
                Some(_) => (PEER_PATIENCE, "start the program at its other end"),
                None => (LINK_PATIENCE, "check its cable, or bring its peer up"),
            };
            let mut is_announced = spec.socket().is_none();
            while !port.has_link() {
                if start.elapsed() > patience {
                    return Err(LabError::new(format!(
                        "{} has no link; {fix}",
                        spec.identity()
                    )));
                }
                if start.elapsed().as_secs() > 0 && !std::mem::replace(&mut is_announced, true) {
                    info!(label = "port", "{}: waiting for its peer", spec.identity());
                }
                tester.pause(Duration::from_millis(50))?;
            }
        }
        Ok(tester)
    }

    pub(super) fn ports(&self) -> usize {
        self.ports.len()
    }

    /// The largest frame, with its check sequence, that every port can send.
    pub(super) fn largest_size(&self) -> usize {
        self.ports
            .iter()
            .map(|port| port.device.info().mtu as usize + 18)
            .min()
            .unwrap_or(0)
    }

    pub(super) fn pause(&self, time: Duration) -> Result<(), LabError> {
        let end = std::time::Instant::now() + time;
        while !self.stop.load(Ordering::Relaxed) {
            match end.checked_duration_since(std::time::Instant::now()) {
                Some(left) => std::thread::sleep(left.min(Duration::from_millis(100))),
                None => return Ok(()),
            }
        }
        Err(LabError::new("interrupted"))
    }

    pub(super) fn run(&mut self, flows: &[Flow<'_>], load: &Load) -> Result<Counted, LabError> {
        self.trial = self.trial.wrapping_add(1);
        let mut counted = Counted {
            sent: 0,
            delivered: 0,
            strays: 0,
            overflowed: 0,
            seconds: 0.0,
            held_back: 0.0,
            latency: latency_histogram(),
        };
        let mut bursts: Vec<Vec<u8>> = flows
            .iter()
            .map(|flow| template(load.size, flow).repeat(BURST as usize))
            .collect();
        while self.collect(&mut counted)? {}
        for port in &mut self.ports {
            port.device.take_drops();
        }

        let start = clock::now();
        let mut offered = 0;
        let mut accepted = PortCounters::default();
        let mut now = start;
        while offered < load.frames
            && now - start < load.time_limit.as_nanos() as Nanos
            && !self.stop.load(Ordering::Relaxed)
        {
            let due = (((now - start) as f64 * load.rate / 1e9) as u64 + 1)
                .min(load.frames)
                .min(offered + BURST);
            let mut is_held_back = false;
            for flow in flows {
                let sender = &mut self.ports[flow.from].queues.senders[0];
                is_held_back |=
                    sender.has_backlog() && !sender.flush(&mut accepted).map_err(LabError::new)?;
            }
            let has_room = |flow: &Flow<'_>| {
                self.ports[flow.from].queues.senders[0].unsent_bytes() < MOST_UNSENT
            };
            if due > offered && !is_held_back && flows.iter().all(has_room) {
                for (flow, burst) in flows.iter().zip(&mut bursts) {
                    self.send(flow, burst, offered..due, &mut accepted)?;
                    self.collect(&mut counted)?;
                }
                offered = due;
            } else {
                self.collect(&mut counted)?;
            }
            let last = std::mem::replace(&mut now, clock::now());
            if is_held_back {
                counted.held_back += (now - last) as f64 / 1e9;
            }
        }
        // The last frame takes up its share of the time too.
        counted.seconds = ((now - start) as f64 / 1e9).max(offered as f64 / load.rate);

        let mut last_arrival = now;
        while now - last_arrival < SILENCE {
            for port in &mut self.ports {
                port.queues.senders[0]
                    .flush(&mut accepted)
                    .map_err(LabError::new)?;
            }
            let before = counted.delivered + counted.strays;
            self.collect(&mut counted)?;
            now = clock::now();
            if counted.delivered + counted.strays > before {
                last_arrival = now;
            }
        }
        // A peer must be able to change its queues while the tester pauses.
        for receiver in self
            .ports
            .iter_mut()
            .flat_map(|port| &mut port.queues.receivers)
        {
            receiver.prepare_to_wait(now);
        }
        // On a virtual link, a frame that the switch has no room for is refused to its sender.
        counted.sent = accepted.tx + accepted.tx_dropped;
        counted.overflowed = self
            .ports
            .iter_mut()
            .map(|port| port.device.take_drops())
            .sum();
        self.pause(Duration::ZERO).map(|()| counted)
    }

    fn send(
        &mut self,
        flow: &Flow<'_>,
        burst: &mut [u8],
        numbers: std::ops::Range<u64>,
        accepted: &mut PortCounters,
    ) -> Result<(), LabError> {
        let now = clock::now();
        let len = burst.len() / BURST as usize;
        let mut batch = Batch::new();
        for (number, frame) in numbers.zip(burst.chunks_exact_mut(len)) {
            let Addresses {
                source,
                destination,
            } = (flow.addresses)(number);
            frame[..6].copy_from_slice(&destination.octets());
            frame[6..12].copy_from_slice(&source.octets());
            frame[MARK_AT..][..4].copy_from_slice(&self.trial.to_be_bytes());
            frame[MARK_AT + 4..][..2].copy_from_slice(&(flow.to as u16).to_be_bytes());
            frame[MARK_AT + 6..][..8].copy_from_slice(&now.to_be_bytes());
            batch.push(Frame::new(frame, now, PortId(0)));
        }
        self.ports[flow.from].queues.senders[0]
            .transmit(&batch, FrameSet::first(batch.len()), accepted)
            .map_err(LabError::new)
    }

    /// Takes a batch from each port, and returns whether any had frames.
    fn collect(&mut self, counted: &mut Counted) -> Result<bool, LabError> {
        let mut any = false;
        for receiver in self
            .ports
            .iter_mut()
            .flat_map(|port| &mut port.queues.receivers)
        {
            let mut batch = Batch::new();
            receiver.receive(0, &mut batch).map_err(LabError::new)?;
            any |= batch.is_full();
            if !batch.is_empty() {
                counted.add(&batch, self.trial, clock::now());
                drop(batch);
                receiver.release();
            }
        }
        Ok(any)
    }
}

impl Counted {
    fn add(&mut self, frames: &[Frame<'_>], trial: u32, now: Nanos) {
        // The frames of one burst have one time, and are recorded together.
        let (mut sent_at, mut run) = (0, 0);
        for frame in frames {
            match frame
                .data
                .get(MARK_AT..)
                .and_then(<[u8]>::first_chunk::<MARK_LEN>)
            {
                Some(&[a, b, c, d, high, low, time @ ..])
                    if [a, b, c, d] == trial.to_be_bytes() =>
                {
                    if u16::from_be_bytes([high, low]) != frame.ingress.0 {
                        self.strays += 1;
                        continue;
                    }
                    if u64::from_be_bytes(time) != sent_at {
                        self.add_delivered(std::mem::take(&mut run), now.saturating_sub(sent_at));
                        sent_at = u64::from_be_bytes(time);
                    }
                    run += 1;
                }
                _ => {}
            }
        }
        self.add_delivered(run, now.saturating_sub(sent_at));
    }

    fn add_delivered(&mut self, frames: u64, latency: Nanos) {
        if frames > 0 {
            self.delivered += frames;
            self.latency.saturating_record_n(latency, frames);
        }
    }
}
