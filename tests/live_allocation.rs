//! Counts the allocations of a live switch's workers. Needs root.
//!
//! The switch runs in this process and is stopped by a signal, so the test is alone in its binary.
#![allow(unsafe_code, reason = "an allocator is an unsafe trait")]

#[allow(unused, reason = "shared with the live tests")]
#[macro_use]
#[path = "live/harness/mod.rs"]
mod harness;
mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use harness::frames::{BROADCAST, Frame, bpdu, frame, joins_and_leaves, numbered, station};
use harness::peers::vhost::{MERGEABLE, MODERN};
use harness::peers::{DgramPeer, FrontEnd, Link, MemifClient, StreamPeer};
use harness::{Driver, Host, Lab, Signal, Spine, kernel_vxlan, wait_until};
use support::number;

static WORKER_ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

/// Counts on the threads named `worker-N`. The provided `realloc` and `alloc_zeroed` call `alloc`.
struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

// SAFETY: every request goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut name = [0u8; 16];
        // SAFETY: the kernel writes at most 16 bytes.
        unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
        if name.starts_with(b"worker-") {
            WORKER_ALLOCATIONS.fetch_add(1, Ordering::Relaxed);
        }
        // SAFETY: the caller has met the same conditions.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from `System.alloc` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn allocations_during(work: impl FnOnce()) -> u64 {
    let before = WORKER_ALLOCATIONS.load(Ordering::Relaxed);
    work();
    WORKER_ALLOCATIONS.load(Ordering::Relaxed) - before
}

const FEW: u64 = 3;
const MANY: u64 = 300;

/// Each round is at least one batch, so even one allocation in ten batches shows.
#[track_caller]
fn assert_steady(what: &str, mut round: impl FnMut()) {
    let [few, many] =
        [FEW, MANY].map(|rounds| allocations_during(|| (0..rounds).for_each(|_| round())));
    assert!(many <= few + 20, "{what}: {few} allocations, then {many}");
}

/// Sends the frames and waits for the last, passing over the switch's queries.
fn carry(from: &mut dyn Link, to: &mut dyn Link, frames: &[Frame]) {
    frames.iter().for_each(|frame| from.put(frame));
    while Some(&to.get()) != frames.last() {}
}

/// Passes data, membership messages and BPDUs through the port of `near`, which ends up blocked.
fn exercise(lab: &Lab, driver: &str, near: &mut dyn Link, station_number: u8, peer: &Host) {
    let (own, far) = (station(station_number.into()), &mut peer.wire());
    let counter = |pointer| number(&lab.run("guira show stats --json").json(), pointer);
    let data = |from, to| {
        let broadcast = frame(from, BROADCAST, 0, 1000);
        [
            vec![broadcast, frame(from, to, 0, 1400)],
            numbered(from, to, 8),
        ]
        .concat()
    };
    assert_steady(&format!("data on {driver}"), || {
        carry(near, far, &data(own, peer.mac));
        carry(far, near, &data(peer.mac, own));
    });

    let counters = ["/snooping/leaves", "/snooping/queries"];
    let before = counters.map(counter);
    let messages = [
        joins_and_leaves(own, station_number),
        numbered(own, peer.mac, 1),
    ];
    assert_steady(&format!("joins and leaves on {driver}"), || {
        carry(near, far, &messages.concat());
    });
    wait_until("the leaves to be counted, and to draw queries", || {
        counter(counters[0]) >= before[0] + MANY && counter(counters[1]) > before[1]
    });

    let before = counter("/dropped/bpdu_guard");
    assert_steady(&format!("BPDUs on {driver}"), || {
        near.put(&bpdu(own));
        thread::sleep(Duration::from_micros(500));
    });
    wait_until("the BPDUs to be counted", || {
        counter("/dropped/bpdu_guard") >= before + MANY
    });
}

/// Stops the switch when dropped, so that a failed assertion does not leave the test waiting.
struct StopGuard<'a, 'scope>(&'a ScopedJoinHandle<'scope, ExitCode>);

