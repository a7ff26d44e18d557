//! Checks the move protocol of `store` alone, on two slots that every key competes for.

use std::sync::Arc;

use crate::cuckoo::geometry::{Candidate, MixedKey};
use crate::cuckoo::store::{self, Store, Victim};
use crate::pages::Pages;
use crate::sync::AtomicU64;
use crate::sync::model::{Limits, check, race};

const LIMITS: Limits = Limits {
    preemptions: 3,
    atomics: 10,
};
const X: MixedKey = MixedKey(0x10);
const Y: MixedKey = MixedKey(0x20);

/// Every key may sit in slot 0 or slot 1, so that moves always collide.
fn candidate(key: MixedKey, index: usize) -> Candidate {
    Candidate {
        index,
        tag: key.0 << 16,
    }
}

fn candidates(key: MixedKey) -> impl Iterator<Item = Candidate> + Clone {
    [candidate(key, 0), candidate(key, 1)].into_iter()
}

/// Searches the two cells that these tests use; the padding behind them only multiplies cases.
fn search(cells: &[AtomicU64], word: u64) -> Option<usize> {
    store::position(&cells[..2], word)
}

fn get(store: &Store, key: MixedKey) -> Option<u16> {
    store.get(key, || candidates(key), search)
}

/// X, with value 1, waits in cell 0; Y, with value 2, sits in slot 1.
fn model(write: fn(&Store), read: fn(&Store), after: fn(&Store)) {
    check(LIMITS, move || {
        let store = Arc::new(Store::new(Pages::zeroed(2).unwrap(), 2));
        store.swap_word(1, candidate(Y, 1).word(2));
        store.set_span(1);
        store.fill_cell(0, X, 1);
        race(&store, write, read);
        after(&store);
    });
}

/// The entry in `cell` takes slot `index` from `key`.
fn evict(store: &Store, cell: usize, index: usize, key: MixedKey) -> bool {
    let victim = Victim {
        key,
        index,
        word: store.word(index),
        cell: 1 - cell,
    };
    store.set_span(2);
    store.move_to_slot(cell, candidate(store.cell(cell).0, index), Some(&victim))
}

/// X evicts Y, which lands in a slot that a reader has already passed.
fn chain(store: &Store) {
    if evict(store, 0, 1, Y) && store.move_to_slot(1, candidate(Y, 0), None) {
        store.set_span(0);
    }
}

/// X and Y evict each other in turn: X is placed twice.
fn cycle(store: &Store) {
    let _ = evict(store, 0, 1, Y) && evict(store, 1, 1, X) && evict(store, 0, 1, Y);
}

fn both_present(store: &Store) {
    assert_eq!((get(store, X), get(store, Y)), (Some(1), Some(2)));
}

#[test]
fn a_waiting_key_is_found_while_it_is_placed() {
    model(
        chain,
        |store| assert_eq!(get(store, X), Some(1)),
        both_present,
    );
}

#[test]
fn a_victim_is_found_while_it_passes_through_the_queue() {
    model(
        chain,
        |store| assert_eq!(get(store, Y), Some(2)),
        both_present,
    );
}

#[test]
fn a_key_is_found_while_it_keeps_moving() {
    model(
        cycle,
        |store| assert_eq!(get(store, X), Some(1)),
        both_present,
    );
}

#[test]
fn two_scans_suffice_once_the_writer_is_asked_to_pause() {
    let read = |store: &Store| {
        assert_eq!(
            store.with_writer_paused(|| store.scan(X, candidates(X), search)),
            Some(1)
        )
    };
    model(cycle, read, both_present);
}

#[test]
fn a_reused_cell_never_lends_its_value_to_another_key() {
    let write = |store: &Store| {
        for (key, value) in [(MixedKey(0x30), 9), (X, 1)] {
            store.clear_cell(0);
            store.fill_cell(0, key, value);
        }
    };
    model(
        write,
        |store| assert!(matches!(get(store, X), None | Some(1))),
        both_present,
    );
}

#[test]
fn a_value_replaced_during_its_eviction_is_not_lost() {
    let replace = |store: &Store| {
        let replaced = store.replace_word(1, candidate(Y, 1).word(2), candidate(Y, 1).word(3));
        assert_eq!(get(store, Y), Some(if replaced { 3 } else { 2 }));
    };
    model(chain, replace, |store| assert_eq!(get(store, X), Some(1)));
}
