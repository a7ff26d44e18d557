//! Bridges joined by cables and hubs, which carry encoded BPDUs in order and after a delay.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::bridge::{PortSettings, PortState, Settings};
use crate::frame::bpdu::{Bpdu, BridgeId};
use crate::frame::{Mac, Nanos, PortId};
use crate::protocol::action::Action;
use crate::protocol::link::Link;
use crate::protocol::stp::status::TreePortStatus;
use crate::protocol::stp::{Role, SpanningTree};

pub(super) const MILLISECOND: Nanos = 1_000_000;
pub(super) const SECOND: Nanos = 1_000_000_000;

/// A bridge's number, and the index of one of its ports.
pub(super) type End = (usize, usize);

/// A cable, or a hub if it has more than two ends.
pub(super) struct Segment {
    pub(super) ends: Vec<End>,
    pub(super) link: Link,
    pub(super) is_up: bool,
    /// The ends whose frames are lost.
    pub(super) muted: Vec<End>,
    /// How often it has gone down or come up. Frames and news from before that are lost.
    flaps: u32,
    last_arrival: Nanos,
}

enum Arrival {
    Frame(Vec<u8>),
    /// An end notices the state of its link.
    Link,
}

pub(super) struct Bridge {
    pub(super) settings: Settings,
    pub(super) tree: SpanningTree,
    /// Each port's segment.
    pub(super) segments: Vec<usize>,
    pub(super) flushed: Vec<usize>,
    due: Nanos,
}

pub(super) struct Network {
    pub(super) bridges: Vec<Bridge>,
    pub(super) segments: Vec<Segment>,
    pub(super) now: Nanos,
    pub(super) random: Rng,
    /// The share of frames that are lost, and the longest that a frame or the news of a link takes.
    pub(super) loss: f64,
    pub(super) longest_delay: Nanos,
    /// When forwarding ports first made a loop.
    pub(super) first_loop: Option<Nanos>,
    pub(super) sent: Vec<(Nanos, End, Bpdu)>,
    /// By time and then by serial number, with the segment's flaps when each set out.
    under_way: BTreeMap<(Nanos, u64), (End, u32, Arrival)>,
    serial: u64,
}

pub(super) fn address(bridge: usize) -> Mac {
    Mac::from_bits(0x0200_0000_0001 + bridge as u64)
}

impl Network {
    pub(super) fn new(bridges: usize, seed: u64) -> Network {
        let bridge = |_| {
            let mut settings = Settings::default();
            settings.stp.enabled = true;
            Bridge {
                settings,
                tree: SpanningTree::default(),
                segments: Vec::new(),
                flushed: Vec::new(),
                due: Nanos::MAX,
            }
        };
        Network {
            bridges: (0..bridges).map(bridge).collect(),
            segments: Vec::new(),
            now: 0,
            random: Rng::with_seed(seed),
            loss: 0.0,
            longest_delay: MILLISECOND,
            first_loop: None,
            sent: Vec::new(),
            under_way: BTreeMap::new(),
            serial: 0,
        }
    }

    /// Gives each of `bridges` one more port, on a new segment that is down.
    pub(super) fn join(&mut self, bridges: &[usize], speed: u32) {
        let mut add_port = |number: &usize| {
            let bridge = &mut self.bridges[*number];
            bridge.segments.push(self.segments.len());
            bridge.settings.ports.push(PortSettings::default());
            (*number, bridge.segments.len() - 1)
        };
        let ends = bridges.iter().map(&mut add_port).collect();
        let link = Link {
            speed,
            is_half_duplex: bridges.len() > 2,
        };
        self.segments.push(Segment {
            ends,
            link,
            is_up: false,
            muted: Vec::new(),
            flaps: 0,
            last_arrival: 0,
        });
    }

    pub(super) fn start(&mut self) {
        (0..self.bridges.len()).for_each(|bridge| self.reconfigure(bridge));
        (0..self.segments.len()).for_each(|segment| self.set_up(segment, true));
    }

    pub(super) fn reconfigure(&mut self, number: usize) {
        let bridge = &mut self.bridges[number];
        bridge.tree.configure(&bridge.settings, address(number));
        self.step(number);
    }

    pub(super) fn set_up(&mut self, segment: usize, is_up: bool) {
        let own = &mut self.segments[segment];
        (own.is_up, own.flaps) = (is_up, own.flaps + 1);
        for end in own.ends.clone() {
            if is_up {
                // Both ends have noticed that the link was down before it is back.
                self.bridges[end.0]
                    .tree
                    .set_link(PortId(end.1 as u16), None, self.now);
                self.step(end.0);
            }
            self.dispatch(end, Arrival::Link);
        }
    }

