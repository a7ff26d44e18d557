//! The thread that gets a growing table its memory, so that no live worker waits for the kernel to clear pages.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::bridge::Bridge;
use crate::sys::{ServiceThread, Waker};

/// Workers wake the thread through `waker`.
pub(crate) fn spawn(
    bridge: Arc<Bridge>,
    waker: Arc<Waker>,
    worker_cores: &[usize],
) -> io::Result<ServiceThread> {
    ServiceThread::woken_by(waker, "table", worker_cores, move |control| {
        while control.sleep(None, Duration::MAX) {
            bridge.fdb.table().provide_memory();
        }
    })
}
