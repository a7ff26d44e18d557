//! A whole replay. The input is a capture, and two bytes behind it that choose the options.
#![no_main]

mod command;
mod seeds;

const OPTIONS: [&str; 12] = [
    "--as-ethernet",
    "--loop 6",
    "--split interface",
    "--out @/out --out-format pcapng",
    "--trace",
    "--json",
    "--preload-pcap",
    "--state @/state",
    "--set stp.enabled=true",
    "--set multicast.querier=true",
    "--set bridge.neighbour_suppression=true --set port.p0.bpdu_guard=true",
    "--set table.ageing=1ms --set port.p1.access=5 --set port.p2.storm_limit=1",
];

fn inputs() -> Vec<Vec<u8>> {
    let with_options = |(number, capture): (u16, Vec<u8>)| {
        [capture, number.wrapping_mul(0x9e37).to_le_bytes().into()].concat()
    };
    (0..)
        .zip(guira::fuzz_capture::seeds())
        .map(with_options)
        .collect()
}

libfuzzer_sys::fuzz_target!(init: seeds::write(&inputs()), |input: &[u8]| {
    let Some((capture, choice)) = input.split_last_chunk() else { return };
    let folder = tempfile::tempdir().expect("a folder");
    std::fs::write(folder.path().join("in"), capture).expect("room for it");
    let chosen = (0..).zip(OPTIONS).filter(|(bit, _)| u16::from_le_bytes(*choice) >> bit & 1 != 0);
    let options: Vec<_> = chosen.map(|(_, option)| option).collect();
    // A few compressed bytes can hold any number of frames.
    let small = "--limit 2000 --set table.slots=256 --set multicast.max_groups=16 --set multicast.max_sources=16 --set bridge.max_neighbours=16";
    command::run(folder.path(), &format!("guira replay @/in {small} {}", options.join(" ")));
});
