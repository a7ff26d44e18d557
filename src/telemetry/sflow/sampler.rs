//! One worker's choice of frames. A batch with no sample costs one comparison.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rtrb::{Consumer, Producer, RingBuffer};

use crate::bridge::Egress;
use crate::frame::{Frame, Header, PortId, Vlan};
use crate::sys::Waker;

/// The bytes of a frame that are sent, which is sFlow's default.
const HEADER_BYTES: usize = 128;
const RING_SAMPLES: usize = 4096;
/// Waking the exporter takes a system call, so that is done only if it is this far behind.
const MOST_WAITING: usize = 512;

/// Where a frame went.
#[derive(Clone, Copy, Default)]
pub(super) enum Output {
    #[default]
    Dropped,
    Port(PortId),
    Several(u32),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct FlowSample {
    pub(super) worker: usize,
    pub(super) input: PortId,
    pub(super) output: Output,
    /// The frames that this worker has had from the port.
    pub(super) received: u64,
    /// The samples that found no room since the last that did.
    pub(super) lost: u32,
    /// The VLAN that the switch put the frame in, and the priority that it came with.
    pub(super) vlan: Option<(Vlan, u8)>,
    pub(super) wire_len: u32,
    header_len: usize,
    header: [[u8; 32]; HEADER_BYTES / 32],
}

impl FlowSample {
    pub(super) fn header(&self) -> &[u8] {
        &self.header.as_flattened()[..self.header_len]
    }
}

/// What all of a switch's samplers have done.
#[derive(Default)]
pub(crate) struct SampleCounts {
    pub(crate) taken: AtomicU64,
    /// The samples that the exporter had no room for, or could not send.
    pub(crate) lost: AtomicU64,
}

pub(crate) struct Sampler {
    /// The frames to pass over before the next sample.
    skip: usize,
    sampling: u32,
    random: fastrand::Rng,
    worker: usize,
    ring: Producer<FlowSample>,
    /// Whether it waits for room in the ring, as only a replay can afford to.
    is_lossless: bool,
    lost: u32,
    since_check: usize,
    waker: Arc<Waker>,
    counts: Arc<SampleCounts>,
}

impl Sampler {
    pub(crate) fn new(
        (worker, sampling, seed): (usize, u32, u64),
        is_lossless: bool,
        waker: Arc<Waker>,
        counts: Arc<SampleCounts>,
    ) -> (Sampler, Consumer<FlowSample>) {
        let (mut ring, mut samples) = RingBuffer::new(RING_SAMPLES);
        // One round here spares the worker the ring's page faults.
        while ring.push(FlowSample::default()).is_ok() {}
        while samples.pop().is_ok() {}
        let random = fastrand::Rng::with_seed(seed.wrapping_add(worker as u64));
        let mut sampler = Sampler {
            skip: 0,
            sampling,
            random,
            worker,
            ring,
            is_lossless,
            lost: 0,
            since_check: 0,
            waker,
            counts,
        };
        sampler.skip = sampler.draw_skip();
        (sampler, samples)
    }

    /// The gaps are random, so that no period in the traffic can bias the samples.
    fn draw_skip(&mut self) -> usize {
        self.random.usize(..2 * self.sampling as usize - 1)
    }

    /// Called with frames that have been switched and not yet retagged. `received` counts a port's frames.
    #[inline(always)]
    pub(crate) fn offer(
        &mut self,
        frames: &[Frame<'_>],
        egress: Egress<'_>,
        received: impl Fn(PortId) -> u64,
    ) {
        if self.skip < frames.len() {
            self.take(frames, egress, received);
        }
        self.skip -= frames.len();
    }

    #[inline(never)]
    fn take(&mut self, frames: &[Frame<'_>], egress: Egress<'_>, received: impl Fn(PortId) -> u64) {
        while let Some(frame) = frames.get(self.skip) {
            let position = self.skip;
            let ports = egress
                .ports()
                .filter(|(_, frames)| frames.contains(position));
            let output = ports.fold(Output::Dropped, |so_far, (port, _)| match so_far {
                Output::Dropped => Output::Port(port),
                Output::Port(_) => Output::Several(2),
                Output::Several(count) => Output::Several(count + 1),
            });
            let priority =
                Header::parse(frame.data).map_or(0, |header| (header.tag >> 13 & 7) as u8);
            let mut sample = FlowSample {
                worker: self.worker,
                input: frame.ingress,
                output,
                received: received(frame.ingress),
                lost: self.lost,
                vlan: egress.vlan(position).map(|vlan| (vlan, priority)),
                wire_len: frame.wire_len,
                header_len: frame.len().min(HEADER_BYTES),
                header: Default::default(),
            };
            frame.copy_to(sample.header.as_flattened_mut());
            self.hand_over(sample);
            self.skip += 1 + self.draw_skip();
        }
    }

    fn hand_over(&mut self, sample: FlowSample) {
        while self.is_lossless && self.ring.is_full() && !self.ring.is_abandoned() {
            self.waker.wake();
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
        self.counts.taken.fetch_add(1, Relaxed);
        if self.ring.push(sample).is_err() {
            self.lost = self.lost.wrapping_add(1);
            self.counts.lost.fetch_add(1, Relaxed);
            return;
        }
        (self.lost, self.since_check) = (0, (self.since_check + 1) % MOST_WAITING);
        if self.since_check == 0 && RING_SAMPLES - self.ring.slots() >= MOST_WAITING {
            self.waker.wake();
        }
    }
}
