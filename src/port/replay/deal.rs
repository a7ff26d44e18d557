//! Deals the stations of one capture to ports, in the order in which they first send.
//!
//! Fed to a single port, a two-way capture would vanish: every station would be learned there.

use crate::cuckoo::{Lookups, Options, Table};
use crate::frame::{Frame, Header, Mac, PortId, lowest, ones};
use crate::port::PortError;

/// The table holds 1,048,576 stations at half load. Later ones get a port from their address, so
/// memory is bounded.
const SLOTS: usize = 1 << 21;
const STEPS_A_STATION: usize = 8;

pub(super) struct Dealer {
    stations: Table,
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
            lookups: Box::new([Lookups::EMPTY]),
            ports,
        })
    }

    /// Frames that no station can have sent come in on the first port.
    pub(super) fn deal(&mut self, frames: &mut [Frame<'_>]) {
        let [lookups] = &mut *self.lookups;
        for (source, frame) in lookups.keys.iter_mut().zip(&*frames) {
            *source = Header::source_of(frame.data).map_or(0, Mac::to_bits);
        }
        lookups.missing = lowest(frames.len());
        self.stations.find(&mut self.lookups, frames.len());
        for i in ones(self.lookups[0].missing) {
            let source = self.lookups[0].keys[i];
            if Mac::from_bits(source).is_station() {
                self.lookups[0].values[i] = self.admit(source);
            }
        }
        for (frame, port) in frames.iter_mut().zip(&self.lookups[0].values) {
            frame.ingress = PortId(*port);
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
