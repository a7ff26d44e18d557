//! Peers that break the rules, beside a pair of ports that must lose nothing.

use std::io::Write;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;

use super::{await_up, launch};
use crate::harness::frames::{BROADCAST, CUSTOMER_TAG, frame, noise, numbered, station, tagged};
use crate::harness::peers::vhost::*;
use crate::harness::peers::{
    CANARY, Link, MemifClient, Memory, StreamPeer, assert_passes, event, send_with, signal,
};
use crate::harness::{Finish, Lab, Switch, wait_until};
use crate::support::number;

/// Runs `work` while another thread repeats `step`.
fn beside(mut step: impl FnMut() + Send, work: impl FnOnce()) {
    let finished = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !finished.load(Ordering::Relaxed) {
                step();
            }
        });
        let _finish = Finish(&finished);
        work();
    });
}

/// The ports `vm`, `app` and `raw` are the hostile ones. `watch` shares their VLAN.
struct Range<'a> {
    lab: &'a Lab,
    switch: &'a Switch<'a>,
    watch: StreamPeer,
}

impl Range<'_> {
    fn guest(&self, features: u64) -> FrontEnd {
        self.switch.await_port("vm", "/state", "down");
        let guest = FrontEnd::start(self.lab, "vm.sock", features, 32);
        await_up(self.switch, &["vm"]);
        guest
    }

    fn app(&self) -> MemifClient {
        self.switch.await_port("app", "/state", "down");
        let app = MemifClient::connect(self.lab, "app.sock", 0, "").unwrap();
        await_up(self.switch, &["app"]);
        app
    }

    /// Makes the switch use the hostile port's empty buffers.
    fn broadcast(&mut self, len: usize) {
        self.watch.put(&frame(station(9), BROADCAST, 0, len));
    }

    /// Checks that `misdeed` ends the connection, and is counted with this reason.
    #[track_caller]
    fn assert_fault(&mut self, port: &str, reason: &str, misdeed: impl FnOnce(&mut Self)) {
        let before = number(&self.switch.port(port), "/peer/faults");
        misdeed(self);
        self.switch.await_port(port, "/peer/faults", before + 1);
        let given = self.switch.port(port)["peer"]["last_fault"].to_string();
        assert!(given.contains(reason), "{reason:?} is not in {given}");
        self.switch.await_port(port, "/state", "down");
    }

    /// Takes what the hostile ports have sent, in which nothing may come from outside their regions.
    fn check_watch(&mut self) {
        while let Some(frame) = self.watch.get_within(Duration::from_millis(2)) {
            assert!(!frame.windows(8).any(|bytes| bytes == [CANARY; 8]));
        }
    }
}

