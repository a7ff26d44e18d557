//! Ports in memory: a source that copies frames in as a device would, and a sink that checks them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::stream::{EVERY_PORT, HEAD, Stored, mark_at, mark_of};
use crate::bridge::{Edit, Forwarder};
use crate::frame::{BATCH, Batch, Frame, FrameSet, Header, Mac, Nanos, PortId, Vlan};
use crate::lab::traffic::{TrafficOptions, unused_address};
use crate::port::{
    Device, DeviceInfo, OpenError, OpenParams, PortCounters, PortError, Queues, Receive, RxStatus,
    Transmit,
};
use crate::sync::lock;

/// A port of the benchmark. One with no source only takes frames.
pub(super) struct BenchDevice {
    pub(super) source: Option<Source>,
    pub(super) retag: bool,
    pub(super) tally: Arc<Tally>,
}

impl Device for BenchDevice {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let receivers = self.source.take().map(|source| Box::new(source) as _);
        let senders = (0..params.workers)
            .map(|_| Box::new(Sink::new(params.port, self.retag, &self.tally)) as _);
        Ok(Queues::with_offloads(
            receivers.into_iter().collect(),
            senders.collect(),
        ))
    }

    fn info(&self) -> DeviceInfo {
        DeviceInfo::new("bench")
    }
}

/// What all the ports saw. Each adds its part when it is dropped.
#[derive(Default)]
pub(super) struct Tally {
    group_frames: AtomicU64,
    unicast_copies: AtomicU64,
    group_copies: AtomicU64,
    wrong: AtomicU64,
}

impl Tally {
    /// `takers` is the number of ports that get every group frame, if that is known.
    pub(super) fn misdelivered(&self, frames: u64, takers: Option<u64>) -> u64 {
        let groups = self.group_frames.load(Relaxed);
        let lost_groups = takers.map_or(0, |takers| {
            (groups * takers).abs_diff(self.group_copies.load(Relaxed))
        });
        self.wrong.load(Relaxed)
            + (frames - groups).abs_diff(self.unicast_copies.load(Relaxed))
            + lost_groups
    }
}

#[inline(always)]
fn mark(frame: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*frame.get(at..)?.first_chunk()?))
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; 64]);

pub(super) struct Source {
    port: PortId,
    mark_at: usize,
    stream: Vec<Stored>,
    next: usize,
    /// A receive buffer of `stride` bytes for each frame of a batch, from `first` on.
    buffers: Vec<u8>,
    first: usize,
    stride: usize,
    zeros: Vec<u8>,
    churn: Option<Churn>,
    group_frames: u64,
    tally: Arc<Tally>,
}

impl Source {
    pub(super) fn new(
        port: PortId,
        stream: Vec<Stored>,
        retag: bool,
        churn: Option<Churn>,
        tally: &Arc<Tally>,
    ) -> Source {
        let stride = stream
            .iter()
            .map(|stored| stored.len as usize)
            .fold(HEAD, usize::max)
            .next_multiple_of(size_of::<Line>());
        let buffers = vec![0; BATCH * stride + size_of::<Line>()];
        let first = buffers.as_ptr().align_offset(align_of::<Line>());
        Source {
            port,
            mark_at: mark_at(port, retag),
            stream,
            next: 0,
            buffers,
            first,
            stride,
            zeros: vec![0; stride],
            churn,
            group_frames: 0,
            tally: tally.clone(),
        }
    }
}

impl Receive for Source {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let frames = &self.stream[self.next..self.stream.len().min(self.next + BATCH)];
        self.next = (self.next + frames.len()) % self.stream.len().max(1);
        let buffers = &mut self.buffers[self.first..];
        let mut groups = 0;
        for (stored, buffer) in frames.iter().zip(buffers.chunks_exact_mut(self.stride)) {
            buffer[..HEAD].copy_from_slice(&stored.head);
            if stored.len as usize > HEAD {
                buffer[HEAD..stored.len as usize]
                    .copy_from_slice(&self.zeros[HEAD..stored.len as usize]);
            }
            groups += u64::from(mark(&stored.head, self.mark_at) == Some(EVERY_PORT));
        }
        self.group_frames += groups;
        if let Some(churn) = &mut self.churn {
            churn.apply(buffers, self.stride, frames.len(), now);
        }
        let port = self.port;
        batch.extend(
            frames
                .iter()
                .zip(buffers.chunks_exact(self.stride))
                .map(|(stored, buffer)| Frame::new(&buffer[..stored.len as usize], now, port)),
        );
        Ok(RxStatus::More)
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        self.tally
            .group_frames
            .fetch_add(self.group_frames, Relaxed);
    }
}

