//! What the two ring layouts share: their operations, and turning descriptors into buffers.

use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};

use super::memory::GuestMemory;
use crate::frame::shared::{self, SharedBytes};
use crate::port::peer::{Chains, Fault};

pub(super) const NEXT: u16 = VRING_DESC_F_NEXT as u16;
pub(super) const WRITE: u16 = VRING_DESC_F_WRITE as u16;
pub(super) const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;
pub(super) const DESCRIPTOR_LEN: usize = 16;

/// Where a ring's three parts are, as addresses of the front end's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Addresses {
    pub(super) descriptors: u64,
    pub(super) device: u64,
    pub(super) driver: u64,
}

/// A chain of descriptors that has been taken from a ring, and is to be returned as one.
#[derive(Clone, Copy)]
#[repr(align(8))]
pub(super) struct Element {
    pub(super) id: u16,
    /// The entries of the ring's descriptor table that it takes up.
    pub(super) slots: u16,
    /// The bytes that have been written into it.
    pub(super) written: u32,
}

/// Elements are always returned in the order in which they were taken.
pub(super) trait Ring {
    fn size(&self) -> u16;

    /// Where the next element will be taken, in the form of `GET_VRING_BASE`'s low half.
    fn position(&self) -> u16;

    /// Puts back every element from that position on.
    fn rewind(&mut self, position: u16);

    fn has_available(&mut self) -> Result<bool, Fault>;

    /// Starts to fetch the descriptors of the next `count` elements.
    fn prefetch(&mut self, count: usize) -> Result<(), Fault>;

    /// The address, length and id of the next elements, for as long as each is one direct descriptor in
    /// this direction. Anything wrong ends them too, and is left for [`Ring::take`] to find.
    fn singles(&self, direction: u16) -> impl Iterator<Item = (u64, u32, u16)>;

    /// Takes that many of the [`Ring::singles`].
    fn skip(&mut self, count: u16);

    /// Takes the next element, and adds its buffers to the chain in hand.
    fn take(&mut self, walk: &mut Walk<'_, '_>) -> Result<Option<Element>, Fault>;

    /// Returns all the elements that are out. Returns whether the driver wants a signal for that.
    fn publish(&mut self, elements: &[Element]) -> bool;

    fn want_signals(&mut self, wanted: bool);
}

/// Whether a driver that wants a signal once the index passes `event` is due one (virtio 1.2, 2.7.7).
#[inline(always)]
pub(super) fn has_passed(event: u16, old: u16, new: u16) -> bool {
    new.wrapping_sub(event).wrapping_sub(1) < new.wrapping_sub(old)
}

/// Checks descriptors, and collects their buffers.
pub(super) struct Walk<'a, 'chains> {
    memory: &'a GuestMemory,
    /// The region of the last buffer, which is likely to have the next, and where it starts.
    region: (u64, &'a SharedBytes),
    pub(super) chains: &'chains mut Chains<'a>,
    /// [`WRITE`] in a ring that the guest receives on, and otherwise zero.
    direction: u16,
    allows_indirect: bool,
    /// The length of the chain in hand.
    pub(super) len: usize,
}

impl<'a, 'chains> Walk<'a, 'chains> {
    #[inline(always)]
    pub(super) fn new(
        memory: &'a GuestMemory,
        chains: &'chains mut Chains<'a>,
        direction: u16,
        allows_indirect: bool,
    ) -> Walk<'a, 'chains> {
        Walk {
            memory,
            region: (0, &[]),
            chains,
            direction,
            allows_indirect,
            len: 0,
        }
    }

    #[inline(always)]
    pub(super) fn add(&mut self, address: u64, len: u32, flags: u16) -> Result<(), Fault> {
        if flags & (WRITE | INDIRECT) != self.direction {
            return Err(if flags & INDIRECT != 0 {
                Fault::Indirect
            } else {
                Fault::Direction
            });
        }
        self.len += len as usize;
        match within(self.region, address).get(..len as usize) {
            Some(buffer) => self.chains.push(buffer),
            None => self.add_elsewhere(address, len as usize),
        }
    }

    /// A buffer may run on into the next region, as from one memory module into another.
    #[inline(never)]
    fn add_elsewhere(&mut self, mut address: u64, mut len: usize) -> Result<(), Fault> {
        while len > 0 {
            self.region = self.memory.region_of(address).ok_or(Fault::Address)?;
            let rest = within(self.region, address);
            let buffer = rest.get(..len).unwrap_or(rest);
            self.chains.push(buffer)?;
            address = address.wrapping_add(buffer.len() as u64);
            len -= buffer.len();
        }
        Ok(())
    }

    /// The table that an indirect descriptor names.
    pub(super) fn table(
        &self,
        address: u64,
        len: u32,
        flags: u16,
    ) -> Result<&'a SharedBytes, Fault> {
        if !self.allows_indirect
            || flags & NEXT != 0
            || len == 0
            || !(len as usize).is_multiple_of(DESCRIPTOR_LEN)
        {
            return Err(Fault::Indirect);
        }
        let region = self.memory.region_of(address).ok_or(Fault::Address)?;
        within(region, address)
            .get(..len as usize)
            .ok_or(Fault::Address)
    }
}

/// Finds buffers that lie in one region each. It tries the region of the last one first.
#[inline(always)]
pub(super) fn buffer_finder<'a>(
    memory: &'a GuestMemory,
) -> impl FnMut(u64, u32) -> Option<&'a SharedBytes> {
    let mut region: (u64, &SharedBytes) = (0, &[]);
    #[inline(always)]
    move |address, len| {
        if address.wrapping_sub(region.0) >= region.1.len() as u64 {
            region = memory.region_of(address)?;
        }
        within(region, address).get(..len as usize)
    }
}

/// The region's bytes from `address` on, if any.
#[inline(always)]
fn within((start, bytes): (u64, &SharedBytes), address: u64) -> &SharedBytes {
    let offset = usize::try_from(address.wrapping_sub(start)).unwrap_or(usize::MAX);
    bytes.get(offset..).unwrap_or_default()
}

/// The two words of an entry in an indirect table, which need not be aligned.
pub(super) fn table_entry(table: &SharedBytes, index: usize) -> Result<[u64; 2], Fault> {
    let mut words = [[0; 8]; 2];
    let entry = table
        .as_chunks::<DESCRIPTOR_LEN>()
        .0
        .get(index)
        .ok_or(Fault::Descriptor)?;
    shared::read(entry, words.as_flattened_mut());
    Ok(words.map(u64::from_le_bytes))
}
