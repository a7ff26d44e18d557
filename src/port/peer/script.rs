//! Plays a peer from a string of bytes, on one thread, so that a fuzzer can repeat what it finds.
//!
//! A script is a series of steps: a kind, an argument of two bytes, a length of two bytes, and that much
//! data. The port reads all the messages before the first [`Step::Run`]; the rest is done to its queues.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{self, AddressFamily, Shutdown, SocketFlags, SocketType};

use super::device::Transport;
use super::endpoint::Endpoint;
use super::fault::End;
use super::queue_set::QueueSet;
use super::receiver::PeerReceiver;
use super::sender::PeerSender;
use super::session::{Control, Session};
use crate::frame::{Batch, Frame, FrameSet, PortId};
use crate::port::counters::PortCounters;
use crate::port::device::EventSender;
use crate::port::queues::{Receive, Transmit};
use crate::sys::eventfd::Eventfd;
use crate::sys::unix;

pub(in crate::port) const MEMORY_LEN: u64 = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::port) enum Step {
    /// Sends the data, with the memory's file (argument 1, or 3 for two copies) or an eventfd (2).
    Send,
    /// Writes the data into the memory, at the argument.
    Write,
    /// Has the port send back a batch of what it receives, and then a frame as long as the argument.
    Run,
    /// Makes the memory's file as long as the argument.
    Shrink,
}

impl Step {
    pub(in crate::port) fn encode(self, argument: u16, data: &[u8]) -> Vec<u8> {
        let words = [argument, data.len() as u16].map(u16::to_le_bytes);
        [&[self as u8], words.as_flattened(), data].concat()
    }
}

fn steps(mut script: &[u8]) -> impl Iterator<Item = (Step, u16, &[u8])> {
    std::iter::from_fn(move || {
        let (&[kind, a, b, c, d], rest) = script.split_first_chunk()?;
        let data;
        (data, script) = rest.split_at(usize::from(u16::from_le_bytes([c, d])).min(rest.len()));
        let step = [Step::Send, Step::Write, Step::Run, Step::Shrink][usize::from(kind % 4)];
        Some((step, u16::from_le_bytes([a, b]), data))
    })
}

struct NoCallers;

impl Endpoint for NoCallers {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn connect(&mut self) -> io::Result<Option<OwnedFd>> {
        Ok(None)
    }
}

/// Returns what the port received and sent. `has_handshake` is false for a port that only waits.
pub(in crate::port) fn play<K: Transport>(
    transport: &K,
    kind: SocketType,
    has_handshake: bool,
    script: &[u8],
) -> io::Result<PortCounters> {
    let (near, far) = net::socketpair(AddressFamily::UNIX, kind, SocketFlags::NONBLOCK, None)?;
    let (mut memory, event) = (
        File::from(memfd_create("peer", MemfdFlags::empty())?),
        Eventfd::new()?,
    );
    memory.set_len(MEMORY_LEN)?;
    let perform = |memory: &File, (step, argument, data): (Step, u16, &[u8])| match step {
        Step::Send => {
            let (file, event) = (memory.as_fd(), event.as_fd());
            let choices: [&[BorrowedFd<'_>]; 4] = [&[], &[file], &[event], &[file, file]];
            let _ = unix::send(far.as_fd(), data, choices[usize::from(argument % 4)]);
        }
        Step::Write => drop(memory.write_at(data, argument.into())),
        Step::Shrink => drop(memory.set_len(argument.into())),
        Step::Run => {}
    };
    let mut steps = steps(script).peekable();
    while let Some(step) = steps.next_if(|step| step.0 != Step::Run) {
        perform(&memory, step);
    }
    net::shutdown(&far, Shutdown::Write)?;

    let (set, control) = (QueueSet::new(PortId(0), 1)?, Arc::<Control>::default());
    control.is_stopping.store(!has_handshake, Ordering::Relaxed);
    let mut session = Session::new(
        set.clone(),
        control,
        Box::new(NoCallers),
        EventSender::new(drop),
    );
    let _ = transport.serve(near, &mut session);
    // A memif client brings the memory itself.
    let mut given = Vec::new();
    while given.is_empty()
        && unix::receive(far.as_fd(), &mut [0; 128], &mut given).is_ok_and(|len| len > 0)
    {}
    memory = given.pop().map_or(memory, File::from);

    let (mut receiver, mut sender) = (
        PeerReceiver::new(set.clone(), 0, false),
        PeerSender::new(set, 0),
    );
    let mut counters = PortCounters::default();
    for step in steps {
        perform(&memory, step);
        if step.0 == Step::Run {
            let (mut batch, own) = (Batch::new(), vec![0; step.1.into()]);
            receiver.receive(0, &mut batch).map_err(io::Error::other)?;
            counters.rx += batch.len() as u64;
            for frames in [&batch[..], &[Frame::new(&own, 0, PortId(0))]] {
                let all = FrameSet::first(frames.len());
                sender
                    .transmit(frames, all, &mut counters)
                    .map_err(io::Error::other)?;
            }
            drop(batch);
            receiver.release();
            receiver.prepare_to_wait(0);
        }
    }
    sender.discard_backlog(&mut counters);
    assert!(
        counters.tx + counters.tx_dropped >= counters.rx,
        "a frame was neither sent nor lost"
    );
    session.finish(End::Closed);
    Ok(counters)
}