/// Gives some frames a source that has never been seen, and removes the oldest such transient station, so that
/// the table's load holds. The removal is done on the worker's time.
pub(super) struct Churn {
    /// The frames from one new station to the next, and those still to go before the next.
    spacing: f64,
    ahead: f64,
    port: PortId,
    arrived: u64,
    staying: std::collections::VecDeque<(Vlan, Mac)>,
    most_staying: usize,
    remover: Option<Forwarder>,
    /// The switch is built after its ports, so the remover is taken from here at the first batch.
    spare_forwarders: Arc<Mutex<Vec<Forwarder>>>,
}

impl Churn {
    pub(super) fn transients_a_port(traffic: &TrafficOptions) -> usize {
        if traffic.churn > 0.0 {
            (traffic.hosts / 128 / traffic.sides).max(256) as usize
        } else {
            0
        }
    }

    pub(super) fn new(
        traffic: &TrafficOptions,
        port: PortId,
        spare_forwarders: Arc<Mutex<Vec<Forwarder>>>,
    ) -> Churn {
        let most_staying = Churn::transients_a_port(traffic);
        let staying = std::collections::VecDeque::with_capacity(2 * most_staying);
        Churn {
            spacing: 1.0 / traffic.churn,
            ahead: 0.0,
            port,
            arrived: 0,
            staying,
            most_staying,
            remover: None,
            spare_forwarders,
        }
    }

    fn apply(&mut self, buffers: &mut [u8], stride: usize, frames: usize, now: Nanos) {
        if self.remover.is_none() {
            self.remover = lock(&self.spare_forwarders).pop();
        }
        while self.staying.len() > self.most_staying
            && let Some(remover) = &mut self.remover
            && let Some(&(vlan, address)) = self.staying.front()
            && remover.edit(Edit::Remove(vlan, address), now).is_some()
        {
            self.staying.pop_front();
        }
        while self.ahead < frames as f64 {
            let frame = &mut buffers[self.ahead as usize * stride..];
            frame[6..12].copy_from_slice(
                &unused_address(self.arrived << 10 | u64::from(self.port.0)).octets(),
            );
            self.staying
                .extend(Header::parse(frame).map(|header| (header.vlan, header.source)));
            (self.arrived, self.ahead) = (self.arrived + 1, self.ahead + self.spacing);
        }
        self.ahead -= frames as f64;
    }
}

struct Sink {
    port: PortId,
    mark_at: usize,
    /// Copies of unicast frames for this port, of group frames from another, and all else.
    copies: [u64; 3],
    tally: Arc<Tally>,
}

impl Sink {
    fn new(port: PortId, retag: bool, tally: &Arc<Tally>) -> Sink {
        Sink {
            port,
            mark_at: mark_at(port, retag),
            copies: [0; 3],
            tally: tally.clone(),
        }
    }
}

impl Transmit for Sink {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        let (mut bytes, mut unicast) = (0, 0);
        for frame in selection.of(frames) {
            bytes += u64::from(frame.wire_len);
            match mark(frame.data, self.mark_at) {
                Some(mark) if mark == mark_of(self.port) => unicast += 1,
                Some(EVERY_PORT) if frame.ingress != self.port => self.copies[1] += 1,
                _ => self.copies[2] += 1,
            }
        }
        self.copies[0] += unicast;
        counters.tx += selection.len();
        counters.tx_bytes += bytes;
        Ok(())
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        let Tally {
            unicast_copies,
            group_copies,
            wrong,
            ..
        } = &*self.tally;
        for (total, copies) in [unicast_copies, group_copies, wrong]
            .into_iter()
            .zip(self.copies)
        {
            total.fetch_add(copies, Relaxed);
        }
    }
}
