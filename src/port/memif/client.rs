//! The client's side of the handshake, and the memory that it brings: all rings, then all buffers.

use std::os::fd::{AsFd, BorrowedFd};

use super::message::{self, ETHERNET, Message, PATIENCE, VERSION, padded};
use super::ring::{self, Ring, RingLayout};
use super::settings::MemifSettings;
use crate::port::peer::{End, RxQueue, Session};
use crate::sys::eventfd::Eventfd;
use crate::sys::shared_memory::{SharedMemory, sealed_file};

const LOG2_RING_SIZE: u8 = 10;

/// Returns the rings to receive on, and those to send on.
pub(super) fn connect(
    settings: &MemifSettings,
    connection: BorrowedFd<'_>,
    session: &mut Session<Ring, Ring>,
) -> Result<[Vec<Ring>; 2], End> {
    let hello = message::receive(connection, session, PATIENCE)?.0;
    let Message::Hello {
        versions: [least, most],
        last_to_client,
        last_to_server,
        log2_ring_size,
        ..
    } = hello
    else {
        return Err(hello.unexpected());
    };
    if !(least..=most).contains(&VERSION) {
        return Err(End::fault("it does not speak memif 2.0"));
    }
    let log2_size = log2_ring_size.min(LOG2_RING_SIZE);
    let counts = [last_to_client, last_to_server]
        .map(|last| settings.queues.min(usize::from(last) + 1) as u32);
    let (total, ring_len, buffers_len) = (
        counts[0] + counts[1],
        ring::ring_len(log2_size),
        ring::buffers_len(log2_size),
    );

    let len = u64::from(total * (ring_len + buffers_len));
    let failed = |error| End::fault(format!("no memory could be shared with it: {error}"));
    let file = sealed_file(len).map_err(failed)?;
    let region = SharedMemory::map(file.as_fd(), 0, len, session.alarm()).map_err(failed)?;
    let mut ask = |message: Message, descriptor: Option<BorrowedFd<'_>>, answer: Message| {
        message.send(connection, descriptor)?;
        let (given, _) = message::receive(connection, session, PATIENCE)?;
        if given == answer {
            Ok(())
        } else {
            Err(given.unexpected())
        }
    };
    ask(
        Message::Init {
            version: VERSION,
            id: settings.id,
            mode: ETHERNET,
            secret: padded(settings.secret.as_bytes()),
        },
        None,
        Message::Ack,
    )?;
    ask(
        Message::AddRegion { index: 0, len },
        Some(file.as_fd()),
        Message::Ack,
    )?;

    let mut rings = [Vec::new(), Vec::new()];
    for number in 0..total {
        let to_server = number < counts[1];
        let (offset, own) = (number * ring_len, &mut rings[usize::from(to_server)]);
        let layout = RingLayout {
            region: 0,
            offset,
            log2_size,
            to_server,
        };
        let ring = Ring::of_client(
            region.clone(),
            layout,
            total * ring_len + number * buffers_len,
            Eventfd::new().map_err(failed)?,
        );
        let ring = ring.ok_or_else(|| End::fault("its rings are too small"))?;
        ask(
            Message::AddRing {
                to_server,
                index: own.len() as u16,
                region: 0,
                offset,
                log2_size,
                private_header: 0,
            },
            ring.descriptor(),
            Message::Ack,
        )?;
        own.push(ring);
    }
    ask(Message::Connect, None, Message::Connected)?;
    // DPDK's server clears the indices as it connects, so buffers are offered only now.
    rings[0].iter_mut().for_each(Ring::offer_buffers);
    Ok(rings)
}
