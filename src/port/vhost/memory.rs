//! A guest's memory, and finding its addresses there.

use std::os::fd::AsFd;
use std::sync::Arc;

use super::message::Message;
use crate::frame::shared::{SharedBytes, Word};
use crate::port::peer::{End, MOST_SHARED_BYTES};
use crate::sys::shared_memory::{SharedMemory, Words};
use crate::sys::sigbus::Alarm;

struct Region {
    /// Where the region starts for the guest, whose descriptors name buffers.
    guest_address: u64,
    /// Where it starts for the front end, which names the rings.
    user_address: u64,
    memory: Arc<SharedMemory>,
}

/// It never changes. A new table takes its place, and the rings are made again on that.
pub(super) struct GuestMemory(Vec<Region>);

impl GuestMemory {
    /// Maps the regions of a `SET_MEM_TABLE`.
    pub(super) fn map(table: &Message, alarm: &Arc<Alarm>) -> Result<GuestMemory, End> {
        if table.u32(0)? as usize != table.descriptors.len() {
            return Err(End::fault(
                "its memory table lacks a file for each region, or has over eight",
            ));
        }
        let (mut regions, mut room) = (Vec::new(), MOST_SHARED_BYTES);
        for (number, file) in table.descriptors.iter().enumerate() {
            let field = |index: usize| table.u64(8 + 32 * number + 8 * index);
            let (guest_address, len, user_address, offset) =
                (field(0)?, field(1)?, field(2)?, field(3)?);
            room = room
                .checked_sub(len)
                .ok_or_else(|| End::fault("it shares over 4 TiB"))?;
            let memory = SharedMemory::map(file.as_fd(), offset, len, alarm).map_err(|error| {
                End::fault(format!(
                    "region {number} of its memory cannot be mapped: {error}"
                ))
            })?;
            regions.push(Region {
                guest_address,
                user_address,
                memory,
            });
        }
        Ok(GuestMemory(regions))
    }

    /// `count` words at an address of the front end's, if they are aligned and in one region.
    pub(super) fn words<W: Word>(&self, address: u64, count: usize) -> Option<Words<W>> {
        self.0.iter().find_map(|region| {
            region.memory.words(
                address.checked_sub(region.user_address)?.try_into().ok()?,
                count,
            )
        })
    }

    /// The region that has a guest's address, and where that region starts.
    pub(super) fn region_of(&self, address: u64) -> Option<(u64, &SharedBytes)> {
        let has_it = |region: &&Region| {
            address.wrapping_sub(region.guest_address) < region.memory.len() as u64
        };
        self.0
            .iter()
            .find(has_it)
            .map(|region| (region.guest_address, &region.memory[..]))
    }
}
