//! A vhost-user front end with a virtio-net driver.

use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::virtqueue::{Buffer, Virtqueue};
pub use super::virtqueue::{INDIRECT, NEXT, WRITE};
use super::{Link, Memory, on_signal, send_with};
use crate::harness::frames::Frame;
use crate::harness::{Lab, PATIENCE};

pub const SENDS_OFFLOADS: u64 = 1 | 1 << 11;
pub const TAKES_OFFLOADS: u64 = 1 << 1 | 1 << 7;
pub const SENDS_ALL_OFFLOADS: u64 = SENDS_OFFLOADS | 1 << 12 | 1 << 56;
pub const TAKES_ALL_OFFLOADS: u64 = TAKES_OFFLOADS | 1 << 8 | 3 << 54;
pub const MERGEABLE: u64 = 1 << 15;
pub const MULTIQUEUE: u64 = 1 << 22;
pub const INDIRECT_TABLES: u64 = 1 << 28;
pub const EVENT_INDEX: u64 = 1 << 29;
const PROTOCOL_FEATURES: u64 = 1 << 30;
pub const MODERN: u64 = 1 << 32;
pub const PACKED: u64 = 1 << 34;
pub const IN_ORDER: u64 = 1 << 35;

pub const GET_FEATURES: u32 = 1;
pub const SET_FEATURES: u32 = 2;
pub const SET_MEM_TABLE: u32 = 5;
pub const SET_VRING_NUM: u32 = 8;
pub const SET_VRING_ADDR: u32 = 9;
const SET_VRING_BASE: u32 = 10;
const GET_VRING_BASE: u32 = 11;
pub const SET_VRING_KICK: u32 = 12;
const SET_VRING_CALL: u32 = 13;
const SET_PROTOCOL_FEATURES: u32 = 16;
pub const SET_VRING_ENABLE: u32 = 18;
pub const NET_SET_MTU: u32 = 20;
pub const RESET_DEVICE: u32 = 34;

/// Where the memory is for the guest, and for the front end.
pub const GUEST_ADDRESS: u64 = 0x1_0000_0000;
const USER_ADDRESS: u64 = 0x7000_0000_0000;

pub struct FrontEnd {
    pub socket: UnixStream,
    pub memory: Arc<Memory>,
    features: u64,
    /// The guest receives on the even ones.
    pub queues: Vec<Virtqueue>,
    /// The queue pair that it uses as a [`Link`].
    pub pair: usize,
    random: Rng,
}

/// The payload that names a ring and gives it a number.
pub fn ring_state(index: usize, number: usize) -> [u64; 1] {
    [(number as u64) << 32 | index as u64]
}

impl FrontEnd {
    /// Connects and starts its rings: two pairs with [`MULTIQUEUE`], and otherwise one.
    pub fn start(lab: &Lab, path: &str, features: u64, ring_size: usize) -> FrontEnd {
        let mut guest = FrontEnd {
            socket: UnixStream::pair().unwrap().0,
            memory: Arc::new(Memory::new(true)),
            features,
            queues: Vec::new(),
            pair: 0,
            random: Rng::with_seed(features),
        };
        guest.reset_rings(ring_size);
        guest.connect(lab, path);
        guest
    }

    /// Makes the rings anew, as a driver does after a reset.
    pub fn reset_rings(&mut self, size: usize) {
        self.queues.clear();
        for index in 0..if self.has(MULTIQUEUE) { 4 } else { 2 } {
            let queue = Virtqueue::new(self.memory.clone(), index, size, self.features);
            for part in [queue.descriptors, queue.driver, queue.device] {
                self.memory.write(part, &vec![0; 16 * size + 8]);
            }
            self.queues.push(queue);
            if index.is_multiple_of(2) {
                self.refill(index);
            }
        }
    }

    /// The rings stay as they are, and the switch is not told their positions.
    pub fn connect(&mut self, lab: &Lab, path: &str) {
        self.socket = UnixStream::connect(lab.folder.path(path)).unwrap();
        self.socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let offered = self.ask(GET_FEATURES, &[], &[]);
        assert_eq!(offered & self.features, self.features);
        // Several queues, replies, the MTU and resets.
        self.tell(SET_PROTOCOL_FEATURES, &[1 | 1 << 3 | 1 << 4 | 1 << 13], &[]);
        self.tell(SET_FEATURES, &[self.features | PROTOCOL_FEATURES], &[]);
        self.share_memory(&[]);
        (0..self.queues.len()).for_each(|index| self.start_ring(index));
    }

    /// Sends a table whose regions meet at these offsets.
    pub fn share_memory(&self, cuts: &[usize]) {
        let edges = [&[0], cuts, &[Memory::LEN]].concat();
        let mut table = vec![edges.len() as u64 - 1];
        for region in edges.windows(2) {
            let (start, len) = (region[0] as u64, (region[1] - region[0]) as u64);
            let offset = start + self.memory.offset as u64;
            table.extend([GUEST_ADDRESS + start, len, USER_ADDRESS + start, offset]);
        }
        self.tell(
            SET_MEM_TABLE,
            &table,
            &vec![self.memory.file.as_fd(); edges.len() - 1],
        );
    }

    /// It gives no true position, like a front end whose back end has crashed.
    pub fn start_ring(&self, index: usize) {
        self.start_ring_at(index, u16::MAX);
    }

