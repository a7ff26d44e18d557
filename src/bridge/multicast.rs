//! Which ports get a multicast group: the masks first, then the exact lists.

use super::counters::Counters;
use super::settings::Settings;
use crate::frame::{Mac, PortId, ones};
use crate::mask::{MaskSizeError, Masks};

/// One bit a port.
type PortSet = Box<[u64]>;

pub(super) struct GroupFilter {
    masks: Masks,
    members: foldhash::HashMap<Mac, PortSet>,
    with_list: PortSet,
    without_list: PortSet,
    exact: bool,
}

impl GroupFilter {
    /// `None` if no port has a list, so that there is nothing to filter.
    pub(super) fn new(settings: &Settings) -> Result<Option<GroupFilter>, MaskSizeError> {
        let (multicast, ports) = (&settings.multicast, &settings.ports);
        let empty: PortSet = vec![0; ports.len().div_ceil(64)].into();
        let mut filter = GroupFilter {
            masks: Masks::new(multicast.mask_bits, multicast.hash, ports.len())?,
            members: foldhash::HashMap::default(),
            with_list: empty.clone(),
            without_list: empty.clone(),
            exact: multicast.exact,
        };
        for (index, port) in ports.iter().enumerate().filter(|(_, port)| port.present) {
            let add_to = |set: &mut PortSet| set[index / 64] |= 1 << (index % 64);
            add_to(if port.groups.is_some() {
                &mut filter.with_list
            } else {
                &mut filter.without_list
            });
            for group in port.groups.iter().flatten() {
                filter.masks.insert(index, *group);
                add_to(
                    filter
                        .members
                        .entry(*group)
                        .or_insert_with(|| empty.clone()),
                );
            }
        }
        Ok(ports
            .iter()
            .any(|port| port.groups.is_some())
            .then_some(filter))
    }

    /// Calls `deliver` with each port, other than `ingress`, that takes `group`; says if any does.
    pub(super) fn select(
        &self,
        group: Mac,
        ingress: PortId,
        counters: &mut Counters,
        mut deliver: impl FnMut(usize),
    ) -> bool {
        let (mut members, mut any) = (None, false);
        for (word, accepted) in self.masks.row(group).iter().enumerate() {
            let others = if word == ingress.index() / 64 {
                !(1 << (ingress.index() % 64))
            } else {
                u64::MAX
            };
            let mut accepted = accepted & others;
            counters.mask_rejected +=
                u64::from((self.with_list[word] & others & !accepted).count_ones());
            if accepted != 0 {
                let listed = members
                    .get_or_insert_with(|| self.members.get(&group))
                    .map_or(0, |set| set[word]);
                counters.false_accepts += u64::from((accepted & !listed).count_ones());
                if self.exact {
                    accepted &= listed;
                }
            }
            let takers = accepted | self.without_list[word] & others;
            any |= takers != 0;
            ones(takers).for_each(|bit| deliver(word * 64 + bit));
        }
        any
    }
}
