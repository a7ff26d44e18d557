//! The `socket` driver: a `pnet` channel, with several system calls a frame.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use pnet_datalink::{Channel, DataLinkReceiver, DataLinkSender, NetworkInterface};
use rustix::io::Errno;

use super::egress::loss_from;
use super::error::{Attempt, Refusal};
use super::ingress::{Arena, LONGEST_FRAME, unwrap_frame};
use super::packet::Listeners;
use super::{OpenParams, Parts};
use crate::frame::{Batch, Frame, Nanos, OFFLOAD_HEADER, PortId};
use crate::port::{Loss, PortCounters, PortError, Receive, RxStatus, Transmit, selected};
use crate::sys::packet::PacketSocket;
use crate::sys::socket::{send_buffer_bytes, unsent_bytes};

pub(super) fn open(params: &OpenParams<'_>) -> Result<Parts, Refusal> {
    let (mut listeners, mut receivers, mut senders) =
        (Listeners::default(), Vec::new(), Vec::new());
    for worker in 0..params.workers {
        // Every channel listens, so all but the first are filtered into silence.
        let (socket, sender, receiver) = channel(params, worker == 0).to("open a packet socket")?;
        if worker == 0 {
            listeners.sockets.push(socket.clone());
            receivers.push(Box::new(Receiver {
                channel: receiver,
                socket: socket.clone(),
                arena: Arena::new(),
                port: params.port,
            }) as _);
        }
        let most_unsent = send_buffer_bytes(&socket) / 4;
        senders.push(params.gate.before(Sender {
            channel: sender,
            socket,
            most_unsent,
        }));
    }
    Ok(Parts {
        backend: Box::new(listeners),
        receivers,
        senders,
        mode: "pnet".to_owned(),
        caveat: None,
    })
}

type Ends = (
    Arc<PacketSocket>,
    Box<dyn DataLinkSender>,
    Box<dyn DataLinkReceiver>,
);

/// `pnet` is given a socket that carries offload headers, and passes them on as part of the frame.
fn channel(params: &OpenParams<'_>, listening: bool) -> io::Result<Ends> {
    let socket = PacketSocket::new()?;
    socket.report_tags()?;
    socket.admit(listening)?;
    let interface = NetworkInterface {
        name: params.link.name.clone(),
        description: String::new(),
        index: params.link.index,
        mac: None,
        ips: Vec::new(),
        flags: 0,
    };
    let config = pnet_datalink::Config {
        write_buffer_size: LONGEST_FRAME,
        read_buffer_size: LONGEST_FRAME,
        read_timeout: Some(Duration::ZERO),
        write_timeout: Some(Duration::ZERO),
        promiscuous: false,
        socket_fd: Some(OwnedFd::from(socket.duplicate()?).into_raw_fd()),
        ..Default::default()
    };
    match pnet_datalink::channel(&interface, config)? {
        Channel::Ethernet(sender, receiver) => Ok((Arc::new(socket), sender, receiver)),
        _ => Err(io::ErrorKind::Unsupported.into()),
    }
}

struct Receiver {
    channel: Box<dyn DataLinkReceiver>,
    socket: Arc<PacketSocket>,
    arena: Arena,
    port: PortId,
}

impl Receive for Receiver {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let mut room = self.arena.room();
        while !batch.is_full() && room.has_space() {
            // `pnet` drops the tag, and allocates an error when there is no frame.
            let read = match self.socket.peek_tag() {
                Ok(tag) => self.channel.next().map(|bytes| (bytes, tag)),
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    // An offload that the header cannot express; only a real read removes the frame.
                    let _ = self.channel.next();
                    Err(error)
                }
                Err(error) => Err(error),
            };
            let Ok((bytes, tag)) = read else { break };
            let copy = room.keep(bytes.len());
            copy.copy_from_slice(bytes);
            batch.push(unwrap_frame(copy, tag, now, self.port));
        }
        Ok(RxStatus::after(batch))
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}

struct Sender {
    channel: Box<dyn DataLinkSender>,
    socket: Arc<PacketSocket>,
    /// Well short of where `pnet` would find the socket full, and allocate to say so.
    most_unsent: usize,
}

impl Transmit for Sender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: u64,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        if self.unsent_bytes() > self.most_unsent {
            counters.count_lost(Loss::Full, selection.count_ones().into());
            return Ok(());
        }
        for frame in selected(frames, selection) {
            let mut fill = |out: &mut [u8]| {
                out[..OFFLOAD_HEADER].copy_from_slice(&frame.offload.encode(frame.data.len()));
                out[OFFLOAD_HEADER..].copy_from_slice(frame.data);
            };
            let len = OFFLOAD_HEADER + frame.data.len();
            let mut send = || match self.channel.build_and_send(1, len, &mut fill) {
                Some(sent) => {
                    sent.map_err(|error| Errno::from_io_error(&error).map_or(Loss::Full, loss_from))
                }
                None => Err(Loss::TooBig),
            };
            // The first call after a flap only reports that the link was down.
            match send().or_else(|loss| {
                if loss == Loss::LinkDown {
                    send()
                } else {
                    Err(loss)
                }
            }) {
                Ok(()) => counters.count_sent(frame),
                Err(loss) => counters.count_lost(loss, 1),
            }
        }
        Ok(())
    }

    fn unsent_bytes(&self) -> usize {
        unsent_bytes(&self.socket)
    }
}
