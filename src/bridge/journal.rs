//! Changes to the table, on their way to whoever records them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use serde::{Deserialize, Serialize};

use super::entry::station_of;
use crate::frame::{Mac, Nanos, PortId, Vlan};

const SIZE: usize = 1 << 16;

/// The numbers are stored on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChangeKind {
    Learned = 0,
    Moved = 1,
    Aged = 2,
    /// By an operator, a reload or a lost link.
    Flushed = 3,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Change {
    pub(crate) time: Nanos,
    pub(crate) address: Mac,
    pub(crate) vlan: Vlan,
    pub(crate) port: PortId,
    pub(crate) kind: ChangeKind,
}

pub(crate) struct Journal {
    changes: ArrayQueue<Change>,
    lost: AtomicU64,
    /// For a replay, which has no link to keep up with: a worker waits for room.
    lossless: bool,
}

impl Journal {
    pub(crate) fn new(lossless: bool) -> Journal {
        Journal {
            changes: ArrayQueue::new(SIZE),
            lost: AtomicU64::new(0),
            lossless,
        }
    }

    pub(super) fn note(&self, kind: ChangeKind, key: u64, port: PortId, time: Nanos) {
        let (vlan, address) = station_of(key);
        while self
            .changes
            .push(Change {
                time,
                address,
                vlan,
                port,
                kind,
            })
            .is_err()
        {
            if !self.lossless {
                self.lost.fetch_add(1, Relaxed);
                break;
            }
            std::thread::yield_now();
        }
    }

    pub(crate) fn take(&self) -> Option<Change> {
        self.changes.pop()
    }

    /// Those that found it full.
    pub(crate) fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}
