//! Damage is named, costs only what it hit, and is never cleared away.

use super::disk::FakeDisk;
use super::*;

const EVENTS: u64 = 2100;
const SHAPE: Shape = Shape {
    events: 400,
    growth: 2,
};

fn filled() -> FakeDisk {
    let disk = FakeDisk::default();
    let mut store = Store::open(Box::new(disk.clone()), SHAPE, 10_000).unwrap();
    (0..EVENTS).for_each(|time| store.add(event(time, time)).unwrap());
    settle(&mut store);
    store.sync().unwrap();
    disk
}

#[test]
fn a_changed_byte_costs_at_most_a_block_and_the_file_is_kept() {
    let (sound, mut random) = (filled(), fastrand::Rng::with_seed(1));
    for name in sound.list().unwrap() {
        let len = sound.state().bytes(&name).len();
        for at in [
            0,
            9,
            17,
            len / 2,
            len - 1,
            len.saturating_sub(90),
            random.usize(..len),
            random.usize(..len),
        ] {
            let disk = sound.copy();
            disk.state().bytes(&name)[at] ^= 0x10;
            let damaged = disk.state().bytes(&name).clone();
            let mut said = contents(&disk).1;

            let mut store = Store::open(Box::new(disk.clone()), SHAPE, 10_000).unwrap();
            for time in EVENTS..3 * EVENTS {
                assert!(!store.knows(address(time)).unwrap());
                store.add(event(time, time)).unwrap();
            }
            settle(&mut store);
            store.sync().unwrap();
            said.extend(store.take_damage().iter().map(ToString::to_string));

            let events = contents(&disk).0;
            assert!(
                events
                    .iter()
                    .all(|found| *found == event(found.time, found.time))
            );
            assert!(
                events.windows(2).all(|pair| pair[0] != pair[1]),
                "{name} at {at}"
            );
            let lost = 3 * EVENTS - events.len() as u64;
            assert!(lost <= 100, "{name} at {at} lost {lost}");
            // Damage to a filter unit that nothing loaded harms nothing.
            if lost > 0 || !said.is_empty() || !name.ends_with(".table") {
                assert!(
                    !said.is_empty()
                        && said
                            .iter()
                            .all(|line| line.starts_with(&name)
                                && line.contains("is damaged at byte")),
                    "{name} at {at}: {said:?}"
                );
                assert!(
                    disk.list()
                        .unwrap()
                        .iter()
                        .any(|name| *disk.state().bytes(name) == damaged),
                    "{name} at {at} is gone"
                );
            }
        }
    }
}

#[test]
fn a_newer_file_is_refused_and_nothing_is_changed() {
    let sound = filled();
    for name in sound.list().unwrap() {
        let disk = sound.copy();
        disk.state().bytes(&name)[8] = 3;
        let sum = crc32fast::hash(&disk.state().bytes(&name)[..12]);
        disk.state().bytes(&name)[12..16].copy_from_slice(&sum.to_le_bytes());
        let calls = disk.state().calls;
        for error in [
            Store::open(Box::new(disk.clone()), SHAPE, 0).err(),
            View::open(&disk).err(),
        ] {
            assert!(
                error
                    .unwrap()
                    .to_string()
                    .starts_with(&format!("{name}: has format 3, from a newer Guira"))
            );
        }
        assert_eq!(disk.state().calls, calls);
    }
}

/// Found by the `state` fuzz target.
#[test]
fn a_manifest_with_the_last_number_is_damaged_and_nothing_is_lost() {
    use crate::history::manifest::Manifest;
    let disk = filled();
    let mut manifest = Manifest::read(&disk).unwrap().0;
    manifest.logs.push(u64::MAX);
    manifest.write(&disk).unwrap();
    disk.append(&format!("{}.log", u64::MAX), &[]).unwrap();
    let mut store = Store::open(Box::new(disk.clone()), SHAPE, 10_000).unwrap();
    assert!(store.take_damage()[0].to_string().contains("manifest"));
    store.flush().unwrap();
    assert_eq!(contents(&disk).0.len() as u64, EVENTS);
}
