//! Which member of a bond each flow leaves by. The bond's protocol writes this, and workers read it.

use std::sync::OnceLock;

use crate::frame::{BATCH, Frame, FrameSet, PortId, flow_hash};
use crate::simd::mask_of;
use crate::sync::AtomicU16;
use crate::sync::Ordering::Relaxed;

/// Each value of a flow's hash is a bucket, and each bucket has a member.
pub(crate) const BUCKETS: usize = 256;

type Buckets = [AtomicU16; BUCKETS];

/// By port index. Only ports that have been bonds have buckets.
pub(crate) struct Bonds(Box<[OnceLock<Box<Buckets>>]>);

impl Bonds {
    pub(super) fn new() -> Bonds {
        Bonds((0..PortId::LIMIT).map(|_| OnceLock::new()).collect())
    }

    /// A bond with no member in use has itself in every bucket. The first call for a port allocates.
    pub(crate) fn set(&self, bond: PortId, members: &[PortId; BUCKETS]) {
        let buckets =
            self.0[bond.index()].get_or_init(|| Box::new(members.map(|_| AtomicU16::new(bond.0))));
        for (bucket, member) in buckets.iter().zip(members) {
            bucket.store(member.0, Relaxed);
        }
    }

    fn buckets(&self, bond: PortId) -> Option<&Buckets> {
        self.0.get(bond.index())?.get().map(Box::as_ref)
    }

    /// Whether some member carries the bond's traffic.
    pub(crate) fn is_up(&self, bond: PortId) -> bool {
        self.buckets(bond)
            .is_some_and(|buckets| buckets[0].load(Relaxed) != bond.0)
    }

    /// Divides `selection` among the bond's members.
    #[inline]
    pub(super) fn distribute(
        &self,
        bond: PortId,
        frames: &[Frame<'_>],
        mut selection: FrameSet,
    ) -> impl Iterator<Item = (PortId, FrameSet)> + use<> {
        let (mut members, count) = ([bond.0; BATCH], frames.len());
        if let Some(buckets) = self.buckets(bond) {
            let member_of =
                |frame: &Frame<'_>| buckets[usize::from(flow_hash(frame.data))].load(Relaxed);
            // A whole batch takes a plain loop, which is cheaper.
            if selection == FrameSet::first(count) {
                members
                    .iter_mut()
                    .zip(frames)
                    .for_each(|(member, frame)| *member = member_of(frame));
            } else {
                for (i, frame) in selection.positions().zip(selection.of(frames)) {
                    members[i % BATCH] = member_of(frame);
                }
            }
        }
        std::iter::from_fn(move || {
            let first = selection.positions().next()?;
            let member = members[first % BATCH];
            let share = selection & FrameSet(mask_of(count, |i| members[i] == member))
                | FrameSet::only(first);
            selection = selection & !share;
            Some((PortId(member), share))
        })
    }
}
