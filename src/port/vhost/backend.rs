//! One connection's state, and what each request does to it.
//!
//! Whatever a request changes, the rings that it concerns are taken from the workers and made again.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::features::Features;
use super::memory::GuestMemory;
use super::message::{self, *};
use super::packed::{Packed, WRAP};
use super::ring::{Addresses, WRITE};
use super::split::Split;
use super::virtqueue::{Layout, Virtqueue};
use crate::port::peer::{End, MOST_QUEUES, RxQueue, Session};
use crate::sys::eventfd::Eventfd;

/// Several queues, replies on request, the MTU, and resetting the device.
const PROTOCOL_FEATURES: u64 = 1 | REPLY_ACK | 1 << 4 | 1 << 13;
const REPLY_ACK: u64 = 1 << 3;
const LARGEST_RING: u32 = 32_768;
/// In the payload of a request that can carry an event descriptor: there is none.
const NO_DESCRIPTOR: u64 = 1 << 8;
const CHECK_PERIOD: Duration = Duration::from_secs(1);

type Queues = Session<Virtqueue, Virtqueue>;

/// What the front end has said of one ring. The guest receives on the even ones.
#[derive(Default)]
struct Vring {
    size: Option<u16>,
    addresses: Option<Addresses>,
    base: u32,
    kick: Option<Arc<Eventfd>>,
    call: Option<Arc<Eventfd>>,
    is_started: bool,
    is_enabled: bool,
    /// Where the ring stood when it was last made or withdrawn, while that still holds.
    position: Option<u16>,
    /// Where it stood when it was stopped, unless the front end has given another base since.
    stopped_at: Option<u16>,
    is_running: bool,
}

pub(super) struct Backend {
    /// The features, and when they were set.
    features: Option<(Features, Instant)>,
    protocol_features: u64,
    memory: Option<Arc<GuestMemory>>,
    vrings: Vec<Vring>,
    /// Whether it is known, or has been said, whether the guest's memory is shared.
    is_memory_checked: bool,
}

fn ring_index(index: impl Into<u64>) -> Result<usize, End> {
    let index = index.into() as usize;
    (index < 2 * MOST_QUEUES)
        .then_some(index)
        .ok_or_else(|| End::fault(format!("it has over {MOST_QUEUES} queue pairs")))
}

/// The ring's index and the event descriptor, if any, of a request that carries one.
fn event_of(message: &mut Message) -> Result<(usize, Option<Arc<Eventfd>>), End> {
    let payload = message.u64(0)?;
    let take = || {
        message
            .descriptors
            .pop()
            .and_then(Eventfd::from_peer)
            .map(Arc::new)
            .ok_or_else(|| End::fault("it sent something other than an eventfd for a ring"))
    };
    Ok((
        ring_index(payload as u8)?,
        (payload & NO_DESCRIPTOR == 0).then(take).transpose()?,
    ))
}

impl Backend {
    pub(super) fn new() -> Backend {
        Backend {
            features: None,
            protocol_features: 0,
            memory: None,
            vrings: std::iter::repeat_with(Vring::default)
                .take(2 * MOST_QUEUES)
                .collect(),
            is_memory_checked: false,
        }
    }

    pub(super) fn handle(
        &mut self,
        mut message: Message,
        connection: BorrowedFd<'_>,
        queues: &mut Queues,
    ) -> Result<(), End> {
        let answer = self.perform(&mut message, queues);
        let wants_ack = message.needs_reply && self.protocol_features & REPLY_ACK != 0;
        let replied = match answer {
            Ok(Some(payload)) => message::reply(connection, message.request, payload),
            _ if wants_ack => message::reply(connection, message.request, answer.is_err().into()),
            _ => Ok(()),
        };
        answer.and(replied)?;
        queues.set_link(self.mode());
        Ok(())
    }

