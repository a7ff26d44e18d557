//! The file operations of the state folder, behind a trait so that tests can make each of them
//! fail.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Result, StateError};

/// An open file, which stays readable when it has been removed.
pub(crate) trait OpenFile: Send {
    fn len(&self) -> io::Result<u64>;
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()>;
}

/// The files of one folder, by name.
pub(crate) trait Disk: Send {
    fn path(&self, name: &str) -> PathBuf;
    fn list(&self) -> Result<Vec<String>>;
    fn open(&self, name: &str) -> Result<Box<dyn OpenFile>>;
    /// Appends to a file, creating it if needed.
    fn append(&self, name: &str, bytes: &[u8]) -> Result;
    /// Makes a file's contents durable or, for an empty name, the folder's list of files.
    fn sync(&self, name: &str) -> Result;
    fn rename(&self, old: &str, new: &str) -> Result;
    fn remove(&self, name: &str) -> Result;

    /// Reads a whole file. Returns `None` if it does not exist.
    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let file = match self.open(name) {
            Err(error) if error.is_missing() => return Ok(None),
            file => file?,
        };
        let mut bytes = vec![0; file.len().map_err(StateError::io(&self.path(name)))? as usize];
        file.read_at(&mut bytes, 0)
            .map_err(StateError::io(&self.path(name)))?;
        Ok(Some(bytes))
    }

    /// Replaces a file atomically: after a crash it has either its old contents or all the new.
    fn replace(&self, name: &str, bytes: &[u8]) -> Result {
        let temporary = format!("{name}.new");
        if let Err(error) = self.remove(&temporary)
            && !error.is_missing()
        {
            return Err(error);
        }
        self.append(&temporary, bytes)?;
        self.sync(&temporary)?;
        self.rename(&temporary, name)?;
        self.sync("")
    }

    /// Renames a damaged file so that nothing will touch it, and puts the new name in `damage`.
    fn set_aside(&self, name: &str, damage: &mut StateError) -> Result {
        let taken = self.list()?;
        let mut names = (1..).map(|number| format!("{name}.damaged-{number}"));
        let aside = names.find(|name| !taken.contains(name)).unwrap_or_default();
        self.rename(name, &aside)?;
        if let StateError::Damaged { path, .. } = damage {
            *path = self.path(&aside);
        }
        self.sync("")
    }
}

/// A real folder of the file system.
pub(crate) struct Folder(pub(crate) PathBuf);

impl Folder {
    pub(crate) fn make(path: &Path) -> Result<Folder> {
        fs::create_dir_all(path).map_err(StateError::io(path))?;
        Ok(Folder(path.to_owned()))
    }
}

impl OpenFile for File {
    fn len(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(bytes, offset)
    }
}

impl Disk for Folder {
    fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    fn list(&self) -> Result<Vec<String>> {
        let names = || {
            fs::read_dir(&self.0)?
                .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
                .collect::<io::Result<_>>()
        };
        names().map_err(StateError::io(&self.0))
    }

    fn open(&self, name: &str) -> Result<Box<dyn OpenFile>> {
        Ok(Box::new(
            File::open(self.path(name)).map_err(StateError::io(&self.path(name)))?,
        ))
    }

    fn append(&self, name: &str, bytes: &[u8]) -> Result {
        let path = self.path(name);
        File::options()
            .append(true)
            .create(true)
            .open(&path)
            .and_then(|mut file| file.write_all(bytes))
            .map_err(StateError::io(&path))
    }

    fn sync(&self, name: &str) -> Result {
        File::open(self.path(name))
            .and_then(|file| file.sync_all())
            .map_err(StateError::io(&self.path(name)))
    }

    fn rename(&self, old: &str, new: &str) -> Result {
        fs::rename(self.path(old), self.path(new)).map_err(StateError::io(&self.path(new)))
    }

    fn remove(&self, name: &str) -> Result {
        fs::remove_file(self.path(name)).map_err(StateError::io(&self.path(name)))
    }
}
