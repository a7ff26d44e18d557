//! The store against a plain list of events.

use proptest::prelude::*;

use super::disk::FakeDisk;
use super::*;
use crate::history::Filter;
use crate::testing::seeded;

const STATIONS: u64 = 40;

#[derive(Clone, Debug)]
enum Step {
    Add(u64),
    Flush,
    Compact,
    Reopen,
    /// Purges all but this many events' worth of time.
    Purge(u64),
    Check,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        60 => (0..STATIONS).prop_map(Step::Add),
        10 => Just(Step::Add(0)),
        3 => Just(Step::Flush),
        20 => Just(Step::Compact),
        3 => Just(Step::Reopen),
        1 => (0..200u64).prop_map(Step::Purge),
        2 => Just(Step::Check),
    ];
    prop::collection::vec(step, 0..500)
}

fn check(store: &mut Store, disk: &FakeDisk, model: &[Event]) {
    store.write().unwrap();
    assert_eq!(contents(disk), (model.to_vec(), vec![]));
    let (mut view, mut latest) = (View::open(disk).unwrap(), Vec::new());
    for address in (0..STATIONS + 5).map(address) {
        let own: Vec<Event> = model
            .iter()
            .copied()
            .filter(|event| event.address == address)
            .collect();
        assert_eq!(store.knows(address).unwrap(), !own.is_empty());
        assert_eq!(view.timeline(address, &Filter::default()), own);
        latest.extend(
            own.last()
                .filter(|_| own.iter().any(|event| event.new))
                .map(|last| (address, own[0].time, last.time, last.port)),
        );
    }
    latest.sort();
    let stations = view.stations(&Filter {
        only_new: true,
        ..Filter::default()
    });
    assert_eq!(
        stations
            .iter()
            .map(|station| (station.address, station.first, station.time, station.port))
            .collect::<Vec<_>>(),
        latest
    );
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn the_store_holds_what_a_list_would(steps in steps(), events in prop_oneof![2..8usize, Just(150)], memory in 0..2000usize) {
        let (disk, mut model) = (FakeDisk::default(), Vec::new());
        let open = || Store::open(Box::new(disk.clone()), Shape { events, ..TINY }, memory).unwrap();
        let mut store = open();
        for (time, step) in (0..).zip(steps) {
            match step {
                Step::Add(station) => {
                    model.push(event(time, station));
                    store.add(event(time, station)).unwrap();
                }
                Step::Flush => store.flush().unwrap(),
                Step::Compact => _ = store.compact().unwrap(),
                Step::Reopen => {
                    store.write().unwrap();
                    store = open();
                }
                Step::Purge(kept) => {
                    store.flush().unwrap();
                    while store.purge(time.saturating_sub(kept)).unwrap() {}
                    model.retain(|event| event.time + kept >= time);
                }
                Step::Check => check(&mut store, &disk, &model),
            }
        }
        check(&mut store, &disk, &model);
    }
}

#[test]
fn retention_drops_the_oldest_events_and_frees_their_room() {
    let disk = FakeDisk::default();
    let mut store = Store::open(
        Box::new(disk.clone()),
        Shape {
            events: 500,
            growth: 4,
        },
        0,
    )
    .unwrap();
    (0..10_000).for_each(|time| store.add(event(time, time)).unwrap());
    store.flush().unwrap();
    settle(&mut store);
    let (full, tidy) = (store.bytes(), |store: &mut Store, bytes, age| {
        while let Some(cutoff) = store.cutoff(bytes, age, u64::MAX) {
            while store.purge(cutoff).unwrap() {}
        }
        let times: Vec<u64> = contents(&disk).0.iter().map(|event| event.time).collect();
        assert_eq!(times, Vec::from_iter(times[0]..10_000));
        times[0]
    });
    assert_eq!(tidy(&mut store, full, Some(10_000)), 0);
    assert_eq!(tidy(&mut store, full, Some(8_000)), 1_999);
    assert!((5_800..6_300).contains(&tidy(&mut store, full / 2, None)));
    let on_disk: usize = disk
        .list()
        .unwrap()
        .iter()
        .map(|name| disk.state().bytes(name).len())
        .sum();
    assert!(on_disk as u64 <= full / 2);
}
