//! What a switch remembers in its state folder: its table, and where each address has been.
//!
//! Nothing that fails to parse is deleted or overwritten. docs/state.md gives the formats.

mod bloom;
mod compaction;
mod disk;
mod event;
mod filters;
mod framing;
mod handle;
mod log;
mod manifest;
mod merge;
mod retention;
mod snapshot;
mod state_store;
mod store;
mod table;
mod view;
mod writer;

#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};

pub(crate) use disk::Folder;
pub(crate) use event::{Event, PortName};
pub(crate) use filters::{Allocation, Reads};
pub(crate) use handle::{HistoryHandle, HistoryPort};
pub(crate) use snapshot::saved_keys;
pub(crate) use state_store::StateStore;
pub(crate) use store::{Shape, Store};
pub(crate) use view::{Filter, Station, View};

#[derive(Debug, thiserror::Error)]
pub(crate) enum StateError {
    #[error("{}: {error}; check the disk, and the folder's permissions", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("{}: is damaged at byte {offset}; it is kept, and what is intact is still used. Remove it to end this message", path.display())]
    Damaged { path: PathBuf, offset: u64 },
    #[error("{}: has format {version}, from a newer Guira; use that, or another folder", path.display())]
    Newer { path: PathBuf, version: u32 },
    #[error("{}: another switch is using this folder; stop it, or give each its own --state", .0.display())]
    InUse(PathBuf),
    #[error("{}: holds no history; give the folder that a switch was given with --state", .0.display())]
    NoHistory(PathBuf),
    #[error("{}: holds no saved table; give the folder that a switch was given with --state, once it has saved", .0.display())]
    NoTable(PathBuf),
}

type Result<T = ()> = std::result::Result<T, StateError>;

impl StateError {
    fn io(path: &Path) -> impl FnOnce(io::Error) -> StateError {
        move |error| StateError::Io {
            path: path.to_owned(),
            error,
        }
    }

    fn is_missing(&self) -> bool {
        matches!(self, StateError::Io { error, .. } if error.kind() == io::ErrorKind::NotFound)
    }
}
