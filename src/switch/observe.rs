//! Showing a switch's frames to observers: traces, captures and reports.

use std::sync::atomic::{AtomicU64, Ordering};

use super::error::{Error, Result};
use super::handle::Handle;
use super::manager::Manager;
use crate::engine::{ObserverSlot, Worker};
use crate::frame::PortId;
use crate::telemetry::Observer;

/// Names the observers of one call to [`Handle::observe`].
#[derive(Clone, Copy)]
pub(crate) struct ObserverId(u64);

impl Handle {
    /// Gives each worker an observer from `make`, which is told the index of the port named. They are
    /// dropped when that port is removed, or the switch stops.
    pub(crate) fn observe(
        &self,
        port: Option<&str>,
        mut make: impl FnMut(Option<PortId>) -> Box<dyn Observer>,
    ) -> Result<ObserverId> {
        static STARTED: AtomicU64 = AtomicU64::new(0);
        let id = STARTED.fetch_add(1, Ordering::Relaxed);
        // The lock keeps the port from going meanwhile, which would leave the observers to its successor.
        Manager::with(&self.manager, |_| {
            let port = port
                .map(|name| self.shared.snapshot().layout.find(name))
                .transpose()?;
            for worker in 0..self.shared.workers.len() {
                let slot = ObserverSlot {
                    id,
                    port,
                    observer: make(port),
                };
                if self
                    .shared
                    .workers
                    .call(worker, Some(slot), Worker::add_observer)
                    .is_some()
                {
                    self.stop_observing(ObserverId(id));
                    return Err(Error::new("too many captures are running; end one first"));
                }
            }
            Ok(ObserverId(id))
        })
    }

    pub(crate) fn stop_observing(&self, ObserverId(id): ObserverId) {
        self.shared.remove_observers(move |slot| slot.id == id);
    }
}
