//! The `dgram` driver, for QEMU's back end of that name: one frame a datagram, over UDP or a Unix socket.
//! There is no connection, so the link is always up.

use std::convert::Infallible;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use arrayvec::ArrayVec;
use rustix::io::Errno;
use rustix::net::{SocketAddrAny, SocketType};

use super::counters::{Loss, PortCounters};
use super::device::OpenError;
use super::peer::{
    self, Address, Bound, End, Endpoint, Fault, Intake, RxQueue, Session, SocketSettings,
    Transport, TxQueue,
};
use crate::frame::{Frame, FrameSet};
use crate::sync::lock;
use crate::sys::socket::{enlarge_buffers, refuse_descriptors};
use crate::sys::udp::{self, AT_ONCE, GsoMessage, LONGEST, Received};

const SOCKET_BYTES: usize = 4 << 20;
/// Room for the frames of one call that are not in one piece.
const JOINED_BYTES: usize = 256 << 10;
/// What IPv4's length field leaves for a frame's payload, behind a header with a tag.
const UDP_MTU: u32 = 65_535 - 20 - 8 - 18;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DgramSettings {
    pub(crate) local: SocketSettings,
    pub(crate) remote: Address,
}

impl DgramSettings {
    pub(crate) fn new(local: SocketSettings, remote: Address) -> Result<DgramSettings, String> {
        let own = &local.address;
        let family = |address: &Address| {
            if let Address::Inet(address) = address {
                Some(address.is_ipv4())
            } else {
                None
            }
        };
        if family(own) != family(&remote) {
            Err(format!(
                "{own} and {remote} are different kinds of address; use two paths, or one IP version"
            ))
        } else if *own == remote
            || matches!(remote, Address::Inet(remote) if remote.ip().is_unspecified())
        {
            Err(format!(
                "{remote} cannot be the remote end; use the address that the peer receives on"
            ))
        } else if matches!(own, Address::Abstract(_)) {
            Err(format!("any user could send to {own}; use a path"))
        } else {
            Ok(DgramSettings { local, remote })
        }
    }
}

pub(super) struct Dgram {
    settings: DgramSettings,
    /// The open socket, and its count of drops when that was last taken.
    drops: Mutex<(Weak<OwnedFd>, u32)>,
}

impl Dgram {
    pub(super) fn new(settings: DgramSettings) -> Dgram {
        Dgram {
            settings,
            drops: Mutex::default(),
        }
    }
}

/// Its one connection is the socket itself.
struct Socket(Bound);

impl Endpoint for Socket {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn connect(&mut self) -> io::Result<Option<OwnedFd>> {
        self.0.socket.try_clone().map(Some)
    }
}

impl Transport for Dgram {
    type Rx = Reader;
    type Tx = Writer;
    const DRIVER: &str = "dgram";

    fn endpoint(&self) -> Result<Box<dyn Endpoint>, OpenError> {
        let bound = peer::bind(&self.settings.local, SocketType::DGRAM)?;
        enlarge_buffers(&bound.socket, SOCKET_BYTES);
        refuse_descriptors(&bound.socket);
        // The kernel then drops the datagrams of anyone else. A Unix socket has its file's mode for that.
        if let Address::Inet(remote) = &self.settings.remote {
            let reports = udp::report_losses(&bound.socket, remote.ip());
            reports
                .and_then(|()| Ok(rustix::net::connect(&bound.socket, remote)?))
                .map_err(|error| {
                    OpenError::new(format!(
                        "cannot reach {remote}: {error}; check the route to it"
                    ))
                })?;
        }
        Ok(Box::new(Socket(bound)))
    }

    fn take_drops(&self) -> u64 {
        let (socket, counted) = &mut *lock(&self.drops);
        let drops = socket.upgrade().map_or(*counted, udp::drops);
        drops.wrapping_sub(std::mem::replace(counted, drops)).into()
    }

    fn serve(
        &self,
        socket: OwnedFd,
        session: &mut Session<Reader, Writer>,
    ) -> Result<Infallible, End> {
        let (socket, is_udp) = (
            Arc::new(socket),
            matches!(self.settings.remote, Address::Inet(_)),
        );
        *lock(&self.drops) = (Arc::downgrade(&socket), 0);
        if is_udp {
            session.set_mtu(UDP_MTU);
        }
        let remote = self.settings.remote.for_kernel().map_err(End::fault)?;
        session.install_tx(
            0,
            Box::new(Writer {
                socket: socket.clone(),
                remote,
                joined: vec![0; JOINED_BYTES].into(),
            }),
        );
        session.install_rx(
            0,
            Box::new(Reader {
                socket,
                is_udp,
                bytes: vec![0; AT_ONCE * LONGEST].into(),
                received: ArrayVec::new(),
            }),
        )?;
        session.set_link(Some(if is_udp { "udp" } else { "unix" }.to_owned()));
        loop {
            session.wait(None, Duration::MAX)?;
        }
    }
}

pub(super) struct Reader {
    socket: Arc<OwnedFd>,
    is_udp: bool,
    /// Pages that are never reached cost nothing.
    bytes: Box<[u8]>,
    received: ArrayVec<Received, AT_ONCE>,
}

impl RxQueue for Reader {
    /// The error that a refused datagram leaves on the socket can hide frames behind it, so it counts too.
    fn poll(&mut self) -> Result<bool, Fault> {
        let received = udp::receive(
            &*self.socket,
            self.bytes.as_chunks_mut().0,
            &mut self.received,
            false,
        );
        Ok(received != Err(Errno::AGAIN) || self.is_udp && udp::discard_error(&*self.socket))
    }

    fn take<'a>(&'a mut self, intake: &mut Intake<'a, '_>) -> Result<(), Fault> {
        for (received, buffer) in self
            .received
            .iter()
            .zip(self.bytes.as_chunks::<LONGEST>().0)
        {
            intake.push(if received.is_truncated {
                buffer
            } else {
                &buffer[..received.len]
            });
        }
        Ok(())
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}

pub(super) struct Writer {
    socket: Arc<OwnedFd>,
    remote: SocketAddrAny,
    joined: Box<[u8]>,
}

impl TxQueue for Writer {
    fn send(
        &mut self,
        frames: &[Frame<'_>],
        pending: &mut FrameSet,
        counters: &mut PortCounters,
    ) -> Result<bool, Fault> {
        while !pending.is_empty() {
            let mut room = &mut self.joined[..];
            let messages = pending.of(frames).map_while(|frame| {
                let mut bytes = frame.data;
                if frame.tail.is_some() {
                    let whole = room.split_off_mut(..frame.len())?;
                    frame.copy_to(whole);
                    bytes = whole;
                }
                Some(GsoMessage {
                    bytes,
                    size: bytes.len(),
                    to: self.remote.clone(),
                })
            });
            let (count, loss) = match udp::send(&*self.socket, messages) {
                Ok(0) | Err(Errno::AGAIN) => break,
                Ok(sent) => (sent, None),
                Err(Errno::NOBUFS) => (1, Some(Loss::Full)),
                Err(Errno::CONNREFUSED | Errno::NOENT) => (1, Some(Loss::LinkDown)),
                Err(error) => (1, Some(Loss::from_errno(error))),
            };
            for (position, frame) in pending.positions().zip(pending.of(frames)).take(count) {
                match loss {
                    Some(loss) => counters.count_lost(loss, 1),
                    None => counters.count_sent(frame),
                }
                *pending = *pending & !FrameSet::only(position);
            }
        }
        Ok(true)
    }
}
