//! Which VLANs a port carries, and which of them without a tag.

use super::port_set::word_of;
use crate::frame::{CUSTOMER_TAG, PortId, PortMask, SERVICE_TAG, Vlan};

pub(super) const VLANS: usize = 4096;

/// By default a port carries every VLAN, tagged. `access` and `tunnel` each exclude all the others.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct VlanSettings {
    pub(crate) access: Option<Vlan>,
    pub(crate) tunnel: Option<Vlan>,
    /// The tagged VLANs, ascending.
    pub(crate) trunk: Option<Vec<Vlan>>,
    pub(crate) native: Option<Vlan>,
}

impl VlanSettings {
    /// The VLAN of the port's untagged frames.
    pub(crate) fn untagged(&self) -> Vlan {
        self.access
            .or(self.tunnel)
            .or(self.native)
            .unwrap_or_default()
    }

    pub(crate) fn carries(&self, vlan: Vlan) -> bool {
        match (self.access.or(self.tunnel), self.native) {
            (Some(only), _) => vlan == only,
            // VLAN 0 would leave untagged too, and come back in the native one.
            (_, Some(native)) if vlan == native || vlan.id() == 0 => vlan == native,
            _ => self
                .trunk
                .as_ref()
                .is_none_or(|list| list.binary_search(&vlan).is_ok()),
        }
    }

    pub(super) fn mode(&self) -> VlanMode {
        match (self.access, self.tunnel, self.native) {
            (Some(vlan), ..) => VlanMode::Access(vlan),
            (_, Some(vlan), _) => VlanMode::Tunnel(vlan),
            (.., Some(vlan)) => VlanMode::Native(vlan),
            _ => VlanMode::Tagged,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum VlanMode {
    Tagged,
    Native(Vlan),
    Access(Vlan),
    Tunnel(Vlan),
}

/// The VLAN that a port has put a frame in, and how the frame was tagged when it came.
#[derive(Clone, Copy)]
pub(super) struct VlanTagging {
    /// The tag that the frame has on a trunk.
    pub(super) tag: u32,
    /// Whether the frame came with a tag that the switch reads, if only a priority tag.
    pub(super) came_tagged: bool,
    /// Whether the frame came without `tag`.
    pub(super) lacks_tag: bool,
}

impl VlanTagging {
    #[inline(always)]
    pub(super) fn vlan(self) -> Vlan {
        Vlan::from_tci(self.tag as u16)
    }
}

impl VlanMode {
    /// `None` for a frame that a port of this mode takes in no VLAN.
    #[inline(always)]
    pub(super) fn assign(self, tag: u32, data: &[u8]) -> Option<VlanTagging> {
        let names_vlan = Vlan::from_tci(tag as u16).id() != 0;
        let given = |tag: u32, vlan: Vlan, came_tagged| {
            Some(VlanTagging {
                tag: tag | u32::from(vlan.id()),
                came_tagged,
                lacks_tag: true,
            })
        };
        match self {
            VlanMode::Tunnel(own) => given(u32::from(SERVICE_TAG) << 16, own, false),
            VlanMode::Access(own) | VlanMode::Native(own) if tag == 0 => {
                given(u32::from(CUSTOMER_TAG) << 16, own, false)
            }
            // A tag behind a priority tag would come out on top at the next access port.
            VlanMode::Access(_)
                if names_vlan || matches!(data.get(16..18), Some([0x81, 0x00] | [0x88, 0xa8])) =>
            {
                None
            }
            VlanMode::Access(own) | VlanMode::Native(own) if !names_vlan => given(tag, own, true),
            _ => Some(VlanTagging {
                tag,
                came_tagged: tag != 0,
                lacks_tag: false,
            }),
        }
    }
}

/// For each VLAN, the set of ports that carry it.
pub(super) struct VlanMembers {
    /// The words in each set.
    words: usize,
    sets: Box<[PortMask]>,
}

impl VlanMembers {
    /// `ports` has `None` for each port that takes no part in switching.
    pub(super) fn new(ports: &[Option<&VlanSettings>]) -> VlanMembers {
        let words = ports.len().div_ceil(64);
        let mut sets = vec![PortMask::EMPTY; VLANS * words].into_boxed_slice();
        for (id, port) in (0..).map(PortId).zip(ports) {
            for (vlan, set) in (0..).map(Vlan::from_tci).zip(sets.chunks_exact_mut(words)) {
                if port.is_some_and(|port| port.carries(vlan)) {
                    set[word_of(id)] |= PortMask::only(id.index());
                }
            }
        }
        VlanMembers { words, sets }
    }

    pub(super) fn words(&self) -> usize {
        self.words
    }

    #[inline(always)]
    pub(super) fn word(&self, vlan: Vlan, word: usize) -> PortMask {
        let index = usize::from(vlan.id()) * self.words + word;
        self.sets.get(index).copied().unwrap_or_default()
    }

    #[inline(always)]
    pub(super) fn has(&self, vlan: Vlan, port: PortId) -> bool {
        self.word(vlan, word_of(port)).contains(port.index())
    }
}
