//! Bursts of new stations: none is lost below the load limit, and the table grows a few entries a frame.

use fastrand::Rng;

use super::model::Model;
use super::*;
use crate::frame::Vlan;

fn growing(ports: usize, max_slots: usize) -> Settings {
    let mut settings = settings(ports, 16);
    (settings.table.grows, settings.max_slots) = (true, max_slots);
    settings
}

impl Bench {
    /// Has each of these stations speak once, in full batches. `after_each` gets the moves that a batch made.
    fn burst(
        &mut self,
        port: usize,
        stations: std::ops::Range<u64>,
        mut after_each: impl FnMut(u64),
    ) {
        for first in stations.clone().step_by(64) {
            let hosts = first..stations.end.min(first + 64);
            let frames: Vec<_> = hosts
                .map(|host| sent(0, port, station(host), Mac::BROADCAST))
                .collect();
            let before = self.fdb().table().moves();
            self.switch(&frames);
            after_each(self.fdb().table().moves() - before);
        }
    }

    fn learned_and_refused(&self) -> (u64, u64) {
        let fdb = &self.forwarder.counters().fdb;
        (fdb.learned, fdb.refused)
    }
}

#[test]
fn a_burst_up_to_the_load_limit_loses_none_at_four_steps_a_frame() {
    let settings = settings(2, 1 << 17);
    let capacity = settings.table.capacity() as u64;
    let mut bench = Bench::new(&settings);
    bench.burst(0, 0..capacity, |moves| assert!(moves <= 4 * 64));
    assert!(
        bench.learned_and_refused().0 < capacity - 1000,
        "no station had to wait"
    );
    bench.forwarder.settle();
    assert_eq!(bench.learned_and_refused(), (capacity, 0));
}

#[test]
fn a_queue_whose_size_is_given_refuses_what_it_cannot_hold() {
    let mut bench = three_ports(|settings| settings.fix_queue(8));
    bench.burst(0, 0..3800, drop);
    bench.forwarder.settle();
    let (learned, refused) = bench.learned_and_refused();
    assert!(refused > 0 && learned + refused == 3800);
    assert_eq!(bench.forwarder.counters().overflows, refused);
}

#[test]
fn stations_behind_a_queue_that_cannot_drain_are_counted_as_refused_in_the_end() {
    let mut bench = three_ports(|settings| settings.table.ways = 2);
    bench.burst(0, 0..3800, drop);
    bench.forwarder.settle();
    let (learned, refused) = bench.learned_and_refused();
    assert!(refused > 0 && learned + refused == 3800);
}

#[test]
fn a_station_that_moves_while_it_waits_ends_on_its_last_port() {
    let mut bench = three_ports(|_| {});
    let bridge = bench.bridge.clone();
    let descheduled = bridge.fdb.try_writer().unwrap();
    bench.burst(0, 0..100, drop);
    drop(descheduled);
    bench.burst(1, 99..100, drop);
    bench.forwarder.settle();
    assert_eq!(
        bridge
            .fdb
            .station(Vlan::default(), station(99))
            .unwrap()
            .port,
        PortId(1)
    );
}

#[test]
fn a_table_grows_by_five_moves_for_four_frames_even_if_its_memory_is_late() {
    for provides_memory in [true, false] {
        let mut bench = Bench {
            provides_memory,
            ..Bench::new(&growing(2, 1 << 20))
        };
        let table = |bench: &Bench| (bench.fdb().table().slots(), bench.fdb().table().bytes());
        assert!(table(&bench).0 == 1 << 15 && table(&bench).1 < 300_000);
        let mut most = 0;
        bench.burst(0, 0..400_000, |moves| most = most.max(moves));
        assert!((2 * 64..=4 * 64 + 80).contains(&most), "{most}");
        bench.forwarder.settle();
        assert_eq!(bench.learned_and_refused(), (400_000, 0));
        assert!(table(&bench).0 == 1 << 20 && table(&bench).1 < 12 << 20);
    }
}

#[test]
fn two_workers_lose_no_station_of_a_burst_while_the_table_grows() {
    const EACH: u64 = 150_000;
    let settings = growing(2, 1 << 20);
    let bridge = Bench::new(&settings).bridge;
    let learn = |port: usize| {
        let mut bench = Bench::sharing(bridge.clone(), &settings);
        bench.burst(port, port as u64 * EACH..(port as u64 + 1) * EACH, drop);
        bench
    };
    let benches = std::thread::scope(|scope| {
        [0, 1]
            .map(|port| scope.spawn(move || learn(port)))
            .map(|worker| worker.join().unwrap())
    });
    for mut bench in benches {
        bench.forwarder.settle();
        assert_eq!(bench.learned_and_refused(), (EACH, 0));
    }
    assert_eq!(bridge.fdb.stations(Selector::ALL).len() as u64, 2 * EACH);
}

/// The traffic has ever more stations, which also move and age, so sweeps meet growth.
#[test]
fn a_growing_table_gives_the_model_s_verdicts() {
    for (seed, simd) in (0..6).zip(Simd::available().into_iter().cycle()) {
        let (mut random, settings) = (Rng::with_seed(seed), growing(4, 1 << 18));
        let (mut bench, mut model) = (Bench::with_simd(&settings, simd), Model::new(&settings));
        let (mut time, mut hosts, mut aged_while_growing) = (0, 1, 0);
        while hosts < 40_000 {
            let is_growing = bench.fdb().table().is_growing();
            time += if is_growing && random.u8(..16) == 0 {
                80 * SECOND
            } else {
                1000
            };
            let frame = |_| {
                hosts += u64::from(random.bool());
                let host = if random.bool() {
                    hosts
                } else {
                    random.u64(..hosts)
                };
                let port = if random.u8(..50) == 0 {
                    random.usize(..4)
                } else {
                    host as usize % 4
                };
                sent(time, port, station(host), station(random.u64(..hosts + 5)))
            };
            let frames: Vec<_> = (0..1 + seed * 12).map(frame).collect();
            let aged = bench.forwarder.counters().fdb.aged;
            for (frame, result) in frames.iter().zip(bench.switch(&frames)) {
                assert_eq!(result, model.switch(frame.time, frame.ingress, &frame.data));
            }
            aged_while_growing +=
                u64::from(is_growing) * (bench.forwarder.counters().fdb.aged - aged);
        }
        assert!(bench.fdb().table().slots() >= 1 << 17 && aged_while_growing > 0);
        assert_eq!(bench.fdb().table().len(), model.entries());
    }
}

#[test]
fn a_flush_in_the_middle_of_growth_takes_its_entries_from_both_arrays() {
    let mut bench = Bench::new(&growing(3, 1 << 17));
    bench.burst(0, 0..1000, drop);
    bench.burst(1, 1000..2500, drop);
    assert!(bench.fdb().table().is_growing());
    let selector = Selector {
        port: Some(PortId(0)),
        ..Selector::default()
    };
    assert_eq!(bench.edit(Edit::Flush(selector)), 1000);
    bench.forwarder.settle();
    assert_eq!(bench.fdb().stations(Selector::ALL).len(), 1500);
}
