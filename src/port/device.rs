//! What stands behind a port: something that can be opened, and that reports on its link.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::queues::{Receive, Transmit};
use crate::frame::PortId;

/// A driver's side of one port. No worker calls it, so its methods may block and allocate.
/// Neither it nor its queues may call the switch's [`Handle`](crate::switch::Handle), which may be waiting for them.
///
/// The switch opens a device when its port is added. After [`DeviceEvent::QueuesChanged`] it drops
/// the queues, closes the device and opens it again; if that fails, the port is `absent`, and is tried
/// again each second.
pub trait Device: Any + Send {
    /// Finds out, without disturbing anything, whether [`Device::open`] is bound to fail. A change to
    /// several ports checks them all before it opens any.
    fn check(&mut self) -> Result<(), OpenError> {
        Ok(())
    }

    /// Makes the queues, with one sender for each of [`OpenParams::workers`].
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError>;

    /// Undoes [`Device::open`]. The queues have been dropped by then.
    fn close(&mut self) {}

    /// How the port is listed.
    fn info(&self) -> DeviceInfo;

    /// The number of frames that arrived and could not be received, since the last call.
    fn take_drops(&mut self) -> u64 {
        0
    }

    /// The number of frames that the senders counted as sent and that were dropped afterwards, since the last call.
    fn take_late_losses(&mut self) -> u64 {
        0
    }

    /// Warnings for the log, each with a word for its kind. The switch asks a few times a second, and
    /// logs each kind at most once a minute.
    fn take_warnings(&mut self) -> Vec<(&'static str, String)> {
        Vec::new()
    }
}

/// What a device is told when it is opened.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenParams {
    /// The ingress of the frames that the device receives.
    pub port: PortId,
    /// The number of workers. The switch deals the receive queues out to them.
    pub workers: usize,
    /// Where the device reports, until it is opened again.
    pub events: EventSender,
    /// Whether the workers never sleep.
    pub(crate) busy_poll: bool,
    /// Whether spanning tree or a bond depends on the link and its control frames.
    pub(crate) has_link_protocol: bool,
    /// Whether the frames are a capture's, which can wait while the link's queue is full.
    pub(crate) waits_for_room: bool,
}

/// The queues of a device that has just been opened.
pub struct Queues {
    /// Whether the link is up now. Later changes are [events](DeviceEvent).
    pub link_up: bool,
    /// Anything that the operator should know about the port.
    pub warnings: Vec<String>,
    pub(crate) receivers: Vec<Box<dyn Receive>>,
    /// A queue for BPDUs and LACPDUs alone, so that they are not lost with data.
    pub(crate) control: Option<Box<dyn Receive>>,
    pub(crate) senders: Vec<Box<dyn Transmit>>,
    /// Whether the senders deal with partial checksums and unsegmented frames themselves.
    pub(crate) takes_offloads: bool,
    /// Whether they take frames that are partly in shared memory. Such senders take offloads too.
    pub(crate) takes_tails: bool,
}

impl Queues {
    /// Any number of receive queues and one sender for each worker, with the link up. The switch
    /// finishes checksums and cuts segments before a frame reaches these senders.
    pub fn new(receivers: Vec<Box<dyn Receive>>, senders: Vec<Box<dyn Transmit>>) -> Queues {
        Queues {
            link_up: true,
            warnings: Vec::new(),
            receivers,
            control: None,
            senders,
            takes_offloads: false,
            takes_tails: false,
        }
    }

    /// Like [`Queues::new`], for senders that get frames with their offloads undone.
    pub(crate) fn with_offloads(
        receivers: Vec<Box<dyn Receive>>,
        senders: Vec<Box<dyn Transmit>>,
    ) -> Queues {
        Queues {
            takes_offloads: true,
            ..Queues::new(receivers, senders)
        }
    }
}

impl fmt::Debug for Queues {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Queues")
            .field("receivers", &self.receivers.len())
            .field("senders", &self.senders.len())
            .field("link_up", &self.link_up)
            .finish_non_exhaustive()
    }
}

/// How a port is listed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// The kind of port, such as `tap`.
    pub driver: String,
    /// How the driver works with this port, such as `zero-copy`.
    pub mode: String,
    /// The longest payload that the port sends; zero if it has no limit, or is closed.
    pub mtu: u32,
    pub(crate) peer: Option<PeerStatus>,
    /// The index of the kernel's interface, from the device's check on. An interface can have many names.
    pub(crate) interface: Option<u32>,
}

/// What a port has seen of its peers, since it was opened.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct PeerStatus {
    pub(crate) connections: u64,
    /// The connections that were closed for something that the peer did.
    pub(crate) faults: u64,
    pub(crate) last_fault: Option<String>,
}

impl DeviceInfo {
    /// A driver's name, with no mode and no MTU.
    pub fn new(driver: impl Into<String>) -> DeviceInfo {
        DeviceInfo {
            driver: driver.into(),
            mode: String::new(),
            mtu: 0,
            peer: None,
            interface: None,
        }
    }
}

/// A change that a device has noticed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceEvent {
    /// The link has come up.
    LinkUp,
    /// The link has gone down, so the switch forgets the port's stations and groups.
    LinkDown,
    /// The queues are no longer the right ones, or a closed device can now be opened.
    QueuesChanged,
}

/// Carries a device's events to its switch.
#[derive(Clone)]
pub struct EventSender(Arc<dyn Fn(DeviceEvent) + Send + Sync>);

impl EventSender {
    pub(crate) fn new(deliver: impl Fn(DeviceEvent) + Send + Sync + 'static) -> EventSender {
        EventSender(Arc::new(deliver))
    }

    /// Any thread may call this. It does not wait for the switch to act.
    pub fn send(&self, event: DeviceEvent) {
        self.0(event);
    }
}

impl fmt::Debug for EventSender {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("EventSender").finish_non_exhaustive()
    }
}

/// Why a device cannot be opened.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct OpenError {
    message: String,
    /// Whether the device will send [`DeviceEvent::QueuesChanged`] when another try is worthwhile.
    pub(crate) will_signal: bool,
}

impl OpenError {
    /// `message` is shown as it is, so it should name the port, the cause and the fix.
    pub fn new(message: impl fmt::Display) -> OpenError {
        OpenError {
            message: message.to_string(),
            will_signal: false,
        }
    }
}
