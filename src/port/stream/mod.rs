//! The `stream` driver, for QEMU's back end of that name: each frame follows its length, which is four
//! bytes in network order. A batch takes one system call in either direction.

use std::convert::Infallible;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags, SocketType};

use super::counters::{Loss, PortCounters};
use super::device::OpenError;
use super::peer::{
    self, Address, End, Endpoint, Fault, Intake, RxQueue, Session, SocketSettings, Transport,
    TxQueue,
};
use crate::frame::{Frame, FrameSet};
use crate::sys::socket::refuse_descriptors;

const PREFIX: usize = 4;
/// The size of QEMU's own buffer. A longer length means that the stream has lost its place.
const LONGEST: usize = 4096 + 65_536;
const BUFFER_LEN: usize = 256 << 10;

pub(super) struct Stream(pub(super) SocketSettings);

impl Transport for Stream {
    type Rx = Reader;
    type Tx = Writer;
    const DRIVER: &str = "stream";

    fn endpoint(&self) -> Result<Box<dyn Endpoint>, OpenError> {
        // A connection inherits this from the socket that listens.
        peer::endpoint(&self.0, SocketType::STREAM).inspect(|endpoint| {
            endpoint
                .descriptor()
                .into_iter()
                .for_each(refuse_descriptors)
        })
    }

    fn serve(
        &self,
        connection: OwnedFd,
        session: &mut Session<Reader, Writer>,
    ) -> Result<Infallible, End> {
        refuse_descriptors(&connection);
        let socket = Arc::new(connection);
        let buffer = || vec![0; BUFFER_LEN].into();
        session.install_tx(
            0,
            Box::new(Writer {
                socket: socket.clone(),
                bytes: buffer(),
                unsent: 0..0,
            }),
        );
        session.install_rx(
            0,
            Box::new(Reader {
                socket,
                bytes: buffer(),
                unread: 0..0,
            }),
        )?;
        session.set_link(Some(
            if matches!(self.0.address, Address::Inet(_)) {
                "tcp"
            } else {
                "unix"
            }
            .to_owned(),
        ));
        loop {
            // The worker that reads the socket reports its end.
            session.wait(None, Duration::MAX)?;
        }
    }
}

pub(super) struct Reader {
    socket: Arc<OwnedFd>,
    bytes: Box<[u8]>,
    unread: Range<usize>,
}

/// The first frame of `bytes`, if all of it is there.
fn first_frame(bytes: &[u8]) -> Result<Option<&[u8]>, Fault> {
    match bytes
        .split_first_chunk::<PREFIX>()
        .map(|(prefix, rest)| (u32::from_be_bytes(*prefix) as usize, rest))
    {
        Some((len, _)) if len > LONGEST => Err(Fault::Length),
        found => Ok(found.and_then(|(len, rest)| rest.get(..len))),
    }
}

impl RxQueue for Reader {
    /// Any new bytes count, since the socket may have more behind them and will not signal again.
    fn poll(&mut self) -> Result<bool, Fault> {
        if first_frame(&self.bytes[self.unread.clone()])?.is_some() {
            return Ok(true);
        }
        if self.unread.start > 0 {
            self.bytes.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        match net::recv(
            &self.socket,
            &mut self.bytes[self.unread.end..],
            RecvFlags::DONTWAIT,
        ) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(false),
            Ok((0, _)) | Err(_) => Err(Fault::Closed),
            Ok((len, _)) => {
                self.unread.end += len;
                Ok(true)
            }
        }
    }

    fn take<'a>(&'a mut self, intake: &mut Intake<'a, '_>) -> Result<(), Fault> {
        while !intake.is_full()
            && let Some(frame) = first_frame(&self.bytes[self.unread.clone()])?
        {
            self.unread.start += PREFIX + frame.len();
            intake.push(frame);
        }
        Ok(())
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}

pub(super) struct Writer {
    socket: Arc<OwnedFd>,
    bytes: Box<[u8]>,
    /// The rest of a frame that the socket took only part of.
    unsent: Range<usize>,
}

impl Writer {
    /// Returns how many of these bytes the socket took, or `None` if the peer has gone.
    fn write(&self, range: Range<usize>) -> Option<usize> {
        match net::send(
            &self.socket,
            &self.bytes[range],
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
        ) {
            Err(Errno::AGAIN | Errno::INTR | Errno::NOBUFS | Errno::NOMEM) => Some(0),
            sent => sent.ok(),
        }
    }

    /// Returns whether the socket may have room for more.
    fn send_some(
        &mut self,
        frames: &[Frame<'_>],
        pending: &mut FrameSet,
        counters: &mut PortCounters,
    ) -> Option<bool> {
        let mut filled = 0;
        for frame in pending.of(frames) {
            let Some(room) = self.bytes.get_mut(filled..filled + PREFIX + frame.len()) else {
                break;
            };
            room[..PREFIX].copy_from_slice(&(frame.len() as u32).to_be_bytes());
            frame.copy_to(&mut room[PREFIX..]);
            filled += room.len();
        }
        let (sent, mut end) = (self.write(0..filled)?, 0);
        for (position, frame) in pending.positions().zip(pending.of(frames)) {
            if end >= sent {
                break;
            }
            end += PREFIX + frame.len();
            counters.count_sent(frame);
            *pending = *pending & !FrameSet::only(position);
        }
        self.unsent = sent..end;
        Some(sent == filled && sent > 0)
    }

    fn try_send(
        &mut self,
        frames: &[Frame<'_>],
        pending: &mut FrameSet,
        counters: &mut PortCounters,
    ) -> Option<bool> {
        if !self.unsent.is_empty() {
            self.unsent.start += self.write(self.unsent.clone())?;
        }
        while self.unsent.is_empty()
            && !pending.is_empty()
            && self.send_some(frames, pending, counters)?
        {}
        Some(self.unsent.is_empty())
    }
}

impl TxQueue for Writer {
    /// A peer that has gone may have left frames to be read, so ending the connection is left to the reader.
    fn send(
        &mut self,
        frames: &[Frame<'_>],
        pending: &mut FrameSet,
        counters: &mut PortCounters,
    ) -> Result<bool, Fault> {
        Ok(self.try_send(frames, pending, counters).unwrap_or_else(|| {
            counters.count_lost(Loss::LinkDown, std::mem::take(pending).len());
            true
        }))
    }
}
