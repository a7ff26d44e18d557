//! A thread that reads the captures for workers that must not wait on a file or a pipe.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use crate::cli::output::Result;
use crate::port::PortError;
use crate::port::fan_out::Feeder;
use crate::port::replay::Replay;

pub(super) struct Feeding {
    thread: JoinHandle<std::result::Result<(), PortError>>,
    stop: Arc<AtomicBool>,
}

impl Feeding {
    pub(super) fn start(
        feeder: Feeder,
        mut source: Replay,
        stop: &Arc<AtomicBool>,
    ) -> Result<Feeding> {
        let flag = stop.clone();
        let feed = move || feeder.feed(&mut source, &flag);
        Ok(Feeding {
            thread: thread::Builder::new()
                .name("reader".to_owned())
                .spawn(feed)?,
            stop: stop.clone(),
        })
    }

    /// Called once the workers have ended. After a stop the thread may be stuck on a silent pipe, and
    /// is left behind.
    pub(super) fn finish(self) -> Result {
        if !self.stop.load(Ordering::Relaxed) {
            self.thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        Ok(())
    }
}
