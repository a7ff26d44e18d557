//! The saved forwarding table. Each frame stands alone: a place's name, and some of its stations.
//!
//! A place is a port or, behind a slash that no port's name has, one of its VXLAN endpoints.

use super::disk::Disk;
use super::framing::{self, Fields, Magic};
use super::{Result, StateError};
use crate::bridge::{Saved, Standing, key};
use crate::frame::{Mac, PortId, Vlan, VtepId};

pub(super) const NAME: &str = "stations.fdb";
const MAGIC: Magic = b"GUIRAfdb";
const STATIONS_A_FRAME: usize = 256;

pub(super) fn write(
    disk: &dyn Disk,
    mut stations: Vec<Saved>,
    name_of: impl Fn(PortId, VtepId) -> String,
) -> Result {
    let mut bytes = framing::header(MAGIC);
    stations.sort_by_key(|station| (station.port, station.remote.0));
    for stations in stations
        .chunk_by(|a, b| (a.port, a.remote) == (b.port, b.remote))
        .flat_map(|stations| stations.chunks(STATIONS_A_FRAME))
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
            payload.extend(
                station
                    .address
                    .octets()
                    .into_iter()
                    .chain(station.vlan.id().to_le_bytes())
                    .chain([kind])
                    .chain(time.to_le_bytes()),
            );
        }
        framing::add_frame(&mut bytes, &payload);
    }
    // An empty frame shows that none is missing from the end.
    framing::add_frame(&mut bytes, &[]);
    disk.replace(NAME, &bytes)
}

/// The stations that are intact, each with its place's name for its port and endpoint, and the damage.
pub(crate) type Loaded = (Vec<(String, Vec<Saved>)>, Option<StateError>);

pub(super) fn read(disk: &dyn Disk) -> Result<Loaded> {
    let Some(bytes) = disk.read(NAME)? else {
        return Ok((Vec::new(), None));
    };
    let station = |fields: &mut Fields<'_>| {
        let (address, vlan, kind, time) = (
            Mac::new(fields.array()?),
            Vlan::from_tci(fields.u16()?),
            fields.u8()?,
            fields.u64()?,
        );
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
    let (mut ports, mut ended, path) = (Vec::new(), false, disk.path(NAME));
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

/// The keys of all the stations that a folder's switch last saved.
pub(crate) fn saved_keys(folder: &std::path::Path) -> Result<Vec<u64>> {
    if !folder.join(NAME).try_exists().unwrap_or(true) {
        return Err(StateError::NoTable(folder.to_owned()));
    }
    match read(&super::Folder(folder.to_owned()))? {
        (_, Some(damage)) => Err(damage),
        (places, None) => Ok(places
            .iter()
            .flat_map(|(_, stations)| stations)
            .map(|station| key(station.vlan, station.address))
            .collect()),
    }
}
