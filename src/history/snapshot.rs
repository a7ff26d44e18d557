//! The saved forwarding table. Each frame stands alone: a port's name, and some of its stations.

use super::disk::Disk;
use super::framing::{self, Fields, Magic};
use super::{Result, StateError};
use crate::bridge::{Saved, Standing};
use crate::frame::{Mac, PortId, Vlan};

pub(super) const NAME: &str = "stations.fdb";
const MAGIC: Magic = b"GUIRAfdb";
const STATIONS_A_FRAME: usize = 256;

pub(super) fn write(disk: &dyn Disk, mut stations: Vec<Saved>, names: &[String]) -> Result {
    let mut bytes = framing::header(MAGIC);
    stations.sort_by_key(|station| station.port);
    for stations in stations
        .chunk_by(|a, b| a.port == b.port)
        .flat_map(|stations| stations.chunks(STATIONS_A_FRAME))
    {
        let name = names
            .get(stations[0].port.index())
            .map_or("", String::as_str);
        let mut payload = [&[name.len() as u8], name.as_bytes()].concat();
        for station in stations {
            let (kind, time) = match station.standing {
                Standing::Seen(time) => (0, time),
                Standing::Sticky => (1, 0),
                Standing::Static => (2, 0),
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

/// The stations that are intact, each with its port's name in place of its number, and the damage.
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
        let standing =
            *[Standing::Seen(time), Standing::Sticky, Standing::Static].get(usize::from(kind))?;
        address.is_station().then_some(Saved {
            vlan,
            address,
            port: PortId::default(),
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
