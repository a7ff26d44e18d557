//! Merges sorted runs of events into one, holding only a block of each in memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::event::Event;
use super::table::Table;
use super::{Result, StateError};
use crate::frame::Mac;

/// The blocks of one sorted run. An error comes with the number of its table.
pub(super) type Blocks<'a> =
    Box<dyn Iterator<Item = std::result::Result<Vec<Event>, (u64, StateError)>> + 'a>;

/// Makes one run of tables whose address ranges follow each other.
pub(super) fn blocks_of<'a>(tables: impl IntoIterator<Item = &'a Table> + 'a) -> Blocks<'a> {
    let read = |table: &'a Table| {
        (0..table.meta.blocks as usize)
            .map(move |block| table.block(block).map_err(|error| (table.number, error)))
    };
    Box::new(tables.into_iter().flat_map(read))
}

/// Makes a run of events in memory. The events of one address keep their order.
pub(super) fn sorted(mut events: Vec<Event>) -> Blocks<'static> {
    events.sort_by_key(Event::key);
    Box::new(std::iter::once(Ok(events)))
}

struct Run<'a> {
    blocks: Blocks<'a>,
    events: std::vec::IntoIter<Event>,
}

impl Run<'_> {
    fn next_address(
        &mut self,
        unreadable: &mut impl FnMut(u64, StateError) -> Result,
    ) -> Result<Option<Mac>> {
        while self.events.len() == 0 {
            match self.blocks.next() {
                Some(Ok(events)) => self.events = events.into_iter(),
                Some(Err((table, error))) => unreadable(table, error)?,
                None => return Ok(None),
            }
        }
        Ok(Some(self.events.as_slice()[0].key()))
    }
}

/// Calls `each` with all events by address, those of earlier runs first. A block that cannot be
/// read is skipped, unless `unreadable` returns an error.
pub(super) fn merge(
    runs: Vec<Blocks<'_>>,
    mut unreadable: impl FnMut(u64, StateError) -> Result,
    mut each: impl FnMut(&Event) -> Result,
) -> Result {
    let mut runs: Vec<_> = runs
        .into_iter()
        .map(|blocks| Run {
            blocks,
            events: Vec::new().into_iter(),
        })
        .collect();
    let mut heads = BinaryHeap::new();
    for (position, run) in runs.iter_mut().enumerate() {
        if let Some(address) = run.next_address(&mut unreadable)? {
            heads.push(Reverse((address, position)));
        }
    }
    while let Some(mut head) = heads.peek_mut() {
        let Reverse((head_address, position)) = &mut *head;
        let run = &mut runs[*position];
        each(&run.events.as_slice()[0])?;
        run.events.next();
        match run.next_address(&mut unreadable)? {
            Some(address) => *head_address = address,
            None => _ = PeekMut::pop(head),
        }
    }
    Ok(())
}
