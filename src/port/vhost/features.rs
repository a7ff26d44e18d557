//! The virtio features that Guira offers, and what a negotiated set of them means.

use virtio_bindings::virtio_config::{
    VIRTIO_F_ANY_LAYOUT, VIRTIO_F_IN_ORDER, VIRTIO_F_RING_PACKED, VIRTIO_F_VERSION_1,
};
use virtio_bindings::virtio_net::*;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use crate::frame::{OFFLOAD_HEADER, OffloadSet};

/// vhost-user's own bit, which says that there are protocol features.
const PROTOCOL_FEATURES: u32 = 30;

/// Each offload, with the features by which the guest sends it and receives it.
#[rustfmt::skip]
const OFFLOADS: [(OffloadSet, u64, u64); 5] = [
    (OffloadSet::CHECKSUM, 1 << VIRTIO_NET_F_CSUM, 1 << VIRTIO_NET_F_GUEST_CSUM),
    (OffloadSet::TCP4, 1 << VIRTIO_NET_F_HOST_TSO4, 1 << VIRTIO_NET_F_GUEST_TSO4),
    (OffloadSet::TCP6, 1 << VIRTIO_NET_F_HOST_TSO6, 1 << VIRTIO_NET_F_GUEST_TSO6),
    (OffloadSet::ECN, 1 << VIRTIO_NET_F_HOST_ECN, 1 << VIRTIO_NET_F_GUEST_ECN),
    (OffloadSet::UDP, 1 << VIRTIO_NET_F_HOST_USO, 1 << VIRTIO_NET_F_GUEST_USO4 | 1 << VIRTIO_NET_F_GUEST_USO6),
];

const OTHERS: [u32; 10] = [
    VIRTIO_NET_F_MTU,
    VIRTIO_NET_F_MRG_RXBUF,
    VIRTIO_NET_F_MQ,
    VIRTIO_F_ANY_LAYOUT,
    VIRTIO_RING_F_INDIRECT_DESC,
    VIRTIO_RING_F_EVENT_IDX,
    PROTOCOL_FEATURES,
    VIRTIO_F_VERSION_1,
    VIRTIO_F_RING_PACKED,
    VIRTIO_F_IN_ORDER,
];

/// The address, the link's status and the control queue, which a front end implements and may pass on.
const OF_THE_FRONT_END: u64 =
    1 << VIRTIO_NET_F_CTRL_GUEST_OFFLOADS | 1 << VIRTIO_NET_F_MAC | 0xff << VIRTIO_NET_F_STATUS;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Features(u64);

impl Features {
    pub(super) fn offered() -> u64 {
        let offloads = OFFLOADS.iter().map(|(_, sent, received)| sent | received);
        offloads.chain(OTHERS.map(|bit| 1 << bit)).sum()
    }

    pub(super) fn negotiated(bits: u64) -> Result<Features, String> {
        match bits & !(Features::offered() | OF_THE_FRONT_END) {
            0 => Ok(Features(bits)),
            unknown => Err(format!(
                "it set features that were not offered ({unknown:#x})"
            )),
        }
    }

    #[inline(always)]
    fn has(self, bit: u32) -> bool {
        self.0 >> bit & 1 != 0
    }

    /// Without protocol features there is no message that enables a ring.
    pub(super) fn rings_start_enabled(self) -> bool {
        !self.has(PROTOCOL_FEATURES)
    }

    pub(super) fn is_packed(self) -> bool {
        self.has(VIRTIO_F_RING_PACKED)
    }

    pub(super) fn is_in_order(self) -> bool {
        self.has(VIRTIO_F_IN_ORDER)
    }

    pub(super) fn has_event_index(self) -> bool {
        self.has(VIRTIO_RING_F_EVENT_IDX)
    }

    #[inline(always)]
    pub(super) fn has_indirect(self) -> bool {
        self.has(VIRTIO_RING_F_INDIRECT_DESC)
    }

    #[inline(always)]
    pub(super) fn merges_buffers(self) -> bool {
        self.has(VIRTIO_NET_F_MRG_RXBUF)
    }

    /// Only a legacy device without mergeable buffers lacks `num_buffers` (virtio 1.2, 5.1.6.1).
    #[inline(always)]
    pub(super) fn header_len(self) -> usize {
        OFFLOAD_HEADER + 2 * usize::from(self.merges_buffers() || self.has(VIRTIO_F_VERSION_1))
    }

    /// What the guest may leave undone in the frames that it sends, and what it takes so.
    pub(super) fn offloads(self) -> [OffloadSet; 2] {
        let mut sets = [OffloadSet::default(); 2];
        for (offload, sent, received) in OFFLOADS {
            for (set, bits) in sets.iter_mut().zip([sent, received]) {
                if self.0 & bits == bits {
                    *set = set.with(offload);
                }
            }
        }
        sets
    }
}
