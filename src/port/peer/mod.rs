//! What the ports share whose link is another program, reached through a socket.
//!
//! Each has a thread of its own, which waits for a peer and talks to it. That thread makes the peer's
//! queues and puts them in a [`QueueSet`](queue_set::QueueSet), from which workers borrow one for a
//! batch. So the port's receivers and senders last through any number of connections, and a peer that
//! stalls holds up only its own thread. The peer is trusted in nothing.

mod address;
mod backlog;
mod chains;
mod device;
mod endpoint;
mod fault;
mod intake;
mod moderation;
mod queue;
mod queue_set;
mod receiver;
#[cfg(any(test, fuzzing))]
pub(super) mod script;
mod sender;
mod session;
mod slot;

pub(crate) use address::{Address, SocketSettings};
pub(super) use chains::{Chains, LONGEST_CHAIN, LONGEST_IN_RUN, Run, Scatter, write_run};
pub(super) use device::{PeerDevice, Transport};
pub(super) use endpoint::{Bound, Endpoint, Listener, bind, endpoint};
pub(super) use fault::{End, Fault};
pub(super) use intake::Intake;
pub(super) use queue::{RxQueue, TxQueue};
pub(crate) use queue_set::MOST_QUEUES;
pub(super) use session::Session;

/// The most memory that one peer can have mapped, so that none uses up the address space.
pub(super) const MOST_SHARED_BYTES: u64 = 4 << 40;
