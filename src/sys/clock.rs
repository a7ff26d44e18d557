//! The time on live ports.

use std::sync::LazyLock;
use std::time::{Instant, UNIX_EPOCH};

use crate::frame::Nanos;

/// The time in nanoseconds since 1970. After the first call it runs steadily, even if the date is set.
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
