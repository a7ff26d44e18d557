//! Synthetic UDP traffic among a set of hosts. Pure: the same options give the same bytes.
//!
//! A host is a position in the network, with a fixed side, VLAN and popularity. A station is the
//! pair of addresses that occupies it; churn brings in a new one, whose number has never been used.

mod options;
#[cfg(test)]
mod tests;
mod zipf;

use std::ops::Range;

use etherparse::{PacketBuilder, VlanId};
use fastrand::Rng;

use crate::frame::Mac;
use options::MAX_SIZE;
pub(crate) use options::{Addresses, Popularity, Sizes, TrafficError, TrafficOptions};
pub(super) use zipf::Zipf;

const FCS_LEN: usize = 4;
const TIME_TO_LIVE: u8 = 64;
const DISCARD_PORT: u16 = 9;
const FIRST_STATION_IP: u32 = u32::from_be_bytes([10, 0, 0, 1]);
/// Station addresses wrap before they reach the loopback network, after 1.9 billion stations.
const STATION_IPS: u32 = u32::from_be_bytes([126, 255, 255, 255]) - FIRST_STATION_IP;
/// The groups start clear of 239.0.0.x, whose Ethernet addresses switches always flood.
const FIRST_GROUP_IP: u32 = u32::from_be_bytes([239, 1, 0, 1]);
static PAYLOAD: [u8; MAX_SIZE as usize] = [0; MAX_SIZE as usize];

/// The side on which a generated frame enters, and the one on which it should leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sent {
    pub(crate) side: u32,
    /// The receiver's side, or `None` for multicast and broadcast.
    pub(crate) to_side: Option<u32>,
}

/// An endless stream of frames. It opens with one from each host in turn, so all get learned.
pub(crate) struct Traffic {
    options: TrafficOptions,
    rng: Rng,
    /// The number of VLANs, counting untagged traffic as one. Each has consecutive hosts, so it
    /// spans sides.
    segments: u32,
    largest_segment: u32,
    zipf: Option<Zipf>,
    address_key: u64,
    /// How many hosts have sent their opening frame.
    introduced: u32,
    /// Each host's station number. The list is empty without churn, when host and station numbers
    /// are equal.
    stations: Vec<u64>,
    next_station: u64,
}

#[derive(Clone, Copy)]
struct Endpoint {
    mac: Mac,
    ip: u32,
}

impl Endpoint {
    const BROADCAST: Endpoint = Endpoint {
        mac: Mac::BROADCAST,
        ip: u32::MAX,
    };

    fn group(number: u32) -> Endpoint {
        let ip = FIRST_GROUP_IP + number;
        Endpoint {
            mac: Mac::from_bits(0x0100_5e00_0000 | u64::from(ip & 0x7f_ffff)),
            ip,
        }
    }
}

impl Traffic {
    pub(crate) fn new(options: &TrafficOptions) -> Result<Traffic, TrafficError> {
        options.check()?;
        let mut rng = Rng::with_seed(options.seed);
        let hosts = u64::from(options.hosts);
        let segments = u32::from(options.vlans.max(1));
        let largest_segment = options.hosts.div_ceil(segments);
        Ok(Traffic {
            options: options.clone(),
            address_key: rng.u64(..),
            rng,
            segments,
            largest_segment,
            zipf: match options.popularity {
                Popularity::Uniform => None,
                Popularity::Zipf(exponent) => Some(Zipf::new(largest_segment, exponent)),
            },
            introduced: 0,
            stations: if options.churn > 0.0 {
                (0..hosts).collect()
            } else {
                Vec::new()
            },
            next_station: hosts,
        })
    }

    /// Replaces the content of `frame` by the next frame, without its check sequence.
    pub(crate) fn next(&mut self, frame: &mut Vec<u8>) -> Sent {
        let sender = self.draw_sender();
        let segment = self.segment_of(sender);
        let kind = self.rng.f64();
        let (destination, to_side) = if kind < self.options.multicast {
            (Endpoint::group(self.rng.u32(..self.options.groups)), None)
        } else if kind < self.options.multicast + self.options.broadcast {
            (Endpoint::BROADCAST, None)
        } else {
            let receiver = self.draw_receiver(sender, segment);
            (self.endpoint(receiver), Some(receiver % self.options.sides))
        };
        let vlan = (self.options.vlans > 0).then_some(segment as u16 + 1);
        let len = usize::from(self.options.sizes.draw(&mut self.rng)) - FCS_LEN;
        build(frame, self.endpoint(sender), destination, vlan, len);
        Sent {
            side: sender % self.options.sides,
            to_side,
        }
    }

