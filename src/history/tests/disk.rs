//! A disk in memory that fails when told to, and that loses its power.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::history::disk::{Disk, OpenFile};
use crate::history::{Result, StateError};

#[derive(Clone, Default)]
pub(super) struct FakeDisk(Arc<Mutex<State>>);

#[derive(Clone, Default)]
pub(super) struct State {
    /// The bytes of every file ever made, and how many of them are synced.
    files: Vec<(Vec<u8>, usize)>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    /// The changes since the folder was synced, each a name that went and one that came.
    renamings: Vec<Renaming>,
    /// The count of calls that changed something.
    pub(super) calls: usize,
    pub(super) failing: std::ops::Range<usize>,
    /// Whether a call that reports failure has had its effect, or some of it.
    pub(super) fails_late: bool,
}

type Renaming = (Option<String>, Option<(String, usize)>);

fn apply(names: &mut BTreeMap<String, usize>, (gone, come): Renaming) {
    gone.and_then(|name| names.remove(&name));
    names.extend(come);
}

impl State {
    fn relink(&mut self, renaming: Renaming) {
        apply(&mut self.names, renaming.clone());
        self.renamings.push(renaming);
    }

    fn file(&self, name: &str) -> io::Result<usize> {
        self.names
            .get(name)
            .copied()
            .ok_or(io::ErrorKind::NotFound.into())
    }

    pub(super) fn bytes(&mut self, name: &str) -> &mut Vec<u8> {
        &mut self.files[self.names[name]].0
    }
}

impl FakeDisk {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub(super) fn copy(&self) -> FakeDisk {
        FakeDisk(Arc::new(Mutex::new(self.state().clone())))
    }

    /// Loses power, keeping any of the unsynced renames and any prefix of a file's unsynced bytes.
    pub(super) fn after_power_cut(&self, random: &mut Rng) -> FakeDisk {
        let State {
            mut files,
            mut synced_names,
            renamings,
            ..
        } = self.state().clone();
        renamings
            .into_iter()
            .filter(|_| random.bool())
            .for_each(|renaming| apply(&mut synced_names, renaming));
        for (bytes, synced) in &mut files {
            *synced = random.usize(*synced..=bytes.len());
            bytes.truncate(*synced);
        }
        FakeDisk(Arc::new(Mutex::new(State {
            files,
            names: synced_names.clone(),
            synced_names,
            ..State::default()
        })))
    }

    fn change(&self, name: &str, work: impl FnOnce(&mut State, bool) -> io::Result<()>) -> Result {
        let state = &mut *self.state();
        let fails = state.failing.contains(&state.calls);
        // Only the first of a run of failures can have had any effect.
        let acts = !fails || state.fails_late && state.calls == state.failing.start;
        state.calls += 1;
        let done = if acts { work(state, fails) } else { Ok(()) };
        if fails {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            done
        }
        .map_err(StateError::io(&self.path(name)))
    }
}

struct Open(FakeDisk, usize);

impl OpenFile for Open {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.state().files[self.1].0.len() as u64)
    }

    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.0.state();
        io::Read::read_exact(
            &mut state.files[self.1]
                .0
                .get(offset as usize..)
                .unwrap_or_default(),
            bytes,
        )
    }
}

impl Disk for FakeDisk {
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }

    fn list(&self) -> Result<Vec<String>> {
        Ok(self.state().names.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> Result<Box<dyn OpenFile>> {
        let file = self
            .state()
            .file(name)
            .map_err(StateError::io(&self.path(name)))?;
        Ok(Box::new(Open(self.clone(), file)))
    }

    fn append(&self, name: &str, bytes: &[u8]) -> Result {
        self.change(name, |state, fails| {
            if !state.names.contains_key(name) {
                state.relink((None, Some((name.to_owned(), state.files.len()))));
                state.files.push(Default::default());
            }
            state
                .bytes(name)
                .extend(&bytes[..bytes.len() / if fails { 2 } else { 1 }]);
            Ok(())
        })
    }

    fn sync(&self, name: &str) -> Result {
        self.change(name, |state, _| {
            if name.is_empty() {
                (state.synced_names, state.renamings) = (state.names.clone(), Vec::new());
                return Ok(());
            }
            state
                .file(name)
                .map(|file| state.files[file].1 = state.files[file].0.len())
        })
    }

    fn rename(&self, old: &str, new: &str) -> Result {
        self.change(new, |state, _| {
            state
                .file(old)
                .map(|file| state.relink((Some(old.to_owned()), Some((new.to_owned(), file)))))
        })
    }

    fn remove(&self, name: &str) -> Result {
        self.change(name, |state, _| {
            state
                .file(name)
                .map(|_| state.relink((Some(name.to_owned()), None)))
        })
    }
}
