//! One VNI of a VXLAN port. Where a port has a VNI for each VLAN, the VNI takes the place of a frame's tag.

use std::net::IpAddr;
use std::sync::Arc;

use super::published::Published;
use crate::frame::writable::{ADDRESSES, TAG};
use crate::frame::{CUSTOMER_TAG, Vlan, VtepId, VtepTable, vxlan};
use crate::sys::frr_netdevs::FrrDevices;

pub(crate) struct Network {
    pub(crate) vni: u32,
    /// The VLAN that the VNI stands for. Without one, frames pass as they are.
    pub(crate) vlan: Option<Vlan>,
    /// Without `evpn`, all of a port's networks share one table.
    pub(super) vteps: Arc<Published<VtepTable>>,
    /// Only with `evpn`.
    pub(crate) frr_devices: Option<FrrDevices>,
}

impl Network {
    pub(crate) fn address(&self, remote: VtepId) -> Option<IpAddr> {
        self.vteps.get().address(remote).copied()
    }

    pub(crate) fn set_vteps(&self, vteps: VtepTable) {
        self.vteps.set(vteps);
    }

    /// The bytes by which a frame is shorter in the tunnel than in the switch.
    #[inline]
    pub(super) fn tag_len(&self) -> usize {
        TAG * usize::from(self.vlan.is_some())
    }

    /// Turns a datagram into the switch's frame, over the end of its header. Returns where that starts.
    #[inline]
    pub(super) fn decapsulate(&self, datagram: &mut [u8]) -> usize {
        const START: usize = vxlan::HEADER - TAG;
        let head = datagram.first_chunk_mut::<{ vxlan::HEADER + ADDRESSES + 2 }>();
        let (Some(vlan), Some(head)) = (self.vlan, head) else {
            return vxlan::HEADER;
        };
        let tag = u32::from(CUSTOMER_TAG) << 16 | u32::from(vlan.id());
        head.copy_within(vxlan::HEADER..vxlan::HEADER + ADDRESSES, START);
        head[START + ADDRESSES..][..TAG].copy_from_slice(&tag.to_be_bytes());
        START
    }

    /// Fills `datagram` with the header and the frame, which `write` gives as the switch has it.
    #[inline]
    pub(super) fn encapsulate(
        &self,
        datagram: &mut [u8],
        write: impl FnOnce(&mut [u8]),
    ) -> Option<()> {
        let start = vxlan::HEADER - self.tag_len();
        write(datagram.get_mut(start..)?);
        if self.vlan.is_some() {
            datagram
                .get_mut(..vxlan::HEADER + ADDRESSES)?
                .copy_within(start..start + ADDRESSES, vxlan::HEADER);
        }
        *datagram.first_chunk_mut()? = vxlan::header(self.vni);
        Some(())
    }
}
