//! What keeps one port from harming the others.

use std::time::Duration;

use super::*;
use crate::frame::Vlan;

#[test]
fn a_million_new_sources_on_one_port_disturb_no_established_station() {
    for limit in [None, Some(100)] {
        let mut bench = three_ports(|settings| settings.ports[2].max_stations = limit);
        (0..200).for_each(|host| _ = bench.send(0, host as usize % 2, host, 0));
        for round in 0..20_000 {
            // Longer than the ageing time in all, so that entries must be refreshed meanwhile.
            let (time, host) = (round * SECOND / 20, round % 200);
            let mut frames: Vec<_> = (0..50)
                .map(|new| sent(time, 2, station(1000 + round * 50 + new), station(0)))
                .collect();
            frames.push(sent(
                time,
                host as usize % 2,
                station(host),
                station(host ^ 1),
            ));
            assert_eq!(bench.switch(&frames)[50], Ok(vec![1 - host as usize % 2]));
        }
        let counters = bench.forwarder.counters();
        assert!(counters.fdb.refused + counters.fdb.limited > 980_000);
        assert_eq!(bench.fdb().stations_on(PortId(0)), 100);
        if limit.is_some() {
            assert_eq!(
                (counters.fdb.refused, bench.fdb().stations_on(PortId(2))),
                (0, 100)
            );
            bench.send(1000 * SECOND, 0, 500, 1).unwrap();
            assert_eq!(bench.send(1000 * SECOND, 1, 1, 500), Ok(vec![0]));
        }
    }
}

#[test]
fn each_port_s_count_of_stations_follows_the_table() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut bench = three_ports(|settings| {
        (settings.table.slots, settings.ops_per_packet) = (256, 1);
        (
            settings.ports[0].max_stations,
            settings.ports[1].sticky,
            settings.ports[1].max_stations,
        ) = (Some(40), true, Some(20));
    });
    let mut time = 0;
    for _ in 0..20_000 {
        let (port, host) = (PortId(random.u16(..3)), random.u64(..400));
        time += random.u64(..SECOND);
        match random.u16(..400) {
            0 => {
                _ = bench.edit(Edit::Flush(Selector {
                    port: Some(port),
                    vlan: None,
                    kinds: Kinds::All,
                }))
            }
            1..4 => {
                _ = bench.forwarder.edit(
                    Edit::Add(StaticEntry {
                        address: station(host),
                        vlan: Vlan::default(),
                        port,
                    }),
                    time,
                )
            }
            4..20 => _ = bench.edit(Edit::Remove(Vlan::default(), station(host))),
            _ => _ = bench.send(time, port.index(), host, 0),
        }
        let listed = bench.fdb().stations(Selector {
            port: Some(port),
            vlan: None,
            kinds: Kinds::AllButStatic,
        });
        assert_eq!(bench.fdb().stations_on(port), listed.len() as u64);
        assert!(listed.len() <= [40, 20, 256][port.index()]);
    }
    assert!(bench.forwarder.counters().fdb.limited > 1000);
}

#[test]
fn a_sticky_station_neither_moves_nor_ages_and_a_full_sticky_port_admits_no_other() {
    let mut bench = three_ports(|settings| {
        (settings.ports[0].sticky, settings.ports[0].max_stations) = (true, Some(1))
    });
    assert_eq!(bench.send(0, 0, 1, 9), Ok(vec![1, 2]));
    assert_eq!(bench.send(0, 1, 1, 9), Err("sticky"));
    assert_eq!(bench.send(0, 0, 2, 9), Err("locked"));
    assert_eq!(bench.edit(Edit::Flush(Selector::default())), 0);
    assert_eq!(bench.send(9000 * SECOND, 1, 3, 1), Ok(vec![0]));
    assert_eq!(bench.send(9000 * SECOND, 0, 1, 3), Ok(vec![1]));
    assert_eq!(bench.edit(Edit::Remove(Vlan::default(), station(1))), 1);
    assert_eq!(bench.send(9000 * SECOND, 0, 2, 3), Ok(vec![1]));
}