/// Runs `work` while a vhost-user port and a memif port exchange frames.
fn on_range(lab: &Lab, work: impl FnOnce(&mut Range<'_>)) {
    let switch = launch(
        lab,
        &[
            "name = 'a', access = 10, vhost = { path = 'a.sock' }",
            "name = 'b', access = 10, memif = { path = 'b.sock' }",
            "name = 'vm', access = 20, vhost = { path = 'vm.sock' }",
            "name = 'app', access = 20, memif = { path = 'app.sock' }",
            "name = 'raw', access = 20, stream = { address = 'raw.sock' }",
            "name = 'watch', access = 20, stream = { address = 'watch.sock' }",
        ],
    );
    let mut a = FrontEnd::start(lab, "a.sock", MODERN | PACKED, 256);
    let mut b = MemifClient::connect(lab, "b.sock", 0, "").unwrap();
    let watch = StreamPeer::connect(lab, "watch.sock");
    await_up(&switch, &["a", "b", "watch"]);
    let exchange = || {
        assert_passes(&mut a, &mut [&mut b], &numbered(station(1), station(2), 16));
        assert_passes(&mut b, &mut [&mut a], &numbered(station(2), station(1), 16));
        std::thread::sleep(Duration::from_micros(200));
    };
    beside(exchange, || {
        work(&mut Range {
            lab,
            switch: &switch,
            watch,
        })
    });
    assert!(number(&switch.port("a"), "/rx") > 0);
    switch.stop();
}

#[test]
fn each_misdeed_in_a_ring_ends_only_that_connection_with_its_reason() {
    const END: u64 = GUEST_ADDRESS + Memory::LEN as u64;
    const BUFFER: u64 = GUEST_ADDRESS + (12 << 20);
    type Chain = &'static [(u64, u32, u16)];
    let chains: [(&str, Chain); 8] = [
        ("outside the memory", &[(END - 60, 72, 0)]),
        ("outside the memory", &[(GUEST_ADDRESS - 8, 72, 0)]),
        ("outside the memory", &[(u64::MAX - 8, 72, 0)]),
        ("outside the memory", &[(BUFFER, u32::MAX, 0)]),
        ("outside the memory", &[(END - 16, 32, INDIRECT)]),
        ("loops", &[(BUFFER, 1, NEXT); 32]),
        ("indirect table", &[(BUFFER, 17, INDIRECT)]),
        ("wrong direction", &[(BUFFER, 72, WRITE)]),
    ];
    let lab = lab!();
    on_range(&lab, |range| {
        for layout in [MODERN, MODERN | PACKED] {
            for (reason, chain) in chains {
                let mut guest = range.guest(layout | INDIRECT_TABLES);
                range.assert_fault("vm", reason, |_| guest.queues[1].offer_chain(chain));
                assert!(guest.memory.guards_are_whole());
            }
            let guest = range.guest(layout);
            range.assert_fault("vm", "outside the memory", |range| {
                // An empty buffer that runs past the region's end.
                let descriptor = [&(END - 20).to_le_bytes()[..], &2000u32.to_le_bytes()].concat();
                guest.memory.write(guest.queues[0].descriptors, &descriptor);
                range.broadcast(1000);
            });
            assert!(guest.memory.guards_are_whole());
            let guest = range.guest(layout);
            range.assert_fault("vm", "shrunk", |range| {
                guest.memory.shrink();
                range.broadcast(60);
            });
        }
        for (reason, at, value) in [("ahead", 2, 33), ("does not have", 4, 32)] {
            let guest = range.guest(MODERN);
            range.assert_fault("vm", reason, |_| {
                let queue = &guest.queues[1];
                guest.memory.set_u16(queue.driver + at, value);
                guest
                    .memory
                    .set_u16(queue.driver + 2, guest.memory.u16(queue.driver + 2).max(1));
                signal(&queue.kick);
            });
        }
        for (reason, descriptor) in [
            ("outside the memory", (0, 0, Memory::LEN - 59, 60)),
            ("outside the memory", (0, 1, 0, 60)),
            ("has no end", (1, 0, 0x1_0000, 60)),
        ] {
            let mut app = range.app();
            range.assert_fault("app", reason, |_| app.put_descriptors(&[descriptor]));
        }
        let app = range.app();
        range.assert_fault("app", "shrunk", |range| {
            app.memory.shrink();
            range.broadcast(60);
        });
        let mut raw = StreamPeer::connect(range.lab, "raw.sock");
        range.assert_fault("raw", "stream format", |_| {
            raw.0.write_all(b"GET / HTTP/1.1\r\n").unwrap()
        });
        range.check_watch();
        for port in ["vm", "app", "raw"] {
            let line = format!("{port}: the connection was closed, because");
            wait_until(&line, || range.switch.process.log().contains(&line));
        }
    });
}

#[test]
fn each_bad_request_ends_only_that_connection_with_its_reason() {
    let lab = lab!();
    on_range(&lab, |range| {
        let region = |len| [1, GUEST_ADDRESS, len, 0, 0];
        // The last field says whether the memory's file goes with the request.
        let requests: [(&str, u32, &[u64], bool); 11] = [
            ("not offered", 99, &[], false),
            ("not offered", SET_FEATURES, &[1 << 63], false),
            ("too short", SET_VRING_ADDR, &[1], false),
            ("not a vhost-user request", GET_FEATURES, &[0; 100], false),
            (
                "size is not from",
                SET_VRING_NUM,
                &ring_state(1, 1 << 16),
                false,
            ),
            ("wrong size", SET_VRING_NUM, &ring_state(1, 33), false),
            (
                "over 64 queue pairs",
                SET_VRING_NUM,
                &ring_state(128, 32),
                false,
            ),
            ("lacks a file", SET_MEM_TABLE, &region(4096), false),
            (
                "past the end of its file",
                SET_MEM_TABLE,
                &region(1 << 30),
                true,
            ),
            ("outside the memory", SET_MEM_TABLE, &region(4096), true),
            ("other than an eventfd", SET_VRING_KICK, &[1], true),
        ];
        for (reason, request, payload, has_file) in requests {
            let guest = range.guest(MODERN);
            let file = [guest.memory.file.as_fd()];
            range.assert_fault("vm", reason, |_| {
                guest.request(request, payload, &file[..has_file.into()])
            });
        }
        let guest = range.guest(MODERN);
        range.assert_fault("vm", "does not read", |_| {
            for _ in 0..2000 {
                guest.request(GET_FEATURES, &[], &[]);
                std::thread::sleep(Duration::from_micros(50));
            }
        });
        let app = range.app();
        range.assert_fault("app", "not a memif message", |_| {
            send_with(&app.socket, b"hello", &[])
        });
    });
}

#[test]
fn a_peer_that_stalls_or_fills_its_eventfd_holds_up_nobody() {
    let lab = lab!();
    on_range(&lab, |range| {
        let (guest, app) = (range.guest(MODERN), range.app());
        send_with(&guest.socket, &[1, 0, 0], &[]);
        // These descriptors block, so a plain write to either would now wait for ever.
        rustix::io::read(&*guest.queues[0].call, &mut [0; 8]).unwrap();
        for event in [&*guest.queues[0].call, &app.events[1]] {
            rustix::io::write(event, &(u64::MAX - 1).to_ne_bytes()).unwrap();
        }
        for sent in 1..=5 {
            range.broadcast(60);
            range.switch.await_port("vm", "/tx", sent);
            range.switch.await_port("app", "/tx", sent);
        }
    });
}

/// A value of the kind that finds mistakes: small, huge, or near an edge of the region.
fn awkward(random: &mut Rng) -> u64 {
    let edges = [0, 1 << 15, 1 << 16, 1 << 32, Memory::LEN as u64];
    let near = edges[random.usize(..edges.len())].wrapping_add_signed(random.i64(-80..80));
    [
        near,
        GUEST_ADDRESS.wrapping_add(near),
        random.u64(..8),
        random.u64(..),
    ][random.usize(..4)]
}

/// Overwrites a few fields in the first `len` bytes from `start`.
fn scribble(memory: &Memory, start: usize, len: usize, random: &mut Rng) {
    for _ in 0..random.usize(1..4) {
        let width = 2 << random.usize(..3);
        let at = start + random.usize(..len / width) * width;
        memory.write(at, &awkward(random).to_le_bytes()[..width]);
    }
}

fn misbehave_as_guest(range: &mut Range<'_>, random: &mut Rng) {
    let options = PACKED | IN_ORDER | MERGEABLE | INDIRECT_TABLES | EVENT_INDEX | SENDS_OFFLOADS;
    let mut guest = range.guest(MODERN | random.u64(..) & options);
    for serial in 0..10 {
        let header = [0; 10].map(|_| {
            if random.bool() {
                0
            } else {
                awkward(random) as u8
            }
        });
        if serial < 3 {
            guest.put_with(
                header,
                &frame(station(3), station(9), serial, random.usize(2..3000)),
            );
            continue;
        }
        let queue = &mut guest.queues[random.usize(..2)];
        match random.u8(..8) {
            0 => {
                let payload: Vec<_> = (0..random.usize(..6)).map(|_| awkward(random)).collect();
                let (event, file) = (event(), guest.memory.file.as_fd());
                let descriptors = &[event.as_fd(), file][random.usize(..=2)..];
                guest.request(random.u32(..22), &payload, descriptors);
            }
            1 => scribble(&guest.memory, queue.driver, 72, random),
            2 => scribble(&guest.memory, queue.device, 72, random),
            3..6 => scribble(&guest.memory, queue.descriptors, 256, random),
            _ => queue.offer_chain(&[(awkward(random), awkward(random) as u32, random.u16(..8))]),
        }
        signal(&guest.queues[1].kick);
        range.broadcast(random.usize(60..4000));
    }
    range.check_watch();
    assert!(guest.memory.guards_are_whole());
    if random.u8(..4) == 0 {
        guest.memory.shrink();
        range.broadcast(60);
    }
}

fn misbehave_as_app(range: &mut Range<'_>, random: &mut Rng) {
    let mut app = range.app();
    app.put(&frame(station(4), station(9), 0, random.usize(1..9000)));
    for _ in 0..7 {
        match random.u8(..16) {
            0 => app.send(
                &[&[random.u8(..10), 0], &noise(random.u64(..), 20)],
                &[event().as_fd()],
            ),
            1..10 => scribble(
                &app.memory,
                MemifClient::RINGS[random.usize(..2)],
                384,
                random,
            ),
            _ => {
                let [offset, len] = [(); 2].map(|()| awkward(random) as u32 as usize);
                app.put_descriptors(&[(random.u16(..2), random.u16(..8) / 7, offset, len)]);
            }
        }
        signal(&app.events[0]);
        range.broadcast(random.usize(60..4000));
    }
    range.check_watch();
    assert!(app.memory.guards_are_whole());
}

#[test]
fn seeded_misbehaviour_stays_within_the_peers_own_port_and_memory() {
    let lab = lab!();
    on_range(&lab, |range| {
        for seed in 0..100 {
            println!("seed {seed}");
            let mut random = Rng::with_seed(seed);
            misbehave_as_guest(range, &mut random);
            misbehave_as_app(range, &mut random);
        }
        for port in ["vm", "app"] {
            let faults = number(&range.switch.port(port), "/peer/faults");
            assert!(faults >= 30, "{port} had only {faults} faults");
        }
        let (mut guest, mut app) = (range.guest(MODERN), range.app());
        assert_passes(
            &mut guest,
            &mut [&mut app],
            &numbered(station(3), BROADCAST, 50),
        );
    });
}

#[test]
fn a_source_address_or_tag_cannot_change_once_it_has_been_checked() {
    const AT: usize = 8 << 20;
    let lab = lab!();
    lab.folder.write(
        "c.toml",
        "port = [
            { name = 'app', trunk = [10], locked = true, memif = { path = 'app.sock' } },
            { name = 'watch', trunk = [10, 20], memif = { path = 'watch.sock' } },
        ]
        static = [{ address = '02:00:00:00:00:01', vlan = 10, port = 'app' }]",
    );
    let switch = lab.launch("guira run --config c.toml");
    let [mut app, mut watch] =
        ["app.sock", "watch.sock"].map(|path| MemifClient::connect(&lab, path, 0, "").unwrap());
    await_up(&switch, &["app", "watch"]);
    let allowed = tagged(&frame(station(1), station(9), 0, 900), CUSTOMER_TAG, 10);
    let memory = app.memory.clone();
    memory.write(AT, &allowed);
    let change = || {
        for (at, byte) in [(11, 2), (11, 1), (15, 20), (15, 10)] {
            memory.write(AT + at, &[byte]);
        }
    };
    let (mut sent, mut passed) = (0, 0);
    beside(change, || {
        while passed < 2000 || sent < passed + 2000 {
            assert!(sent < 1_000_000, "{passed} of {sent} frames passed");
            app.put_descriptors(&[(0, 0, AT, [60, 904][sent / 64 % 2]); 64]);
            sent += 64;
            switch.await_port("app", "/rx", sent);
            while let Some(frame) = watch.get_within(Duration::ZERO) {
                assert!(allowed.starts_with(&frame), "{:02x?}", &frame[..18]);
                passed += 1;
            }
        }
    });
}
