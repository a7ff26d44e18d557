//! Which ports get a multicast group: the masks first, then the exact members.
//!
//! A port with a list goes by that list alone. The others go by snooping, where that is active.

use std::cell::LazyCell;

use super::counters::Counters;
use super::ports::PortSet;
use super::rules::Rules;
use super::settings::Settings;
use super::snooping::Audience;
use crate::frame::{Mac, PortId};
use crate::mask::{MaskSizeError, Masks};

pub(super) struct GroupLists {
    masks: Masks,
    members: foldhash::HashMap<Mac, PortSet>,
    ports: PortSet,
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

/// Gives, for each word of ports in turn and those of them that are `offered` a frame, the takers.
pub(super) fn selector<'a>(
    rules: &'a Rules,
    group: Mac,
    audience: &'a Audience<'a>,
) -> impl Fn(usize, u64, &mut Counters) -> u64 {
    let lists = rules.lists.as_ref().filter(|_| !group.is_link_control());
    let list_mask = lists
        .map(|lists| lists.masks.row(group))
        .unwrap_or_default();
    let listed = LazyCell::new(move || lists?.members.get(&group));
    let joined = LazyCell::new(|| audience.members());
    move |word, offered, counters| {
        let with_list = offered & lists.map_or(0, |lists| lists.ports.word(word));
        let mut sift = |ports: u64, mask: u64, members: &dyn Fn() -> u64| {
            let accepted = ports & mask;
            let wanted = if accepted == 0 {
                0
            } else {
                accepted & members()
            };
            counters.count_sifted(word, ports & !accepted, accepted & !wanted);
            if rules.exact { wanted } else { accepted }
        };
        let unlisted = match audience {
            Audience::Everyone => offered & !with_list,
            Audience::Routers(routers) => return offered & routers.word(word),
            Audience::Members { routers, mask, .. } => {
                let (others, routers) = (offered & !with_list, routers.word(word));
                others & routers | sift(others & !routers, mask.word(word), &|| joined.word(word))
            }
        };
        let mask = list_mask.get(word).copied().unwrap_or(0);
        unlisted | sift(with_list, mask, &|| listed.map_or(0, |set| set.word(word)))
    }
}
