//! The time on live ports.

use std::sync::LazyLock;
use std::time::{Instant, UNIX_EPOCH};

use crate::frame::Nanos;

/// Nanoseconds since 1970 as of the first call, and steady from then on whoever sets the date.
#[inline]
pub(crate) fn now() -> Nanos {
    static ORIGIN: LazyLock<(Nanos, Instant)> = LazyLock::new(|| {
        (
            UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as Nanos,
            Instant::now(),
        )
    });
    ORIGIN.0 + ORIGIN.1.elapsed().as_nanos() as Nanos
}
