//! The remote endpoints of a VXLAN port, and the numbers by which table entries name them.

use std::net::IpAddr;

use foldhash::HashMap;

use super::ids::VtepId;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct VtepTable {
    /// The address of endpoint `n` is at index `n - 1`.
    addresses: Vec<Option<IpAddr>>,
    numbers: HashMap<IpAddr, VtepId>,
    /// The endpoints that get flooded frames.
    pub(crate) flood: Vec<IpAddr>,
}

impl VtepTable {
    pub(crate) fn of(remotes: &[IpAddr]) -> VtepTable {
        let mut endpoints = VtepTable {
            flood: remotes.to_vec(),
            ..VtepTable::default()
        };
        for remote in remotes {
            endpoints.add(*remote);
        }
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

    /// Returns the endpoint's number, old or new; `None` if all numbers are taken.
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

    /// The numbers of removed endpoints are given out again, so no table entry may still have one.
    pub(crate) fn retain(&mut self, keep: impl Fn(&IpAddr) -> bool) {
        self.numbers.retain(|address, _| keep(address));
        self.addresses
            .iter_mut()
            .for_each(|address| *address = address.filter(&keep));
    }
}
