//! The benchmark's ports: one receive queue that times the worker's passes, and senders that only count.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::SyncSender;

use super::frames::{self, BYSTANDER, RECEIVER};
use crate::frame::{BATCH, Batch, Frame, Nanos, Offload, PortId};
use crate::lab::traffic::unused_address;
use crate::port::file::Discard;
use crate::port::{
    Device, DeviceInfo, OpenError, OpenParams, PortError, Queues, Receive, RxStatus,
};
use crate::sys::clock;

const INPUT_PORT: PortId = PortId(0);
const BYSTANDER_PORT: PortId = PortId(1);
/// The bystander's wait is watched for this many of its frames after each input.
const WATCHED_FRAMES: u32 = 64;

/// What comes in on the first port.
#[derive(Default)]
pub(super) struct Offers {
    /// The frames, which are offered in turn, one at a time.
    pub(super) frames: Vec<(Vec<u8>, Offload)>,
    /// Whether each gets a source that has never been seen.
    pub(super) from_new_stations: bool,
    /// The time from one to the next, which keeps within the port's allowance of reports.
    pub(super) period: Nanos,
}

/// The effect of one input.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    /// The length of the pass that received it.
    pub(super) cost: Nanos,
    pub(super) longest_wait: Nanos,
}

/// What the probe shares with the thread that gives commands.
#[derive(Default)]
pub(super) struct Watch {
    /// The longest time between two of the bystander's frames since this was last cleared.
    pub(super) longest_wait: AtomicU64,
    /// While this is set, the probe sends whole batches from new stations, to fill the table.
    pub(super) is_filling: AtomicBool,
}

/// On each pass it gives one frame: an input if one is due, and otherwise the bystander's.
pub(super) struct Probe {
    offers: Offers,
    /// Whether the frames are offered again and again, or only once each.
    repeats: bool,
    offered: usize,
    next_due: Nanos,
    bystander: Vec<u8>,
    newcomers: Vec<Vec<u8>>,
    stations: u64,
    /// When the last input was given, until the next pass.
    offered_at: Option<Nanos>,
    last_served: Nanos,
    /// The last input's cost, and how many more of the bystander's frames are watched for it.
    watched: Option<(Nanos, u32)>,
    watch: Arc<Watch>,
    samples: SyncSender<Sample>,
}

impl Probe {
    pub(super) fn new(
        offers: Offers,
        repeats: bool,
        watch: Arc<Watch>,
        samples: SyncSender<Sample>,
    ) -> Probe {
        let bystander = frames::plain(BYSTANDER, RECEIVER);
        Probe {
            offers,
            repeats,
            offered: 0,
            next_due: 0,
            newcomers: vec![bystander.clone(); BATCH],
            bystander,
            stations: 0,
            offered_at: None,
            last_served: 0,
            watched: None,
            watch,
            samples,
        }
    }
}

fn renew_source(frame: &mut [u8], stations: &mut u64) {
    *stations += 1;
    frame[6..12].copy_from_slice(&unused_address(*stations).octets());
}

impl Receive for Probe {
    fn receive<'a>(&'a mut self, _: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        let now = clock::now();
        if self.watch.is_filling.load(Relaxed) {
            for frame in &mut self.newcomers {
                renew_source(frame, &mut self.stations);
                batch.push(Frame::new(frame, now, INPUT_PORT));
            }
            self.last_served = now;
            return Ok(RxStatus::More);
        }
        let has_offer = self.repeats || self.offered < self.offers.frames.len();
        if has_offer && self.watched.is_none() && self.offered_at.is_none() && now >= self.next_due
        {
            let turn = self.offered % self.offers.frames.len();
            let (data, offload) = &mut self.offers.frames[turn];
            if self.offers.from_new_stations {
                renew_source(data, &mut self.stations);
            }
            batch.push(Frame {
                offload: *offload,
                ..Frame::new(data, now, INPUT_PORT)
            });
            (self.offered, self.next_due, self.offered_at) =
                (self.offered + 1, now + self.offers.period, Some(now));
            self.watch.longest_wait.store(0, Relaxed);
            return Ok(RxStatus::More);
        }
        let wait = now - std::mem::replace(&mut self.last_served, now);
        let longest_wait = self.watch.longest_wait.fetch_max(wait, Relaxed).max(wait);
        self.watched = match (self.offered_at.take(), self.watched) {
            (Some(offered_at), _) => Some((now - offered_at, WATCHED_FRAMES)),
            (None, Some((cost, 0))) => {
                // Once there are enough samples, the rest are dropped.
                let _ = self.samples.try_send(Sample { cost, longest_wait });
                None
            }
            (None, watched) => watched.map(|(cost, left)| (cost, left - 1)),
        };
        batch.push(Frame::new(&self.bystander, now, BYSTANDER_PORT));
        Ok(RxStatus::More)
    }
}

/// A port that takes no offloads and discards its frames. The first has the probe.
pub(super) struct ProbeDevice(pub(super) Option<Probe>);

impl Device for ProbeDevice {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let receivers = self.0.take().map(|probe| Box::new(probe) as _);
        let senders = (0..params.workers).map(|_| Box::new(Discard) as _);
        Ok(Queues::new(
            receivers.into_iter().collect(),
            senders.collect(),
        ))
    }

    fn info(&self) -> DeviceInfo {
        DeviceInfo::new("bench")
    }
}
