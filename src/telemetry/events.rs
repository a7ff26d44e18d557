//! Dealing the bridge's one stream of events out to its readers.
//!
//! There is no thread here: whichever reader asks moves the waiting events into every reader's inbox.
//! A reader that falls behind loses only its own, and is told how many.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use crate::bridge::{Event, Events};
use crate::sync::lock;

/// The events that one reader can be behind by.
const INBOX_SIZE: usize = 1 << 16;

/// What a reader wants of the stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Interest {
    Notices,
    /// Changes to the forwarding table.
    Table,
    /// The same, and workers wait rather than lose one. Only a replay can afford that.
    WholeTable,
    Everything,
}

impl Interest {
    fn includes(self, event: &Event) -> bool {
        match self {
            Interest::Notices => matches!(event, Event::Notice(_)),
            Interest::Table | Interest::WholeTable => event.station().is_some(),
            Interest::Everything => true,
        }
    }
}

struct Inbox {
    interest: Interest,
    events: VecDeque<Event>,
    /// Under [`Interest::Everything`], the name that each event's port had then.
    names: VecDeque<Arc<str>>,
    lost: u64,
}

#[derive(Default)]
struct Readers {
    /// By subscription; `None` where that has been dropped.
    inboxes: Vec<Option<Inbox>>,
    port_names: Vec<Arc<str>>,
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

    /// Names the ports, by index, for the events that happen from now on.
    pub(crate) fn set_port_names(&self, names: Vec<Arc<str>>) {
        let mut readers = lock(&self.readers);
        self.deal(&mut readers);
        readers.port_names = names;
    }

    pub(crate) fn subscribe(self: &Arc<EventHub>, interest: Interest) -> Subscription {
        let mut readers = lock(&self.readers);
        self.deal(&mut readers);
        let inboxes = &mut readers.inboxes;
        if interest == Interest::WholeTable {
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
            names: VecDeque::new(),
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
        }: &mut Readers,
    ) {
        let lossless = inboxes
            .iter()
            .flatten()
            .filter(|inbox| inbox.interest == Interest::WholeTable);
        let room = INBOX_SIZE - lossless.map(|inbox| inbox.events.len()).max().unwrap_or(0);
        for event in (0..room).map_while(|_| self.stream.pop()) {
            for inbox in inboxes
                .iter_mut()
                .flatten()
                .filter(|inbox| inbox.interest.includes(&event))
            {
                if inbox.events.len() < INBOX_SIZE {
                    inbox.events.push_back(event);
                    if inbox.interest == Interest::Everything {
                        let name = event.port().and_then(|port| port_names.get(port.index()));
                        inbox.names.push_back(name.cloned().unwrap_or_default());
                    }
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
        let (events, _, lost) = self.take_with_names(most);
        (events, lost)
    }

    /// Like [`Subscription::take`]. A reader of everything also gets the name of each event's port.
    pub(crate) fn take_with_names(&self, most: usize) -> (Vec<Event>, Vec<Arc<str>>, u64) {
        let mut readers = lock(&self.hub.readers);
        self.hub.deal(&mut readers);
        let Inbox {
            events,
            names,
            lost,
            ..
        } = readers.inboxes[self.index]
            .as_mut()
            .expect("the inbox goes only with its subscription");
        (
            events.drain(..most.min(events.len())).collect(),
            names.drain(..most.min(names.len())).collect(),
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
    use crate::frame::PortId;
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
