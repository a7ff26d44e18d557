//! Which ports get a multicast group: the masks first, then the exact members.
//!
//! A port with a list goes by that list alone. The others go by snooping, where that is active.

use std::cell::LazyCell;

use super::counters::Counters;
use super::mdb::Listeners;
use super::rules::Rules;
use crate::frame::{Mac, PortMask};

/// Returns a function that is given a word's number and the ports in it that the frame may reach, and
/// picks those that get it. Exact members are looked up once, and only if some mask accepts.
pub(super) fn selector<'a>(
    rules: &'a Rules,
    group: Mac,
    listeners: &'a Listeners<'a>,
) -> impl Fn(usize, PortMask, &mut Counters) -> PortMask {
    let lists = rules.lists.as_ref().filter(|_| !group.is_link_control());
    let list_masks = lists
        .map(|lists| lists.masks.row(group))
        .unwrap_or_default();
    let listed = LazyCell::new(move || lists?.members.get(&group));
    let joined = LazyCell::new(|| listeners.members());
    move |word, candidates, counters| {
        let mut filter = |ports: PortMask, mask: PortMask, members: &dyn Fn() -> PortMask| {
            let accepted = ports & mask;
            let wanted = if accepted.is_empty() {
                accepted
            } else {
                accepted & members()
            };
            counters.count_masked(word, ports & !accepted, accepted & !wanted);
            if rules.exact { wanted } else { accepted }
        };
        let with_list = candidates & lists.map_or(PortMask::EMPTY, |lists| lists.ports.word(word));
        let without_list = candidates & !with_list;
        let by_snooping = match listeners {
            Listeners::Everyone => without_list,
            Listeners::Routers(routers) => return candidates & routers.word(word),
            Listeners::Members { routers, mask, .. } => {
                let routers = routers.word(word);
                without_list & routers
                    | filter(without_list & !routers, mask.word(word), &|| {
                        joined.word(word)
                    })
            }
        };
        let mask = PortMask(list_masks.get(word).copied().unwrap_or(0));
        by_snooping
            | filter(with_list, mask, &|| {
                listed.map_or(PortMask::EMPTY, |set| set.word(word))
            })
    }
}
