//! One port's life: opening its device, handing the queues to the workers, and taking them back.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::layout::PortEntry;
use crate::engine::WorkerPool;
use crate::frame::{OffloadSet, PortId};
use crate::port::vxlan::{Tunnel, TunnelStatus, VxlanDevice};
use crate::port::{
    Detached, Device, FinishOffloads, OpenError, OpenParams, PeerStatus, PortCounters, PortSpec,
    Queues, Receive, Transmit,
};
use crate::protocol;
use crate::sys::link::Link;

/// The worker that reads the queues of control frames.
const CONTROL_WORKER: usize = 0;

/// Whether a port passes frames, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PortCondition {
    /// The port passes frames.
    Up,
    /// The link is down.
    Down,
    /// The link is up, and spanning tree, a bond or BPDU guard keeps the port from forwarding.
    Blocked,
    /// The device could not be opened again. The switch keeps trying.
    Absent,
}

impl PortCondition {
    pub(crate) fn has_link(self) -> bool {
        matches!(self, PortCondition::Up | PortCondition::Blocked)
    }
}

impl fmt::Display for PortCondition {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            PortCondition::Up => "up",
            PortCondition::Down => "down",
            PortCondition::Blocked => "blocked",
            PortCondition::Absent => "absent",
        })
    }
}

/// One port as it is now. Its serialised form is a row of `guira show ports --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PortStatus {
    /// The port's name.
    pub name: String,
    /// What a built-in port occupies, such as `eth0`, `vni:10` or `vhost:a.sock`. It is empty for a supplied device.
    pub interface: String,
    /// The kind of port, such as `tap`.
    pub driver: String,
    /// How the driver works with this port.
    pub mode: String,
    /// Whether the port passes frames.
    pub state: PortCondition,
    /// The longest payload that the port sends; zero if it has no limit, or is absent.
    pub mtu: u32,
    /// For each receive queue, its worker.
    pub workers: Vec<usize>,
    /// The port's entries in the table, other than static ones.
    pub stations: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) vxlan: Option<TunnelStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) peer: Option<PeerStatus>,
    /// For a member, its bond.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) bond: Option<String>,
    /// What the port has received, sent and lost. A bond has the sum of its members.
    #[serde(flatten)]
    pub counters: PortCounters,
    /// The highest that `counters.tx` has been. That falls when a queue drops a frame after it was counted.
    #[serde(skip)]
    pub(crate) highest_tx: u64,
}

/// What a port's devices have counted, and not its workers.
#[derive(Clone, Copy, Default)]
pub(super) struct DeviceCounts {
    rx_dropped: u64,
    late_losses: u64,
    highest_tx: u64,
}

pub(super) struct Port {
    id: PortId,
    pub(super) device: Box<dyn Device>,
    /// Never `Blocked`, which only the bridge knows.
    pub(super) condition: PortCondition,
    /// The number of the last attempt to open the device. Events from earlier ones are stale.
    pub(super) serial: u64,
    /// Why that attempt failed, if it did.
    pub(super) last_error: Option<OpenError>,
    /// For each receive queue, its worker.
    workers: Vec<usize>,
    counts: DeviceCounts,
}

/// Queues that the workers have handed back. Closing a socket can take tens of milliseconds, so a
/// worker must not drop them.
pub(super) type Returned = (Vec<Box<dyn Receive>>, Vec<Box<dyn Transmit>>);

impl Port {
    pub(super) fn new(id: PortId, device: Box<dyn Device>, counts: DeviceCounts) -> Port {
        Port {
            id,
            device,
            condition: PortCondition::Absent,
            serial: 0,
            last_error: None,
            workers: Vec::new(),
            counts,
        }
    }

    pub(super) fn tunnel(&self) -> Option<Arc<Tunnel>> {
        (&*self.device as &dyn Any)
            .downcast_ref::<VxlanDevice>()?
            .tunnel()
            .cloned()
    }

    /// The link as the protocols see it, if it is up.
    pub(super) fn link(&self) -> Option<protocol::Link> {
        (self.condition == PortCondition::Up).then(|| {
            let stated = self
                .device
                .info()
                .interface
                .and_then(|index| Link::numbered(index).ok()??.speed());
            stated.map_or_else(protocol::Link::default, |(speed, is_half_duplex)| {
                protocol::Link {
                    speed,
                    is_half_duplex,
                }
            })
        })
    }

    pub(super) fn device_counts(&mut self) -> DeviceCounts {
        self.counts.rx_dropped += self.device.take_drops();
        self.counts.late_losses += self.device.take_late_losses();
        self.counts
    }

    /// Completes the workers' counters with the device's.
    pub(super) fn add_drops(&mut self, counters: &mut PortCounters) {
        let counts = self.device_counts();
        counters.rx_dropped = counts.rx_dropped;
        counters.count_late_losses(counts.late_losses);
        self.counts.highest_tx = counts.highest_tx.max(counters.tx);
    }

