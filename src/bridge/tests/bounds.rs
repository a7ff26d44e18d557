//! The promises that do not depend on traffic: work a frame, memory, and an entry's life.

use super::*;

#[test]
fn no_frame_costs_more_than_ops_per_packet_moves() {
    for ops in [1, 4, 8] {
        let mut bench = Bench::new(&Settings {
            ops_per_packet: ops,
            ..settings(2, 1 << 15)
        });
        let mut most = 0;
        for host in 0..60_000 {
            let before = bench.fdb().table().moves();
            bench
                .switch_one(sent(0, 0, station(host), Mac::BROADCAST))
                .unwrap();
            most = most.max(bench.fdb().table().moves() - before);
        }
        assert_eq!(most, u64::from(ops));
        assert_eq!(
            bench.forwarder.counters().queue_lengths.max(),
            64,
            "the queue was never under pressure"
        );
    }
}

#[test]
fn a_full_batch_is_served_as_its_frames_would_be_one_by_one() {
    let frames: Vec<Sent> = (0..5000)
        .map(|host| sent(0, 0, station(host % 4000), Mac::BROADCAST))
        .collect();
    let served = |batch: usize| {
        let mut bench = Bench::new(&settings(2, 4096));
        frames
            .chunks(batch)
            .for_each(|frames| _ = bench.switch(frames));
        (
            bench.fdb().table().moves(),
            bench.forwarder.counters().queue_lengths.clone(),
        )
    };
    assert_eq!(served(64), served(1));
}

#[test]
fn ten_times_more_stations_than_slots_displace_none_that_was_accepted() {
    let mut bench = three_ports(|settings| settings.fix_queue(64));
    let accepted: Vec<bool> = (0..40_960)
        .map(|host| {
            bench
                .switch_one(sent(0, 0, station(host), Mac::BROADCAST))
                .unwrap();
            bench.forwarder.egress().outcome(0).learning == Learning::Learned
        })
        .collect();
    let counters = bench.forwarder.counters();
    assert_eq!(
        (counters.fdb.learned, counters.fdb.refused),
        (3892, 40_960 - 3892)
    );
    for (host, accepted) in accepted.into_iter().enumerate() {
        let ports = bench
            .switch_one(sent(0, 1, station(1 << 30), station(host as u64)))
            .unwrap();
        assert_eq!(ports, if accepted { vec![0] } else { vec![0, 2] });
    }
}

#[test]
fn an_entry_lives_from_one_to_one_and_a_quarter_ageing_times() {
    for learned_at in (0..150)
        .map(|second| second * SECOND)
        .chain([75 * SECOND - 1])
    {
        let mut bench = Bench::new(&settings(3, 64));
        bench
            .switch_one(sent(learned_at, 0, station(1), Mac::BROADCAST))
            .unwrap();
        assert_eq!(
            bench.switch_one(sent(learned_at + 300 * SECOND, 1, station(2), station(1))),
            Ok(vec![0])
        );
        assert_eq!(
            bench.switch_one(sent(learned_at + 375 * SECOND, 1, station(2), station(1))),
            Ok(vec![0, 2])
        );
    }
}

#[test]
fn ageing_comes_in_bounded_slices_and_an_unswept_entry_is_already_gone() {
    let mut bench = Bench::new(&settings(3, 1 << 15));
    bench.switch(
        &(0..20_000)
            .map(|host| sent(0, 0, station(host), Mac::BROADCAST))
            .collect::<Vec<_>>(),
    );
    assert!(bench.forwarder.advance(400 * SECOND));
    let late = sent(400 * SECOND, 1, station(1 << 30), station(7));
    bench
        .forwarder
        .switch(&[Frame::new(&late.data, late.time, PortId(1))], Nanos::MAX);
    assert_eq!(
        bench.forwarder.egress().outcome(0).verdict,
        Verdict::Flood(Flood::UnknownUnicast)
    );
    let mut entries = bench.fdb().table().len();
    assert_eq!(entries, 20_001);
    while bench.forwarder.advance(400 * SECOND) {
        assert!(entries - bench.fdb().table().len() <= 128);
        entries = bench.fdb().table().len();
    }
    assert_eq!(entries, 1);
}

#[test]
fn a_worker_that_cannot_write_still_moves_stations_and_enters_new_ones_later() {
    let mut bench = Bench::new(&settings(3, 64));
    bench
        .switch_one(sent(0, 0, station(1), Mac::BROADCAST))
        .unwrap();
    let bridge = bench.bridge.clone();
    let descheduled = bridge.fdb.try_writer().unwrap();
    bench.switch(&[
        sent(0, 1, station(1), Mac::BROADCAST),
        sent(0, 2, station(2), Mac::BROADCAST),
    ]);
    assert_eq!(
        [0, 1].map(|i| bench.forwarder.egress().outcome(i).learning),
        [Learning::Moved, Learning::Waiting]
    );
    drop(descheduled);
    assert!(!bench.forwarder.idle());
    assert_eq!(
        bench.switch(&[
            sent(0, 1, station(1), station(2)),
            sent(0, 2, station(2), station(1))
        ]),
        [Ok(vec![2]), Ok(vec![1])]
    );
}

#[test]
fn idling_ends_even_when_the_queue_can_never_drain() {
    let mut settings = settings(2, 256);
    settings.table.ways = 2;
    let mut bench = Bench::new(&settings);
    bench.switch(
        &(0..240)
            .map(|host| sent(0, 0, station(host), Mac::BROADCAST))
            .collect::<Vec<_>>(),
    );
    assert!((0..10_000).any(|_| !bench.forwarder.idle()));
    assert!(bench.fdb().has_backlog());
}
