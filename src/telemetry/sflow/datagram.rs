//! The datagrams of sFlow version 5, in XDR. Everything here is pure.
//!
//! sFlow counts the check sequence as part of a frame, so four bytes are added to every length.

use std::net::IpAddr;
use std::time::Duration;

use super::sampler::{FlowSample, Output};
use crate::frame::PortId;
use crate::port::PortCounters;

const VERSION: u32 = 5;
/// With its header, a datagram fits the usual MTU, also over IPv6 and in a tunnel.
const MOST_BYTES: usize = 1330;
const CHECK_SEQUENCE: u32 = 4;
const FLOW_SAMPLE: u32 = 1;
const COUNTER_SAMPLE: u32 = 2;
const RAW_HEADER: u32 = 1;
const EXTENDED_SWITCH: u32 = 1001;
const INTERFACE_COUNTERS: u32 = 1;
const PORT_NAME: u32 = 1005;
/// The two forms of an output that is not one port: dropped for a reason that is not given, and a count of ports.
const DROPPED: u32 = 1 << 30 | 256;
const SEVERAL: u32 = 2 << 30;
const UNKNOWN: u32 = u32::MAX;

pub(crate) struct CounterSample {
    pub(crate) port: PortId,
    pub(crate) name: String,
    /// In Mbit/s, and whether it is half duplex; `None` while the link is down.
    pub(crate) link: Option<(u32, bool)>,
    pub(crate) counters: PortCounters,
}

/// One port's running numbers.
#[derive(Clone, Default)]
struct Source {
    flow_samples: u32,
    counter_samples: u32,
    lost: u32,
    /// By worker, the frames that it had received at its last sample.
    received: Vec<u64>,
}

/// The samples of one datagram.
#[derive(Default)]
pub(crate) struct Payload {
    bytes: Vec<u8>,
    samples: u32,
    pub(crate) flow_samples: u64,
}

pub(crate) struct Encoder {
    sampling: u32,
    sources: Vec<Source>,
    datagrams: u32,
    payload: Payload,
    /// The sample being written.
    sample: Vec<u8>,
}

fn put(out: &mut Vec<u8>, words: &[u32]) {
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, &[bytes.len() as u32]);
    out.extend_from_slice(bytes);
    out.resize(out.len().next_multiple_of(4), 0);
}

/// Writes a record's format, its length, and what `body` adds.
fn put_record(out: &mut Vec<u8>, format: u32, body: impl FnOnce(&mut Vec<u8>)) {
    put(out, &[format, 0]);
    let start = out.len();
    body(out);
    let len = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&len.to_be_bytes());
}

fn halves(number: u64) -> [u32; 2] {
    [(number >> 32) as u32, number as u32]
}

/// Zero is no interface.
fn if_index(port: PortId) -> u32 {
    u32::from(port.0) + 1
}

impl Encoder {
    pub(crate) fn new(sampling: u32) -> Encoder {
        Encoder {
            sampling,
            sources: vec![Source::default(); PortId::LIMIT],
            datagrams: 0,
            payload: Payload::default(),
            sample: Vec::new(),
        }
    }

    /// Returns the payload before this sample, if that had no room for it.
    pub(crate) fn add_flow(&mut self, sample: &FlowSample) -> Option<Payload> {
        let source = self.sources.get_mut(sample.input.index())?;
        source.flow_samples = source.flow_samples.wrapping_add(1);
        source.lost = source.lost.wrapping_add(sample.lost);
        source
            .received
            .resize(source.received.len().max(sample.worker + 1), 0);
        source.received[sample.worker] = sample.received;
        let (input, pool) = (
            if_index(sample.input),
            source.received.iter().sum::<u64>() as u32,
        );
        let output = match sample.output {
            Output::Dropped => DROPPED,
            Output::Port(port) => if_index(port),
            Output::Several(count) => SEVERAL | count,
        };
        put_record(&mut self.sample, FLOW_SAMPLE, |out| {
            let records = 1 + u32::from(sample.vlan.is_some());
            put(
                out,
                &[
                    source.flow_samples,
                    input,
                    self.sampling,
                    pool,
                    source.lost,
                    input,
                    output,
                    records,
                ],
            );
            put_record(out, RAW_HEADER, |out| {
                const ETHERNET: u32 = 1;
                put(
                    out,
                    &[
                        ETHERNET,
                        sample.wire_len.saturating_add(CHECK_SEQUENCE),
                        CHECK_SEQUENCE,
                    ],
                );
                put_bytes(out, sample.header());
            });
            if let Some((vlan, priority)) = sample.vlan {
                let tag = [vlan.id().into(), priority.into()];
                put_record(out, EXTENDED_SWITCH, |out| {
                    put(out, [tag; 2].as_flattened())
                });
            }
        });
        self.keep_sample(true)
    }

