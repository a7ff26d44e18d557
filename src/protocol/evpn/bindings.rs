//! MAC/IP routes: keeping the neighbour table and the neighbours of the kernel's bridges in line, both ways.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use super::segment::Side;
use crate::bridge::{Binding, BindingEdit, Trust};
use crate::frame::{Mac, PortId, Vlan};

/// The most addresses settled in one call, so that news is read again meanwhile.
const ADDRESSES_A_ROUND: usize = 2048;

type Address = (Vlan, IpAddr);

/// A neighbour of a VNI's kernel bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KernelBinding {
    /// `Remote` if FRR has installed it.
    pub(crate) side: Side,
    pub(crate) mac: Mac,
    pub(crate) is_router: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BindingAction {
    /// Gives the kernel's bridge a neighbour, for FRR to advertise.
    Announce(Address, KernelBinding),
    Retract(Address),
    Edit(BindingEdit),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Record {
    kernel: Option<KernelBinding>,
    /// The station that the kernel last had as local, while the table does too. Then `Remote` is the newer word.
    announced: Option<Mac>,
}

#[derive(Default)]
pub(crate) struct Bindings {
    records: HashMap<Address, Record>,
    unsettled: HashSet<Address>,
}

impl Bindings {
    /// With `None`, the kernel has removed its neighbour.
    pub(crate) fn on_kernel_entry(&mut self, address: Address, kernel: Option<KernelBinding>) {
        let record = self.records.entry(address).or_default();
        record.kernel = kernel;
        if let Some(local) = kernel.filter(|kernel| kernel.side == Side::Local) {
            record.announced = Some(local.mac);
        }
        self.unsettled.insert(address);
    }

    /// Called before the kernel's neighbours are listed again.
    pub(crate) fn clear_kernel_state(&mut self) {
        for (address, record) in &mut self.records {
            record.kernel = None;
            self.unsettled.insert(*address);
        }
    }

    pub(crate) fn on_table_change(&mut self, address: Address) {
        self.unsettled.insert(address);
    }

    /// Settles some of the marked addresses, and returns whether more may be left. `port_of` gives a VLAN's EVPN port.
    pub(crate) fn poll(
        &mut self,
        look_up: impl Fn(Vlan, IpAddr) -> Option<Binding>,
        port_of: impl Fn(Vlan) -> Option<PortId>,
        actions: &mut Vec<BindingAction>,
    ) -> bool {
        let due: Vec<_> = self
            .unsettled
            .extract_if(|_| true)
            .take(ADDRESSES_A_ROUND)
            .collect();
        for address @ (vlan, ip) in due {
            let mut record = self.records.remove(&address).unwrap_or_default();
            let Some(port) = port_of(vlan) else {
                let is_advertised = look_up(vlan, ip).is_some_and(|entry| entry.seen.is_none());
                actions.extend(
                    is_advertised.then_some(BindingAction::Edit(BindingEdit::Withdraw(vlan, ip))),
                );
                continue;
            };
            actions.extend(record.settle(address, port, look_up(vlan, ip)));
            if record != Record::default() {
                self.records.insert(address, record);
            }
        }
        !self.unsettled.is_empty()
    }
}

impl Record {
    fn settle(
        &mut self,
        address @ (vlan, ip): Address,
        port: PortId,
        entry: Option<Binding>,
    ) -> Option<BindingAction> {
        let learned = entry.filter(|entry| entry.seen.is_some());
        self.announced = self
            .announced
            .filter(|mac| learned.is_some_and(|entry| entry.mac == *mac));
        let side = self.kernel.map_or(Side::Neither, |kernel| kernel.side);
        // Other nodes would answer for a binding whose router flag is unknown, and might get that wrong.
        let wanted = learned.and_then(|entry| {
            Some(KernelBinding {
                side: Side::Local,
                mac: entry.mac,
                is_router: entry.is_router?,
            })
        });
        match (self.kernel, wanted) {
            (
                Some(KernelBinding {
                    side: Side::Remote,
                    mac,
                    is_router,
                }),
                _,
            ) if learned.is_none() || self.announced.is_some() => {
                let is_there = entry.is_some_and(|entry| {
                    (entry.mac, entry.is_router, entry.seen) == (mac, Some(is_router), None)
                });
                let binding = Binding {
                    vlan,
                    ip,
                    mac,
                    port,
                    seen: None,
                    is_router: Some(is_router),
                    trust: Trust::Confirmed,
                };
                (!is_there).then_some(BindingAction::Edit(BindingEdit::Advertise(binding)))
            }
            (kernel, Some(wanted)) => {
                (kernel != Some(wanted)).then_some(BindingAction::Announce(address, wanted))
            }
            _ if side == Side::Local => Some(BindingAction::Retract(address)),
            _ => (entry != learned).then_some(BindingAction::Edit(BindingEdit::Withdraw(vlan, ip))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: Address = (
        Vlan::from_tci(10),
        IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 7)),
    );
    const FABRIC: PortId = PortId(1);

    /// One address in the table and in the kernel.
    #[derive(Default)]
    struct Node {
        bindings: Bindings,
        table: Option<Binding>,
        kernel: Option<KernelBinding>,
    }

    impl Node {
        fn learn(&mut self, station: Option<u64>) {
            let (vlan, ip) = ADDRESS;
            self.table = station.map(Mac::from_bits).map(|mac| Binding {
                vlan,
                ip,
                mac,
                port: PortId(0),
                seen: Some(0),
                is_router: Some(false),
                trust: Trust::Confirmed,
            });
            self.bindings.on_table_change(ADDRESS);
        }

        fn set_kernel(&mut self, kernel: Option<KernelBinding>) {
            self.kernel = kernel;
            self.bindings.on_kernel_entry(ADDRESS, kernel);
        }

        fn install(&mut self, station: Option<u64>) {
            self.set_kernel(station.map(Mac::from_bits).map(|mac| KernelBinding {
                side: Side::Remote,
                mac,
                is_router: false,
            }));
        }

        /// The station that both sides agree on, and whether it is local.
        fn settled(&mut self) -> Option<(u64, bool)> {
            for _ in 0..3 {
                let mut actions = Vec::new();
                self.bindings
                    .poll(|_, _| self.table, |_| Some(FABRIC), &mut actions);
                for action in actions {
                    match action {
                        BindingAction::Announce(_, kernel) => self.set_kernel(Some(kernel)),
                        BindingAction::Retract(_) => self.set_kernel(None),
                        BindingAction::Edit(BindingEdit::Advertise(binding)) => {
                            self.table = Some(binding)
                        }
                        BindingAction::Edit(_) => self.table = None,
                    }
                    self.bindings.on_table_change(ADDRESS);
                }
            }
            let in_table = self
                .table
                .map(|entry| (entry.mac.to_bits(), entry.seen.is_some()));
            assert_eq!(
                in_table,
                self.kernel
                    .map(|entry| (entry.mac.to_bits(), entry.side == Side::Local))
            );
            assert!(self.bindings.unsettled.is_empty());
            in_table
        }
    }

    #[test]
    fn the_latest_word_from_either_side_stands() {
        let (mut node, mut random, mut now) = (Node::default(), fastrand::Rng::with_seed(1), None);
        for _ in 0..2000 {
            let station = random.u64(1..3) * 2;
            let step = random.u8(..4);
            match (step, now) {
                (0, _) => node.learn(Some(station)),
                (1, _) => node.install(Some(station)),
                (2, Some((_, true))) => node.learn(None),
                (2, _) => node.install(None),
                // The kernel has collected a local neighbour, or notifications were lost.
                (_, Some((_, true))) => node.set_kernel(None),
                _ => {
                    node.bindings.clear_kernel_state();
                    node.set_kernel(node.kernel);
                }
            }
            now = [Some((station, true)), Some((station, false)), None, now][usize::from(step)];
            assert_eq!(node.settled(), now);
        }
    }
}
