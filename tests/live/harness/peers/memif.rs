//! A memif client with one ring in each direction, which sleeps until it is signalled.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{self, AddressFamily, RecvFlags, SocketAddrUnix, SocketFlags, SocketType};

use super::{Link, Memory, event, is_readable, on_signal, send_with, signal};
use crate::harness::frames::Frame;
use crate::harness::{Lab, PATIENCE, wait_until};

const LOG2_SIZE: u8 = 7;
const SIZE: u16 = 1 << LOG2_SIZE;
const BUFFER_LEN: usize = 1000;
/// The offsets of a ring's fields.
const FLAGS: usize = 4;
const HEAD: usize = 6;
const TAIL: usize = 64;

pub struct MemifClient {
    pub socket: OwnedFd,
    pub memory: Arc<Memory>,
    /// For the ring to the switch, and the ring from it.
    pub events: [OwnedFd; 2],
    sent: u16,
    received: u16,
}

impl MemifClient {
    /// Where the ring to the switch is, and the ring from it. The buffers follow each.
    pub const RINGS: [usize; 2] = [0, 1 << 20];

    /// The error is the switch's reason.
    pub fn connect(lab: &Lab, path: &str, id: u32, secret: &str) -> Result<MemifClient, String> {
        let kind = SocketType::SEQPACKET;
        let socket =
            net::socket_with(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC, None).unwrap();
        net::connect(
            &socket,
            &SocketAddrUnix::new(lab.folder.path(path)).unwrap(),
        )
        .unwrap();
        let client = MemifClient {
            socket,
            memory: Arc::new(Memory::new(false)),
            events: [event(), event()],
            sent: 0,
            received: 0,
        };
        client.expect(2)?;
        client.send(
            &[&[3, 0, 0, 2], &id.to_le_bytes(), &[0], secret.as_bytes()],
            &[],
        );
        client.expect(1)?;
        client.send(
            &[&[4, 0, 0, 0], &Memory::LEN.to_le_bytes()],
            &[client.memory.file.as_fd()],
        );
        client.expect(1)?;
        for ((at, event), to_server) in MemifClient::RINGS.iter().zip(&client.events).zip([1, 0]) {
            client.memory.write(*at, &0x03e3_1f20u32.to_le_bytes());
            let place = (*at as u32).to_le_bytes();
            client.send(
                &[&[5, 0, to_server, 0, 0, 0, 0, 0], &place, &[LOG2_SIZE]],
                &[event.as_fd()],
            );
            client.expect(1)?;
        }
        client.send(&[&[6, 0]], &[]);
        client.expect(7)?;
        (0..SIZE).for_each(|position| client.offer_empty(position));
        Ok(client)
    }

    pub fn send(&self, fields: &[&[u8]], descriptors: &[BorrowedFd<'_>]) {
        let mut message = fields.concat();
        message.resize(128, 0);
        send_with(&self.socket, &message, descriptors);
    }

    fn expect(&self, kind: u8) -> Result<(), String> {
        let mut message = [0; 128];
        assert!(is_readable(&self.socket, PATIENCE));
        net::recv(&self.socket, &mut message, RecvFlags::empty()).unwrap();
        if message[0] == kind {
            return Ok(());
        }
        Err(String::from_utf8_lossy(&message[6..])
            .trim_matches('\0')
            .to_owned())
    }

    /// Where a position's descriptor is, and its buffer.
    fn slot(ring: usize, position: u16) -> (usize, usize) {
        let (ring, slot) = (MemifClient::RINGS[ring], usize::from(position % SIZE));
        (ring + 128 + 16 * slot, ring + 0x1_0000 + slot * BUFFER_LEN)
    }

    fn describe(&self, at: usize, flags: u16, region: u16, offset: usize, len: usize) {
        let words = [
            u32::from(region) << 16 | u32::from(flags),
            len as u32,
            offset as u32,
        ];
        self.memory
            .write(at, words.map(u32::to_le_bytes).as_flattened());
    }

    fn offer_empty(&self, position: u16) {
        let (descriptor, buffer) = MemifClient::slot(1, position);
        self.describe(descriptor, 0, 0, buffer, BUFFER_LEN);
        self.memory
            .set_u16(MemifClient::RINGS[1] + HEAD, position.wrapping_add(1));
    }

    /// Sends descriptors of any flags, region, offset and length.
    pub fn put_descriptors(&mut self, descriptors: &[(u16, u16, usize, usize)]) {
        for (flags, region, offset, len) in descriptors {
            self.describe(
                MemifClient::slot(0, self.sent).0,
                *flags,
                *region,
                *offset,
                *len,
            );
            self.sent = self.sent.wrapping_add(1);
        }
        self.memory.set_u16(HEAD, self.sent);
        if self.memory.u16(FLAGS) & 1 == 0 {
            signal(&self.events[0]);
        }
    }
}

impl Link for MemifClient {
    fn put(&mut self, frame: &[u8]) {
        let count = frame.len().div_ceil(BUFFER_LEN) as u16;
        wait_until("room in the ring", || {
            self.sent.wrapping_sub(self.memory.u16(TAIL)) + count <= SIZE
        });
        let fill = |(number, piece): (u16, &[u8])| {
            let buffer = MemifClient::slot(0, self.sent.wrapping_add(number)).1;
            self.memory.write(buffer, piece);
            (u16::from(number + 1 < count), 0, buffer, piece.len())
        };
        let descriptors: Vec<_> = (0..).zip(frame.chunks(BUFFER_LEN)).map(fill).collect();
        self.put_descriptors(&descriptors);
    }

    fn get_within(&mut self, time: Duration) -> Option<Frame> {
        let tail = MemifClient::RINGS[1] + TAIL;
        on_signal(&self.events[1], time, || {
            (self.memory.u16(tail) != self.received).then_some(())
        })?;
        let mut frame = Vec::new();
        loop {
            let (descriptor, buffer) = MemifClient::slot(1, self.received);
            let (flags, len) = (self.memory.u16(descriptor), self.memory.u32(descriptor + 4));
            frame.extend(self.memory.read(buffer, len as usize));
            self.offer_empty(self.received.wrapping_add(SIZE));
            self.received = self.received.wrapping_add(1);
            if flags & 1 == 0 {
                return Some(frame);
            }
        }
    }
}