    /// The status without its counts.
    pub(super) fn status(&self, entry: &PortEntry) -> PortStatus {
        let info = self.device.info();
        PortStatus {
            name: entry.name.clone(),
            interface: entry
                .spec
                .as_ref()
                .map(PortSpec::identity)
                .unwrap_or_default(),
            driver: info.driver,
            mode: info.mode,
            state: self.condition,
            mtu: info.mtu,
            workers: self.workers.clone(),
            stations: 0,
            vxlan: self.tunnel().map(|tunnel| tunnel.status()),
            peer: info.peer,
            bond: None,
            counters: PortCounters::default(),
            highest_tx: self.counts.highest_tx,
        }
    }

    /// Frames can leave by the port from now on.
    pub(super) fn attach_senders(&mut self, pool: &WorkerPool, queues: &mut Queues) {
        let finished = |sender| {
            if queues.takes_offloads {
                sender
            } else {
                Box::new(FinishOffloads::new(sender, OffloadSet::default()))
            }
        };
        let senders = std::mem::take(&mut queues.senders)
            .into_iter()
            .map(finished)
            .collect::<Vec<_>>();
        self.swap_senders(pool, senders.into_iter().map(Some), queues.takes_tails);
    }

    /// Deals the receive queues out. `loads` counts the queues that each worker has.
    pub(super) fn attach_receivers(
        &mut self,
        pool: &WorkerPool,
        queues: Queues,
        loads: &mut [usize],
    ) {
        for receiver in queues.receivers {
            // A port's queues go to different workers, and otherwise to those that have fewest.
            let own = |worker: usize| {
                self.workers
                    .iter()
                    .filter(|taken| **taken == worker)
                    .count()
            };
            let worker = (0..loads.len())
                .min_by_key(|worker| (own(*worker), loads[*worker]))
                .unwrap_or(0);
            loads[worker] += 1;
            self.workers.push(worker);
            self.attach_receiver(pool, worker, receiver);
        }
        // This one brings next to no load.
        if let Some(control) = queues.control {
            self.attach_receiver(pool, CONTROL_WORKER, control);
        }
        self.condition = if queues.link_up {
            PortCondition::Up
        } else {
            PortCondition::Down
        };
    }

    fn attach_receiver(&self, pool: &WorkerPool, worker: usize, receiver: Box<dyn Receive>) {
        pool.call(
            worker,
            (self.id, Some(receiver)),
            |worker, (id, receiver)| {
                if let Some(receiver) = receiver.take() {
                    worker.add_receiver(Some(*id), receiver);
                }
            },
        );
    }

    /// Takes the queues back. Frames for the port then count as lost. The device is still to be closed.
    pub(super) fn detach(&mut self, pool: &WorkerPool, loads: &mut [usize]) -> Returned {
        let mut receivers = Vec::new();
        self.workers.iter().for_each(|worker| loads[*worker] -= 1);
        for worker in std::mem::take(&mut self.workers)
            .into_iter()
            .chain([CONTROL_WORKER])
        {
            let (_, taken) = pool.call(worker, (self.id, None), |worker, (id, taken)| {
                *taken = worker.remove_receiver(Some(*id))
            });
            receivers.extend(taken);
        }
        let senders = self.swap_senders(
            pool,
            std::iter::repeat_with(|| Some(Box::new(Detached) as _)),
            true,
        );
        self.device_counts();
        self.condition = PortCondition::Absent;
        (receivers, senders)
    }

    /// Clears the workers' counters of a detached port, so that another can take its index.
    pub(super) fn vacate(&self, pool: &WorkerPool) {
        self.swap_senders(pool, std::iter::repeat_with(|| None), true);
    }

    /// Gives each worker the next of `senders`, and returns those they had.
    fn swap_senders(
        &self,
        pool: &WorkerPool,
        senders: impl Iterator<Item = Option<Box<dyn Transmit>>>,
        takes_tails: bool,
    ) -> Vec<Box<dyn Transmit>> {
        let swap = |(worker, sender)| {
            pool.call(
                worker,
                (self.id, sender, takes_tails),
                |worker, (id, sender, takes_tails)| worker.swap_sender(*id, sender, *takes_tails),
            )
            .1
        };
        (0..pool.len()).zip(senders).filter_map(swap).collect()
    }
}

/// Opens a device, and checks what it gives.
pub(super) fn open(
    device: &mut dyn Device,
    name: &str,
    params: &OpenParams,
) -> Result<Queues, OpenError> {
    let queues = device.open(params)?;
    let senders = queues.senders.len();
    if senders != params.workers {
        drop(queues);
        device.close();
        return Err(OpenError::new(format!(
            "{name}: its device made {senders} senders for {} workers; it must make one for each",
            params.workers
        )));
    }
    Ok(queues)
}
