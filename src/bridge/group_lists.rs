//! The multicast groups that ports are configured with, as masks and as exact sets.

use super::port_set::PortSet;
use super::settings::Settings;
use crate::frame::{Mac, PortId};
use crate::mask::{MaskSizeError, Masks};

pub(super) struct GroupLists {
    pub(super) masks: Masks,
    pub(super) members: foldhash::HashMap<Mac, PortSet>,
    /// The ports that have a list.
    pub(super) ports: PortSet,
}

impl GroupLists {
    /// `None` if no port has a list.
    pub(super) fn new(settings: &Settings) -> Result<Option<GroupLists>, MaskSizeError> {
        let (multicast, ports) = (&settings.multicast, &settings.ports);
        let mut lists = GroupLists {
            masks: Masks::new(multicast.mask_bits, multicast.hash, ports.len())?,
            members: foldhash::HashMap::default(),
            ports: PortSet::default(),
        };
        for (id, port) in (0..).map(PortId).zip(ports) {
            let Some(groups) = &port.groups else { continue };
            lists.ports.insert(id);
            for group in groups {
                lists.masks.insert(id.index(), *group);
                lists.members.entry(*group).or_default().insert(id);
            }
        }
        Ok(ports
            .iter()
            .any(|port| port.groups.is_some())
            .then_some(lists))
    }
}