#[test]
fn a_locked_port_admits_only_its_own_static_stations() {
    let mut bench = three_ports(|settings| {
        settings.ports[0].locked = true;
        settings.statics = [0, 1]
            .map(|port| StaticEntry {
                address: station(port.into()),
                vlan: Vlan::default(),
                port: PortId(port),
            })
            .to_vec();
    });
    assert_eq!(bench.send(0, 0, 0, 1), Ok(vec![1]));
    assert_eq!(bench.send(0, 0, 1, 9), Err("locked"));
    assert_eq!(bench.send(0, 0, 5, 1), Err("locked"));
    assert_eq!(bench.send(0, 1, 1, 5), Ok(vec![0, 2]));
}

#[test]
fn isolated_ports_reach_only_the_others() {
    let mut bench = three_ports(|settings| {
        settings.ports[..2]
            .iter_mut()
            .for_each(|port| port.isolated = true)
    });
    assert_eq!(bench.send(0, 0, 0, 9), Ok(vec![2]));
    assert_eq!(bench.send(0, 2, 2, 9), Ok(vec![0, 1]));
    for _ in 0..2 {
        assert_eq!(bench.send(0, 1, 1, 0), Err("isolated"));
        assert_eq!(bench.send(0, 1, 1, 2), Ok(vec![2]));
    }
}

#[test]
fn a_port_without_flooding_still_gets_broadcasts_and_its_own_frames() {
    let mut bench = three_ports(|settings| settings.ports[1].flood = false);
    assert_eq!(bench.send(0, 0, 0, 1), Ok(vec![2]));
    assert_eq!(
        bench.switch_one(sent(0, 0, station(0), Mac::BROADCAST)),
        Ok(vec![1, 2])
    );
    bench.send(0, 1, 1, 0).unwrap();
    assert_eq!(bench.send(0, 0, 0, 1), Ok(vec![1]));
}

#[test]
fn storm_control_passes_its_rate_and_all_known_unicast() {
    let mut bench = three_ports(|settings| settings.ports[0].storm_limit = Some(1000));
    bench.send(0, 1, 1, 0).unwrap();
    let kinds = [
        Mac::BROADCAST,
        Mac::from_bits(0x0100_5e01_0101),
        station(9),
        station(1),
    ];
    let frames: Vec<_> = (0..100_000)
        .map(|n| sent(n * SECOND / 10_000, 0, station(0), kinds[n as usize % 4]))
        .collect();
    let results = bench.switch(&frames);
    let those = |wanted: Result<Vec<usize>, &str>| {
        results.iter().filter(|result| **result == wanted).count()
    };
    // Ten seconds' worth, and the burst.
    assert_eq!(
        [Ok(vec![1]), Ok(vec![1, 2]), Err("storm")].map(those),
        [25_000, 10_100, 64_900]
    );
}

#[test]
fn a_bpdu_blocks_a_guarded_port_both_ways_until_it_has_been_quiet() {
    let guard = |settings: &mut Settings| {
        (settings.ports[0].bpdu_guard, settings.guard_time) = (true, Duration::from_secs(10))
    };
    let at = |seconds: u64, ingress: usize, to| {
        sent(seconds * SECOND, ingress, station(ingress as u64), to)
    };
    let script = [
        (at(0, 1, Mac::BPDU), Ok(vec![0, 2])),
        (at(0, 0, station(1)), Ok(vec![1])),
        (at(1, 0, Mac::BPDU), Err("bpdu_guard")),
        (at(2, 0, station(1)), Err("bpdu_guard")),
        (at(2, 1, station(0)), Err("bpdu_guard")),
        (at(2, 1, Mac::BROADCAST), Ok(vec![2])),
        (at(5, 0, Mac::BPDU), Err("bpdu_guard")),
        (at(14, 0, station(1)), Err("bpdu_guard")),
        (at(15, 0, station(1)), Ok(vec![1])),
    ];
    let (frames, expected): (Vec<_>, Vec<_>) = script.into_iter().unzip();
    for batch in [1, 64] {
        let mut bench = three_ports(guard);
        assert_eq!(
            frames
                .chunks(batch)
                .flat_map(|frames| bench.switch(frames))
                .collect::<Vec<_>>(),
            expected
        );
        assert_eq!(bench.notices(), [Notice::Blocked(PortId(0))]);
    }
}

