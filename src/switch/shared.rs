//! What all of a switch's services share, and reading it.
//!
//! Readers take a snapshot of the ports. So statistics, listings and EVPN never wait for a change to
//! the ports as a whole, and at most for one port that is being opened or closed.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::error::{Error, Result};
use super::layout::{Layout, PortEntry};
use super::port::{Port, PortCondition, PortStatus};
use crate::bridge::{Bridge, Edit, MdbCursor, Membership, PortState};
use crate::counters::Count;
use crate::cuckoo::InsertError;
use crate::engine::{ObserverSlot, ProtocolRunner, WorkerPool};
use crate::frame::{Nanos, PortId};
use crate::history::HistoryHandle;
use crate::port::vxlan::Tunnel;
use crate::protocol::{BondStatus, TreeStatus};
use crate::sync::lock;
use crate::sys::{Waker, clock};
use crate::telemetry::groups::Groups;
use crate::telemetry::sflow::{CounterSample, SampleCounts};
use crate::telemetry::{EventHub, Run, SflowCounts, Stats, Summary};

/// How long a new entry waits for room in a full queue.
const QUEUE_PATIENCE: Duration = Duration::from_secs(2);
/// The worker that makes every edit, so that edits happen in the order in which they are sent.
pub(super) const EDITOR: usize = 0;

pub(super) struct Shared {
    pub(super) bridge: Arc<Bridge>,
    pub(super) workers: WorkerPool,
    pub(super) worker_cores: Vec<usize>,
    pub(super) protocols: Arc<ProtocolRunner>,
    /// Wakes the thread that gets the table its memory.
    pub(super) table_waker: Arc<Waker>,
    pub(super) events: Arc<EventHub>,
    pub(super) history: Option<Arc<HistoryHandle>>,
    pub(super) samples: Arc<SampleCounts>,
    /// Only the manager replaces this.
    pub(super) snapshot: ArcSwap<Snapshot>,
    pub(super) started: OnceLock<Instant>,
    pub(super) ended: OnceLock<Instant>,
    /// Set some time after `ended`, once the history has its last events.
    pub(super) has_stopped: AtomicBool,
}

/// The ports as they were after some change.
pub(super) struct Snapshot {
    pub(super) layout: Layout,
    /// Parallel to `layout.ports`.
    pub(super) ports: Vec<Option<Arc<Mutex<Port>>>>,
    /// By port index. A removed port keeps its name here, for the events that are still on their way.
    pub(super) last_names: Vec<Arc<str>>,
}

impl Snapshot {
    pub(super) fn port(&self, id: PortId) -> Option<MutexGuard<'_, Port>> {
        self.ports.get(id.index())?.as_deref().map(lock)
    }

    /// Locks each port in turn.
    pub(super) fn each_port(
        &self,
    ) -> impl Iterator<Item = (PortId, &PortEntry, MutexGuard<'_, Port>)> {
        self.layout
            .entries()
            .filter_map(|(id, entry)| Some((id, entry, self.port(id)?)))
    }

    pub(super) fn name(&self, id: PortId) -> Arc<str> {
        self.last_names.get(id.index()).cloned().unwrap_or_default()
    }

    /// The tunnel of a VXLAN port that is open.
    pub(super) fn tunnel(&self, id: PortId) -> Option<Arc<Tunnel>> {
        self.layout.port(id)?.spec.as_ref()?.vxlan()?;
        self.port(id)?.tunnel()
    }
}

impl Shared {
    pub(super) fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// The workers' counts, with the devices' drops. A bond's include its members'.
    fn stats(&self, snapshot: &Snapshot) -> Stats {
        let mut stats = self
            .workers
            .call_all(Stats::new(), |worker, stats| worker.add_to(stats));
        let bond_of = |id| snapshot.layout.settings.bond_of(id);
        let (members, others): (Vec<_>, _) = snapshot
            .layout
            .entries()
            .map(|(id, _)| id)
            .partition(|id| bond_of(*id).is_some());
        for id in members.into_iter().chain(others) {
            if let Some(mut port) = snapshot.port(id) {
                port.add_drops(&mut stats.ports[id.index()]);
            }
            if let Some(bond) = bond_of(id) {
                let member = stats.ports[id.index()];
                stats.ports[bond.index()].add(&member);
            }
        }
        stats
    }

    pub(super) fn summary(&self) -> Summary {
        let snapshot = self.snapshot();
        let stats = self.stats(&snapshot);
        let end = self.ended.get().copied().unwrap_or_else(Instant::now);
        // A summary lists each frame under one port, so it leaves members out.
        let mut port_names = snapshot.layout.names();
        for (name, port) in port_names.iter_mut().zip(&snapshot.layout.settings.ports) {
            if port.member_of.is_some() {
                name.clear();
            }
        }
        let run = Run {
            bridge: &self.bridge,
            port_names: &port_names,
            mask_bits: snapshot.layout.settings.multicast.mask_bits,
            workers: self.workers.len(),
            elapsed: self
                .started
                .get()
                .map_or(Duration::ZERO, |start| end - *start),
        };
        let mut summary = Summary::new(&run, &stats);
        summary.history = self.history.as_ref().map(|history| history.counts());
        summary.sflow = snapshot
            .layout
            .sflow
            .collector
            .as_ref()
            .map(|_| SflowCounts {
                samples: self.samples.taken.load(Relaxed),
                lost: self.samples.lost.load(Relaxed),
            });
        summary
    }

