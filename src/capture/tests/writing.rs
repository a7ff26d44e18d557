//! What the writer makes, and how it fails.

use std::os::fd::OwnedFd;
use std::path::Path;

use super::*;
use crate::capture::{WriteError, Writer};

#[test]
fn records_round_trip_within_the_limits_of_the_format() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), [1; 1 << 20]).unwrap();
    let mut writer = Writer::create(file.path()).unwrap();
    writer.write(5 * SECOND + 1, 1514, &frame(60)).unwrap();
    writer.write(0, 0, &frame(100_000)).unwrap();
    writer.write(u64::MAX, 300_000, &frame(300_000)).unwrap();
    writer.write(1, 0, &[]).unwrap();
    writer.flush().unwrap();
    let outcome = read_sound(&std::fs::read(file.path()).unwrap());
    assert_eq!(outcome.times, [5 * SECOND + 1, 0, (SECOND << 32) - 1, 1]);
    assert_eq!(
        outcome.lengths,
        [(60, 1514), (100_000, 100_000), (MAX_FRAME, 300_000), (0, 0)]
    );
}

#[test]
fn shared_handles_never_tear_a_record() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let first = Writer::create(file.path()).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let mut writer = first.share();
            scope.spawn(move || {
                for count in 0..2000 {
                    let len = if count % 500 == 0 {
                        90_000
                    } else {
                        count % 700
                    };
                    writer
                        .write(thread * SECOND + count, 0, &frame(len as usize))
                        .unwrap();
                }
            });
        }
    });
    let times = read_sound(&std::fs::read(file.path()).unwrap()).times;
    for thread in 0..4 {
        let own = times.iter().filter(|&time| time / SECOND == thread);
        assert!(own.map(|time| time % SECOND).eq(0..2000));
    }
}

#[test]
fn a_full_disk_is_named() {
    let error = Writer::create(Path::new("/dev/full")).err().unwrap();
    assert_mentions(&error.to_string(), &["/dev/full", "disk is full"]);
}

#[test]
fn a_closed_pipe_is_named() {
    let (output, input) = io::pipe().unwrap();
    let mut writer = Writer::from_file(
        "pipe".into(),
        OwnedFd::from(input).into(),
        crate::capture::Format::Pcap,
    )
    .unwrap();
    drop(output);
    writer.write(0, 60, &frame(60)).unwrap();
    assert!(matches!(writer.flush(), Err(WriteError::ClosedPipe(_))));
}
