//! The `vhost` driver: the back end of a virtio-net device, for QEMU or DPDK's virtio-user.
//!
//! `message` and `backend` follow QEMU's vhost-user specification. `split` and `packed` are the two ring
//! layouts of virtio 1.2, and `virtqueue` moves frames through either.

mod backend;
mod bursts;
mod features;
mod memory;
mod message;
mod packed;
mod ring;
mod split;
mod virtqueue;

use std::convert::Infallible;
use std::os::fd::{AsFd, OwnedFd};

use rustix::net::SocketType;

use self::backend::Backend;
use self::virtqueue::Virtqueue;
use super::device::OpenError;
use super::peer::{self, End, Endpoint, Session, SocketSettings, Transport};

pub(super) struct Vhost(pub(super) SocketSettings);

impl Transport for Vhost {
    type Rx = Virtqueue;
    type Tx = Virtqueue;
    const DRIVER: &str = "vhost";

    fn endpoint(&self) -> Result<Box<dyn Endpoint>, OpenError> {
        if cfg!(target_endian = "big") {
            return Err(OpenError::new("vhost ports need a little-endian machine"));
        }
        peer::endpoint(&self.0, SocketType::STREAM)
    }

    fn serve(
        &self,
        connection: OwnedFd,
        session: &mut Session<Virtqueue, Virtqueue>,
    ) -> Result<Infallible, End> {
        let (connection, mut backend) = (connection.as_fd(), Backend::new());
        loop {
            if session.wait(Some(connection), backend.next_check())? {
                let message = message::receive(connection, session)?;
                backend.handle(message, connection, session)?;
            } else {
                backend.check_memory_is_shared(session);
            }
        }
    }
}