#[test]
fn only_a_station_that_moves_often_is_taken_for_a_loop() {
    let mut bench = three_ports(|_| {});
    (0..100).for_each(|n| _ = bench.send(n * 3 * SECOND, n as usize % 2, 7, 9));
    assert_eq!(bench.notices(), []);
    (0..100).for_each(|n| _ = bench.send(400 * SECOND, 1 + n % 2, 7, 9));
    assert_eq!(
        bench.notices(),
        [Notice::Flapping {
            address: station(7),
            vlan: Vlan::default(),
            ports: [PortId(1), PortId(2)]
        }]
    );
}

#[test]
fn a_new_ageing_time_takes_effect_on_old_entries() {
    const START: Nanos = 1_700_000_000 * SECOND;
    for (seconds, alive_at, gone_at) in [(4, 4, 6), (40_000, 40_000, 50_000)] {
        let mut bench = three_ports(|_| {});
        bench.send(START, 0, 0, 9).unwrap();
        bench.edit(Edit::SetAgeing(Some(Duration::from_secs(seconds))));
        bench
            .forwarder
            .swap_rules(&mut Arc::new(Rules::new(&settings(3, 4096)).unwrap()));
        assert_eq!(bench.send(START + alive_at * SECOND, 1, 1, 0), Ok(vec![0]));
        assert_eq!(
            bench.send(START + gone_at * SECOND, 1, 1, 0),
            Ok(vec![0, 2])
        );
    }
}

#[test]
fn a_blocked_port_keeps_only_its_own_frames_off_the_fast_path() {
    for ports in [3, 200] {
        let last = ports - 1;
        let mut settings = settings(ports, 4096);
        settings.ports[last].bpdu_guard = true;
        let mut bench = Bench::new(&settings);
        for port in [0, 1, last] {
            bench.send(0, port, port as u64, 999).unwrap();
        }
        let bpdu = sent(0, last, station(last as u64), Mac::BPDU);
        assert_eq!(bench.switch_one(bpdu), Err("bpdu_guard"));

        let takes_fast_path = |bench: &mut Bench, time, from: usize, to: usize| {
            let before = bench.forwarder.slow_path_frames();
            let result = bench.send(time, from, from as u64, to as u64);
            (result, bench.forwarder.slow_path_frames() == before)
        };
        assert_eq!(takes_fast_path(&mut bench, 1, 0, 1), (Ok(vec![1]), true));
        assert_eq!(
            takes_fast_path(&mut bench, 1, 0, last),
            (Err("bpdu_guard"), false)
        );
        assert_eq!(
            takes_fast_path(&mut bench, 1, last, 0),
            (Err("bpdu_guard"), false)
        );
        bench
            .protocols
            .set_link(&bench.bridge, PortId(last as u16), None, 2);
        assert_eq!(
            takes_fast_path(&mut bench, 2, 0, last),
            (Ok(vec![last]), true)
        );
    }
}

#[test]
fn the_frames_behind_a_bpdu_are_stopped_before_any_protocol_has_run() {
    let mut bench = three_ports(|settings| settings.ports[0].bpdu_guard = true);
    bench.send(0, 1, 1, 0).unwrap();
    bench.send(0, 0, 0, 1).unwrap();
    let sent = [Mac::BPDU, station(1)].map(|to| sent(0, 0, station(0), to));
    let frames = sent
        .each_ref()
        .map(|sent| Frame::new(&sent.data, 0, PortId(0)));
    assert_eq!(bench.switch_batch(&frames), [Err("bpdu_guard")]);
    assert_eq!(bench.switch_batch(&frames[1..]), [Err("bpdu_guard")]);
    let punted = bench.bridge.control.next_punt().unwrap();
    assert_eq!(
        (punted.port, punted.kind),
        (PortId(0), PuntKind::GuardedBpdu)
    );
}

#[test]
fn a_learning_port_learns_and_passes_nothing_and_a_discarding_one_does_neither() {
    for (state, learned) in [(PortState::Learning, 1), (PortState::Discarding, 0)] {
        let mut bench = three_ports(|_| {});
        bench.bridge.ports.set(PortId(0), state);
        assert_eq!(bench.bridge.ports.get(PortId(0)), state);
        assert_eq!(bench.send(0, 1, 1, 0), Ok(vec![2]));
        assert!(bench.send(0, 0, 0, 1).is_err());
        assert_eq!(bench.fdb().stations_on(PortId(0)), learned);
        bench.bridge.ports.set(PortId(0), PortState::Forwarding);
        assert_eq!(bench.send(0, 0, 0, 1), Ok(vec![1]));
    }
}
