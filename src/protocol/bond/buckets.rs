//! Sharing a bond's hash buckets out evenly, while moving as few as can be.

use arrayvec::ArrayVec;

use crate::bridge::{BUCKETS, BondSettings};
use crate::frame::PortId;

pub(super) struct Buckets {
    /// The member of each bucket, or the bond itself while it has none.
    owners: [PortId; BUCKETS],
    /// The order in which buckets are dealt. It differs between switches, so that the flows which one of them
    /// puts on one member still spread over all members at the next.
    order: [u8; BUCKETS],
    bond: PortId,
}

impl Buckets {
    pub(super) fn new(bond: PortId, seed: u64) -> Buckets {
        let mut order = std::array::from_fn(|bucket| bucket as u8);
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        Buckets {
            owners: [bond; BUCKETS],
            order,
            bond,
        }
    }

    pub(super) fn owners(&self) -> &[PortId; BUCKETS] {
        &self.owners
    }

    /// A bucket moves only from a member that has gone, or to one that has come.
    pub(super) fn deal(&mut self, members: impl Iterator<Item = PortId>) {
        let share = |member| {
            (
                self.owners.iter().filter(|owner| **owner == member).count(),
                member,
            )
        };
        let mut shares: ArrayVec<(usize, PortId), { BondSettings::MOST_MEMBERS }> =
            members.map(share).collect();
        for bucket in self.order {
            let owner = &mut self.owners[usize::from(bucket)];
            if shares.iter().all(|(_, member)| member != owner) {
                *owner = take_for_least(&mut shares).unwrap_or(self.bond);
            }
        }
        // Each round takes one bucket from the largest share, until no share is two below it.
        while let Some((least, _)) = shares.iter().min().copied()
            && let Some((most, giver)) = shares.iter_mut().max()
            && *most > least + 1
        {
            *most -= 1;
            let mut buckets = self.order.into_iter().map(usize::from);
            if let Some(bucket) = buckets.find(|bucket| self.owners[*bucket] == *giver) {
                self.owners[bucket] = take_for_least(&mut shares).unwrap_or(self.bond);
            }
        }
    }
}

/// Counts one more bucket for the member that has fewest, and returns that member.
fn take_for_least(shares: &mut [(usize, PortId)]) -> Option<PortId> {
    let (count, member) = shares.iter_mut().min()?;
    *count += 1;
    Some(*member)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_stay_even_and_only_a_lost_members_buckets_move() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut buckets, mut members) = (Buckets::new(PortId(99), 1), Vec::new());
        for _ in 0..500 {
            let (before, member) = (*buckets.owners(), PortId(random.u16(..12)));
            let is_lost = members.contains(&member);
            members.retain(|other| *other != member);
            members.extend((!is_lost).then_some(member));
            buckets.deal(members.iter().copied());
            for (old, new) in before.iter().zip(buckets.owners()) {
                assert!(old == new || member == *if is_lost { old } else { new });
            }
            for member in &members {
                let share = buckets
                    .owners()
                    .iter()
                    .filter(|owner| *owner == member)
                    .count();
                assert!(
                    share == BUCKETS / members.len() || share == BUCKETS.div_ceil(members.len())
                );
            }
        }
    }
}