    /// Returns the payload of the reply, for a request that always has one.
    fn perform(&mut self, message: &mut Message, queues: &mut Queues) -> Result<Option<u64>, End> {
        match message.request {
            GET_FEATURES => return Ok(Some(Features::offered())),
            GET_PROTOCOL_FEATURES => return Ok(Some(PROTOCOL_FEATURES)),
            GET_QUEUE_NUM => return Ok(Some(MOST_QUEUES as u64)),
            GET_VRING_BASE => return self.stop(ring_index(message.u32(0)?)?, queues).map(Some),
            SET_OWNER | SET_VRING_ERR => {}
            SET_PROTOCOL_FEATURES => match message.u64(0)? {
                bits if bits & !PROTOCOL_FEATURES == 0 => self.protocol_features = bits,
                bits => {
                    return Err(End::fault(format!(
                        "it set protocol features that were not offered ({bits:#x})"
                    )));
                }
            },
            SET_FEATURES => self.set_features(
                Features::negotiated(message.u64(0)?).map_err(End::Fault)?,
                queues,
            )?,
            SET_MEM_TABLE => {
                self.memory = Some(Arc::new(GuestMemory::map(message, queues.alarm())?));
                self.change_all(queues, |_| {})?;
            }
            // The rings themselves are the driver's to reset.
            RESET_OWNER | RESET_DEVICE => {
                self.change_all(queues, |vring| *vring = Vring::default())?
            }
            NET_SET_MTU => match message.u64(0)? {
                mtu @ 68..=65_535 => queues.set_mtu(mtu as u32),
                mtu => {
                    return Err(End::fault(format!(
                        "its MTU of {mtu} is not from 68 to 65535"
                    )));
                }
            },
            SET_VRING_NUM => {
                let size = Some(message.u32(4)?).filter(|size| (1..=LARGEST_RING).contains(size));
                let size = size.ok_or_else(|| {
                    End::fault(format!("a ring's size is not from 1 to {LARGEST_RING}"))
                })?;
                self.change(ring_index(message.u32(0)?)?, queues, |vring| {
                    (vring.size, vring.position) = (Some(size as u16), None)
                })?;
            }
            SET_VRING_ADDR => {
                let addresses = Addresses {
                    descriptors: message.u64(8)?,
                    device: message.u64(16)?,
                    driver: message.u64(24)?,
                };
                self.change(ring_index(message.u32(0)?)?, queues, |vring| {
                    (vring.addresses, vring.position) = (Some(addresses), None)
                })?;
            }
            // After a crash the front end does not know the position. So it is believed only if this
            // connection gave it, and otherwise the ring shows its own.
            SET_VRING_BASE => {
                let (vring, base) = (
                    &mut self.vrings[ring_index(message.u32(0)?)?],
                    message.u32(4)?,
                );
                (vring.base, vring.stopped_at) =
                    (base, vring.stopped_at.filter(|at| *at == base as u16));
            }
            SET_VRING_ENABLE => {
                let is_enabled = message.u32(4)? != 0;
                self.change(ring_index(message.u32(0)?)?, queues, |vring| {
                    vring.is_enabled = is_enabled
                })?;
            }
            SET_VRING_KICK => {
                let (index, kick) = event_of(message)?;
                self.change(index, queues, |vring| {
                    (vring.kick, vring.is_started) = (kick, true)
                })?;
            }
            SET_VRING_CALL => {
                let (index, call) = event_of(message)?;
                self.change(index, queues, |vring| vring.call = call)?;
            }
            request => {
                return Err(End::fault(format!(
                    "it made request {request}, which was not offered"
                )));
            }
        }
        Ok(None)
    }

    /// QEMU sets the same features again for each queue pair, while the earlier ones run.
    fn set_features(&mut self, features: Features, queues: &mut Queues) -> Result<(), End> {
        if self
            .features
            .replace((features, Instant::now()))
            .is_some_and(|(old, _)| old == features)
        {
            return Ok(());
        }
        queues.set_offloads(features.offloads()[1]);
        self.change_all(queues, |vring| vring.position = None)
    }

    /// Stops a ring, and returns the reply that says where.
    fn stop(&mut self, index: usize, queues: &mut Queues) -> Result<u64, End> {
        // A packed ring has a position for each direction, and here they are the same.
        let halves = if self
            .features
            .is_some_and(|(features, _)| features.is_packed())
        {
            0x1_0001
        } else {
            1
        };
        self.change(index, queues, |vring| {
            vring.stopped_at = vring.position.take().or(vring.stopped_at);
            vring.base = vring
                .stopped_at
                .map_or(vring.base, |position| u32::from(position) * halves);
            (vring.is_started, vring.kick) = (false, None);
        })?;
        Ok(u64::from(self.vrings[index].base) << 32 | index as u64)
    }

    fn change_all(&mut self, queues: &mut Queues, change: impl Fn(&mut Vring)) -> Result<(), End> {
        (0..self.vrings.len()).try_for_each(|index| self.change(index, queues, &change))
    }

