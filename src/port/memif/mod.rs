//! The `memif` driver: shared-memory packet interfaces, version 2.0, as VPP and DPDK have them.
//!
//! The client owns the memory and lays out the rings. The server maps what it is given.

mod client;
mod listener;
mod message;
mod ring;
mod server;
mod settings;

use std::convert::Infallible;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::SocketType;

pub(super) use self::listener::Listeners;
use self::message::Message;
use self::ring::Ring;
pub(crate) use self::settings::MemifSettings;
use super::device::OpenError;
use super::peer::{self, End, Endpoint, Session, Transport};

/// A peer drops the frames that it has not read when the connection ends, so it gets this long first.
const LAST_READ: Duration = Duration::from_millis(50);

pub(super) struct Memif {
    pub(super) settings: MemifSettings,
    pub(super) listeners: Arc<Listeners>,
}

impl Memif {
    fn run(
        &self,
        connection: BorrowedFd<'_>,
        session: &mut Session<Ring, Ring>,
    ) -> Result<Infallible, End> {
        let is_client = self.settings.socket.client;
        let [received, sent] = if is_client {
            client::connect(&self.settings, connection, session)?
        } else {
            server::accept(connection, session)?
        };
        let queues = received.len().max(sent.len());
        for (index, ring) in sent.into_iter().enumerate() {
            session.install_tx(index, Box::new(ring));
        }
        for (index, ring) in received.into_iter().enumerate() {
            session.install_rx(index, Box::new(ring))?;
        }
        session.set_link(Some(format!(
            "{}, {queues} {}",
            if is_client { "client" } else { "server" },
            if queues == 1 { "queue" } else { "queues" }
        )));
        match message::receive(connection, session, Duration::MAX) {
            Ok((Message::Disconnect { .. }, _)) => Err(End::Closed),
            Ok(_) => Err(End::fault("it sent a message after the handshake")),
            Err(end) => Err(end).inspect_err(|end| {
                if *end == End::Stopping {
                    std::thread::sleep(LAST_READ);
                }
            }),
        }
    }
}

impl Transport for Memif {
    type Rx = Ring;
    type Tx = Ring;
    const DRIVER: &str = "memif";

    fn endpoint(&self) -> Result<Box<dyn Endpoint>, OpenError> {
        if cfg!(target_endian = "big") {
            Err(OpenError::new("memif ports need a little-endian machine"))
        } else if self.settings.socket.client {
            peer::endpoint(&self.settings.socket, SocketType::SEQPACKET)
        } else {
            self.listeners.register(&self.settings)
        }
    }

    fn serve(
        &self,
        connection: OwnedFd,
        session: &mut Session<Ring, Ring>,
    ) -> Result<Infallible, End> {
        self.run(connection.as_fd(), session)
            .inspect_err(|end| match end {
                End::Fault(reason) => message::disconnect(connection.as_fd(), reason),
                End::Stopping => message::disconnect(connection.as_fd(), "the port is closing"),
                End::Closed => {}
            })
    }
}