    fn dispatch(&mut self, to: End, arrival: Arrival) {
        let segment = &mut self.segments[self.bridges[to.0].segments[to.1]];
        segment.last_arrival = segment
            .last_arrival
            .max(self.now + self.random.u64(..=self.longest_delay));
        self.serial += 1;
        self.under_way.insert(
            (segment.last_arrival, self.serial),
            (to, segment.flaps, arrival),
        );
    }

    /// Hands a bridge a frame from a neighbour that the test plays.
    pub(super) fn deliver(&mut self, (bridge, port): End, frame: &[u8]) {
        let bpdu = Bpdu::parse(frame).unwrap();
        self.bridges[bridge]
            .tree
            .on_bpdu(PortId(port as u16), &bpdu, self.now);
        self.step(bridge);
    }

    fn step(&mut self, number: usize) {
        let (bridge, now) = (&mut self.bridges[number], self.now);
        bridge.tree.step(now);
        let mut has_changed = false;
        bridge.tree.report(&mut |action| match action {
            Action::Flush(port) => bridge.flushed.push(port.index()),
            _ => has_changed = true,
        });
        while let Some((port, bpdu)) = self.bridges[number].tree.poll(now) {
            let from = (number, port.index());
            self.sent.push((now, from, bpdu));
            let segment = &self.segments[self.bridges[number].segments[from.1]];
            let carries = segment.is_up && !segment.muted.contains(&from);
            for to in segment
                .ends
                .clone()
                .into_iter()
                .filter(|to| *to != from && carries)
            {
                if self.random.f64() >= self.loss {
                    self.dispatch(to, Arrival::Frame(bpdu.encode(address(number)).into()));
                }
            }
        }
        self.bridges[number].due = self.bridges[number].tree.deadline();
        assert!(self.bridges[number].due > now);
        if has_changed && self.has_loop() {
            self.first_loop.get_or_insert(now);
        }
    }

    pub(super) fn run(&mut self, time: Nanos) {
        let end = self.now + time;
        loop {
            let (due, bridge) = (self.bridges.iter().map(|bridge| bridge.due).zip(0..))
                .min()
                .unwrap();
            let arrival = self
                .under_way
                .first_key_value()
                .map_or(Nanos::MAX, |((time, _), _)| *time);
            self.now = due.min(arrival).min(end);
            if self.now == end {
                return;
            } else if due < arrival {
                self.step(bridge);
                continue;
            }
            let (_, (to, flaps, arrival)) = self.under_way.pop_first().unwrap();
            let segment = &self.segments[self.bridges[to.0].segments[to.1]];
            match arrival {
                _ if flaps != segment.flaps => {}
                Arrival::Frame(frame) => self.deliver(to, &frame),
                Arrival::Link => {
                    let link = segment.is_up.then_some(segment.link);
                    self.bridges[to.0]
                        .tree
                        .set_link(PortId(to.1 as u16), link, self.now);
                    self.step(to.0);
                }
            }
        }
    }

    pub(super) fn id(&self, bridge: usize) -> BridgeId {
        BridgeId::new(self.bridges[bridge].settings.stp.priority, address(bridge))
    }

    pub(super) fn port(&self, (bridge, port): End) -> TreePortStatus {
        let mut status =
            self.bridges[bridge]
                .tree
                .status(&|port| format!("p{}", port.0), |_| false, self.now);
        status.ports.swap_remove(port)
    }

    pub(super) fn role(&self, end: End) -> (Role, PortState) {
        let port = self.port(end);
        (port.role, port.state)
    }

    /// Whether a frame could come back to a bridge or a segment that it has left.
    fn has_loop(&self) -> bool {
        let mut parents: Vec<usize> = (0..self.bridges.len() + self.segments.len()).collect();
        for (number, segment) in self
            .segments
            .iter()
            .enumerate()
            .filter(|(_, segment)| segment.is_up)
        {
            for (bridge, port) in &segment.ends {
                if self.bridges[*bridge].tree.state(PortId(*port as u16))
                    != Some(PortState::Forwarding)
                {
                    continue;
                }
                let [one, other] = [*bridge, self.bridges.len() + number].map(|mut node| {
                    while parents[node] != node {
                        node = parents[node];
                    }
                    node
                });
                if one == other {
                    return true;
                }
                parents[other] = one;
            }
        }
        false
    }
}
