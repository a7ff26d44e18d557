//! Deals the stations of one capture to ports, in the order in which they first send.
//!
//! Fed to a single port, a two-way capture would vanish: every station would be learned there.

use crate::cuckoo::{Lookups, Options, Table};
use crate::frame::{BATCH, Frame, Header, Mac, PortId, ones};
use crate::port::PortError;

/// The table holds 1,048,576 stations at half load. Later ones get a port from their address, so
/// memory is bounded.
const SLOTS: usize = 1 << 21;
const STEPS_A_STATION: usize = 8;
const RECENT_BITS: u32 = 14;

pub(super) struct Dealer {
    stations: Table,
    /// A cache of recent stations, each an address with its port in the low bits. Being small and
    /// unshared, it is much quicker than the table.
    recent: Box<[u64]>,
    lookups: Box<[Lookups; 1]>,
    ports: usize,
}

impl Dealer {
    /// Unless its table `grows`, the dealer takes all its memory now.
    pub(super) fn new(ports: usize, grows: bool) -> Result<Dealer, PortError> {
        let stations = Table::new(&Options {
            slots: SLOTS,
            max_load: 0.5,
            grows,
            ..Options::default()
        })
        .map_err(PortError::new)?;
        Ok(Dealer {
            stations,
            recent: vec![0; 1 << RECENT_BITS].into(),
            lookups: Box::new([Lookups::EMPTY]),
            ports,
        })
    }

    /// Frames that no station can have sent come in on the first port.
    pub(super) fn deal(&mut self, frames: &mut [Frame<'_>]) {
        let cache_slot = |station: u64| {
            (station.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - RECENT_BITS)) as usize
        };
        let sources = &mut self.lookups[0].keys;
        let mut others = 0;
        for (i, frame) in frames.iter_mut().enumerate().take(BATCH) {
            sources[i] = Header::parse(frame.data)
                .map(|header| header.source)
                .filter(|source| source.is_station())
                .map_or(0, Mac::to_bits);
            match self.recent[cache_slot(sources[i])] {
                known if known >> 16 == sources[i] => frame.ingress = PortId(known as u16),
                _ if sources[i] == 0 => frame.ingress = PortId(0),
                _ => others |= 1 << i,
            }
        }
        if others == 0 {
            return;
        }
        self.lookups[0].missing = others;
        self.stations.find(&mut self.lookups, frames.len());
        for i in ones(others) {
            let [lookups] = &*self.lookups;
            let source = lookups.keys[i];
            let port = if lookups.missing >> i & 1 == 0 {
                lookups.values[i]
            } else {
                self.admit(source)
            };
            (frames[i].ingress, self.recent[cache_slot(source)]) =
                (PortId(port), source << 16 | u64::from(port));
        }
    }

    fn admit(&mut self, station: u64) -> u16 {
        let mut port = (self.stations.len() % self.ports) as u16;
        let admitted = self.stations.try_writer().is_some_and(|mut writer| {
            // An earlier frame of this batch may have brought the same station.
            let result = writer.try_upsert(station, |known| {
                port = known.unwrap_or(port);
                port
            });
            writer.drain_and_grow(STEPS_A_STATION);
            result.is_ok()
        });
        if admitted {
            port
        } else {
            (station % self.ports as u64) as u16
        }
    }
}
