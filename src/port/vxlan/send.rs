//! Putting frames in datagrams. Those of one size in a row to one endpoint make a run, which passes
//! through the kernel as one message and is cut apart as late as can be.

use std::net::IpAddr;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use rustix::io::Errno;

use super::network::Network;
use super::tunnel::Tunnel;
use super::underlay::{SOURCE_PORTS, Underlay};
use crate::frame::finish::Segments;
use crate::frame::flow_hash;
use crate::frame::{BATCH, Frame, FrameSet, VtepId, VtepTable, vxlan};
use crate::port::counters::{Loss, PortCounters};
use crate::port::queues::{Detached, PortError, Transmit};
use crate::sys::udp::{self, AT_ONCE};

/// The kernel's limits on a run.
const MOST_BYTES: usize = 65_507;
const MOST_DATAGRAMS: usize = 64;
const BUFFER: usize = 2 * MOST_BYTES;

/// Datagrams of `size` bytes for one endpoint, from `start` to `end` of the buffer.
#[derive(Clone, Copy)]
struct Run {
    start: usize,
    end: usize,
    size: usize,
    remote: VtepId,
}

pub(super) struct Sender {
    underlay: Arc<Underlay>,
    tunnel: Arc<Tunnel>,
    buffer: Box<[u8]>,
    runs: ArrayVec<Run, BATCH>,
    /// The most datagrams in a run. It falls to one once a route has proved unable to segment.
    longest_run: usize,
}

impl Sender {
    pub(super) fn new(underlay: &Arc<Underlay>, tunnel: &Arc<Tunnel>) -> Sender {
        Sender {
            underlay: underlay.clone(),
            tunnel: tunnel.clone(),
            buffer: vec![0; BUFFER].into(),
            runs: ArrayVec::new(),
            longest_run: MOST_DATAGRAMS,
        }
    }

    /// Room for a datagram, or `None` if the buffer must be sent first. Only the tail of a frame may be
    /// shorter than its run, since a run that is over the MTU is lost whole.
    fn append(&mut self, len: usize, remote: VtepId, is_tail: bool) -> Option<&mut [u8]> {
        let start = self.runs.last().map_or(0, |run| run.end);
        let (end, longest) = (start + len, self.longest_run);
        let room = self.buffer.get_mut(start..end)?;
        let takes_it = |run: &&mut Run| {
            run.remote == remote
                && (len == run.size || is_tail && len < run.size)
                && (start - run.start).is_multiple_of(run.size)
                && end - run.start <= MOST_BYTES.min(longest * run.size)
        };
        match self.runs.last_mut().filter(takes_it) {
            Some(run) => run.end = end,
            None => self
                .runs
                .try_push(Run {
                    start,
                    end,
                    size: len,
                    remote,
                })
                .ok()?,
        }
        Some(room)
    }

    fn encapsulate(
        &mut self,
        frame: &Frame<'_>,
        socket: usize,
        (network, endpoints): (&Network, &VtepTable),
        counters: &mut PortCounters,
    ) {
        let Some(segments) = Segments::new(frame.data, frame.offload) else {
            return counters.count_lost(Loss::Error, 1);
        };
        if vxlan::HEADER + segments.len_of(0) > MOST_BYTES {
            return counters.count_lost(Loss::TooBig, 1);
        }
        for segment in 0..segments.count() {
            let put = |sender: &mut Sender| {
                let len = vxlan::HEADER + segments.len_of(segment) - network.tag_len();
                let datagram = sender.append(len, frame.remote, segment > 0)?;
                network.encapsulate(datagram, |room| segments.write(segment, room))
            };
            if put(self).is_none() {
                self.send(socket, endpoints, counters);
                put(self);
            }
        }
    }

    fn transmit_in(
        &mut self,
        network: &Network,
        (frames, selection): (&[Frame<'_>], FrameSet),
        counters: &mut PortCounters,
    ) {
        let endpoints = network.vteps.get();
        let mut by_socket = [FrameSet::EMPTY; SOURCE_PORTS];
        for (i, frame) in selection.positions().zip(selection.of(frames)) {
            by_socket[usize::from(flow_hash(frame.data)) * SOURCE_PORTS / 256] |= FrameSet::only(i);
        }
        for (socket, selection) in by_socket
            .into_iter()
            .enumerate()
            .filter(|(_, selection)| !selection.is_empty())
        {
            for frame in selection.of(frames) {
                self.encapsulate(frame, socket, (network, &endpoints), counters);
            }
            self.send(socket, &endpoints, counters);
        }
    }

    /// Sends each run to its endpoint or, if it has none, to all.
    fn send(&mut self, socket: usize, endpoints: &VtepTable, counters: &mut PortCounters) {
        let mut copies = ArrayVec::<(Run, IpAddr), AT_ONCE>::new();
        for run in self.runs.take() {
            let targets = endpoints
                .address(run.remote)
                .map_or(&endpoints.flood[..], std::slice::from_ref);
            if targets.is_empty() {
                counters.count_lost(Loss::LinkDown, run.datagrams());
            }
            for target in targets {
                if copies.is_full() {
                    self.send_copies(socket, &copies.take(), counters);
                }
                copies.push((run, *target));
            }
        }
        self.send_copies(socket, &copies, counters);
    }

    fn send_copies(
        &mut self,
        socket: usize,
        mut copies: &[(Run, IpAddr)],
        counters: &mut PortCounters,
    ) {
        let port = self.tunnel.settings.local.port();
        while let Some((first, _)) = copies.first() {
            let messages = copies.iter().map(|(run, to)| udp::GsoMessage {
                bytes: &self.buffer[run.start..run.end],
                size: run.size,
                to: SocketAddr::new(*to, port).into(),
            });
            let sent = udp::send(&self.underlay.senders[socket], messages);
            let done = copies
                .split_off(..sent.unwrap_or(1).clamp(1, copies.len()))
                .unwrap_or_default();
            let loss = match sent {
                Ok(_) => {
                    for (run, _) in done {
                        counters.tx += run.datagrams();
                        counters.tx_bytes +=
                            (run.end - run.start) as u64 - run.datagrams() * vxlan::HEADER as u64;
                    }
                    continue;
                }
                // Older kernels give that answer to a run over the MTU.
                Err(Errno::INVAL) if first.datagrams() > 1 => Loss::TooBig,
                Err(Errno::IO) => {
                    self.longest_run = 1;
                    Loss::Error
                }
                Err(error) => Loss::from_errno(error),
            };
            if loss == Loss::TooBig {
                self.tunnel
                    .too_big
                    .fetch_max((first.size - vxlan::HEADER) as u32, Relaxed);
            }
            counters.count_lost(loss, first.datagrams());
        }
    }
}

impl Run {
    fn datagrams(&self) -> u64 {
        (self.end - self.start).div_ceil(self.size) as u64
    }
}

impl Transmit for Sender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        if !self.tunnel.is_up() {
            return Detached.transmit(frames, selection, counters);
        }
        let (tunnel, mut left) = (self.tunnel.clone(), selection);
        while let Some(first) = left.of(frames).next() {
            let index_of = |frame: &Frame<'_>| Some(tunnel.network_of(frame)?.0);
            let index = index_of(first);
            let alike = match tunnel.settings.vnis.is_empty() {
                true => left,
                false => left.filter(|i| frames.get(i).and_then(index_of) == index),
            };
            match tunnel.network_of(first) {
                Some((_, network)) => self.transmit_in(network, (frames, alike), counters),
                // A mirror can give the port a frame of any VLAN.
                None => counters.count_lost(Loss::Error, alike.len()),
            }
            left = left & !alike;
        }
        Ok(())
    }
}
