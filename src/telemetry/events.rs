//! Dealing the bridge's one stream of events out to its readers.
//!
//! There is no thread here: whichever reader asks moves the waiting events into every reader's inbox.
//! A reader that falls behind loses only its own, and is told how many.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use crate::bridge::{Event, Events};
use crate::frame::{PortId, Vlan, VtepTable};
use crate::sync::lock;

/// The events that one reader can be behind by.
const INBOX_SIZE: usize = 1 << 16;

/// What a reader wants of the stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Interest {
    Notices,
    /// Changes to the forwarding table.
    Stations,
    /// Changes to the neighbour table.
    Bindings,
    /// Changes to either.
    Tables,
    /// The same, and workers wait rather than lose one. Only a replay can afford that.
    WholeTables,
    Everything,
}

impl Interest {
    fn includes(self, event: &Event) -> bool {
        match self {
            Interest::Notices => matches!(event, Event::Notice(_)),
            Interest::Stations => event.station().is_some(),
            Interest::Bindings => matches!(event, Event::Binding(_)),
            Interest::Tables | Interest::WholeTables => {
                Interest::Stations.includes(event) || Interest::Bindings.includes(event)
            }
            Interest::Everything => true,
        }
    }
}

/// What the numbers in an event stood for when it happened.
pub(crate) struct Location {
    /// Only under [`Interest::Everything`].
    pub(crate) port: Option<Arc<str>>,
    pub(crate) endpoint: Option<IpAddr>,
}

struct Inbox {
    interest: Interest,
    events: VecDeque<(Event, Location)>,
    lost: u64,
}

#[derive(Default)]
struct Readers {
    /// By subscription; `None` where that has been dropped.
    inboxes: Vec<Option<Inbox>>,
    port_names: Vec<Arc<str>>,
    /// By port index, the endpoints that the configuration lists.
    listed_vteps: Vec<VtepTable>,
    advertised_vteps: HashMap<(PortId, Vlan), VtepTable>,
}

/// No worker takes its lock.
pub(crate) struct EventHub {
    stream: Arc<Events>,
    readers: Mutex<Readers>,
}

/// One reader's events, from the moment it subscribed.
pub(crate) struct Subscription {
    hub: Arc<EventHub>,
    index: usize,
}

impl EventHub {
    pub(crate) fn new(stream: Arc<Events>) -> Arc<EventHub> {
        Arc::new(EventHub {
            stream,
            readers: Mutex::default(),
        })
    }

    /// Names the ports and their listed endpoints, by port index, for the events that happen from now on.
    pub(crate) fn set_ports(&self, names: Vec<Arc<str>>, vteps: Vec<VtepTable>) {
        let mut readers = lock(&self.readers);
        self.deal(&mut readers);
        (readers.port_names, readers.listed_vteps) = (names, vteps);
    }

    /// Does the same for the endpoints that EVPN has given a port in one VLAN.
    pub(crate) fn set_advertised_vteps(&self, port: PortId, vlan: Vlan, vteps: VtepTable) {
        let mut readers = lock(&self.readers);
        self.deal(&mut readers);
        readers.advertised_vteps.insert((port, vlan), vteps);
    }

    pub(crate) fn subscribe(self: &Arc<EventHub>, interest: Interest) -> Subscription {
        let mut readers = lock(&self.readers);
        self.deal(&mut readers);
        let inboxes = &mut readers.inboxes;
        if interest == Interest::WholeTables {
            self.stream.make_lossless();
        }
        if interest != Interest::Notices {
            self.stream.include_table();
        }
        let index = inboxes.iter().position(Option::is_none).unwrap_or_else(|| {
            inboxes.push(None);
            inboxes.len() - 1
        });
        inboxes[index] = Some(Inbox {
            interest,
            events: VecDeque::new(),
            lost: 0,
        });
        Subscription {
            hub: self.clone(),
            index,
        }
    }

    fn deal(
        &self,
        Readers {
            inboxes,
            port_names,
            listed_vteps,
            advertised_vteps,
        }: &mut Readers,
    ) {
        let lossless = inboxes
            .iter()
            .flatten()
            .filter(|inbox| inbox.interest == Interest::WholeTables);
        let room = INBOX_SIZE - lossless.map(|inbox| inbox.events.len()).max().unwrap_or(0);
        for event in (0..room).map_while(|_| self.stream.pop()) {
            let endpoint = event
                .port()
                .zip(event.remote())
                .and_then(|(port, (vlan, remote))| {
                    let tables = [
                        listed_vteps.get(port.index()),
                        advertised_vteps.get(&(port, vlan)),
                    ];
                    tables
                        .into_iter()
                        .flatten()
                        .find_map(|vteps| vteps.address(remote).copied())
                });
            for inbox in inboxes
                .iter_mut()
                .flatten()
                .filter(|inbox| inbox.interest.includes(&event))
            {
                if inbox.events.len() < INBOX_SIZE {
                    let port = event
                        .port()
                        .filter(|_| inbox.interest == Interest::Everything);
                    let port = port.and_then(|port| port_names.get(port.index()).cloned());
                    inbox.events.push_back((event, Location { port, endpoint }));
                } else {
                    inbox.lost += 1;
                }
            }
        }
        let lost = self.stream.take_lost();
        for inbox in inboxes.iter_mut().flatten() {
            inbox.lost += lost;
        }
    }
}

impl Subscription {
    /// Up to `most` events, oldest first, and the number lost since the last call.
    pub(crate) fn take(&self, most: usize) -> (Vec<Event>, u64) {
        let (events, lost) = self.take_located(most);
        (events.into_iter().map(|(event, _)| event).collect(), lost)
    }

    pub(crate) fn take_located(&self, most: usize) -> (Vec<(Event, Location)>, u64) {
        let mut readers = lock(&self.hub.readers);
        self.hub.deal(&mut readers);
        let Inbox { events, lost, .. } = readers.inboxes[self.index]
            .as_mut()
            .expect("the inbox goes only with its subscription");
        (
            events.drain(..most.min(events.len())).collect(),
            std::mem::take(lost),
        )
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        lock(&self.hub.readers).inboxes[self.index] = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::{Bridge, Notice, Settings};
    use crate::simd::Simd;

    #[test]
    fn a_reader_that_falls_behind_loses_only_its_own_events_and_is_told() {
        let stream = Bridge::new(&Settings::default(), Simd::select().unwrap())
            .unwrap()
            .events;
        let hub = EventHub::new(stream.clone());
        stream.link_changed(PortId(9), true);
        let [quick, slow, log] = [
            Interest::Everything,
            Interest::Everything,
            Interest::Notices,
        ]
        .map(|interest| hub.subscribe(interest));
        stream.notify(Notice::Blocked(PortId(1)), 0);
        for round in 0..100 {
            (0..1000).for_each(|_| stream.link_changed(PortId(0), false));
            let (events, lost) = quick.take(usize::MAX);
            assert_eq!((events.len(), lost), (1000 + usize::from(round == 0), 0));
        }
        let (events, lost) = slow.take(usize::MAX);
        assert_eq!(
            (events.len(), lost as usize),
            (INBOX_SIZE, 100_001 - INBOX_SIZE)
        );
        assert_eq!(
            log.take(9),
            (vec![Event::Notice(Notice::Blocked(PortId(1)))], 0)
        );
    }
}