impl Drop for StopGuard<'_, '_> {
    fn drop(&mut self) {
        if !self.0.is_finished() {
            rustix::process::kill_process(rustix::process::getpid(), Signal::TERM).unwrap();
        }
    }
}

const CONFIGURATION: &str = "
    multicast.querier = true
    port = [
        { name = 'p1' },
        { name = 'p3', bpdu_guard = true, driver = 'packet' },
        { name = 'p4', bpdu_guard = true, driver = 'xdp' },
        { name = 'p5', bpdu_guard = true, tap = 'p5' },
        { name = 'p6', bpdu_guard = true, driver = 'socket' },
        { name = 'vhost', bpdu_guard = true, vhost = { path = 'vhost.sock' } },
        { name = 'memif', bpdu_guard = true, memif = { path = 'memif.sock' } },
        { name = 'stream', bpdu_guard = true, stream = { address = 'stream.sock' } },
        { name = 'dgram', bpdu_guard = true, dgram = { local = 'dgram.sock', remote = 'far.sock' } },
        { name = 'fabric', bpdu_guard = true, vxlan = { vni = 10, local = '198.51.100.1', remotes = ['198.51.100.2'] } },
    ]
";

#[test]
fn a_hundred_times_more_frames_take_no_more_allocations_on_any_driver() {
    let spine = Spine::new(lab!());
    let [(lab, peer), (remote_node, remote)] = [1, 2].map(|number| spine.node(number));
    let tunnel = "id 10 local 198.51.100.2 remote 198.51.100.1";
    kernel_vxlan(&remote_node, &remote, tunnel);
    let hosts: Vec<_> = (3..)
        .zip(Driver::MIX)
        .map(|(number, driver)| lab.host_numbered(number, driver))
        .collect();
    lab.folder.write("c.toml", CONFIGURATION);
    std::env::set_current_dir(lab.folder.path("")).unwrap();

    let probe = thread::Builder::new().name("worker-probe".to_owned());
    let allocate = || drop(std::hint::black_box(Box::new(0)));
    assert!(allocations_during(|| probe.spawn(allocate).unwrap().join().unwrap()) > 0);

    let command = "guira run --config c.toml --control control.sock -qq";
    thread::scope(|scope| {
        let switch = scope.spawn(|| lab.within(|| guira::run_command(command.split(' '))));
        let stop = StopGuard(&switch);
        wait_until("the switch to answer", || {
            assert!(!switch.is_finished());
            lab.run("guira show ports").status == Some(0)
        });
        let threads = format!("/proc/{}/task/*/comm", std::process::id());
        lab.sh(&format!("grep -qsx worker-0 {threads}"));
        for host in &hosts {
            if host.driver == Driver::Tap {
                lab.plug(host);
            }
            exercise(
                &lab,
                &host.driver.name(),
                &mut host.wire(),
                host.number,
                &peer,
            );
        }
        exercise(&lab, "vxlan", &mut remote.wire(), remote.number, &peer);
        // Until these ports have a peer, the frames flooded to them are lost at once.
        type Connect<'a> = &'a dyn Fn() -> Box<dyn Link>;
        let peers: [(&str, Connect<'_>); 4] = [
            ("vhost", &|| {
                Box::new(FrontEnd::start(&lab, "vhost.sock", MODERN | MERGEABLE, 256))
            }),
            ("memif", &|| {
                Box::new(MemifClient::connect(&lab, "memif.sock", 0, "").unwrap())
            }),
            ("stream", &|| {
                Box::new(StreamPeer::connect(&lab, "stream.sock"))
            }),
            ("dgram", &|| {
                Box::new(DgramPeer::open(&lab, "far.sock", "dgram.sock"))
            }),
        ];
        for (number, (driver, connect)) in (20..).zip(peers) {
            let mut near = connect();
            let is_up = format!(r#"guira show ports | grep '^ *{driver} .* up '"#);
            wait_until("its link", || lab.run(&is_up).status == Some(0));
            exercise(&lab, driver, &mut *near, number, &peer);
        }
        drop(stop);
        assert_eq!(switch.join().unwrap(), ExitCode::SUCCESS);
    });
}
