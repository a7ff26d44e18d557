//! What every driver's way out shares: the link's state, its MTU, and the reasons for a loss.

use std::io::IoSlice;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use rustix::io::Errno;

use crate::frame::finish::Pieces;
use crate::frame::{Frame, ones, payload_of};
use crate::port::{Loss, PortCounters, PortError, Transmit};
use crate::sys::link::Link;

/// What the workers know of a link.
#[derive(Default)]
pub(super) struct LinkState {
    running: AtomicBool,
    mtu: AtomicU32,
}

impl LinkState {
    pub(super) fn follow(&self, link: &Link) {
        self.mtu.store(link.mtu, Relaxed);
        self.running.store(link.running, Relaxed);
    }

    pub(super) fn before(
        self: &Arc<LinkState>,
        sender: impl Transmit + 'static,
    ) -> Box<dyn Transmit> {
        Box::new(Gated {
            gate: self.clone(),
            sender,
        })
    }
}

/// Keeps from a sender the frames that the kernel would take and then lose without a word.
struct Gated<T> {
    gate: Arc<LinkState>,
    sender: T,
}

/// The header and a tag come on top of the MTU, as on a Linux bridge, and so does a second tag.
#[inline]
fn fits(frame: &Frame<'_>, mtu: usize) -> bool {
    frame.data.len() <= mtu + 18 || {
        let longest = Pieces::new(frame.data, frame.offload).map_or(0, |pieces| pieces.len_of(0));
        longest <= mtu + payload_of(frame.data).map_or(18, |(_, start)| start.clamp(18, 22))
    }
}

impl<T: Transmit> Transmit for Gated<T> {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: u64,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        if !self.gate.running.load(Relaxed) {
            return Unplugged.transmit(frames, selection, counters);
        }
        let mtu = self.gate.mtu.load(Relaxed) as usize;
        let oversized = ones(selection)
            .filter(|i| frames.get(*i).is_some_and(|frame| !fits(frame, mtu)))
            .fold(0u64, |all, i| all | 1 << i);
        counters.count_lost(Loss::TooBig, oversized.count_ones().into());
        self.sender
            .transmit(frames, selection & !oversized, counters)
    }

    fn flush(&mut self, counters: &mut PortCounters) -> Result<bool, PortError> {
        Ok(!self.gate.running.load(Relaxed) || self.sender.flush(counters)?)
    }

    fn unsent_bytes(&self) -> usize {
        if self.gate.running.load(Relaxed) {
            self.sender.unsent_bytes()
        } else {
            0
        }
    }
}

/// The way out of a port whose interface is gone.
pub(crate) struct Unplugged;

impl Transmit for Unplugged {
    fn transmit(
        &mut self,
        _: &[Frame<'_>],
        selection: u64,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        counters.count_lost(Loss::LinkDown, selection.count_ones().into());
        Ok(())
    }
}

pub(super) fn loss_from(error: Errno) -> Loss {
    match error {
        Errno::AGAIN | Errno::NOBUFS | Errno::NOMEM => Loss::Full,
        Errno::MSGSIZE => Loss::TooBig,
        // A TAP device gives the last two when it is down or deleted.
        Errno::NETDOWN | Errno::NXIO | Errno::NODEV | Errno::IO | Errno::BADFD => Loss::LinkDown,
        _ => Loss::Error,
    }
}

/// Writes one frame behind its offload header, and counts it.
pub(super) fn write_frame(to: impl AsFd, frame: &Frame<'_>, counters: &mut PortCounters) {
    let header = frame.offload.encode(frame.data.len());
    match rustix::io::writev(to, &[IoSlice::new(&header), IoSlice::new(frame.data)]) {
        Ok(_) => counters.count_sent(frame),
        Err(error) => counters.count_lost(loss_from(error), 1),
    }
}
