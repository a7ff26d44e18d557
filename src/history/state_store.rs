//! Opening a switch's state folder, running the thread that writes it, and closing it.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use tracing::error;

use super::disk::{Disk, Folder};
use super::handle::HistoryHandle;
use super::store::{Shape, Store};
use super::view::HISTORY;
use super::writer::HistoryWriter;
use super::{Result, StateError, snapshot};
use crate::bridge::{Bridge, Settings};
use crate::config::StateSettings;
use crate::frame::Nanos;
use crate::sys::{ServiceThread, clock, process};
use crate::telemetry::{EventHub, Interest};

/// Dropping it saves no table; see [`StateStore::finish`].
pub(crate) struct StateStore {
    thread: ServiceThread,
    /// The thread sends its writer back when it ends.
    writer: Receiver<HistoryWriter>,
    _lock: File,
}

fn lock_folder(folder: &Path) -> Result<File> {
    let path = folder.join("lock");
    let file = File::options()
        .append(true)
        .create(true)
        .open(&path)
        .map_err(StateError::io(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StateError::InUse(folder.to_owned())),
        Err(TryLockError::Error(error)) => Err(StateError::Io { path, error }),
    }
}

impl StateStore {
    /// Restores the table and starts recording, before any worker runs. `handle` must know the ports
    /// already. A replay gives the time of its first frame, and then loses no event.
    pub(crate) fn start(
        path: &Path,
        (bridge, events): (&Arc<Bridge>, &Arc<EventHub>),
        handle: Arc<HistoryHandle>,
        (settings, state): (&Settings, StateSettings),
        replay_start: Option<Nanos>,
        worker_cores: &[usize],
    ) -> Result<StateStore> {
        process::allow_many_files();
        let folder = Folder::make(path)?;
        let lock = lock_folder(path)?;
        let (stations, mut damage) = snapshot::read(&folder)?;
        let store = Store::open(
            Box::new(Folder::make(&path.join(HISTORY))?),
            Shape::default(),
            state.memory as usize,
        )?;
        if let Some(error) = &mut damage {
            folder.set_aside(snapshot::NAME, error)?;
            error!("{error}");
        }
        let is_live = replay_start.is_none();
        let changes = events.subscribe(if is_live {
            Interest::Tables
        } else {
            Interest::WholeTables
        });
        let mut writer = HistoryWriter::new(folder, store, state, bridge.clone(), changes, handle);
        writer.damaged = damage.is_some();
        writer.restore(stations, settings, replay_start.unwrap_or_else(clock::now));

        let (sender, receiver) = mpsc::channel();
        let thread = ServiceThread::spawn("history", worker_cores, move |control| {
            writer.run(control, is_live);
            let _ = sender.send(writer);
        });
        Ok(StateStore {
            thread: thread.map_err(StateError::io(path))?,
            writer: receiver,
            _lock: lock,
        })
    }

    /// Called once the workers have ended. The table is saved if their clock has a time. The error says
    /// what is not as it should be.
    pub(crate) fn finish(self, now: Option<Nanos>) -> std::result::Result<(), String> {
        drop(self.thread);
        self.writer
            .recv()
            .map_err(|_| "the history's thread failed".to_owned())?
            .finish(now)
    }
}
