//! The manifest: which log and which tables make up the history now.

use super::disk::Disk;
use super::framing::{self, Fields, Magic};
use super::{Result, StateError};

pub(super) const NAME: &str = "manifest";
const MAGIC: Magic = b"GUIRAman";
/// This level marks damaged tables. They are read, but never rewritten or removed.
pub(super) const QUARANTINE: u8 = u8::MAX;

/// No file is ever given a number this high, so there is always a next one.
const NUMBER_LIMIT: u64 = 1 << 62;

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Manifest {
    /// The numbers of the logs. There are several only if the manifest has been lost.
    pub(super) logs: Vec<u64>,
    /// The level and number of each table. The tables of level 0 are listed oldest first.
    pub(super) tables: Vec<(u8, u64)>,
}

/// Returns the numbers of the files whose names end with `ending`, ascending.
pub(super) fn numbers(names: &[String], ending: &str) -> Vec<u64> {
    let number = |name: &String| {
        name.strip_suffix(ending)?
            .parse()
            .ok()
            .filter(|number: &u64| {
                *number < NUMBER_LIMIT && format!("{number:08}{ending}") == *name
            })
    };
    let mut numbers: Vec<u64> = names.iter().filter_map(number).collect();
    numbers.sort();
    numbers
}

impl Manifest {
    pub(super) fn write(&self, disk: &dyn Disk) -> Result {
        let mut bytes = framing::header(MAGIC);
        let mut payload = (self.logs.len() as u32).to_le_bytes().to_vec();
        payload.extend(self.logs.iter().flat_map(|log| log.to_le_bytes()));
        for (level, number) in &self.tables {
            payload.push(*level);
            payload.extend(number.to_le_bytes());
        }
        framing::add_frame(&mut bytes, &payload);
        // The files that the manifest names must be durable before it is.
        disk.sync("")?;
        disk.replace(NAME, &bytes)
    }

    fn decode(payload: &[u8]) -> Option<Manifest> {
        let mut fields = Fields(payload);
        let number = |fields: &mut Fields<'_>| fields.u64().filter(|number| *number < NUMBER_LIMIT);
        let logs = (0..fields.u32()?)
            .map(|_| number(&mut fields))
            .collect::<Option<_>>()?;
        Some(Manifest {
            logs,
            tables: fields.all(|fields| Some((fields.u8()?, number(fields)?)))?,
        })
    }

    /// Reads the manifest, with any damage. If it is missing or unreadable, every log and table in
    /// the folder is taken to belong.
    pub(super) fn read(disk: &dyn Disk) -> Result<(Manifest, Option<StateError>)> {
        let path = disk.path(NAME);
        let mut manifest = None;
        let mut damage = None;
        if let Some(bytes) = disk.read(NAME)? {
            damage = framing::walk(&bytes, (MAGIC, false), &path, |payload| {
                Manifest::decode(payload).map(|read| manifest = Some(read))
            })?;
            if damage.is_none() && manifest.is_none() {
                damage = Some(framing::damaged(&path, bytes.len() as u64));
            }
        }
        if let Some(manifest) = manifest {
            return Ok((manifest, damage));
        }
        let names = disk.list()?;
        Ok((
            Manifest {
                logs: numbers(&names, ".log"),
                tables: numbers(&names, ".table")
                    .into_iter()
                    .map(|number| (0, number))
                    .collect(),
            },
            damage,
        ))
    }
}
