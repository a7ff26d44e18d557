//! Taking frames out of datagrams, from known endpoints only, and merging TCP segments.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;

use super::tunnel::{Refusal, Tunnel};
use super::underlay::Underlay;
use crate::frame::merge::merge;
use crate::frame::{BATCH, Batch, Frame, Nanos, detect, vxlan};
use crate::port::buffer::Arena;
use crate::port::queues::{PortError, Receive, RxStatus};
use crate::sys::udp::{self, AT_ONCE, LONGEST, Received};

pub(super) struct Receiver {
    underlay: Arc<Underlay>,
    queue: usize,
    own: Arc<Tunnel>,
    /// Pages that are never reached cost nothing.
    buffers: Vec<u8>,
    received: ArrayVec<Received, AT_ONCE>,
    /// The message and the byte in it where the last batch ended.
    next: (usize, usize),
    /// Holds the frames that are merged from TCP segments.
    arena: Arena,
}

impl Receiver {
    pub(super) fn new(underlay: &Arc<Underlay>, queue: usize, own: &Arc<Tunnel>) -> Receiver {
        Receiver {
            underlay: underlay.clone(),
            queue,
            own: own.clone(),
            buffers: vec![0; AT_ONCE * LONGEST],
            received: ArrayVec::new(),
            next: (0, 0),
            arena: Arena::new(),
        }
    }

    /// As if the socket had given it.
    #[cfg(any(test, fuzzing))]
    pub(super) fn add_message(
        &mut self,
        from: std::net::IpAddr,
        size: Option<u16>,
        message: &[u8],
    ) {
        self.buffers[self.received.len() * LONGEST..][..message.len()].copy_from_slice(message);
        self.received.push(Received {
            from,
            len: message.len(),
            size,
            is_truncated: false,
        });
    }

    /// Whether this receiver reads the shared socket, for all the VNIs on it.
    fn reads(&self) -> bool {
        self.underlay.reader.load(Relaxed) == self.own.settings.vni
    }
}

impl Receive for Receiver {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        if self.next.0 == self.received.len() && self.reads() {
            // An error leaves `received` empty.
            let _ = udp::receive(
                &self.underlay.listeners[self.queue],
                self.buffers.as_chunks_mut().0,
                &mut self.received,
                true,
            );
            self.next = (0, 0);
        }
        if self.next.0 == self.received.len() {
            // Another VNI's receiver reads the socket, until its port goes and the worker asks again.
            return Ok(if self.reads() {
                RxStatus::Waiting
            } else {
                RxStatus::Until(Nanos::MAX)
            });
        }
        // Frames are borrowed only once all have been given their tags.
        let (tunnels, mut found) = (self.underlay.tunnels.get(), ArrayVec::<_, BATCH>::new());
        for _ in 0..BATCH {
            let (index, start) = self.next;
            let Some(&Received {
                from, len, size, ..
            }) = self.received.get(index)
            else {
                break;
            };
            let rest = self
                .buffers
                .get_mut(index * LONGEST + start..index * LONGEST + len)
                .unwrap_or_default();
            // Over a virtual link the kernel's VXLAN device passes frames on unsegmented, and then the size is theirs.
            let is_one = |_: &u16| {
                start == 0
                    && rest.get(vxlan::HEADER..).and_then(vxlan::stated_len)
                        == len.checked_sub(vxlan::HEADER)
            };
            let inner_size = size.filter(is_one);
            let own_len = size
                .filter(|_| inner_size.is_none())
                .map_or(rest.len(), |size| rest.len().min(size.into()));
            self.next = if own_len < rest.len() {
                (index, start + own_len)
            } else {
                (index + 1, 0)
            };
            let (datagram, offset) = (&mut rest[..own_len], index * LONGEST + start);

            let Some((vni, _)) = vxlan::open(datagram) else {
                self.own.refuse(Refusal::Malformed, from, 0);
                continue;
            };
            let Some((tunnel, network)) = tunnels
                .get(&vni)
                .and_then(|(tunnel, index)| Some((tunnel, tunnel.networks.get(*index)?)))
            else {
                self.own.refuse(Refusal::UnknownVni, from, vni);
                continue;
            };
            match network.vteps.get().number(from) {
                Some(remote) => found.push((
                    offset + network.decapsulate(datagram)..offset + own_len,
                    tunnel,
                    remote,
                    inner_size,
                )),
                None => tunnel.refuse(Refusal::UnknownEndpoint, from, vni),
            }
        }
        let frames: Batch<'a> = found
            .into_iter()
            .map(|(bytes, tunnel, remote, inner_size)| {
                let data = self.buffers.get(bytes).unwrap_or_default();
                Frame {
                    remote,
                    offload: detect::unsegmented(data, inner_size, tunnel.mtu() as usize),
                    ..Frame::new(data, now, tunnel.port)
                }
            })
            .collect();
        let (mut room, mut rest) = (self.arena.room(), &frames[..]);
        while let Some(first) = rest.first() {
            let merged = merge(rest, room.space());
            rest = &rest[merged.as_ref().map_or(1, |merged| merged.frames)..];
            batch.push(merged.map_or(*first, |merged| Frame {
                remote: first.remote,
                offload: merged.offload,
                ..Frame::new(room.keep(merged.len), now, first.ingress)
            }));
        }
        Ok(RxStatus::More)
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.underlay.listeners[self.queue].as_fd())
    }
}
