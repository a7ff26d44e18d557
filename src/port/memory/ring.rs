//! Frames in a ring of bytes, each behind its length, for one writer and one reader.

use rtrb::{Consumer, Producer, RingBuffer};

const RING_BYTES: usize = 1 << 20;
const PREFIX: usize = size_of::<u16>();

pub(super) struct RingWriter(Producer<u8>);

pub(super) struct RingReader {
    ring: Consumer<u8>,
    /// The length of a frame whose prefix has been read.
    next_len: Option<usize>,
}

pub(super) fn ring() -> (RingWriter, RingReader) {
    let (writer, ring) = RingBuffer::new(RING_BYTES);
    (
        RingWriter(writer),
        RingReader {
            ring,
            next_len: None,
        },
    )
}

impl RingWriter {
    /// Returns false if the ring has no room, or the frame is over 65,535 bytes.
    pub(super) fn push(&mut self, frame: &[u8]) -> bool {
        u16::try_from(frame.len()).is_ok_and(|len| {
            self.0.slots() >= PREFIX + frame.len()
                && self.0.push_entire_slice(&len.to_ne_bytes()).is_ok()
                && self.0.push_entire_slice(frame).is_ok()
        })
    }
}

impl RingReader {
    /// Copies the next frame into `space`, which must hold any frame, and returns its length.
    pub(super) fn pop(&mut self, space: &mut [u8]) -> Option<usize> {
        if self.next_len.is_none() {
            let mut prefix = [0; PREFIX];
            self.ring.pop_entire_slice(&mut prefix).ok()?;
            self.next_len = Some(u16::from_ne_bytes(prefix).into());
        }
        self.ring
            .pop_entire_slice(space.get_mut(..self.next_len?)?)
            .ok()?;
        self.next_len.take()
    }
}
