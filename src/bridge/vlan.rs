//! Which VLANs a port carries, and which of them without a tag.

use super::ports::bit;
use super::settings::PortSettings;
use crate::frame::{BATCH, CUSTOMER_TAG, Header, PortId, SERVICE_TAG, Vlan};

pub(super) const VLANS: usize = 4096;

/// By default, every VLAN, tagged. `access` and `tunnel` each exclude all the others.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct VlanSettings {
    pub(crate) access: Option<Vlan>,
    pub(crate) tunnel: Option<Vlan>,
    /// Ascending.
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

    pub(super) fn mode(&self) -> Mode {
        match (self.access, self.tunnel, self.native) {
            (Some(vlan), ..) => Mode::Access(vlan),
            (_, Some(vlan), _) => Mode::Tunnel(vlan),
            (.., Some(vlan)) => Mode::Native(vlan),
            _ => Mode::Tagged,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Tagged,
    Native(Vlan),
    Access(Vlan),
    Tunnel(Vlan),
}

/// A frame's place among the VLANs.
#[derive(Clone, Copy)]
pub(super) struct Placed {
    /// The tag that it has on a trunk.
    pub(super) tag: u32,
    /// Whether it came with a tag of the switch's, be that only a priority.
    pub(super) came_tagged: bool,
    /// Whether it came without that very tag.
    pub(super) lacks_tag: bool,
}

impl Placed {
    #[inline(always)]
    pub(super) fn vlan(self) -> Vlan {
        Vlan::from_tci(self.tag as u16)
    }
}

impl Mode {
    /// `None` for a frame that a port of this mode takes in no VLAN.
    #[inline(always)]
    pub(super) fn place(self, header: &Header, data: &[u8]) -> Option<Placed> {
        let given = |tag: u32, vlan: Vlan, came_tagged| {
            Some(Placed {
                tag: tag | u32::from(vlan.id()),
                came_tagged,
                lacks_tag: true,
            })
        };
        match self {
            Mode::Tunnel(own) => given(u32::from(SERVICE_TAG) << 16, own, false),
            Mode::Access(own) | Mode::Native(own) if header.tag == 0 => {
                given(u32::from(CUSTOMER_TAG) << 16, own, false)
            }
            // A tag behind a priority tag would come out on top at the next access port.
            Mode::Access(_)
                if header.vlan.id() != 0
                    || matches!(data.get(16..18), Some([0x81, 0x00] | [0x88, 0xa8])) =>
            {
                None
            }
            Mode::Access(own) | Mode::Native(own) if header.vlan.id() == 0 => {
                given(header.tag, own, true)
            }
            _ => Some(Placed {
                tag: header.tag,
                came_tagged: header.tag != 0,
                lacks_tag: false,
            }),
        }
    }
}

/// For each VLAN, the set of ports that carry it.
pub(super) struct Members {
    words: usize,
    sets: Box<[u64]>,
}

impl Members {
    /// `ports` has `None` for each place that takes no part in switching.
    pub(super) fn new(ports: &[Option<&PortSettings>]) -> Members {
        let words = ports.len().div_ceil(64);
        let mut sets = vec![0; VLANS * words].into_boxed_slice();
        for (id, port) in (0..).map(PortId).zip(ports) {
            let word = id.index() / 64;
            for (vlan, set) in (0..).map(Vlan::from_tci).zip(sets.chunks_exact_mut(words)) {
                if port.is_some_and(|port| port.vlans.carries(vlan)) {
                    set[word] |= bit(id, word);
                }
            }
        }
        Members { words, sets }
    }

    pub(super) fn words(&self) -> usize {
        self.words
    }

    #[inline(always)]
    pub(super) fn word(&self, vlan: Vlan, word: usize) -> u64 {
        self.sets
            .get(usize::from(vlan.id()) * self.words + word)
            .copied()
            .unwrap_or(0)
    }

    #[inline(always)]
    pub(super) fn has(&self, vlan: Vlan, port: PortId) -> bool {
        self.word(vlan, port.index() / 64) >> (port.index() % 64) & 1 != 0
    }
}

/// The copies of a batch's frames that its egress ports need, one bit a frame.
pub(crate) struct Retagging<'a> {
    /// To be given their tag from `tags`.
    pub(crate) tagged: u64,
    pub(crate) untagged: u64,
    /// Those that have a tag to lose, in either copy.
    pub(crate) came_tagged: u64,
    pub(crate) tags: &'a [u32; BATCH],
}