    pub(super) fn counter_samples(&self) -> Vec<CounterSample> {
        let snapshot = self.snapshot();
        let stats = self.stats(&snapshot);
        let sample =
            |(id, entry, port): (PortId, &PortEntry, MutexGuard<'_, Port>)| CounterSample {
                port: id,
                name: entry.name.clone(),
                link: port.link().map(|link| (link.speed, link.is_half_duplex)),
                counters: stats.ports[id.index()],
            };
        snapshot.each_port().map(sample).collect()
    }

    pub(super) fn statuses(&self) -> Vec<PortStatus> {
        let snapshot = self.snapshot();
        let (stats, settings) = (self.stats(&snapshot), &snapshot.layout.settings);
        let status = |(id, entry, port): (PortId, _, MutexGuard<'_, Port>)| {
            let mut status = port.status(entry);
            status.counters = stats.ports[id.index()];
            status.stations = self.bridge.fdb.stations_on(id);
            status.bond = settings
                .bond_of(id)
                .map(|bond| snapshot.name(bond).to_string());
            if settings.ports[id.index()].bond.is_some() && !self.bridge.bonds.is_up(id) {
                status.state = PortCondition::Down;
            }
            if status.state == PortCondition::Up
                && self.bridge.ports.get(id) != PortState::Forwarding
            {
                status.state = PortCondition::Blocked;
            }
            status
        };
        snapshot.each_port().map(status).collect()
    }

    pub(super) fn tree(&self) -> TreeStatus {
        let snapshot = self.snapshot();
        self.protocols
            .tree_status(&|id| snapshot.name(id).to_string())
    }

    pub(super) fn bonds(&self) -> Vec<BondStatus> {
        let snapshot = self.snapshot();
        self.protocols
            .bond_statuses(&|id| snapshot.name(id).to_string())
    }

    /// Takes the observers that `which` picks off all workers, and drops them here.
    pub(super) fn remove_observers(
        &self,
        which: impl Fn(&ObserverSlot) -> bool + Copy + Send + 'static,
    ) {
        for worker in 0..self.workers.len() {
            let take = || {
                self.workers
                    .call(worker, (which, None), |worker, (which, taken)| {
                        *taken = worker.remove_observer(*which)
                    })
            };
            while take().1.is_some() {}
        }
    }

    pub(super) fn groups(&self, now: Nanos) -> Groups {
        let snapshot = self.snapshot();
        let counters = self
            .workers
            .call_all(Stats::new(), |worker, stats| worker.add_to(stats))
            .bridge;
        let layout = &snapshot.layout;
        Groups::new(
            self.memberships(),
            &layout.settings,
            &layout.names(),
            &counters,
            now,
        )
    }
}

/// A worker does all of these, a slice between two batches. A service thread could be descheduled
/// while it held a table's writer, and that would stop learning or snooping.
impl Shared {
    /// Returns the number of entries changed.
    pub(super) fn edit(&self, edit: Edit) -> Result<u64> {
        let start = Instant::now();
        loop {
            let (_, progress) =
                self.workers
                    .call(EDITOR, (edit, None), |worker, (edit, progress)| {
                        *progress = worker.forwarder().edit(*edit, clock::now());
                    });
            match progress {
                Some(Ok(changed)) => return Ok(changed),
                Some(Err(error))
                    if error != InsertError::QueueFull || start.elapsed() > QUEUE_PATIENCE =>
                {
                    return Err(Error::new(format!(
                        "{error}; flush some entries, or start with more {}",
                        self.snapshot().layout.settings.slots_key()
                    )));
                }
                _ => {}
            }
        }
    }

    /// For the edits that add no entry, and so cannot fail.
    pub(super) fn edit_infallibly(&self, edit: Edit) -> u64 {
        self.edit(edit).unwrap_or(0)
    }

    fn memberships(&self) -> Vec<Membership> {
        let mut pass = (MdbCursor::default(), Vec::new(), false);
        while !pass.2 {
            pass.1.reserve(MdbCursor::SLICE);
            pass = self
                .workers
                .call(EDITOR, pass, |worker, (cursor, found, is_done)| {
                    *is_done = worker.forwarder().bridge().mdb.retain(cursor, |member| {
                        found.push(member);
                        true
                    });
                });
        }
        pass.1
    }

    /// Ends the memberships that `keep` refuses.
    pub(super) fn retain_memberships(&self, keep: impl Fn(Membership) -> bool + Send + 'static) {
        let mut pass = (MdbCursor::default(), keep, false);
        while !pass.2 {
            pass = self
                .workers
                .call(EDITOR, pass, |worker, (cursor, keep, is_done)| {
                    *is_done = worker.forwarder().bridge().mdb.retain(cursor, &*keep);
                });
        }
    }
}
