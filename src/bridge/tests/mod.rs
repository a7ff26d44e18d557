//! The bridge against a plain model, and its bounds on work, memory and age.

mod bounds;
mod bursts;
mod fast_path;
mod flush;
#[cfg(loom)]
mod loom_tests;
mod model;
mod multicast_frames;
mod neighbours;
mod properties;
mod protection;
mod reports;
mod snooping;
mod snooping_model;

use std::sync::Arc;

use super::*;
use crate::frame::{Frame, Mac, Nanos, PortId};
use crate::protocol::{Link, Protocols};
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
    settings.fix_slots(slots);
    settings.table.seed = Some(5);
    settings
}

/// One forwarder, with the protocols stepped between batches as in a replay.
struct Bench {
    bridge: Arc<Bridge>,
    forwarder: Forwarder,
    protocols: Protocols,
    fast_path: bool,
    provides_memory: bool,
}

impl Bench {
    fn new(settings: &Settings) -> Bench {
        Bench::with_simd(settings, Simd::select().unwrap())
    }

    fn with_simd(settings: &Settings, simd: Simd) -> Bench {
        Bench::sharing(Arc::new(Bridge::new(settings, simd).unwrap()), settings)
    }

    fn sharing(bridge: Arc<Bridge>, settings: &Settings) -> Bench {
        let mut protocols = Protocols::new(settings.table.seed);
        protocols.prepare(&bridge, settings, 0);
        protocols.configure(&bridge, settings, 0);
        for port in (0..settings.ports.len() as u16).map(PortId) {
            protocols.set_link(&bridge, port, Some(Link::default()), 0);
        }
        let mut forwarder = Forwarder::new(bridge.clone(), Arc::new(Rules::new(settings).unwrap()));
        forwarder.is_replay = true;
        Bench {
            forwarder,
            bridge,
            protocols,
            fast_path: true,
            provides_memory: true,
        }
    }

    fn fdb(&self) -> &fdb::Fdb {
        &self.bridge.fdb
    }

    fn memberships(&self) -> Vec<Membership> {
        let (mut cursor, mut all) = (MdbCursor::default(), Vec::new());
        let mut list = |member| {
            all.push(member);
            true
        };
        while !self.bridge.mdb.retain(&mut cursor, &mut list) {}
        all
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
            self.protocols.step(&self.bridge, self.forwarder.now());
            self.forwarder.start_flushes();
            while self.forwarder.advance(first.time) {}
            results.extend(self.switch_batch(&frames[results.len()..]));
            if self.provides_memory && self.fdb().table().take_memory_request() {
                self.fdb().table().provide_memory();
            }
        }
        self.protocols.step(&self.bridge, self.forwarder.now());
        results
    }

    /// Switches one batch, and does nothing else that may be due.
    fn switch_batch(&mut self, frames: &[Frame]) -> Vec<Result<Vec<usize>, &'static str>> {
        let deadline = self.protocols.deadline();
        let count = if self.fast_path {
            self.forwarder.switch(frames, deadline)
        } else {
            self.forwarder.switch_without_fast_path(frames, deadline)
        };
        let egress = self.forwarder.egress();
        let result = |i| {
            let ports = egress.ports().filter(|(_, frames)| frames.contains(i));
            let mut ports: Vec<usize> = ports.map(|(port, _)| port.index()).collect();
            ports.sort_unstable();
            match egress.outcome(i).verdict {
                Verdict::Drop(reason) if ports.is_empty() => Err(reason.name()),
                _ => Ok(ports),
            }
        };
        (0..count).map(result).collect()
    }

    fn switch_one(&mut self, sent: Sent) -> Result<Vec<usize>, &'static str> {
        self.switch(&[sent]).remove(0)
    }
}

fn three_ports(change: impl FnOnce(&mut Settings)) -> Bench {
    let mut settings = settings(3, 4096);
    change(&mut settings);
    Bench::new(&settings)
}

impl Bench {
    fn send(
        &mut self,
        time: Nanos,
        ingress: usize,
        from: u64,
        to: u64,
    ) -> Result<Vec<usize>, &'static str> {
        self.switch_one(sent(time, ingress, station(from), station(to)))
    }

    fn notices(&self) -> Vec<Notice> {
        let events = std::iter::from_fn(|| self.bridge.events.pop());
        events
            .filter_map(|event| {
                if let Event::Notice(notice) = event {
                    Some(notice)
                } else {
                    None
                }
            })
            .collect()
    }

    fn edit(&mut self, edit: Edit) -> u64 {
        std::iter::repeat_with(|| self.forwarder.edit(edit, self.forwarder.now()))
            .flatten()
            .next()
            .unwrap()
            .unwrap()
    }
}
