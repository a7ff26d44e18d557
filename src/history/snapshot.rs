//! The saved forwarding table. Each frame stands alone, with a location's name and some of its
//! stations.
//!
//! A location is a port, or one of its VTEPs after a slash, which no port's name contains.

use super::disk::Disk;
use super::framing::{self, Fields, Magic};
use super::{Result, StateError};
use crate::bridge::{Saved, Standing, key};
use crate::frame::{Mac, PortId, Vlan, VtepId};

pub(super) const NAME: &str = "stations.fdb";
const MAGIC: Magic = b"GUIRAfdb";
const STATIONS_PER_FRAME: usize = 256;

pub(super) fn write(
    disk: &dyn Disk,
    mut stations: Vec<Saved>,
    name_of: impl Fn(PortId, VtepId) -> String,
) -> Result {
    let mut bytes = framing::header(MAGIC);
    stations.sort_by_key(|station| (station.port, station.remote.0));
    for stations in stations
        .chunk_by(|a, b| (a.port, a.remote) == (b.port, b.remote))
        .flat_map(|stations| stations.chunks(STATIONS_PER_FRAME))
    {
        let name = name_of(stations[0].port, stations[0].remote);
        let mut payload = [&[name.len() as u8], name.as_bytes()].concat();
        for station in stations {
            let (kind, time) = match station.standing {
                Standing::Seen(time) => (0, time),
                Standing::Sticky => (1, 0),
                Standing::Static => (2, 0),
                Standing::Given => (3, 0),
            };
            payload.extend(station.address.octets());
            payload.extend(station.vlan.id().to_le_bytes());
            payload.push(kind);
            payload.extend(time.to_le_bytes());
        }
        framing::add_frame(&mut bytes, &payload);
    }
    // A last, empty frame shows that the file is not truncated.
    framing::add_frame(&mut bytes, &[]);
    disk.replace(NAME, &bytes)
}

/// The intact stations, grouped by the name of their location, and the first damage. The caller
/// derives each station's port and VTEP from that name.
pub(crate) type Loaded = (Vec<(String, Vec<Saved>)>, Option<StateError>);

pub(super) fn read(disk: &dyn Disk) -> Result<Loaded> {
    let Some(bytes) = disk.read(NAME)? else {
        return Ok((Vec::new(), None));
    };
    let station = |fields: &mut Fields<'_>| {
        let address = Mac::new(fields.array()?);
        let vlan = Vlan::from_tci(fields.u16()?);
        let kind = fields.u8()?;
        let time = fields.u64()?;
        let standing = *[
            Standing::Seen(time),
            Standing::Sticky,
            Standing::Static,
            Standing::Given,
        ]
        .get(usize::from(kind))?;
        address.is_station().then_some(Saved {
            vlan,
            address,
            port: PortId::default(),
            remote: VtepId::NONE,
            standing,
        })
    };
    let path = disk.path(NAME);
    let mut ports = Vec::new();
    let mut ended = false;
    let damage = framing::walk(&bytes, (MAGIC, false), &path, |payload| {
        ended = payload.is_empty();
        if !ended {
            let mut fields = Fields(payload);
            ports.push((fields.text()?.to_owned(), fields.all(station)?));
        }
        Some(())
    })?;
    Ok((
        ports,
        damage.or_else(|| (!ended).then(|| framing::damaged(&path, bytes.len() as u64))),
    ))
}

/// Returns the table keys of all the stations that a folder's switch last saved.
pub(crate) fn saved_keys(folder: &std::path::Path) -> Result<Vec<u64>> {
    if !folder.join(NAME).try_exists().unwrap_or(true) {
        return Err(StateError::NoTable(folder.to_owned()));
    }
    match read(&super::Folder(folder.to_owned()))? {
        (_, Some(damage)) => Err(damage),
        (locations, None) => Ok(locations
            .iter()
            .flat_map(|(_, stations)| stations)
            .map(|station| key(station.vlan, station.address))
            .collect()),
    }
}
