//! The settings in the form that the data path reads. They never change once built.

use super::multicast::GroupFilter;
use super::settings::Settings;
use crate::mask::MaskSizeError;

pub(crate) struct Rules {
    /// Vacant places included.
    pub(super) ports: usize,
    pub(super) present_ports: usize,
    pub(super) learning: Box<[bool]>,
    pub(super) ops_per_packet: u32,
    /// Bit `x` is set if `01:80:c2:00:00:0x` is flooded.
    pub(super) pass_reserved: u16,
    pub(super) groups: Option<GroupFilter>,
}

impl Rules {
    pub(crate) fn new(settings: &Settings) -> Result<Rules, MaskSizeError> {
        // With no spanning tree of our own, neighbours must get each other's BPDUs to see loops.
        const BPDU: u16 = 1 << 0;
        const PAUSE: u16 = 1 << 1;
        Ok(Rules {
            ports: settings.ports.len(),
            present_ports: settings.ports.iter().filter(|port| port.present).count(),
            learning: settings.ports.iter().map(|port| port.learning).collect(),
            ops_per_packet: settings.ops_per_packet,
            pass_reserved: (settings.pass_reserved | BPDU) & !PAUSE,
            groups: GroupFilter::new(settings)?,
        })
    }
}