    /// Withdraws a ring, changes it, and installs it again if it can run. Frames for it wait meanwhile.
    fn change(
        &mut self,
        index: usize,
        queues: &mut Queues,
        change: impl FnOnce(&mut Vring),
    ) -> Result<(), End> {
        let (pair, to_guest, vring) = (index / 2, index.is_multiple_of(2), &mut self.vrings[index]);
        if let Some(queue) = if to_guest {
            queues.withdraw_tx(pair)
        } else {
            queues.withdraw_rx(pair)
        } {
            vring.position = Some(queue.position());
        }
        change(vring);
        vring.is_running = false;
        if let (Some((features, _)), Some(memory), Some(size), Some(at), true) = (
            self.features,
            &self.memory,
            vring.size,
            vring.addresses,
            vring.is_started,
        ) {
            let stopped_at = vring.stopped_at.take().filter(|at| at & !WRAP < size);
            let layout = if features.is_packed() {
                Packed::new(
                    memory,
                    at,
                    size,
                    features,
                    if to_guest { WRITE } else { 0 },
                    vring.position.or(stopped_at),
                )
                .map(Layout::Packed)
            } else {
                Split::new(memory, at, size, features).map(Layout::Split)
            };
            let layout = layout.ok_or_else(|| End::fault(format!("ring {index} has a wrong size, is misaligned, or lies outside the memory that it shared")))?;
            vring.is_running = vring.is_enabled || features.rings_start_enabled();
            let (offloads, events) = (
                features.offloads()[usize::from(to_guest)],
                [vring.kick.clone(), vring.call.clone()],
            );
            let mut queue = Virtqueue::new(
                layout,
                memory.clone(),
                features,
                offloads,
                events,
                vring.is_running,
            );
            vring.position = Some(queue.position());
            if !to_guest {
                queues.install_rx(pair, queue)?;
            } else if vring.is_running {
                // Nothing waits for the guest's receive buffers.
                queue.want_signals(false);
                queues.install_tx(pair, queue);
            }
            // The last back end may have died before it signalled.
            vring.call.iter().for_each(|call| call.signal());
        }
        if to_guest && !vring.is_running {
            queues.disable_tx(pair);
        }
        Ok(())
    }

    /// `None` while no ring runs.
    fn mode(&self) -> Option<String> {
        let (features, _) = self.features?;
        let pairs = self
            .vrings
            .chunks(2)
            .filter(|pair| pair.iter().any(|vring| vring.is_running))
            .count();
        let layout = if features.is_packed() {
            "packed"
        } else {
            "split"
        };
        let offloads = if features.offloads().iter().all(|set| set.is_empty()) {
            ""
        } else {
            ", offloads"
        };
        (pairs > 0).then(|| {
            format!(
                "{layout}, {pairs} {}{offloads}",
                if pairs == 1 { "queue" } else { "queues" }
            )
        })
    }

    /// How long it is until [`Backend::check_memory_is_shared`] is due.
    pub(super) fn next_check(&self) -> Duration {
        if self.features.is_none() || self.is_memory_checked {
            Duration::MAX
        } else {
            CHECK_PERIOD
        }
    }

    /// With private memory QEMU sends no table at all, or a file that never shows what the guest writes.
    pub(super) fn check_memory_is_shared(&mut self, queues: &mut Queues) {
        if self.is_memory_checked
            || self
                .features
                .is_none_or(|(_, since)| since.elapsed() < CHECK_PERIOD)
        {
            return;
        }
        // QEMU starts each counter at one. These are read first, since a guest writes before it signals.
        let has_signalled = self
            .vrings
            .iter()
            .any(|vring| vring.kick.as_ref().and_then(|kick| kick.count()) > Some(1));
        let first_buffer = |vring: &Vring| {
            self.memory
                .as_ref()?
                .words::<AtomicU64>(vring.addresses?.descriptors, 2)
        };
        let is_shared = self
            .vrings
            .iter()
            .filter_map(first_buffer)
            .any(|words| words.iter().any(|word| word.load(Ordering::Relaxed) != 0));
        self.is_memory_checked = is_shared || has_signalled || self.memory.is_none();
        if self.is_memory_checked && !is_shared {
            let fix = "give QEMU `-object memory-backend-memfd,id=m,size=…,share=on -machine memory-backend=m`";
            queues.warn(
                "private_memory",
                format!("the guest's memory is not shared, so no frame can pass; {fix}"),
            );
        }
    }
}
