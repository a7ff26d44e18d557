//! The server's side of the handshake, from where the client has been admitted.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use super::message::{self, Message, PATIENCE, VERSION};
use super::ring::{Ring, RingLayout};
use crate::port::peer::{End, MOST_QUEUES, MOST_SHARED_BYTES, Session};
use crate::sys::eventfd::Eventfd;
use crate::sys::shared_memory::SharedMemory;

const MOST_REGIONS: usize = 16;
const LARGEST_LOG2_RING: u8 = 15;

pub(super) const HELLO: Message = Message::Hello {
    versions: [VERSION; 2],
    last_region: MOST_REGIONS as u16 - 1,
    last_to_client: MOST_QUEUES as u16 - 1,
    last_to_server: MOST_QUEUES as u16 - 1,
    log2_ring_size: LARGEST_LOG2_RING,
};

/// Returns the rings to receive on, and those to send on.
pub(super) fn accept(
    connection: BorrowedFd<'_>,
    session: &mut Session<Ring, Ring>,
) -> Result<[Vec<Ring>; 2], End> {
    let (mut regions, mut room) = (Vec::new(), MOST_SHARED_BYTES);
    let mut layouts = [Vec::new(), Vec::new()];
    loop {
        Message::Ack.send(connection, None)?;
        match message::receive(connection, session, PATIENCE)? {
            (Message::AddRegion { index, len }, Some(file)) => {
                if usize::from(index) != regions.len() || regions.len() == MOST_REGIONS {
                    return Err(End::fault(format!(
                        "its regions are out of order, or over {MOST_REGIONS}"
                    )));
                }
                room = room
                    .checked_sub(len)
                    .ok_or_else(|| End::fault("it shares over 4 TiB"))?;
                let region = SharedMemory::map(file.as_fd(), 0, len, session.alarm());
                regions.push(region.map_err(|error| {
                    End::fault(format!("its region {index} cannot be mapped: {error}"))
                })?);
            }
            (
                Message::AddRing {
                    to_server,
                    index,
                    region,
                    offset,
                    log2_size,
                    private_header,
                },
                Some(event),
            ) => {
                let layouts = &mut layouts[usize::from(!to_server)];
                if usize::from(index) != layouts.len() || layouts.len() == MOST_QUEUES {
                    return Err(End::fault(format!(
                        "its rings are out of order, or over {MOST_QUEUES} in one direction"
                    )));
                }
                if log2_size > LARGEST_LOG2_RING || private_header != 0 {
                    return Err(End::fault("a ring is too large, or has private headers"));
                }
                let event = Eventfd::from_peer(event).ok_or_else(|| {
                    End::fault("it sent something other than an eventfd for a ring")
                })?;
                layouts.push((
                    RingLayout {
                        region,
                        offset,
                        log2_size,
                        to_server,
                    },
                    event,
                ));
            }
            (Message::Connect, _) if layouts.iter().all(|rings| !rings.is_empty()) => break,
            (other, _) => return Err(other.unexpected()),
        }
    }
    let regions: Arc<[_]> = regions.into();
    let open = |(layout, event)| {
        Ring::of_server(regions.clone(), layout, event)
            .ok_or_else(|| End::fault("a ring lacks its cookie, or lies outside its region"))
    };
    let [received, sent] =
        layouts.map(|layouts| layouts.into_iter().map(open).collect::<Result<Vec<_>, _>>());
    let rings = [received?, sent?];
    Message::Connected.send(connection, None)?;
    Ok(rings)
}
