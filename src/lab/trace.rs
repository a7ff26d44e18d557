//! Walking the frames of a capture.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tracing::warn;

use super::LabError;
use crate::capture::Reader;
use crate::frame::{Header, Nanos};

/// What is kept for each address bounds the memory: some 300 MB at this many.
pub(super) const MOST_ADDRESSES: usize = 1 << 22;

/// Shows `each` every frame but runts. It returns how many addresses it holds by then.
pub(super) fn walk(
    path: &Path,
    progress: &Arc<AtomicU64>,
    mut each: impl FnMut(Nanos, Header) -> usize,
) -> Result<(), LabError> {
    let mut reader = Reader::open(path, progress.clone()).map_err(LabError::new)?;
    while reader.refill().map_err(LabError::new)? {
        for record in reader.records() {
            let data = &reader.bytes()[record.start as usize..][..record.len as usize];
            if Header::parse(data).is_some_and(|header| each(record.time, header) > MOST_ADDRESSES)
            {
                return Err(LabError::new(format!(
                    "{}: has over {MOST_ADDRESSES} addresses, which is the limit; cut a part out with editcap",
                    path.display()
                )));
            }
        }
    }
    reader
        .warnings()
        .iter()
        .for_each(|warning| warn!("{warning}"));
    Ok(())
}
