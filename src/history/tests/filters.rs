//! The filters follow the lookups, within their budget.

use super::disk::FakeDisk;
use super::*;
use crate::history::Allocation;

const STATIONS: u64 = 40_000;
const BUDGET: usize = STATIONS as usize * 4 / 8;

fn filled() -> Store {
    let mut store = Store::open(
        Box::new(FakeDisk::default()),
        Shape {
            events: 500,
            growth: 4,
        },
        0,
    )
    .unwrap();
    for station in 0..STATIONS {
        store.add(event(0, station)).unwrap();
        settle(&mut store);
    }
    store.flush().unwrap();
    store
}

/// The reads that are wasted on absent addresses from one sixteenth of the space.
fn wasted(store: &mut Store, sixteenth: u64) -> u64 {
    let before = store.reads().false_positive;
    let absent = (STATIONS..)
        .map(address)
        .filter(|address| address.to_bits() >> 44 == sixteenth);
    absent
        .take(20_000)
        .for_each(|address| assert!(!store.knows(address).unwrap()));
    store.reads().false_positive - before
}

#[test]
fn units_move_to_the_tables_that_are_asked() {
    let mut store = filled();
    store.reset_filters(Allocation::Uniform(4), BUDGET);
    let uniform = wasted(&mut store, 0);
    store.reset_filters(Allocation::Elastic, BUDGET);
    // All the parts together want four times the budget, so later ones must take from earlier ones.
    for sixteenth in 0..16 {
        let elastic = wasted(&mut store, sixteenth);
        assert!(
            elastic * 4 < uniform,
            "{sixteenth}: {elastic} against {uniform}"
        );
    }
    assert!((BUDGET * 9 / 10..=BUDGET).contains(&store.reads().peak_filter_bytes));
}
