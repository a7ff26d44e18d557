//! Network namespaces that no other process can name, and that end with their last user.

use std::io;
use std::thread;

use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::link::Link;

/// Runs `work` on a thread in a new namespace. It needs `CAP_SYS_ADMIN`.
pub(crate) fn in_new<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let inside = move || {
        // SAFETY: the thread keeps its table of descriptors, and only leaves its network namespace.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
        work()
    };
    let thread = thread::Builder::new().spawn(inside)?;
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Like [`in_new`], with the namespace's loopback interface up.
pub(crate) fn with_only_loopback<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    in_new(|| {
        Link::named("lo")?
            .ok_or(io::ErrorKind::NotFound)?
            .set_enabled(true)?;
        Ok(work())
    })
}
