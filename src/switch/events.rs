//! The switch's events, as a program reads them.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::handle::Handle;
use crate::bridge::{self, Change, ChangeKind, Notice};
use crate::frame::Mac;
use crate::telemetry::{Interest, Subscription};

/// Workers wake nobody for an event, so a reader looks this often.
const POLL_PERIOD: Duration = Duration::from_millis(5);
const EVENTS_AT_ONCE: usize = 1024;

/// Something that has happened in a switch. Ports are given by name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants say what their fields are")]
pub enum Event {
    /// A station that the table lacked has been learned on `port`.
    Learned {
        address: Mac,
        vlan: u16,
        port: Arc<str>,
    },
    /// A station has moved to `port`.
    Moved {
        address: Mac,
        vlan: u16,
        port: Arc<str>,
    },
    /// A station on `port` has been silent for the ageing time.
    Aged {
        address: Mac,
        vlan: u16,
        port: Arc<str>,
    },
    /// A station on `port` has been removed by an edit, a reload or a lost link.
    Flushed {
        address: Mac,
        vlan: u16,
        port: Arc<str>,
    },
    /// The port's link has come up.
    LinkUp { port: Arc<str> },
    /// The port's link has gone down.
    LinkDown { port: Arc<str> },
    /// BPDU guard has blocked the port.
    Blocked { port: Arc<str> },
    /// This many events came faster than they were read, and are lost.
    Missed(u64),
}

/// One reader's events. It can fall behind by 65,536 before it misses any, and never slows the switch.
pub struct Events {
    subscription: Subscription,
    ready: VecDeque<Event>,
}

fn describe(event: bridge::Event, port: Arc<str>) -> Option<Event> {
    Some(match event {
        bridge::Event::Station(Change {
            address,
            vlan,
            kind,
            ..
        }) => {
            let vlan = vlan.id();
            match kind {
                ChangeKind::Learned => Event::Learned {
                    address,
                    vlan,
                    port,
                },
                ChangeKind::Moved => Event::Moved {
                    address,
                    vlan,
                    port,
                },
                ChangeKind::Aged => Event::Aged {
                    address,
                    vlan,
                    port,
                },
                ChangeKind::Flushed => Event::Flushed {
                    address,
                    vlan,
                    port,
                },
            }
        }
        bridge::Event::Link { up: true, .. } => Event::LinkUp { port },
        bridge::Event::Link { up: false, .. } => Event::LinkDown { port },
        bridge::Event::Notice(Notice::Blocked(_)) => Event::Blocked { port },
        bridge::Event::Notice(_) | bridge::Event::Binding(_) | bridge::Event::StaticEntry(..) => {
            return None;
        }
    })
}

impl Handle {
    /// Subscribes to the events from now on.
    pub fn events(&self) -> Events {
        Events {
            subscription: self.shared.events.subscribe(Interest::Everything),
            ready: VecDeque::new(),
        }
    }
}

impl Events {
    /// The next event, if one comes in time.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Option<Event> {
        let start = Instant::now();
        while self.ready.is_empty() {
            let (events, lost) = self.subscription.take_located(EVENTS_AT_ONCE);
            if events.is_empty() && lost == 0 {
                std::thread::sleep(timeout.checked_sub(start.elapsed())?.min(POLL_PERIOD));
            }
            self.ready.extend((lost > 0).then_some(Event::Missed(lost)));
            self.ready
                .extend(events.into_iter().filter_map(|(event, location)| {
                    describe(event, location.port.unwrap_or_default())
                }));
        }
        self.ready.pop_front()
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Events").finish_non_exhaustive()
    }
}
