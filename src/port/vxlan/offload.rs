//! Sending TCP through the kernel's devices where an endpoint has one, and all else through the sockets.
//!
//! The two ways choose different source ports. All of an endpoint's TCP takes one, so that flows stay in order.

use std::io::IoSlice;
use std::sync::Arc;

use super::encapsulators::Encapsulators;
use super::send::Sender;
use super::tunnel::Tunnel;
use crate::frame::finish::Segments;
use crate::frame::{Frame, FrameSet, OffloadSet, is_tcp};
use crate::port::counters::{Loss, PortCounters};
use crate::port::finish::FinishOffloads;
use crate::port::queues::{PortError, Transmit};

pub(super) struct OffloadingSender {
    tunnel: Arc<Tunnel>,
    encapsulators: Arc<Encapsulators>,
    by_device: FinishOffloads,
    by_socket: Sender,
}

impl OffloadingSender {
    pub(super) fn new(
        by_socket: Sender,
        tunnel: &Arc<Tunnel>,
        encapsulators: &Arc<Encapsulators>,
        worker: usize,
    ) -> OffloadingSender {
        let by_device = DeviceSender {
            tunnel: tunnel.clone(),
            encapsulators: encapsulators.clone(),
            worker,
        };
        OffloadingSender {
            tunnel: tunnel.clone(),
            encapsulators: encapsulators.clone(),
            by_device: FinishOffloads::new(Box::new(by_device), OffloadSet::TCP),
            by_socket,
        }
    }

    /// A frame that is too big is left to the sockets, which explain that.
    fn for_devices(&self, frames: &[Frame<'_>], selection: FrameSet) -> FrameSet {
        let (vteps, devices) = (self.tunnel.vteps.get(), self.encapsulators.devices.get());
        let longest = self.tunnel.mtu() as usize + 14;
        let has_device = |frame: &Frame<'_>| {
            let device = devices.get(vteps.address(frame.remote).filter(|_| is_tcp(frame.data))?);
            if device.is_none() && frame.offload.is_segmented() {
                self.encapsulators.request(frame.remote);
            }
            (*device?)?;
            Some(Segments::new(frame.data, frame.offload)?.len_of(0) <= longest)
        };
        selection.filter(|i| frames.get(i).and_then(has_device) == Some(true))
    }
}

impl Transmit for OffloadingSender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        let for_devices = if self.tunnel.is_up() {
            self.for_devices(frames, selection)
        } else {
            FrameSet::EMPTY
        };
        self.by_device.transmit(frames, for_devices, counters)?;
        self.by_socket
            .transmit(frames, selection & !for_devices, counters)
    }
}

struct DeviceSender {
    tunnel: Arc<Tunnel>,
    encapsulators: Arc<Encapsulators>,
    worker: usize,
}

impl Transmit for DeviceSender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        let (vteps, devices) = (self.tunnel.vteps.get(), self.encapsulators.devices.get());
        let send = |frame: &Frame<'_>| {
            let socket = self.encapsulators.sockets.get()?.get(self.worker)?;
            let device = (*devices.get(vteps.address(frame.remote)?)?)?;
            let header = frame.offload.encode(frame.data.len());
            Some(socket.send_through(device, &[IoSlice::new(&header), IoSlice::new(frame.data)]))
        };
        for frame in selection.of(frames) {
            match send(frame) {
                Some(Ok(())) => counters.count_sent(frame),
                Some(Err(error)) => counters.count_lost(Loss::from_errno(error), 1),
                // The endpoint has just left the fabric.
                None => counters.count_lost(Loss::LinkDown, 1),
            }
        }
        Ok(())
    }
}
