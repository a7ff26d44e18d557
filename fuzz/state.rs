//! A state folder, against the commands that read one and the switch that writes on in it.
#![no_main]

mod command;
mod seeds;

use std::path::Path;

/// The input is these files, each behind two bytes of length.
const FILES: [&str; 4] = [
    "stations.fdb",
    "history/manifest",
    "history/00000002.log",
    "history/00000003.table",
];
const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn inputs() -> Vec<Vec<u8>> {
    let of_fixture = |fixture: &str| {
        let read = |name| {
            std::fs::read(
                Path::new(PROJECT)
                    .join("tests/formats")
                    .join(fixture)
                    .join(name),
            )
            .expect("a fixture")
        };
        FILES
            .map(read)
            .map(|file| [(file.len() as u16).to_le_bytes().into(), file].concat())
            .concat()
    };
    ["state-1", "state-2"].map(of_fixture).into()
}

/// Few mutations would get past the checksums that docs/state.md describes.
fn repair(file: &mut [u8]) -> Option<()> {
    let (header, mut rest) = file.split_at_mut_checked(16)?;
    let sum = |bytes: &[u8]| crc32fast::hash(bytes).to_le_bytes();
    let own = sum(&header[..12]);
    header[12..].copy_from_slice(&own);
    loop {
        let (head, len) = (rest.split_off_mut(..12)?, |head: &[u8]| {
            Some(u32::from_le_bytes(*head.first_chunk()?) as usize)
        });
        let sums = [sum(&head[..4]), sum(rest.split_off_mut(..len(head)?)?)];
        head[4..].copy_from_slice(sums.as_flattened());
    }
}

libfuzzer_sys::fuzz_target!(init: seeds::write(&inputs()), |input: &[u8]| {
    let (folder, mut rest) = (tempfile::tempdir().expect("a folder"), input);
    std::fs::create_dir(folder.path().join("history")).expect("room for it");
    for name in FILES {
        let Some((len, more)) = rest.split_first_chunk() else { break };
        let file;
        (file, rest) = more.split_at(more.len().min(u16::from_le_bytes(*len).into()));
        let mut file = file.to_vec();
        repair(&mut file);
        std::fs::write(folder.path().join(name), file).expect("room for it");
    }
    std::fs::write(folder.path().join("in"), include_bytes!("../pcaps/left.pcap")).expect("room for it");
    let reading = [
        "guira history --state @",
        "guira history --state @ 02:00:00:00:00:01",
        "guira history --state @ 192.0.2.1 --json",
        "guira sketch @ --cells 64 --out @/sketch",
    ];
    let writing = [
        "guira replay @/in --state @ --set table.slots=256 --set multicast.max_groups=16 --set multicast.max_sources=16",
        "guira history --state @ --json",
    ];
    // Starting a switch takes longer than all the rest.
    let writes = crc32fast::hash(input).is_multiple_of(4);
    for line in reading.iter().chain(writing.iter().filter(|_| writes)) {
        command::run(folder.path(), line);
    }
});
