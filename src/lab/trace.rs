//! Reads the Ethernet headers of a capture for the analyses, with a bound on their memory.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tracing::warn;

use super::LabError;
use crate::capture::Capture;
use crate::frame::{Header, Nanos};

/// The most addresses that an analysis may keep, which take some 300 MB.
pub(super) const MAX_ADDRESSES: usize = 1 << 22;

/// Calls `each` with every frame but runts. `each` returns how many addresses it now holds, and too
/// many are an error.
pub(super) fn walk(
    capture: &Capture,
    progress: &Arc<AtomicU64>,
    mut each: impl FnMut(Nanos, Header) -> usize,
) -> Result<(), LabError> {
    let mut reader = capture.open(progress).map_err(LabError::new)?;
    while reader.refill().map_err(LabError::new)? {
        for record in reader.records() {
            let data = &reader.bytes()[record.start as usize..][..record.len as usize];
            if Header::parse(data)
                .is_some_and(|header| each(record.time.nanos(), header) > MAX_ADDRESSES)
            {
                return Err(LabError::new(format!(
                    "{}: has over {MAX_ADDRESSES} addresses, which is the limit; cut a part out with editcap",
                    capture.files()[0].display()
                )));
            }
        }
    }
    let findings = reader.findings();
    for warning in findings.warnings {
        warn!("{warning}");
    }
    if findings.converted > 0 {
        warn!(
            "Ethernet addresses were made up for {} frames, so these figures are not those of a real network",
            findings.converted
        );
    }
    Ok(())
}
