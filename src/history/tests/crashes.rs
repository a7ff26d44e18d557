//! Whatever stops the writer, the store opens with every event that it had synced.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use fastrand::Rng;

use super::disk::FakeDisk;
use super::*;
use crate::history::{Folder, Result};

const EVENTS: u64 = 60;

/// Adds the event `*taken` and does some upkeep. Returns whether all events so far are synced.
fn advance(store: &mut Store, taken: &mut u64) -> Result<bool> {
    store.add(nth(*taken))?;
    *taken += 1;
    store.write()?;
    store.compact()?;
    if taken.is_multiple_of(3) {
        store.sync().map(|()| true)
    } else {
        Ok(false)
    }
}

/// Checks that the disk has the first events and no others, at least `synced`. Returns how many.
#[track_caller]
fn assert_keeps(disk: &dyn Disk, synced: u64) -> u64 {
    let (events, damage) = contents(disk);
    assert_eq!(damage, [""; 0]);
    assert_eq!(events, Vec::from_iter((0..events.len() as u64).map(nth)));
    assert!(
        events.len() as u64 >= synced,
        "{} of {synced}",
        events.len()
    );
    events.len() as u64
}

/// Runs with the calls in `failing` failing, and returns how many events were synced.
fn run(disk: &FakeDisk, failing: std::ops::Range<usize>, fails_late: bool) -> u64 {
    let mut store = Store::open(Box::new(disk.clone()), TINY, 1000).unwrap();
    disk.state().failing = failing;
    disk.state().fails_late = fails_late;
    let (mut taken, mut synced) = (0, 0);
    for _ in 0..EVENTS {
        if let Ok(true) = advance(&mut store, &mut taken) {
            synced = taken;
        }
    }
    synced
}

fn calls() -> usize {
    let disk = FakeDisk::default();
    assert_eq!(run(&disk, 0..0, false), EVENTS);
    let calls = disk.state().calls;
    assert!(calls > 300);
    calls
}

#[test]
fn the_power_may_fail_at_any_write_sync_rename_or_removal() {
    let mut random = Rng::with_seed(1);
    for (call, late) in (0..calls()).flat_map(|call| [(call, false), (call, true)]) {
        let disk = FakeDisk::default();
        let synced = run(&disk, call..usize::MAX, late);
        for _ in 0..3 {
            let disk = disk.after_power_cut(&mut random);
            let mut taken = assert_keeps(&disk, synced);
            let mut store = Store::open(Box::new(disk.clone()), TINY, 1000).unwrap();
            assert!(store.take_damage().is_empty());
            while !advance(&mut store, &mut taken).unwrap() {}
            assert_keeps(&disk.after_power_cut(&mut random), taken);
        }
    }
}

#[test]
fn the_store_goes_on_after_a_fault_at_any_write_sync_rename_or_removal() {
    let mut random = Rng::with_seed(2);
    for (call, late) in (0..calls()).flat_map(|call| [(call, false), (call, true)]) {
        let disk = FakeDisk::default();
        let synced = run(&disk, call..call + 1 + call % 3, late);
        assert!(synced >= EVENTS - 6, "it synced only {synced}");
        assert_keeps(&disk, synced);
        assert_keeps(&disk.after_power_cut(&mut random), synced);
    }
}

/// The test starts itself again as the writer, which says what it has synced until it is killed.
#[test]
fn a_real_process_may_be_killed_at_any_time() {
    const FOLDER: &str = "GUIRA_TEST_WRITER";
    if let Some(path) = std::env::var_os(FOLDER) {
        let mut taken = assert_keeps(&Folder(path.clone().into()), 0);
        let mut store = Store::open(Box::new(Folder(path.into())), TINY, 1000).unwrap();
        loop {
            if advance(&mut store, &mut taken).unwrap() {
                std::io::stderr()
                    .write_all(format!("{taken}\n").as_bytes())
                    .unwrap();
            }
        }
    }
    let (name, mut random) = (
        std::thread::current().name().unwrap().to_owned(),
        Rng::with_seed(3),
    );
    for _ in 0..10 {
        let folder = tempfile::tempdir().unwrap();
        for _ in 0..25 {
            let mut writer = Command::new(std::env::current_exe().unwrap())
                .args(["--exact", &name])
                .env(FOLDER, folder.path())
                .stdout(Stdio::null())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap();
            let mut said = BufReader::new(writer.stderr.take().unwrap())
                .lines()
                .map(|line| line.unwrap().parse::<u64>().unwrap());
            let first = said.next().expect("the writer failed");
            // A reader is served meanwhile.
            assert_keeps(&Folder(folder.path().to_owned()), first);
            std::thread::sleep(Duration::from_micros(random.u64(..10_000)));
            writer.kill().unwrap();
            assert_eq!(writer.wait().unwrap().code(), None);
            assert_keeps(
                &Folder(folder.path().to_owned()),
                said.last().unwrap_or(first),
            );
        }
    }
}
