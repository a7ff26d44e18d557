mod crashes;
mod damage;
mod disk;
mod filters;
mod model;

use super::disk::Disk;
use super::{Event, PortName, Shape, Store, View};
use crate::bridge::ChangeKind;
use crate::frame::{Mac, Vlan};

/// With this shape, a few dozen events make several levels.
const TINY: Shape = Shape {
    events: 4,
    growth: 2,
};

fn address(station: u64) -> Mac {
    Mac::from_bits(station.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16)
}

/// Makes an event, which its time tells from all others.
fn event(time: u64, station: u64) -> Event {
    let kinds = [
        ChangeKind::Learned,
        ChangeKind::Moved,
        ChangeKind::Aged,
        ChangeKind::Flushed,
    ];
    Event {
        address: address(station),
        time,
        event: kinds[time as usize % 4],
        port: PortName::from(&"é".repeat(time as usize % 33)).unwrap(),
        vlan: Vlan::from_tci((time % 4095) as u16),
        new: time.is_multiple_of(3),
        ip: None,
        remote: [None, Some([192, 0, 2, 1].into()), Some([0x2001; 8].into())]
            .get(time as usize % 7)
            .copied()
            .flatten(),
    }
}

/// The events that the tests add when any will do.
fn nth(time: u64) -> Event {
    event(time, time % 23)
}

/// Reads all events in order of time, with the damage found.
fn contents(disk: &dyn Disk) -> (Vec<Event>, Vec<String>) {
    let (mut view, mut events) = (View::open(disk).unwrap(), Vec::new());
    view.for_each(|event| events.push(*event));
    events.sort_by_key(|event| event.time);
    (
        events,
        view.damage.iter().map(ToString::to_string).collect(),
    )
}

fn settle(store: &mut Store) {
    while store.compact().unwrap() {}
}
