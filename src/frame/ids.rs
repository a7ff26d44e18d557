//! The numbers by which the switch knows times, VLANs, ports and VXLAN endpoints.

use std::fmt;

/// Nanoseconds since 1970 on the switch's clock, which for a replay is that of its captures.
pub type Nanos = u64;

/// A 12-bit VLAN number; untagged and priority-tagged frames are in VLAN 0.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(try_from = "u16")]
pub(crate) struct Vlan(u16);

impl TryFrom<u16> for Vlan {
    type Error = String;

    fn try_from(id: u16) -> Result<Vlan, String> {
        (id < 4096)
            .then_some(Vlan(id))
            .ok_or_else(|| format!("there is no VLAN {id}; they end at 4095"))
    }
}

impl Vlan {
    /// The VLAN in the low 12 bits of a tag's control field.
    pub(crate) const fn from_tci(tci: u16) -> Vlan {
        Vlan(tci & 0xfff)
    }

    pub(crate) const fn id(self) -> u16 {
        self.0
    }
}

impl Vlan {
    /// The first and the last of each run of consecutive VLANs in an ascending list.
    pub(crate) fn ranges(vlans: &[Vlan]) -> impl Iterator<Item = [Vlan; 2]> {
        vlans
            .chunk_by(|one, next| one.0 + 1 == next.0)
            .map(|run| [run[0], run[run.len() - 1]])
    }

    /// The same for VLANs that have a number each, which must count up with them.
    pub(crate) fn numbered_ranges(pairs: &[(Vlan, u32)]) -> impl Iterator<Item = [(Vlan, u32); 2]> {
        pairs
            .chunk_by(|one, next| (one.0.0 + 1, one.1 + 1) == (next.0.0, next.1))
            .map(|run| [run[0], run[run.len() - 1]])
    }
}

impl fmt::Display for Vlan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A port's index in its switch. Another port may get it once this one has been removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub(crate) u16);

impl PortId {
    /// The most ports a switch has.
    pub(crate) const LIMIT: usize = 1024;
    /// The ingress of a frame that the switch itself sends.
    pub(crate) const NONE: PortId = PortId(PortId::LIMIT as u16);

    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }
}

/// One of a VXLAN port's remote endpoints (VTEPs), numbered from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct VtepId(pub(crate) u16);

impl VtepId {
    /// No one endpoint. A frame that is sent with this goes to all that take flooded frames.
    pub(crate) const NONE: VtepId = VtepId(0);
    /// The most endpoints of one port: the values of the table's 12-bit port field that no port has.
    pub(crate) const LIMIT: usize = (1 << 12) - PortId::LIMIT;
}
