//! Merges captures by time, ties going to the earlier file, without copying a frame.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use crate::capture::{Findings, Reader, Record};
use crate::frame::{BATCH, Batch, Frame, Nanos, PortId, Timestamp};
use crate::port::queues::PortError;

pub(super) struct Merge {
    readers: Vec<Reader>,
    /// Whether a frame's port is its pcapng interface, and not its file.
    by_interface: bool,
    /// The time, file and position of each file's next record.
    heads: BinaryHeap<Reverse<(Timestamp, usize, usize)>>,
    /// A file whose chunk is used up. It is refilled only once its frames have been transmitted.
    spent: Option<usize>,
}

impl Merge {
    pub(super) fn new(readers: Vec<Reader>, by_interface: bool) -> Merge {
        let heads = readers
            .iter()
            .enumerate()
            .filter_map(|(file, reader)| Some(Reverse((reader.records().first()?.time, file, 0))))
            .collect();
        Merge {
            readers,
            by_interface,
            heads,
            spent: None,
        }
    }

    /// Lends the next frames, `delay` later than they were captured; none at the end.
    pub(super) fn fill<'a>(
        &'a mut self,
        delay: Nanos,
        batch: &mut Batch<'a>,
    ) -> Result<(), PortError> {
        if let Some(file) = self.spent.take() {
            self.readers[file].refill()?;
            self.heads.extend(
                self.readers[file]
                    .records()
                    .first()
                    .map(|record| Reverse((record.time, file, 0))),
            );
        }
        let alone = self.heads.len() == 1;
        while let Some(mut head) = self.heads.peek_mut() {
            let Reverse((_, file, first)) = *head;
            let (records, bytes) = (self.readers[file].records(), self.readers[file].bytes());
            let end = records
                .len()
                .min(first + if alone { BATCH - batch.len() } else { 1 });
            batch.extend(records[first..end].iter().map(|record: &Record| {
                let data = bytes
                    .get(record.start as usize..record.start as usize + record.len as usize)
                    .unwrap_or_default();
                let port = if self.by_interface {
                    record.interface.min(PortId::LIMIT as u16)
                } else {
                    file as u16
                };
                Frame {
                    wire_len: record.wire_len,
                    ..Frame::new(
                        data,
                        record.time.nanos().saturating_add(delay),
                        PortId(port),
                    )
                }
            }));
            let Some(next) = records.get(end) else {
                PeekMut::pop(head);
                self.spent = Some(file);
                break;
            };
            *head = Reverse((next.time, file, end));
            if batch.is_full() {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn findings(&self) -> Vec<Findings> {
        self.readers.iter().map(Reader::findings).collect()
    }
}
