//! Checks readers against a whole growth: taking the next array into use, moving an entry, and leaving the old.

use std::sync::Arc;

use crate::cuckoo::{Options, Table};
use crate::sync::Ordering::Relaxed;
use crate::sync::model::{Limits, check, portable, race};

const LIMITS: Limits = Limits {
    preemptions: 3,
    atomics: 48,
};
const KEY: u64 = 1;
const SLOTS: usize = 1 << 15;

/// `read` races with the growth of a table in which [`KEY`] has the value 1. It returns the value that the key
/// must end with. With a `max_slots` of two arrays, the new one has hints.
fn against_growth(max_slots: usize, read: fn(&Table) -> u16) {
    let options = Options {
        slots: max_slots,
        grows: true,
        ways: 2,
        queue_size: 2,
        seed: Some(1),
        ..Options::default()
    };
    check(LIMITS, move || {
        let table = Arc::new(Table::with_simd(&options, portable()).unwrap());
        let mut writer = table.try_writer().unwrap();
        writer.insert(KEY, 1).unwrap();
        writer.drain(1);
        drop(writer);
        // A table that seems crowded grows at once. It then seems light again, so it grows only once.
        table.len.store(SLOTS / 2, Relaxed);
        let grow = |table: &Table| {
            let mut writer = table.try_writer().unwrap();
            writer.grow(0, |_, _| true);
            table.len.store(1, Relaxed);
            writer.grow(64, |_, _| true);
        };
        let ((), value) = race(&table, grow, read);
        table.try_writer().unwrap().grow(64, |_, _| true);
        assert!(!table.is_growing() && !table.has_queued());
        assert_eq!((table.slots(), table.get(KEY)), (2 * SLOTS, Some(value)));
    });
}

#[test]
fn a_key_is_found_while_it_moves_to_the_next_array() {
    against_growth(4 * SLOTS, |table| table.get(KEY).unwrap());
}

#[test]
fn a_batch_finds_a_key_while_it_moves_to_the_next_array() {
    for arrays in [2, 4] {
        against_growth(arrays * SLOTS, |table| {
            let mut values = [None];
            table.get_batch(&[KEY], &mut values);
            values[0].unwrap()
        });
    }
}

#[test]
fn a_value_replaced_as_its_entry_leaves_the_old_array_is_not_lost() {
    against_growth(4 * SLOTS, |table| 1 + u16::from(table.replace(KEY, 1, 2)));
}
