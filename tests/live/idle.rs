//! Ports that have nothing to say cost nothing, and are still heard when they speak.

use std::time::Duration;

use crate::harness::frames::{frame, numbered};
use crate::harness::{Driver, Switch, assert_carries, streaming};

fn idle_taps(count: usize) -> String {
    let ports: Vec<_> = (0..count).map(|n| format!("tap:idle{n}")).collect();
    ports.join(" ")
}

/// The `read` calls that the switch's one worker has made.
fn reads(switch: &Switch<'_>) -> u64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", switch.process.id())).unwrap();
    let worker = threads
        .map(|thread| thread.unwrap().path())
        .find(|thread| std::fs::read(thread.join("comm")).is_ok_and(|name| name == b"worker-0\n"))
        .expect("no thread is called worker-0");
    let counters = std::fs::read_to_string(worker.join("io")).unwrap();
    let reads = counters.lines().find_map(|l| l.strip_prefix("syscr: "));
    reads.unwrap().parse().unwrap()
}

#[test]
fn the_reads_for_a_frame_do_not_grow_with_idle_ports() {
    const FRAMES: u32 = 200;
    const IDLE: usize = 50;
    let lab = lab!();
    // Packet rings are polled with no `read`, so the time that a worker spins adds none.
    let [a, b] = lab.hosts([Driver::Packet; 2]);
    let [without, with] = [0, IDLE].map(|idle| {
        let switch = lab.start(&idle_taps(idle));
        let (sender, receiver) = (a.wire(), b.wire());
        assert_carries(&receiver, &[&sender], &[frame(b.mac, a.mac, 0, 60)]);
        std::thread::sleep(Duration::from_millis(50));
        let before = reads(&switch);
        for frame in numbered(a.mac, b.mac, FRAMES) {
            assert_carries(&sender, &[&receiver], &[frame]);
        }
        let count = reads(&switch) - before;
        switch.stop();
        count
    });
    // The slack allows for wake-ups, and is a tenth of one read of each idle port a frame.
    assert!(
        with <= without + 5 * u64::from(FRAMES),
        "{FRAMES} frames took {without} reads, and {with} beside {IDLE} idle ports"
    );
}

#[test]
fn an_idle_port_that_speaks_is_served_even_while_another_is_busy() {
    let lab = lab!();
    let [a, b, listener] = lab.hosts([Driver::Packet; 3]);
    let speakers = lab.hosts(Driver::MIX);
    let switch = lab.start(&idle_taps(10));
    let (heard, greeted) = (listener.wire(), a.wire());
    // Both are learned first, so that nothing but the speakers' frames reaches the listener.
    assert_carries(&heard, &[&greeted], &[frame(listener.mac, a.mac, 0, 60)]);
    assert_carries(&greeted, &[&heard], &[frame(a.mac, listener.mac, 0, 60)]);
    let each_speaks = || {
        for speaker in &speakers {
            std::thread::sleep(Duration::from_millis(20));
            let frames = numbered(speaker.mac, listener.mac, 40);
            assert_carries(&speaker.wire(), &[&heard], &frames);
        }
    };
    each_speaks();
    streaming(&a, &b, each_speaks);
    switch.stop();
}
