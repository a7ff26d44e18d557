//! Ports in memory: a source that copies frames in as a device would, and a sink that checks them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::newcomers::Newcomers;
use super::stream::{EVERY_PORT, HEAD, Stream, mark_at, mark_of};
use crate::frame::shared::prefetch;
use crate::frame::writable::{HEADROOM, WritableFrame};
use crate::frame::{BATCH, Batch, Frame, FrameSet, Nanos, PortId};
use crate::port::{
    Device, DeviceInfo, OpenError, OpenParams, PortCounters, PortError, Queues, Receive, RxStatus,
    Transmit,
};

/// A port of the benchmark. One with no source only takes frames.
pub(super) struct BenchDevice {
    pub(super) source: Option<Source>,
    /// Each worker gets a copy.
    pub(super) sink: Sink,
}

impl Device for BenchDevice {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let receivers = self.source.take().map(|source| Box::new(source) as _);
        let senders = (0..params.workers).map(|_| Box::new(self.sink.clone()) as _);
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
    stream: Stream,
    next: usize,
    /// A receive buffer of `stride` bytes for each frame of a batch, from `first` on.
    buffers: Vec<u8>,
    first: usize,
    stride: usize,
    zeros: Vec<u8>,
    newcomers: Option<Newcomers>,
    group_frames: u64,
    tally: Arc<Tally>,
}

impl Source {
    pub(super) fn new(
        port: PortId,
        mark_at: usize,
        stream: Stream,
        newcomers: Option<Newcomers>,
        tally: &Arc<Tally>,
    ) -> Source {
        let stride = stream
            .frames()
            .iter()
            .map(|stored| HEADROOM + stored.len as usize)
            .fold(HEADROOM + HEAD, usize::max)
            .next_multiple_of(size_of::<Line>());
        let buffers = vec![0; BATCH * stride + size_of::<Line>()];
        let first = buffers.as_ptr().align_offset(align_of::<Line>());
        Source {
            port,
            mark_at,
            stream,
            next: 0,
            buffers,
            first,
            stride,
            zeros: vec![0; stride],
            newcomers,
            group_frames: 0,
            tally: tally.clone(),
        }
    }
}

impl Receive for Source {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let stream = self.stream.frames();
        let wanted = match &self.newcomers {
            Some(Newcomers::Burst(burst)) if burst.left == 0 => return Ok(RxStatus::Finished),
            Some(Newcomers::Burst(burst)) => BATCH.min(burst.left),
            _ => BATCH,
        };
        let frames = &stream[self.next..stream.len().min(self.next + wanted)];
        self.next = (self.next + frames.len()) % stream.len().max(1);
        let buffers = &mut self.buffers[self.first..];
        let mut groups = 0;
        for (i, (stored, buffer)) in frames
            .iter()
            .zip(buffers.chunks_exact_mut(self.stride))
            .enumerate()
        {
            // A card, too, has the next frames in cache before they are asked for.
            prefetch(stream, self.next + i);
            let frame = &mut buffer[HEADROOM..];
            frame[..HEAD].copy_from_slice(&stored.head);
            if stored.len as usize > HEAD {
                frame[HEAD..stored.len as usize]
                    .copy_from_slice(&self.zeros[HEAD..stored.len as usize]);
            }
            groups += u64::from(mark(&stored.head, self.mark_at) == Some(EVERY_PORT));
        }
        self.group_frames += groups;
        match &mut self.newcomers {
            Some(Newcomers::Churn(churn)) => {
                churn.apply(&mut buffers[HEADROOM..], self.stride, frames.len(), now)
            }
            Some(Newcomers::Burst(burst)) => {
                burst.apply(&mut buffers[HEADROOM..], self.stride, frames.len())
            }
            None => {}
        }
        let port = self.port;
        batch.extend_writable(
            frames
                .iter()
                .zip(buffers.chunks_exact_mut(self.stride))
                .map(|(stored, buffer)| {
                    WritableFrame::new(&mut buffer[..HEADROOM + stored.len as usize], now, port)
                }),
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

#[derive(Clone)]
pub(super) struct Sink {
    /// The port or its bond, and the port by which the frames of that come in.
    port: PortId,
    ingress: PortId,
    mark_at: usize,
    /// Copies of unicast frames for this port, of group frames from another, and all else but the switch's own.
    copies: [u64; 3],
    tally: Arc<Tally>,
}

impl Sink {
    pub(super) fn new(port: PortId, ingress: PortId, retag: bool, tally: &Arc<Tally>) -> Sink {
        Sink {
            port,
            ingress,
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
        let (mut sent, mut bytes, mut unicast) = (0, 0, 0);
        for frame in selection.of(frames) {
            (sent, bytes) = (sent + 1, bytes + u64::from(frame.wire_len));
            match mark(frame.data, self.mark_at) {
                Some(mark) if mark == mark_of(self.port) => unicast += 1,
                Some(EVERY_PORT) if frame.ingress != self.ingress => self.copies[1] += 1,
                _ if frame.ingress == PortId::NONE => {}
                _ => self.copies[2] += 1,
            }
        }
        self.copies[0] += unicast;
        counters.count_all_sent(sent, bytes);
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
