//! Which ports get a multicast group: the masks first, then the exact members.
//!
//! A port with a list goes by that list alone. The others go by snooping, where that is active.

use super::counters::Counters;
use super::mdb::Listeners;
use super::rules::Rules;
use crate::frame::{Mac, PortMask};

/// Returns a function that is given a word's number and the ports in it that the frame may reach, and
/// picks those that get it. Exact members are looked up once, and only if some mask accepts.
#[inline(always)]
pub(super) fn selector<'a>(
    rules: &'a Rules,
    group: Mac,
    mut listeners: Listeners<'a>,
) -> impl FnMut(usize, PortMask, &mut Counters) -> PortMask {
    let lists = rules.lists.as_ref().filter(|_| !group.is_link_control());
    let list_masks = lists
        .map(|lists| lists.masks.row(group))
        .unwrap_or_default();
    let mut listed = None;
    inlined(
        #[inline(always)]
        move |word, candidates, counters| {
            let with_list =
                candidates & lists.map_or(PortMask::EMPTY, |lists| lists.ports.word(word));
            let without_list = candidates & !with_list;
            // The ports that get the frame whatever its group, and those that ask their snooped masks.
            let (always, snooping, (by_snooping, mut wanted)) = match &mut listeners {
                Listeners::Everyone => (without_list, PortMask::EMPTY, Default::default()),
                Listeners::Routers(routers) => return candidates & routers.word(word),
                Listeners::Members(routers, stream) => {
                    let routers = routers.word(word);
                    let snooping = without_list & !routers;
                    (
                        without_list & routers,
                        snooping,
                        stream.select(word, snooping),
                    )
                }
            };
            let by_list = with_list & PortMask(list_masks.get(word).copied().unwrap_or(0));
            if !by_list.is_empty() {
                let members = *listed.get_or_insert_with(|| lists?.members.get(&group));
                wanted |= by_list & members.map_or(PortMask::EMPTY, |set| set.word(word));
            }
            let accepted = by_list | by_snooping;
            counters.count_masked(word, (with_list | snooping) & !accepted, accepted & !wanted);
            always | if rules.exact { wanted } else { accepted }
        },
    )
}

/// Lets a selector carry an attribute, which only an argument may.
#[inline(always)]
fn inlined<F: FnMut(usize, PortMask, &mut Counters) -> PortMask>(selector: F) -> F {
    selector
}
