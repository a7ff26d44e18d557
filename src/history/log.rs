//! The write-ahead log, which holds events in order of arrival until a table has them.

use super::disk::Disk;
use super::event::Event;
use super::framing::{self, Magic};
use super::{Result, StateError};

const MAGIC: Magic = b"GUIRAlog";
/// Frames are kept small, because damage loses a whole one.
const EVENTS_PER_FRAME: usize = 64;

pub(super) fn name(number: u64) -> String {
    format!("{number:08}.log")
}

pub(super) fn create(disk: &dyn Disk, number: u64) -> Result {
    disk.append(&name(number), &framing::header(MAGIC))?;
    disk.sync(&name(number))
}

pub(super) fn append(disk: &dyn Disk, number: u64, events: &[Event]) -> Result {
    let mut frames = Vec::new();
    let mut payload = Vec::new();
    for events in events.chunks(EVENTS_PER_FRAME) {
        payload.clear();
        for event in events {
            event.encode(&mut payload);
        }
        framing::add_frame(&mut frames, &payload);
    }
    disk.append(&name(number), &frames)
}

/// Appends the log's intact events to `events`, and returns the first damage, if any.
pub(super) fn read(
    disk: &dyn Disk,
    number: u64,
    events: &mut Vec<Event>,
) -> Result<Option<StateError>> {
    let bytes = disk.read(&name(number))?.unwrap_or_default();
    framing::walk(
        &bytes,
        (MAGIC, true),
        &disk.path(&name(number)),
        |payload| Event::decode_all(payload).map(|read| events.extend(read)),
    )
}
