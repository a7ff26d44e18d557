//! What is to be done with the frames just switched: their ports, tags, endpoints and mirrors.

use super::batch::BatchState;
use super::mirror::Mirrored;
use super::rules::Rules;
use super::shared::Bridge;
use super::verdict::{Learning, Outcome};
use super::vlan::{Untagged, renumbered};
use crate::frame::{BATCH, Frame, FrameSet, PortId, Vlan, VtepId};

/// A view of a forwarder's last batch.
#[derive(Clone, Copy)]
pub(crate) struct Egress<'a> {
    pub(super) batch: &'a BatchState,
    pub(super) rules: &'a Rules,
    pub(super) bridge: &'a Bridge,
}

/// The copies of a batch's frames that its egress ports need.
pub(crate) struct Retagging<'a> {
    /// The frames to be given their tag from `tags`.
    pub(crate) tagged: FrameSet,
    /// The frames to be copied without their tag.
    pub(crate) untagged: FrameSet,
    /// The frames that have a tag to lose, in either copy.
    pub(crate) came_tagged: FrameSet,
    /// The frames that leave both by a trunk and without a tag.
    pub(crate) in_both_forms: FrameSet,
    pub(crate) tags: &'a [u32; BATCH],
}

impl<'a> Egress<'a> {
    /// Each port that gets some frames, with those frames. They are in order only if there are mirrors.
    #[inline]
    pub(crate) fn ports(self) -> impl Iterator<Item = (PortId, FrameSet)> {
        self.batch.egress.iter()
    }

    /// The number of [`Egress::ports`].
    #[inline]
    pub(crate) fn port_count(self) -> usize {
        self.batch.egress.len()
    }

    pub(crate) fn outcome(self, position: usize) -> Outcome {
        let unchanged = |verdict| Outcome {
            verdict,
            learning: Learning::Unchanged,
        };
        self.batch
            .fast
            .verdict(position)
            .map_or(self.batch.outcomes[position], unchanged)
    }

    /// The bond of a member, and any other port itself.
    pub(crate) fn logical(self, port: PortId) -> PortId {
        self.rules.logical(port)
    }

    /// If `port` is a bond, each member's share of `selection`.
    #[inline]
    pub(crate) fn members_of(
        self,
        port: PortId,
        frames: &[Frame<'_>],
        selection: FrameSet,
    ) -> Option<impl Iterator<Item = (PortId, FrameSet)> + use<>> {
        self.rules
            .ports
            .get(port.index())
            .filter(|port| port.is_bond)?;
        Some(self.bridge.bonds.distribute(port, frames, selection))
    }

    /// `None` for a frame that was admitted to no VLAN.
    pub(crate) fn vlan(self, position: usize) -> Option<Vlan> {
        self.batch
            .admitted
            .contains(position)
            .then(|| self.batch.vlan(position))
    }

    /// Those of `frames` that leave `port` without their tag.
    #[inline]
    pub(crate) fn untagged_on(self, port: PortId, frames: FrameSet) -> FrameSet {
        match self
            .rules
            .ports
            .get(port.index())
            .map(|port| &port.untagged)
        {
            Some(Untagged::All) => frames,
            Some(Untagged::Only(vlan)) => frames.filter(|i| self.batch.vlan(i) == *vlan),
            Some(Untagged::Listed(vlans)) => {
                frames.filter(|i| vlans.binary_search(&self.batch.vlan(i)).is_ok())
            }
            Some(Untagged::None) | None => FrameSet::EMPTY,
        }
    }

    /// For a port that translates VLANs, a function that gives a frame's tag there, unless that is its tag on any trunk.
    #[inline]
    pub(crate) fn tags_on(self, port: PortId) -> Option<impl Fn(usize) -> Option<u32>> {
        let translation = self.rules.ports.get(port.index())?.translation.as_ref()?;
        Some(move |i: usize| {
            let vlan = self.batch.vlan(i);
            let wire = translation
                .outward(vlan)
                .filter(|wire| *wire != vlan && self.batch.admitted.contains(i))?;
            Some(renumbered(self.batch.tags[i], wire))
        })
    }

    /// For a VXLAN port, a function that gives the endpoint of the frame at each position.
    #[inline]
    pub(crate) fn vteps_on(self, port: PortId) -> Option<impl Fn(usize) -> VtepId> {
        self.rules
            .ports
            .get(port.index())
            .filter(|port| port.overlay)?;
        // A mirror's copies go to all endpoints.
        let to_one = self.batch.to_one_vtep & self.batch.egress.of(port);
        Some(move |i: usize| {
            if to_one.contains(i) {
                self.batch.vteps[i]
            } else {
                VtepId::NONE
            }
        })
    }

    #[inline]
    pub(crate) fn retagging(self) -> Retagging<'a> {
        let (mut tagged, mut untagged) = (FrameSet::EMPTY, FrameSet::EMPTY);
        if self.batch.filtering {
            for (port, frames) in self.ports() {
                let bare = self.untagged_on(port, frames);
                tagged |= frames & !bare;
                untagged |= bare;
            }
        }
        Retagging {
            tagged: tagged & self.batch.lack_tag,
            untagged: untagged & self.batch.came_tagged,
            came_tagged: self.batch.came_tagged,
            in_both_forms: tagged & untagged,
            tags: &self.batch.tags,
        }
    }

    /// Whether the port's frames are to be lost, so that a control frame finds room.
    #[inline]
    pub(crate) fn is_reserved(self, port: PortId) -> bool {
        self.bridge.ports.is_reserved(port)
    }

    /// Whether some port needs [`Egress::vteps_on`], [`Egress::tags_on`], [`Egress::members_of`] or [`Egress::is_reserved`].
    #[inline]
    pub(crate) fn has_special_ports(self) -> bool {
        self.rules.has_special_ports | self.bridge.ports.has_reserved()
    }

    #[inline]
    pub(crate) fn has_mirrors(self) -> bool {
        !self.rules.mirrors.is_empty()
    }

    /// The frames that each mirror takes. It takes a frame once: as it came, or else as it first left.
    pub(crate) fn mirrored(self) -> impl Iterator<Item = Mirrored> {
        let batch = self.batch;
        self.rules.mirrors.iter().map(move |mirror| {
            let in_vlans = mirror.vlans.as_ref().map_or(FrameSet::ALL, |vlans| {
                batch
                    .admitted
                    .filter(|i| vlans.binary_search(&batch.vlan(i)).is_ok())
            });
            let mut taken = Mirrored {
                port: mirror.port,
                as_they_came: (batch.received & in_vlans)
                    .filter(|i| mirror.inbound.contains(batch.ingress[i])),
                ..Mirrored::default()
            };
            for (port, frames) in self
                .ports()
                .filter(|(port, _)| mirror.outbound.contains(*port))
            {
                let fresh = frames & in_vlans & !taken.all();
                taken.untagged |= self.untagged_on(port, fresh);
                taken.tagged |= fresh & !taken.untagged;
            }
            taken
        })
    }
}
