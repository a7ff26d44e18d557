//! The stations that arrive while the benchmark runs: a steady churn, or one burst.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use crate::bridge::{Edit, Forwarder};
use crate::frame::{Header, Mac, Nanos, PortId, Vlan};
use crate::lab::traffic::{TrafficOptions, unused_address};
use crate::sync::lock;

pub(super) enum Newcomers {
    Churn(Churn),
    Burst(Burst),
}

/// Gives the frame the address of its port's new station with this number.
fn renew_source(frame: &mut [u8], port: PortId, number: u64) {
    frame[6..12].copy_from_slice(&unused_address(number << 10 | u64::from(port.0)).octets());
}

/// One port's part of a burst, in which every frame has a source that has never been seen.
pub(super) struct Burst {
    pub(super) port: PortId,
    pub(super) left: usize,
    /// The frames that all ports have yet to send. The last one stops the switch.
    pub(super) all_left: Arc<AtomicUsize>,
    pub(super) stop: Arc<AtomicBool>,
}

impl Burst {
    pub(super) fn apply(&mut self, buffers: &mut [u8], stride: usize, frames: usize) {
        for frame in buffers.chunks_mut(stride).take(frames) {
            renew_source(frame, self.port, self.left as u64);
            self.left -= 1;
        }
        if self.all_left.fetch_sub(frames, Relaxed) == frames {
            self.stop.store(true, Relaxed);
        }
    }
}

/// Gives some frames a source that has never been seen, and removes the oldest such transient station, so that
/// the table's load holds. The removal is done on the worker's time.
pub(super) struct Churn {
    /// The frames from one new station to the next, and those still to go before the next.
    spacing: f64,
    ahead: f64,
    port: PortId,
    arrived: u64,
    staying: std::collections::VecDeque<(Vlan, Mac)>,
    most_staying: usize,
    remover: Option<Forwarder>,
    /// The switch is built after its ports, so the remover is taken from here at the first batch.
    spare_forwarders: Arc<Mutex<Vec<Forwarder>>>,
}

impl Churn {
    pub(super) fn transients_a_port(traffic: &TrafficOptions) -> usize {
        if traffic.churn > 0.0 {
            (traffic.hosts / 128 / traffic.sides).max(256) as usize
        } else {
            0
        }
    }

    pub(super) fn new(
        traffic: &TrafficOptions,
        port: PortId,
        spare_forwarders: Arc<Mutex<Vec<Forwarder>>>,
    ) -> Churn {
        let most_staying = Churn::transients_a_port(traffic);
        let staying = std::collections::VecDeque::with_capacity(2 * most_staying);
        Churn {
            spacing: 1.0 / traffic.churn,
            ahead: 0.0,
            port,
            arrived: 0,
            staying,
            most_staying,
            remover: None,
            spare_forwarders,
        }
    }

    pub(super) fn apply(&mut self, buffers: &mut [u8], stride: usize, frames: usize, now: Nanos) {
        if self.remover.is_none() {
            self.remover = lock(&self.spare_forwarders).pop();
        }
        while self.staying.len() > self.most_staying
            && let Some(remover) = &mut self.remover
            && let Some(&(vlan, address)) = self.staying.front()
            && remover.edit(Edit::Remove(vlan, address), now).is_some()
        {
            self.staying.pop_front();
        }
        while self.ahead < frames as f64 {
            let frame = &mut buffers[self.ahead as usize * stride..];
            renew_source(frame, self.port, self.arrived);
            self.staying
                .extend(Header::parse(frame).map(|header| (header.vlan, header.source)));
            (self.arrived, self.ahead) = (self.arrived + 1, self.ahead + self.spacing);
        }
        self.ahead -= frames as f64;
    }
}