    /// Like [`Encoder::add_flow`]. The switch does not count unicast and multicast apart, so all frames stand as unicast.
    pub(crate) fn add_counters(&mut self, sample: &CounterSample) -> Option<Payload> {
        let source = self.sources.get_mut(sample.port.index())?;
        source.counter_samples = source.counter_samples.wrapping_add(1);
        let (index, counters) = (if_index(sample.port), &sample.counters);
        let octets = |bytes: u64, frames: u64| halves(bytes + frames * u64::from(CHECK_SEQUENCE));
        put_record(&mut self.sample, COUNTER_SAMPLE, |out| {
            put(out, &[source.counter_samples, index, 2]);
            put_record(out, INTERFACE_COUNTERS, |out| {
                const ETHERNET: u32 = 6;
                let (speed, duplex, status) =
                    sample.link.map_or((0, 0, 0b01), |(speed, is_half)| {
                        (speed, 1 + u32::from(is_half), 0b11)
                    });
                put(out, &[index, ETHERNET]);
                put(out, &halves(u64::from(speed) * 1_000_000));
                put(out, &[duplex, status]);
                put(out, &octets(counters.rx_bytes, counters.rx));
                put(
                    out,
                    &[
                        counters.rx as u32,
                        UNKNOWN,
                        UNKNOWN,
                        counters.rx_dropped as u32,
                        0,
                        UNKNOWN,
                    ],
                );
                put(out, &octets(counters.tx_bytes, counters.tx));
                // The last says that the port is promiscuous.
                put(
                    out,
                    &[
                        counters.tx as u32,
                        UNKNOWN,
                        UNKNOWN,
                        counters.tx_dropped as u32,
                        0,
                        1,
                    ],
                );
            });
            put_record(out, PORT_NAME, |out| put_bytes(out, sample.name.as_bytes()));
        });
        self.keep_sample(false)
    }

    fn keep_sample(&mut self, is_flow: bool) -> Option<Payload> {
        let is_full = self.payload.bytes.len() + self.sample.len() > MOST_BYTES;
        let full = if is_full { self.take() } else { None };
        self.payload.bytes.append(&mut self.sample);
        self.payload.samples += 1;
        self.payload.flow_samples += u64::from(is_flow);
        full
    }

    /// Takes the samples that wait, if any do.
    pub(crate) fn take(&mut self) -> Option<Payload> {
        let empty = || Payload {
            bytes: Vec::with_capacity(MOST_BYTES),
            ..Payload::default()
        };
        (self.payload.samples > 0).then(|| std::mem::replace(&mut self.payload, empty()))
    }

    pub(crate) fn datagram(
        &mut self,
        payload: &Payload,
        agent: IpAddr,
        uptime: Duration,
    ) -> Vec<u8> {
        let mut out = Vec::with_capacity(64 + payload.bytes.len());
        put(&mut out, &[VERSION, if agent.is_ipv4() { 1 } else { 2 }]);
        match agent {
            IpAddr::V4(ip) => out.extend(ip.octets()),
            IpAddr::V6(ip) => out.extend(ip.octets()),
        }
        self.datagrams = self.datagrams.wrapping_add(1);
        // The first word is the sub-agent.
        put(
            &mut out,
            &[
                0,
                self.datagrams,
                uptime.as_millis() as u32,
                payload.samples,
            ],
        );
        out.extend_from_slice(&payload.bytes);
        out
    }
}
