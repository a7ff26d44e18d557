//! A thread that reads the captures for workers that must not wait on a file or a pipe.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::cli::output::Result;
use crate::port::fan_out::Feeder;
use crate::port::{PortError, Receive};

/// A thread that has not ended after this long is stuck on a silent pipe.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct Feeding {
    thread: JoinHandle<std::result::Result<(), PortError>>,
    stop: Arc<AtomicBool>,
}

impl Feeding {
    pub(super) fn start(feeder: Feeder, mut source: impl Receive + 'static) -> Result<Feeding> {
        let stop = Arc::<AtomicBool>::default();
        let flag = stop.clone();
        let feed = move || feeder.feed(&mut source, &flag);
        Ok(Feeding {
            thread: thread::Builder::new()
                .name("reader".to_owned())
                .spawn(feed)?,
            stop,
        })
    }

    /// Called once the workers have ended. A thread that is stuck is left behind.
    pub(super) fn finish(self) -> Result {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.thread().unpark();
        let start = Instant::now();
        while !self.thread.is_finished() {
            if start.elapsed() > PATIENCE {
                return Ok(());
            }
            thread::sleep(Duration::from_micros(200));
        }
        Ok(self
            .thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?)
    }
}