    fn draw_sender(&mut self) -> u32 {
        if self.introduced < self.options.hosts {
            self.introduced += 1;
            return self.introduced - 1;
        }
        if self.rng.f64() < self.options.churn {
            let host = self.rng.u32(..self.options.hosts);
            self.stations[host as usize] = self.next_station;
            self.next_station += 1;
            return host;
        }
        loop {
            let segment = self.rng.u32(..self.segments);
            if let Some(host) = self.draw_among(self.hosts_of(segment)) {
                return host;
            }
        }
    }

    /// Draws a receiver on another side. The loop ends, because a segment has two neighbouring
    /// hosts and neighbours never share a side.
    fn draw_receiver(&mut self, sender: u32, segment: u32) -> u32 {
        let hosts = self.hosts_of(segment);
        let sides = self.options.sides;
        loop {
            if let Some(host) = self.draw_among(hosts.clone())
                && host != sender
                && (sides == 1 || host % sides != sender % sides)
            {
                return host;
            }
        }
    }

    /// Draws one of `hosts` by popularity. Returns `None` for the one rank that a smaller segment
    /// lacks.
    fn draw_among(&mut self, hosts: Range<u32>) -> Option<u32> {
        let rank = match &self.zipf {
            Some(zipf) => zipf.draw(&mut self.rng),
            None => self.rng.u32(..self.largest_segment),
        };
        Some(hosts.start + rank).filter(|host| hosts.contains(host))
    }

    fn segment_of(&self, host: u32) -> u32 {
        (u64::from(host) * u64::from(self.segments) / u64::from(self.options.hosts)) as u32
    }

    fn hosts_of(&self, segment: u32) -> Range<u32> {
        let first = |segment: u32| {
            (u64::from(segment) * u64::from(self.options.hosts)).div_ceil(self.segments.into())
                as u32
        };
        first(segment)..first(segment + 1)
    }

    fn endpoint(&self, host: u32) -> Endpoint {
        let station = self
            .stations
            .get(host as usize)
            .copied()
            .unwrap_or(host.into());
        let bits = match self.options.addresses {
            Addresses::Sequential => station + 1,
            Addresses::Random => scatter(station, self.address_key),
        };
        Endpoint {
            mac: local_unicast(bits),
            ip: FIRST_STATION_IP + (station % u64::from(STATION_IPS)) as u32,
        }
    }
}

/// Maps each number under 2^46 to a different address that no generated host has.
pub(crate) fn unused_address(number: u64) -> Mac {
    const LOCAL: u64 = 0x02 << 40;
    Mac::from_bits(local_unicast(scatter(number, 1)).to_bits() & !LOCAL)
}

/// Makes an address of 46 free bits around the two that say local and unicast.
fn local_unicast(bits: u64) -> Mac {
    Mac::from_bits((bits >> 40) << 42 | 0x02 << 40 | bits & 0xff_ffff_ffff)
}

/// Applies a keyed bijection on 46 bits: adding, multiplying by an odd number and folding can all
/// be undone.
fn scatter(number: u64, key: u64) -> u64 {
    const MASK: u64 = (1 << 46) - 1;
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    [key, key >> 18, key >> 36]
        .into_iter()
        .fold(number, |bits, round_key| {
            let product = bits.wrapping_add(round_key).wrapping_mul(ODD) & MASK;
            product ^ product >> 23
        })
}

fn build(frame: &mut Vec<u8>, from: Endpoint, to: Endpoint, vlan: Option<u16>, len: usize) {
    let ethernet = PacketBuilder::ethernet2(from.mac.octets(), to.mac.octets());
    let (from_ip, to_ip) = (from.ip.to_be_bytes(), to.ip.to_be_bytes());
    let packet = match vlan {
        None => ethernet.ipv4(from_ip, to_ip, TIME_TO_LIVE),
        Some(id) => ethernet
            .single_vlan(VlanId::try_new(id).expect("the options allow only 12-bit VLANs"))
            .ipv4(from_ip, to_ip, TIME_TO_LIVE),
    }
    .udp(DISCARD_PORT, DISCARD_PORT);
    let payload = &PAYLOAD[..len - packet.size(0)];
    frame.clear();
    packet
        .write_to_vec(frame, payload)
        .expect("the options allow only sizes that fit IPv4");
}
