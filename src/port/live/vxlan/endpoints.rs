//! The other ends of a VXLAN port, as the workers see them.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use foldhash::HashMap;

use crate::frame::VtepId;

/// A value that one service replaces while workers read it, without a lock.
pub(super) struct Published<T>(ArcSwap<T>);

impl<T> Published<T> {
    pub(super) fn new(value: T) -> Published<T> {
        Published(ArcSwap::from_pointee(value))
    }

    /// For no longer than a batch.
    pub(super) fn get(&self) -> Guard<Arc<T>> {
        self.0.load()
    }

    pub(super) fn copy(&self) -> T
    where
        T: Clone,
    {
        T::clone(&self.get())
    }

    /// Waits for the readers of the old value, so that no worker has to free it.
    pub(super) fn set(&self, value: T) {
        let old = self.0.swap(Arc::new(value));
        while Arc::strong_count(&old) > 1 {
            std::thread::sleep(std::time::Duration::from_micros(50));
        }
    }
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Endpoints {
    /// By number, less one.
    addresses: Vec<Option<IpAddr>>,
    numbers: HashMap<IpAddr, VtepId>,
    /// Those that get flooded frames.
    pub(crate) flood: Vec<IpAddr>,
}

impl Endpoints {
    pub(crate) fn of(remotes: &[IpAddr]) -> Endpoints {
        let mut endpoints = Endpoints {
            flood: remotes.to_vec(),
            ..Endpoints::default()
        };
        remotes.iter().for_each(|remote| _ = endpoints.add(*remote));
        endpoints
    }

    #[inline]
    pub(crate) fn number(&self, address: IpAddr) -> Option<VtepId> {
        self.numbers.get(&address).copied()
    }

    #[inline]
    pub(crate) fn address(&self, remote: VtepId) -> Option<&IpAddr> {
        self.addresses
            .get(usize::from(remote.0).checked_sub(1)?)?
            .as_ref()
    }

    pub(crate) fn all(&self) -> Vec<IpAddr> {
        let mut all: Vec<IpAddr> = self.numbers.keys().copied().collect();
        all.sort();
        all
    }

    /// Its number, unless there are too many.
    pub(crate) fn add(&mut self, address: IpAddr) -> Option<VtepId> {
        self.number(address).or_else(|| {
            let free = self
                .addresses
                .iter()
                .position(Option::is_none)
                .unwrap_or(self.addresses.len());
            (free < VtepId::LIMIT).then(|| {
                self.addresses
                    .resize(self.addresses.len().max(free + 1), None);
                self.addresses[free] = Some(address);
                *self
                    .numbers
                    .entry(address)
                    .or_insert(VtepId(free as u16 + 1))
            })
        })
    }

    /// The numbers of the others may be given out again, so no entry must have them.
    pub(crate) fn retain(&mut self, keep: impl Fn(&IpAddr) -> bool) {
        self.numbers.retain(|address, _| keep(address));
        self.addresses
            .iter_mut()
            .for_each(|address| *address = address.filter(&keep));
    }
}
