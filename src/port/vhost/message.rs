//! vhost-user's messages: a header, a payload, and any descriptors.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::Errno;

use crate::port::peer::{End, RxQueue, Session};
use crate::sys::unix;

const VERSION: u32 = 1;
const IS_REPLY: u32 = 1 << 2;
const NEEDS_REPLY: u32 = 1 << 3;
/// More than the memory table needs, which is the longest payload of any request served.
const LONGEST_PAYLOAD: usize = 512;

pub(super) const GET_FEATURES: u32 = 1;
pub(super) const SET_FEATURES: u32 = 2;
pub(super) const SET_OWNER: u32 = 3;
pub(super) const RESET_OWNER: u32 = 4;
pub(super) const SET_MEM_TABLE: u32 = 5;
pub(super) const SET_VRING_NUM: u32 = 8;
pub(super) const SET_VRING_ADDR: u32 = 9;
pub(super) const SET_VRING_BASE: u32 = 10;
pub(super) const GET_VRING_BASE: u32 = 11;
pub(super) const SET_VRING_KICK: u32 = 12;
pub(super) const SET_VRING_CALL: u32 = 13;
pub(super) const SET_VRING_ERR: u32 = 14;
pub(super) const GET_PROTOCOL_FEATURES: u32 = 15;
pub(super) const SET_PROTOCOL_FEATURES: u32 = 16;
pub(super) const GET_QUEUE_NUM: u32 = 17;
pub(super) const SET_VRING_ENABLE: u32 = 18;
pub(super) const NET_SET_MTU: u32 = 20;
pub(super) const RESET_DEVICE: u32 = 34;

pub(super) struct Message {
    pub(super) request: u32,
    pub(super) needs_reply: bool,
    payload: Vec<u8>,
    pub(super) descriptors: Vec<OwnedFd>,
}

impl Message {
    fn field<const N: usize>(&self, offset: usize) -> Result<[u8; N], End> {
        let bytes = self.payload.get(offset..).and_then(<[u8]>::first_chunk);
        bytes
            .copied()
            .ok_or_else(|| End::fault(format!("its request {} is too short", self.request)))
    }

    pub(super) fn u32(&self, offset: usize) -> Result<u32, End> {
        self.field(offset).map(u32::from_ne_bytes)
    }

    pub(super) fn u64(&self, offset: usize) -> Result<u64, End> {
        self.field(offset).map(u64::from_ne_bytes)
    }
}

fn fill<R: RxQueue, T>(
    mut buffer: &mut [u8],
    descriptors: &mut Vec<OwnedFd>,
    connection: BorrowedFd<'_>,
    session: &mut Session<R, T>,
) -> Result<(), End> {
    while !buffer.is_empty() {
        match unix::receive(connection, buffer, descriptors) {
            Ok(0) => return Err(End::Closed),
            Ok(len) => buffer = &mut buffer[len..],
            Err(Errno::AGAIN) => drop(session.wait(Some(connection), Duration::MAX)?),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

pub(super) fn receive<R: RxQueue, T>(
    connection: BorrowedFd<'_>,
    session: &mut Session<R, T>,
) -> Result<Message, End> {
    let (mut header, mut descriptors) = ([[0; 4]; 3], Vec::new());
    fill(
        header.as_flattened_mut(),
        &mut descriptors,
        connection,
        session,
    )?;
    let [request, flags, len] = header.map(u32::from_ne_bytes);
    if flags & (3 | IS_REPLY) != VERSION || len as usize > LONGEST_PAYLOAD {
        return Err(End::fault(
            "it sent something that is not a vhost-user request",
        ));
    }
    let mut payload = vec![0; len as usize];
    fill(&mut payload, &mut descriptors, connection, session)?;
    Ok(Message {
        request,
        needs_reply: flags & NEEDS_REPLY != 0,
        payload,
        descriptors,
    })
}

/// Every reply that Guira gives has eight bytes.
pub(super) fn reply(connection: BorrowedFd<'_>, request: u32, payload: u64) -> Result<(), End> {
    let header = [request, VERSION | IS_REPLY, 8].map(u32::to_ne_bytes);
    Ok(unix::send(
        connection,
        &[header.as_flattened(), &payload.to_ne_bytes()].concat(),
        &[],
    )?)
}
