//! Pinned workers, all running the one loop on the one bridge.

mod control_backlog;
mod datapath;
mod join;
mod mailbox;
mod outputs;
mod pool;
mod protocols;
mod retag;
mod sources;
pub(crate) mod table_memory;
mod worker;

pub(crate) use outputs::{MirrorFiles, ObserverSlot};
pub(crate) use pool::{WorkerPool, WorkerThreads};
pub(crate) use protocols::ProtocolRunner;
pub(crate) use worker::{Clock, Worker};
