//! Which VLANs a port carries, and which of them without a tag.

use super::port_set::word_of;
use crate::frame::{CUSTOMER_TAG, PortId, PortMask, SERVICE_TAG, Vlan};

pub(super) const VLANS: usize = 4096;

/// By default a port carries every VLAN, tagged. All but the keys of `translate` are the switch's own numbers.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct VlanSettings {
    pub(crate) access: Option<Vlan>,
    pub(crate) tunnel: Option<Vlan>,
    /// The tagged VLANs, ascending.
    pub(crate) trunk: Option<Vec<Vlan>>,
    pub(crate) native: Option<Vlan>,
    pub(crate) native_tagged: bool,
    /// Further VLANs that leave without a tag, ascending.
    pub(crate) untagged: Vec<Vlan>,
    pub(crate) translate: Translation,
}

/// A one-to-one mapping between the VLAN numbers on a port's wire and the switch's own.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Translation {
    /// Each list is ascending by the first of its pairs.
    from_wire: Vec<(Vlan, Vlan)>,
    to_wire: Vec<(Vlan, Vlan)>,
}

impl Translation {
    /// Each pair has the number on the wire first.
    pub(crate) fn new(mut from_wire: Vec<(Vlan, Vlan)>) -> Translation {
        let mut to_wire: Vec<_> = from_wire.iter().map(|(wire, own)| (*own, *wire)).collect();
        from_wire.sort_unstable();
        to_wire.sort_unstable();
        Translation { from_wire, to_wire }
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.from_wire.is_empty()
    }

    pub(crate) fn pairs(&self) -> &[(Vlan, Vlan)] {
        &self.from_wire
    }

    fn lists(&self, own: Vlan) -> bool {
        self.to_wire
            .binary_search_by_key(&own, |pair| pair.0)
            .is_ok()
    }

    /// A number that is not listed stays, unless another is mapped to it.
    fn map(pairs: &[(Vlan, Vlan)], inverse: &[(Vlan, Vlan)], vlan: Vlan) -> Option<Vlan> {
        let find = |pairs: &[(Vlan, Vlan)]| pairs.binary_search_by_key(&vlan, |pair| pair.0);
        match find(pairs) {
            Ok(index) => pairs.get(index).map(|pair| pair.1),
            Err(_) => find(inverse).is_err().then_some(vlan),
        }
    }

    pub(super) fn outward(&self, vlan: Vlan) -> Option<Vlan> {
        Translation::map(&self.to_wire, &self.from_wire, vlan)
    }

    /// `None` for a frame whose number on the wire stands for no VLAN.
    #[inline(never)]
    pub(super) fn inward(&self, tagging: VlanTagging) -> Option<VlanTagging> {
        let vlan = Translation::map(&self.from_wire, &self.to_wire, tagging.vlan())?;
        Some(VlanTagging {
            tag: renumbered(tagging.tag, vlan),
            lacks_tag: tagging.lacks_tag || vlan != tagging.vlan(),
            ..tagging
        })
    }
}

/// `tag` with another VLAN, and its own type and priority.
#[inline(always)]
pub(super) fn renumbered(tag: u32, vlan: Vlan) -> u32 {
    tag & !0xfff | u32::from(vlan.id())
}

/// The VLANs that leave a port without their tag.
pub(super) enum Untagged {
    None,
    All,
    Only(Vlan),
    /// Ascending.
    Listed(Box<[Vlan]>),
}

impl VlanSettings {
    /// The VLAN that the port's untagged frames join.
    pub(crate) fn pvid(&self) -> Vlan {
        self.access
            .or(self.tunnel)
            .or(self.native)
            .unwrap_or_default()
    }

    pub(crate) fn carries(&self, vlan: Vlan) -> bool {
        if self.untagged.binary_search(&vlan).is_ok() {
            return true;
        }
        match self.translate.outward(vlan) {
            Some(wire) if wire == vlan && !self.translate.lists(vlan) => {}
            translated => return translated.is_some(),
        }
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

    /// The VLANs that the keys name. A port with no keys names only VLAN 0.
    pub(crate) fn named(&self) -> impl Iterator<Item = Vlan> {
        let listed = self.trunk.iter().flatten().chain(&self.untagged).copied();
        let translated = self.translate.pairs().iter().map(|(_, own)| *own);
        let all = listed.chain(translated).chain([self.pvid()]);
        all.filter(|vlan| self.carries(*vlan))
    }

    /// Whether a VLAN that the port carries leaves without a tag.
    pub(crate) fn leaves_untagged(&self, vlan: Vlan) -> bool {
        vlan == self.pvid() && !self.native_tagged || self.untagged.binary_search(&vlan).is_ok()
    }

    pub(super) fn leaving_untagged(&self) -> Untagged {
        let native = self.native.filter(|_| !self.native_tagged);
        let mut listed: Vec<_> = self.untagged.iter().copied().chain(native).collect();
        listed.sort_unstable();
        match listed[..] {
            _ if self.access.or(self.tunnel).is_some() => Untagged::All,
            [] => Untagged::None,
            [only] => Untagged::Only(only),
            _ => Untagged::Listed(listed.into()),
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

/// How a port puts the frames that come in into VLANs.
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

/// A frame from its EtherType on. Behind any further tag is a customer's network, whose groups and hosts are its own affair.
#[inline(always)]
pub(super) fn packet_in(data: &[u8], came_tagged: bool) -> &[u8] {
    data.get(if came_tagged { 16 } else { 12 }..)
        .unwrap_or_default()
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
