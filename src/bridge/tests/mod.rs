//! The bridge against a plain model, and its bounds on work, memory and age.

mod bounds;
mod model;
mod properties;
mod protection;
mod snooping;

use std::sync::Arc;

use super::*;
use crate::frame::{Frame, Mac, Nanos, PortId};
use crate::simd::Simd;

const SECOND: Nanos = 1_000_000_000;

#[derive(Clone, Debug)]
struct Sent {
    time: Nanos,
    ingress: usize,
    data: Vec<u8>,
}

fn station(number: u64) -> Mac {
    Mac::from_bits(0x0200_0000_0000 + number)
}

fn sent(time: Nanos, ingress: usize, source: Mac, destination: Mac) -> Sent {
    Sent {
        time,
        ingress,
        data: [&destination.octets()[..], &source.octets(), &[8, 0]].concat(),
    }
}

fn settings(ports: usize, slots: usize) -> Settings {
    let mut settings = Settings {
        ports: vec![PortSettings::default(); ports],
        ..Settings::default()
    };
    (settings.table.slots, settings.table.seed) = (slots, Some(5));
    settings
}

struct Bench {
    fdb: Arc<Fdb>,
    forwarder: Forwarder,
}

impl Bench {
    fn new(settings: &Settings) -> Bench {
        Bench::with_simd(settings, Simd::select().unwrap())
    }

    fn with_simd(settings: &Settings, simd: Simd) -> Bench {
        Bench::sharing(Arc::new(Fdb::new(settings, simd).unwrap()), settings)
    }

    fn sharing(fdb: Arc<Fdb>, settings: &Settings) -> Bench {
        Bench {
            forwarder: Forwarder::new(fdb.clone(), Arc::new(Rules::new(settings).unwrap())),
            fdb,
        }
    }

    /// For each frame, the ports that it left by or the reason it was dropped.
    fn switch(&mut self, sent: &[Sent]) -> Vec<Result<Vec<usize>, &'static str>> {
        let frames: Vec<Frame> = sent
            .iter()
            .map(|sent| Frame::new(&sent.data, sent.time, PortId(sent.ingress as u16)))
            .collect();
        let mut results = Vec::new();
        while let Some(first) = frames.get(results.len()) {
            while self.forwarder.advance(first.time) {}
            for i in 0..self.forwarder.switch(&frames[results.len()..]) {
                let ports: Vec<usize> = self
                    .forwarder
                    .egress()
                    .filter(|(_, frames)| frames >> i & 1 == 1)
                    .map(|(port, _)| port.index())
                    .collect();
                results.push(match self.forwarder.outcomes()[i].verdict {
                    Verdict::Drop(reason) if ports.is_empty() => Err(reason.name()),
                    _ => Ok(ports),
                });
            }
        }
        results
    }

    fn switch_one(&mut self, sent: Sent) -> Result<Vec<usize>, &'static str> {
        self.switch(&[sent]).remove(0)
    }
}
