//! The forwarding rules written plainly, one frame at a time on a hash map. It shares no code with
//! the bridge: it reads bytes itself, keeps exact times and takes its CRC from `crc32fast`.

use std::collections::HashMap;

use crate::bridge::Settings;

type Address = [u8; 6];

struct Station {
    port: usize,
    /// `None` for a static entry.
    last_seen: Option<u64>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub(super) learned: u64,
    pub(super) moved: u64,
    pub(super) rejected: u64,
    pub(super) false_accepts: u64,
}

pub(super) struct Model {
    settings: Settings,
    stations: HashMap<(u16, Address), Station>,
    now: u64,
    pub(super) tally: Tally,
}

impl Model {
    pub(super) fn new(settings: &Settings) -> Model {
        let statics = settings.statics.iter().map(|entry| {
            (
                (entry.vlan.id(), entry.address.octets()),
                Station {
                    port: entry.port.index(),
                    last_seen: None,
                },
            )
        });
        Model {
            settings: settings.clone(),
            stations: statics.collect(),
            now: 0,
            tally: Tally::default(),
        }
    }

    /// Ageing goes by whole quarters of the ageing time, and takes five.
    fn is_live(&self, station: &Station) -> bool {
        let Some((ageing, last_seen)) = self.settings.ageing.zip(station.last_seen) else {
            return true;
        };
        let quarter = ageing.as_nanos() as u64 / 4;
        self.now / quarter - last_seen / quarter < 5
    }

    fn live(&self, vlan: u16, address: Address) -> Option<&Station> {
        self.stations
            .get(&(vlan, address))
            .filter(|station| self.is_live(station))
    }

    pub(super) fn entries(&self) -> usize {
        self.stations
            .values()
            .filter(|station| self.is_live(station))
            .count()
    }

    /// The ports that the frame leaves by, or the reason it is dropped.
    pub(super) fn switch(
        &mut self,
        time: u64,
        ingress: usize,
        frame: &[u8],
    ) -> Result<Vec<usize>, &'static str> {
        self.now = self.now.max(time);
        if frame.len() < 14 {
            return Err("runt");
        }
        let (destination, source): (Address, Address) = (
            frame[..6].try_into().unwrap(),
            frame[6..12].try_into().unwrap(),
        );
        if source[0] & 1 == 1 || source == [0; 6] {
            return Err("invalid_source");
        }
        let vlan = match frame[12..] {
            [0x81, 0x00, high, low, ..] | [0x88, 0xa8, high, low, ..] => {
                u16::from(high & 0xf) * 256 + u16::from(low)
            }
            _ => 0,
        };
        let known = self
            .live(vlan, source)
            .map(|station| (station.port, station.last_seen.is_none()));
        if destination != [1, 0x80, 0xc2, 0, 0, 1] && !matches!(known, Some((_, true))) {
            self.tally.learned += u64::from(known.is_none());
            self.tally.moved += u64::from(known.is_some_and(|(port, _)| port != ingress));
            self.stations.insert(
                (vlan, source),
                Station {
                    port: ingress,
                    last_seen: Some(self.now),
                },
            );
        }

        let others: Vec<usize> = (0..self.settings.ports.len())
            .filter(|port| *port != ingress)
            .collect();
        match destination {
            [1, 0x80, 0xc2, 0, 0, last @ 1..=15]
                if last == 1 || self.settings.pass_reserved & (1 << last) == 0 =>
            {
                Err("reserved")
            }
            [1, 0x80, 0xc2, 0, 0, 0..=15]
            | [255, 255, 255, 255, 255, 255]
            | [1, 0, 0x5e, 0, 0, _]
            | [0x33, 0x33, 0, 0, 0, 1]
            | [0x33, 0x33, 0xff, ..] => Ok(others),
            [first, ..] if first & 1 == 1 => {
                let takers: Vec<usize> = others
                    .into_iter()
                    .filter(|port| self.takes(*port, destination))
                    .collect();
                if takers.is_empty() {
                    Err("no_listener")
                } else {
                    Ok(takers)
                }
            }
            _ => match self.live(vlan, destination) {
                Some(station) if station.port == ingress => Err("same_port"),
                Some(station) => Ok(vec![station.port]),
                None => Ok(others),
            },
        }
    }

    fn takes(&mut self, port: usize, group: Address) -> bool {
        let Some(list) = &self.settings.ports[port].groups else {
            return true;
        };
        let bit = |address: Address| {
            !crc32fast::hash(&address) >> (32 - self.settings.multicast.mask_bits.ilog2())
        };
        let accepted = list.iter().any(|member| bit(member.octets()) == bit(group));
        let listed = list.iter().any(|member| member.octets() == group);
        self.tally.rejected += u64::from(!accepted);
        self.tally.false_accepts += u64::from(accepted && !listed);
        accepted && (listed || !self.settings.multicast.exact)
    }
}