    pub fn start_ring_at(&self, index: usize, base: u16) {
        let queue = &self.queues[index];
        let [descriptors, device, driver] =
            [queue.descriptors, queue.device, queue.driver].map(|at| USER_ADDRESS + at as u64);
        self.tell(SET_VRING_NUM, &ring_state(index, queue.size), &[]);
        self.tell(SET_VRING_BASE, &ring_state(index, base.into()), &[]);
        self.tell(
            SET_VRING_ADDR,
            &[index as u64, descriptors, device, driver, 0],
            &[],
        );
        self.tell(SET_VRING_CALL, &[index as u64], &[queue.call.as_fd()]);
        self.tell(SET_VRING_KICK, &[index as u64], &[queue.kick.as_fd()]);
        self.tell(SET_VRING_ENABLE, &ring_state(index, 1), &[]);
    }

    /// Returns the position that the switch reports.
    pub fn stop_ring(&self, index: usize) -> u16 {
        (self.ask(GET_VRING_BASE, &ring_state(index, 0), &[]) >> 32) as u16
    }

    /// Sends a request that asks for a reply, and does not wait for that.
    pub fn request(&self, request: u32, payload: &[u64], descriptors: &[BorrowedFd<'_>]) {
        let header = [request, 1 | 1 << 3, 8 * payload.len() as u32].map(u32::to_ne_bytes);
        let payload: Vec<_> = payload.iter().flat_map(|word| word.to_ne_bytes()).collect();
        send_with(
            &self.socket,
            &[header.as_flattened(), &payload].concat(),
            descriptors,
        );
    }

    fn ask(&self, request: u32, payload: &[u64], descriptors: &[BorrowedFd<'_>]) -> u64 {
        self.request(request, payload, descriptors);
        let mut reply = [0; 20];
        (&self.socket).read_exact(&mut reply).unwrap();
        assert_eq!(
            reply[..12],
            *[request, 5, 8].map(u32::to_ne_bytes).as_flattened()
        );
        u64::from_ne_bytes(reply[12..].try_into().unwrap())
    }

    #[track_caller]
    pub fn tell(&self, request: u32, payload: &[u64], descriptors: &[BorrowedFd<'_>]) {
        assert_eq!(self.ask(request, payload, descriptors), 0);
    }

    fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    fn header_len(&self) -> usize {
        if self.has(MODERN | MERGEABLE) { 12 } else { 10 }
    }

    /// Offers `len` bytes in one to three buffers, cut anywhere, which `bytes` fill.
    fn offer(&mut self, index: usize, len: usize, bytes: &[u8]) -> Vec<Buffer> {
        let mut edges: Vec<_> = (0..self.random.usize(..3))
            .map(|_| self.random.usize(1..len))
            .collect();
        edges.extend([0, len]);
        edges.sort();
        edges.dedup();
        let is_indirect = self.has(INDIRECT_TABLES) && self.random.bool();
        let queue = &mut self.queues[index];
        let fill = |piece: &[usize]| {
            let buffer = queue.allocate(piece[1] - piece[0]);
            self.memory
                .write(buffer.0, bytes.get(piece[0]..piece[1]).unwrap_or_default());
            buffer
        };
        let buffers: Vec<_> = edges.windows(2).map(fill).collect();
        queue.offer(
            buffers.clone(),
            if bytes.is_empty() { WRITE } else { 0 },
            is_indirect,
        );
        buffers
    }

    fn refill(&mut self, index: usize) {
        while self.queues[index].free_slots() >= 3 {
            self.offer(index, if self.has(MERGEABLE) { 1536 } else { 9100 }, &[]);
        }
    }

    /// Waits until the switch has returned enough of the frames sent to leave `slots` free.
    #[track_caller]
    pub fn await_room(&mut self, slots: usize) {
        let queue = &mut self.queues[2 * self.pair + 1];
        let call = queue.call.clone();
        let has_room = || {
            while queue.take_used().is_some() {}
            (queue.free_slots() >= slots).then_some(())
        };
        on_signal(&call, PATIENCE, has_room).expect("the frames sent were never returned");
    }

    /// `header` is the virtio-net header without its count of buffers.
    pub fn put_with(&mut self, header: [u8; 10], frame: &[u8]) {
        self.await_room(3);
        let bytes = [&header[..], &[0; 2][..self.header_len() - 10], frame].concat();
        self.offer(2 * self.pair + 1, bytes.len(), &bytes);
    }

    pub fn get_with(&mut self, time: Duration) -> Option<([u8; 10], Frame)> {
        let (index, header_len) = (2 * self.pair, self.header_len());
        let queue = &mut self.queues[index];
        let mut bytes = on_signal(&queue.call.clone(), time, || queue.take_used())?;
        let count = if header_len == 12 {
            u16::from_le_bytes([bytes[10], bytes[11]])
        } else {
            1
        };
        assert!(count == 1 || count > 1 && self.features & MERGEABLE != 0);
        for _ in 1..count {
            bytes.extend(
                queue
                    .take_used()
                    .expect("a frame's buffers were not returned together"),
            );
        }
        self.refill(index);
        Some((*bytes.first_chunk().unwrap(), bytes[header_len..].to_vec()))
    }
}

impl Link for FrontEnd {
    fn put(&mut self, frame: &[u8]) {
        self.put_with([0; 10], frame);
    }

    fn get_within(&mut self, time: Duration) -> Option<Frame> {
        let (header, frame) = self.get_with(time)?;
        assert_eq!(header, [0; 10], "work was left to the guest");
        Some(frame)
    }
}
