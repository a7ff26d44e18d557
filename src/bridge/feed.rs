//! Telling a service which stations have changed, so that it need not search the table.

use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_queue::ArrayQueue;

use super::entry::station_of;
use super::fdb::Fdb;
use crate::frame::{Mac, Vlan};

const SIZE: usize = 1 << 15;

#[derive(Clone, Copy)]
pub(crate) enum Reader {
    Census,
    Evpn,
}

pub(crate) struct Feed {
    keys: ArrayQueue<u64>,
    overflowed: AtomicBool,
}

impl Feed {
    /// The stations that changed since the last call; `None` if any may have, as at first.
    pub(crate) fn take(&self) -> Option<Vec<(Vlan, Mac)>> {
        let overflowed = self.overflowed.swap(false, Ordering::AcqRel);
        let changed = (0..SIZE)
            .map_while(|_| self.keys.pop())
            .map(station_of)
            .collect();
        (!overflowed).then_some(changed)
    }
}

impl Fdb {
    /// It is fed from the first call on.
    pub(crate) fn feed(&self, reader: Reader) -> &Feed {
        self.feeds[reader as usize].get_or_init(|| Feed {
            keys: ArrayQueue::new(SIZE),
            overflowed: AtomicBool::new(true),
        })
    }

    #[inline]
    pub(super) fn touch(&self, key: u64) {
        for feed in self.feeds.iter().filter_map(|feed| feed.get()) {
            if feed.keys.push(key).is_err() {
                feed.overflowed.store(true, Ordering::Release);
            }
        }
    }
}
