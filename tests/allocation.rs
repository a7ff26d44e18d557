//! Counts every allocation of whole replays. Alone in its binary, so that no other test adds any.

use std::alloc::System;
use std::process::ExitCode;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

mod support;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[test]
fn a_hundred_times_more_frames_take_no_more_allocations() {
    let folder = support::Folder::new();
    let traffic = "--hosts 3000 --churn 0.2 --multicast 0.1 --broadcast 0.01 --pps 1000";
    folder.run(&format!("guira gen {traffic} --frames 4000 --out few.pcap; guira gen {traffic} --frames 400000 --out many.pcap; gzip -k1 *.pcap")).ok();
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
