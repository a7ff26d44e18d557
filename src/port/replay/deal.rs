//! Deals the stations of one capture to ports, in the order in which they first send.
//!
//! Fed to a single port, a two-way capture would vanish: every station would be learned there.

use crate::cuckoo::{Options, Table};
use crate::frame::{BATCH, Frame, Header, PortId, ones};
use crate::port::PortError;

/// At half load, 1,048,576 stations. Later ones get a port from their address, so memory is fixed.
const SLOTS: usize = 1 << 21;
const STEPS_A_STATION: usize = 8;

pub(super) struct Dealer {
    stations: Table,
    ports: usize,
}

impl Dealer {
    pub(super) fn new(ports: usize) -> Result<Dealer, PortError> {
        let stations = Table::new(&Options {
            slots: SLOTS,
            max_load: 0.5,
            ..Options::default()
        })
        .map_err(|error| PortError::Other(error.to_string()))?;
        Ok(Dealer { stations, ports })
    }

    /// Frames that no station can have sent come in on the first port.
    pub(super) fn deal(&mut self, frames: &mut [Frame<'_>]) {
        let (mut sources, mut ports, mut valid) = ([0; BATCH], [0; BATCH], 0);
        for (i, frame) in frames.iter().enumerate().take(BATCH) {
            if let Some(header) =
                Header::parse(frame.data).filter(|header| header.source.is_station())
            {
                sources[i] = header.source.to_bits();
                valid |= 1 << i;
            }
        }
        for i in ones(valid & !self.stations.find(&sources, valid, &mut ports)) {
            ports[i] = self.admit(sources[i]);
        }
        frames
            .iter_mut()
            .zip(ports)
            .for_each(|(frame, port)| frame.ingress = PortId(port));
    }

    fn admit(&mut self, station: u64) -> u16 {
        let mut port = (self.stations.len() % self.ports) as u16;
        let admitted = self.stations.try_writer().is_some_and(|mut writer| {
            // An earlier frame of this batch may have brought the same station.
            let result = writer.upsert(station, |known| {
                port = known.unwrap_or(port);
                port
            });
            (0..STEPS_A_STATION).find(|_| !writer.step());
            result.is_ok()
        });
        if admitted {
            port
        } else {
            (station % self.ports as u64) as u16
        }
    }
}
