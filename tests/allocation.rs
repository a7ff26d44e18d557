//! Counts every allocation of whole replays. Alone in its binary, so that no other test adds any.

use std::alloc::System;
use std::process::ExitCode;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[allow(dead_code, reason = "shared with the live tests")]
#[path = "live/harness/frames.rs"]
mod frames;
#[allow(dead_code, reason = "shared with the command's tests")]
#[path = "cli/pcap.rs"]
mod pcap;
#[path = "../src/frame/samples.rs"]
mod samples;
mod support;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// A replay in which p0 joins and leaves groups under the switch's querier, and p2 sends BPDUs.
const CONTROL_FRAMES: &str = "groups-@.pcap @.pcap bpdus-@.pcap --out out --set multicast.querier=true --set port.p2.bpdu_guard=true";

/// Writes the captures for [`CONTROL_FRAMES`], with a frame every four milliseconds.
fn write_control_frames(folder: &support::Folder, size: &str, count: usize) {
    let groups =
        (1..=50).flat_map(|group| frames::joins_and_leaves(frames::station(1 << 20), group));
    let bpdus = vec![frames::bpdu(frames::station(2 << 20))];
    let ask = |host: u8, target| {
        frames::arp_request(
            frames::station(host.into()),
            [192, 0, 2, host],
            [192, 0, 2, target],
        )
    };
    let [askers, owners] = [1, 101].map(|first| {
        (first..first + 50)
            .map(|host| ask(host, (host + 100) % 200))
            .collect()
    });
    for (name, frames) in [
        ("groups", groups.collect()),
        ("bpdus", bpdus),
        ("askers", askers),
        ("owners", owners),
    ] {
        let start = pcap::decode(&folder.read("few.pcap"))[0].time;
        let packets: Vec<_> = (start..)
            .step_by(4_000_000)
            .zip(frames.into_iter().cycle().take(count))
            .map(|(time, frame)| pcap::Packet::whole(time, frame))
            .collect();
        folder.write(&format!("{name}-{size}.pcap"), pcap::encode(&packets));
    }
}

#[test]
fn a_hundred_times_more_frames_take_no_more_allocations() {
    let folder = support::Folder::new();
    let traffic = "--hosts 3000 --churn 0.2 --multicast 0.1 --broadcast 0.01 --pps 1000";
    folder.run(&format!("guira gen {traffic} --frames 4000 --out few.pcap; guira gen {traffic} --frames 400000 --out many.pcap; gzip -k1 *.pcap")).ok();
    write_control_frames(&folder, "few", 1000);
    write_control_frames(&folder, "many", 100_000);
    let replay = format!("guira replay --json {}", CONTROL_FRAMES.replace('@', "few"));
    let summary = folder.run(&replay).json();
    let count = |pointer| support::number(&summary, pointer);
    assert!(
        count("/snooping/leaves") == 500 && count("/snooping/queries") > 100,
        "{summary}"
    );
    assert_eq!(count("/dropped/bpdu_guard"), 1000);
    std::env::set_current_dir(folder.path("")).unwrap();
    // The summary that each replay prints is of no interest.
    let (harness, nowhere) = (
        rustix::io::dup(std::io::stdout()).unwrap(),
        std::fs::File::create("/dev/null").unwrap(),
    );
    rustix::stdio::dup2_stdout(nowhere).unwrap();
    let allocations = |arguments: String| {
        let region = Region::new(ALLOCATOR);
        let common = "guira replay --json --set table.slots=4096 --set table.ageing=5s --set port.p1.groups=239.1.0.1";
        assert_eq!(
            guira::run_command(common.split(' ').chain(arguments.split(' '))),
            ExitCode::SUCCESS
        );
        region.change().allocations + region.change().reallocations
    };
    let inputs = [
        "@.pcap --out out",
        "@.pcap.gz --loop 2",
        "@.pcap @.pcap --workers 2 --out out",
        "@.pcap --set table.policy=pq-age --set table.eviction=least-worn",
        CONTROL_FRAMES,
        "askers-@.pcap owners-@.pcap --set bridge.neighbour_suppression=true --set bridge.neighbour_ageing=1s",
    ];
    let counts =
        inputs.map(|input| ["few", "many"].map(|size| allocations(input.replace('@', size))));
    rustix::stdio::dup2_stdout(harness).unwrap();
    for (input, [few, many]) in inputs.iter().zip(counts) {
        // The slack is for the summary, whose histograms and hints grow a little, and the log. There are 6,250
        // batches, so even one allocation a batch would show.
        assert!(
            few > 0 && many <= few + 300,
            "{input}: {few} allocations, then {many}"
        );
    }
}
